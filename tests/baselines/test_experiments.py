import runpy
from pathlib import Path


def run(name, *arguments):
    script = Path(__file__).parents[2] / "examples" / f"experiment_{name}.py"
    return runpy.run_path(str(script))["main"]([str(argument) for argument in arguments])


def test_normalized_dip_beats_independence_by_ten_points(capsys):
    results = run("1_simulated", "--themes", 15, "--seeds", 1, "--jobs", 1).set_index("method")
    rivals = results.loc[["independence", "independence, true alpha"]]
    assert results.loc["nDiP", "accuracy"] >= rivals["accuracy"].max() + 10
    assert results.loc["nDiP", "held_out"] > results.loc["independence", "held_out"]
    assert "Simulated" in capsys.readouterr().out


def test_twenty_genes(capsys):
    table = run("2_twenty_genes", "--seeds", 3)
    assert (table.loc[["nDiP", "cDiP"], "right of 18"] >= 17).all()
    assert table.loc["nDiP", "abundant right of 2"] == 2
    assert "stand-in" in capsys.readouterr().out


def test_real_table(shared):
    counts = shared / "data" / "sage_zhang1997_counts.tsv.gz"
    options = "--themes", 1, 3, "--genes", 100, "--seeds", 1, "--jobs", 1
    results = run("3_real", counts, *options).set_index("model")
    # These libraries are overdispersed, which only DiNB can explain without more themes.
    assert results.loc[["cDiP", "independence"], "rising"].all()
    assert results["held_out"].idxmax() == "nDiNB"


def test_the_recommended_k_is_within_one_of_the_truth():
    table = run("choice_of_k", "--folds", 2, "--jobs", 1)
    assert ((table["true"] - table["recommended"]).abs() <= 1).sum() >= 8
