"""The moments of a table, and the look at each library and its replicates."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.data.quality import describe, examine_libraries, technical_replicate_warning

MEANS = [30.1172, 26.5542, 28.1718, 31.5446, 26.0307, 26.6489, 27.3122, 25.1990, 27.1513, 20.8160]
SIGMA = [11.1733, 9.8514, 10.4516, 11.7029, 9.6572, 9.8866, 10.1327, 9.3487, 10.0730, 7.7226]


def one_theme(seed, delta, n_genes=400, n_epochs=40, replicates=1):
    """Simulated counts with a flat theme. Many epochs make a gene's total nearly its true ω."""
    rng, mu = np.random.default_rng(seed), 100 / n_epochs
    depths = rng.uniform(0.5, 2, n_epochs * replicates)
    rates = rng.lognormal(2, 0.5, (n_genes, 1)) * depths
    rates = rates * (rng.gamma(mu / delta, delta, rates.shape) if delta else mu)
    return pc.Counts(rng.poisson(rates), np.repeat(np.arange(n_epochs), replicates), depths)


def test_the_papers_means_give_its_sigma_column():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(10_000, 5.0))
    table = np.column_stack([rng.multinomial(round(mean * 10_000), weights) for mean in MEANS])
    found = describe(pc.Counts(table, size_factors=None)).table
    np.testing.assert_allclose(found["mean"], MEANS)
    np.testing.assert_allclose(found["sigma"], SIGMA, atol=1e-4)
    np.testing.assert_allclose(found["variance"], table.var(axis=0, ddof=1))
    np.testing.assert_allclose(found["sqrt_ratio"] ** 2, found["variance"] / found["mean"])


@pytest.mark.parametrize("replicates", [1, 3])
def test_xi_recovers_delta(replicates):
    table = describe(one_theme(0, 0.5, replicates=replicates)).table
    assert table["xi"].mean() == pytest.approx(0.5, rel=0.07)
    np.testing.assert_allclose(table["zeta"], np.log(1 + table["xi"]))


def test_standard_errors_match_the_spread_over_repeats():
    tables = [describe(one_theme(seed, 0.5)).table for seed in range(10)]
    for name in ("sigma", "xi", "zeta"):
        spread = np.std([table[name] for table in tables])
        reported = np.sqrt(np.mean([table[f"{name}_se"] ** 2 for table in tables]))
        assert reported == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize(("delta", "emission"), [(0, "poisson"), (0.3, "nb")])
@pytest.mark.filterwarnings("ignore:Some replicates vary only")
def test_advice(delta, emission, replicates):
    found = describe(one_theme(1, delta, n_epochs=6, replicates=replicates))
    assert found.emission == emission
    assert "default model (DiBNB)" in found.advice
    assert "--emission nb" not in str(found)
    assert ("--emission poisson" in str(found)) == (emission == "poisson")
    assert (found.replicate_dispersion is None) == (replicates == 1)


@pytest.mark.filterwarnings("ignore:Some replicates vary only")
def test_replicates_tell_themes_from_noise():
    found = describe(pc.simulate(pc.DiP(4), 500, 6, replicates=2).data)
    assert (found.table["xi"] > 3 * found.table["xi_se"]).all()
    assert found.replicate_dispersion == pytest.approx(1, abs=0.08)
    assert found.emission == "poisson"


def test_missing_counts_and_empty_genes_drop_out():
    data = one_theme(2, 0.5, n_epochs=5, replicates=2)
    table = np.vstack([data.table.to_numpy(float), np.zeros((300, 10))])
    table[np.random.default_rng(0).random(table.shape) < 0.1] = np.nan
    holed = describe(pc.Counts(table, data.epochs.to_numpy(), data.size_factors.to_numpy()))
    columns = ["mean", "sigma"]
    np.testing.assert_allclose(holed.table[columns], describe(data).table[columns], rtol=0.04)


def test_bad_input():
    with pytest.raises(pc.InputError, match="must be Counts"):
        describe(np.ones((5, 5)))
    with pytest.raises(pc.InputError, match="at least 3 genes"):
        describe(pc.Counts([[1, 2], [0, 0], [3, 4]], size_factors=None))


def test_yeast_needs_the_negative_binomial(yeast):
    found = describe(yeast)
    assert found.emission == "nb"
    assert found.table.index.equals(yeast.timeline.index)
    assert np.isfinite(found.table).all(axis=None)


def test_needs_no_torch():
    code = "import sys, pyro_contagion.data.quality; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


NAMES = [f"t{t}_{r}" for t in range(4) for r in range(3)]
TIMES = np.repeat(range(4), 3)


def simulated(depths=1.0, effects=0.0):
    rng = np.random.default_rng(0)
    logs = rng.normal(5, 1, (300, 1)) + rng.normal(0, 0.5, (300, 4))[:, TIMES]
    logs += rng.normal(0, 0.1, logs.shape) + effects
    return pd.DataFrame(rng.poisson(np.exp(logs) * depths), columns=NAMES)


def problems(table, times=TIMES):
    found = examine_libraries(pc.Counts(table, times)).table["problem"]
    return found[found != ""].to_dict()


def test_measures_agree_with_a_plain_computation():
    table = simulated()
    found = pc.describe(pc.Counts(table, TIMES, None)).libraries
    assert found.table["depth"].tolist() == table.sum().tolist()
    assert found.table["detected"].tolist() == (table > 0).sum().tolist()
    logs = np.log2(table + 5)
    assert found.table["agreement"].iloc[0] == pytest.approx(
        logs["t0_0"].corr(logs["t0_1"] + logs["t0_2"])
    )
    axes, scales, _ = np.linalg.svd(logs.T - logs.mean(axis=1), full_matrices=False)
    np.testing.assert_allclose(found.components.abs(), np.abs(axes * scales)[:, :5])
    np.testing.assert_allclose(found.explained, (scales**2 / (scales**2).sum())[:5])


def test_uneven_depth_and_missing_counts_are_no_problem():
    table = simulated(np.resize([1, 0.1, 3, 1, 0.3], 12)).astype(float)
    table.iloc[10:, 0] = np.nan
    assert problems(table) == {}


def test_failed_libraries():
    table = simulated(np.r_[0.002, np.ones(11)])
    table.iloc[100:, 5] = 0
    assert problems(table) == {"t0_0": "failed", "t1_2": "failed"}


def test_swapped_and_foreign_libraries():
    table = simulated()
    swapped = table.rename(columns={"t0_0": "t2_1", "t2_1": "t0_0"})[NAMES]
    assert problems(swapped) == {"t0_0": "like 2", "t2_1": "like 0"}
    table["t3_0"] = table["t3_0"].to_numpy()[::-1]
    assert problems(table) == {"t3_0": "outlier"}


def test_of_two_replicates_only_the_mislabelled_one_is_named():
    table = simulated()
    table["t0_1"] = table["t3_2"]
    pairs = np.arange(12) % 3 < 2
    assert problems(table.loc[:, pairs], TIMES[pairs]) == {"t0_1": "like 3"}


def test_suggests_only_the_column_with_an_effect():
    run = np.resize([0, 1], 12)
    other = np.resize(list("xyy"), 12)
    sheet = pd.DataFrame({"run": run, "other": other, "time": TIMES, "id": NAMES}, NAMES)
    effects = np.random.default_rng(1).normal(0, 0.3, (300, 1)) * run
    for table, expected in (simulated(), []), (simulated(effects=effects), ["run"]):
        found = pc.describe(pc.Counts(table, "time", samples=sheet))
        assert list(found.libraries.suggestions) == expected
    assert "--covariate run" in repr(found)
    assert "--covariate run" in found._repr_html_()


def test_columns_that_say_the_same_get_one_hint():
    run = np.resize([0, 1], 12)
    sheet = pd.DataFrame({"run": run, "day": run, "kit": run, "time": TIMES}, NAMES)
    table = simulated(effects=np.random.default_rng(1).normal(0, 0.3, (300, 1)) * run)
    found = pc.describe(pc.Counts(table, "time", samples=sheet))
    assert list(found.libraries.suggestions) == ["run", "day", "kit"]
    for text in (repr(found), found._repr_html_()):
        assert text.count("--covariate") == 1
        assert "kit" in text
    assert "--covariate day" in found.libraries.hint(["run"])[0]
    assert found.libraries.hint(["run", "day", "kit"]) == []


@pytest.mark.parametrize("table", [[[5]], [[5, 5], [7, 7], [1, 1]], [[0, np.nan], [3, 0]]])
def test_tiny_tables(table):
    found = examine_libraries(pc.Counts(table, size_factors=None))
    assert found.table["agreement"].isna().all()
    assert found.components.shape == (len(table[0]), 0)


@pytest.mark.parametrize(
    ("name", "condition", "suggested"),
    [("fission", "strain", ["replicate"]), ("mouse_liver_hfd", "condition", [])],
)
def test_real_studies_raise_no_alarm(shared, name, condition, suggested):
    files = (shared / "data" / f"{name}_{end}" for end in ("counts.tsv.gz", "samples.tsv"))
    found = examine_libraries(pc.read_counts(*files, [condition, "time"]).filter())
    assert (found.warnings, list(found.suggestions)) == ((), suggested)


def sequenced(cv, level=5.0, lanes=1, seed=0):
    """Four epochs of four libraries, each `lanes` of which are one sample, at uneven depths."""
    rng = np.random.default_rng(seed)
    sample = np.arange(16) // lanes
    logs = rng.normal(level, 1, (500, 1)) + rng.normal(0, 0.5, (500, 4)).repeat(4, axis=1)
    logs += rng.normal(0, cv, (500, 16))[:, sample]
    return pd.DataFrame(rng.poisson(np.exp(logs) * rng.uniform(0.5, 2, 16))).add_prefix("s")


def technical(table):
    return technical_replicate_warning(pc.Counts(table, np.arange(16) // 4, None))


@pytest.mark.parametrize("seed", range(3))
def test_lanes_are_found_alone_and_among_true_replicates(seed):
    assert "'s0' and 's1', and 23 more pairs" in technical(sequenced(0.2, lanes=4, seed=seed))
    assert "'s0' and 's1', and 7 more pairs" in technical(sequenced(0.2, lanes=2, seed=seed))


@pytest.mark.parametrize(("cv", "level"), [(0.06, 7), (0.06, 4), (0.1, 2), (0.3, 0)])
def test_tight_or_shallow_biological_replicates_are_not_called_technical(cv, level):
    assert technical(sequenced(cv, level)) is None


@pytest.mark.parametrize("scale", [1, 2.5])
def test_a_copied_library_is_named(scale):
    table = sequenced(0.2)
    table["s6"] = (table["s4"] * scale).round()
    assert re.search("identical.*'s4' and 's6'. .*--drop s6", technical(table))


def test_describe_warns_of_technical_replicates():
    with pytest.warns(pc.InputWarning, match="technical.*--sum-by"):
        found = pc.describe(pc.Counts(sequenced(0.2, lanes=4), np.arange(16) // 4))
    assert "technical" in repr(found)
