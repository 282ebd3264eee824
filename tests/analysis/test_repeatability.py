import json

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.repeatability import replicate_folds
from pyro_contagion.analysis.significance import anything_changes
from pyro_contagion.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def series(seed, n_genes=900, replicates=3, effect=0.35, shared=0.0):
    """Half the genes follow one of three shapes at 5 times; two factors move all of them."""
    rng, time = np.random.default_rng(seed), np.arange(5).repeat(replicates)
    shapes = np.array([[-2, -1, 0, 1, 2], [-1, 1, 2, 0, -2], [2, -1, -2, 0, 1]])[:, time] / 1.5
    size = effect * rng.random((n_genes, 1)) * (np.arange(n_genes) % 2)[:, None] * 2
    logs = size * shapes[rng.integers(3, size=n_genes)]
    logs += rng.normal(0, shared, (n_genes, 2)) @ rng.normal(size=(2, len(time)))
    mean = rng.lognormal(5, 1, (n_genes, 1)) * np.exp(logs)
    sheet = pd.DataFrame({"donor": np.tile(list("abcde"[:replicates]), 5)})
    table = pd.DataFrame(rng.negative_binomial(15, 15 / (15 + mean)))
    return pc.Counts(table, time, None, samples=sheet)


def libraries(data, chosen):
    table = data.table.loc[:, chosen]
    return pc.Counts(table, data.epochs[chosen], None, samples=data.samples[chosen])


def fit_changing(data, **settings):
    genes = pc.changes(data)["fdr"] <= 0.05
    return pc.fit(pc.DiBNB(3, **settings), data, "exact", genes=genes, init="kmeans", n_starts=2)


@pytest.mark.parametrize("n_seen", [2, 3])
def test_repeatability_comes_true_in_an_unseen_replicate(n_seen):
    data = series(0, 1600, n_seen + 1, shared=0.1)
    last = (data.samples["donor"] == "abcd"[n_seen]).to_numpy()
    fit = fit_changing(libraries(data, ~last))
    check = pc.check_replicates(fit)
    same = pc.transform(fit, libraries(data, last)).idxmax(axis=1) == fit.labels
    stated = check.genes["repeatability"]
    assert check.passed
    assert check.themes["returns"].all()
    for genes in (fit.genes, ~fit.genes, stated > stated.median()):
        assert stated[genes].mean() == pytest.approx(same[genes].mean(), abs=0.08)
    assert (check.genes["membership"] - same).mean() > 0.1


def test_themes_of_shared_noise_do_not_return():
    check = pc.check_replicates(pc.fit(pc.DiBNB(3), series(1, 400, effect=0, shared=0.3), "cavi"))
    assert check.passed is False


def test_uneven_replicates_and_covariates():
    data = libraries(series(2, 300, effect=0.8), ~np.isin(np.arange(15), [0, 1, 5]))
    check = pc.check_replicates(fit_changing(data, covariates="donor"))
    assert check.passed
    assert check.genes["repeatability"].between(0, 1).all()
    assert [data.samples["donor"][list(fold)].nunique() for fold in check.left_out] == [1] * 3
    assert not any(2 in fold for fold in check.left_out)  # the only library of its epoch


def test_donors_nested_in_conditions_are_left_out_whole_and_side_by_side():
    donors = ["a", "b", "b", "a", "c", "d", "d", "c"]
    data = pc.Counts(
        np.ones((3, 8)), np.arange(4).repeat(2), None, samples=pd.DataFrame({"Mouse id": donors})
    )
    assert ["".join(np.array(donors)[fold]) for fold in replicate_folds(data)] == ["aacc", "bbdd"]


def test_without_replicates_it_cannot_be_known():
    check = pc.check_replicates(pc.fit(pc.DiNB(2), series(3, 60, 1), "cavi"))
    assert check.passed is None
    assert "can't be known" in check.verdict
    assert check.genes["repeatability"].isna().all()


def test_shared_noise_is_not_taken_for_change():
    found = [anything_changes(series(seed, 500, effect=0, shared=0.4)) for seed in range(20)]
    assert sum(not one.passed for one in found) >= 19
    assert anything_changes(series(0, 500, effect=0.6, shared=0.1)).passed
    assert anything_changes(series(0, 500, replicates=2, effect=0.8), ("donor",)).passed


def test_a_difference_between_conditions_is_not_called_a_change_over_time(tmp_path):
    table = np.random.default_rng(0).poisson(100, (80, 8))
    table[:10, 4:] *= 3
    sheet = {"sample": [*"stuvwxyz"], "condition": [*"aaaabbbb"], "time": [0, 0, 1, 1] * 2}
    table = pd.DataFrame(table, columns=sheet["sample"]).rename(index="g{}".format)
    table.rename_axis("gene").to_csv(tmp_path / "c.csv")
    data = pc.read_counts(tmp_path / "c.csv", pd.DataFrame(sheet), ["condition", "time"])
    assert "over time or between conditions" in anything_changes(data).verdict


def test_changes_gives_the_fold_and_warns_of_a_cut_table():
    data = series(4, 600, effect=1.0)
    found = pc.changes(data)
    sums = data.table.T.groupby(data.epochs).sum() + 0.5
    np.testing.assert_allclose(found["fold"], sums.max() / sums.min())
    with pytest.warns(pc.InputWarning, match="already cut"):
        pc.changes(pc.Counts(data.table[found["fdr"] < 0.01], data.epochs))


def test_the_command_sets_flat_genes_apart(tmp_path, capsys):
    data = series(5, 300, effect=0.8)
    names = [f"s{j}" for j in range(15)]
    table = data.table.set_axis(names, axis=1).rename(index="g{}".format).rename_axis("gene")
    table.to_csv(tmp_path / "c.tsv", sep="\t")
    pd.DataFrame({"sample": names, "time": data.epochs}).to_csv(tmp_path / "s.csv", index=False)
    (tmp_path / "genes.txt").write_text("\n".join(["gene", *table.index[1:120:2], "nope"]))

    def run(*flags):
        files = [tmp_path / "c.tsv", "--samples", tmp_path / "s.csv", "--out", tmp_path / "out"]
        usual = ["--themes", "3", "--method", "cavi", "--min-count", "0", "--force"]
        with pytest.raises(SystemExit) as stop:
            main(["fit", *map(str, [*files, *usual, *flags])])
        assert stop.value.code == 0
        verdicts = json.loads((tmp_path / "out/pyro-contagion.json").read_text())["verdicts"]
        return pd.read_table(tmp_path / "out/labels.tsv"), verdicts, capsys.readouterr()

    labels, verdicts, _ = run("--min-fold", "2")
    assert list(verdicts.items())[:2] == [("anything_changes", True), ("replicates_agree", True)]
    assert labels["learned_from"].equals(labels["changes"] & (labels["fold"] >= 2))
    assert labels[["label", "repeatability"]].count().tolist() == [300, 300]
    labels, _, printed = run("--genes", tmp_path / "genes.txt")
    assert labels["gene"][labels["learned_from"]].tolist() == list(table.index[1:120:2])
    assert "'nope'" in printed.err

    table.iloc[::2].to_csv(tmp_path / "c.tsv", sep="\t")  # only the flat genes
    labels, verdicts, printed = run()
    assert verdicts["anything_changes"] is False
    assert "theme_1" not in printed.out
    assert "confident" not in set(labels["placement"])
    page = (tmp_path / "out/report.html").read_text()
    assert 'id="no-finding"' in page
    assert 'class="verdict good"' not in page
