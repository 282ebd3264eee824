import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.analysis.courses import courses_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

TIMES = [0, 2, 4, 8]


def sheet_of(courses, replicates=3):
    rows = [(name, time) for name, times in courses.items() for time in times] * replicates
    return pd.DataFrame(rows, columns=["condition", "time"])


def counts(sheet, log2_folds, seed=0):
    """Negative binomial genes whose biological noise is the same however deep the library."""
    rng, n_genes = np.random.default_rng(seed), len(log2_folds)
    size = rng.lognormal(4, 0.7, (n_genes, 1))
    depth = rng.lognormal(0, 0.6, len(sheet))
    mean = rng.lognormal(5.5, 1, (n_genes, 1)) * depth * 2.0**log2_folds
    table = rng.negative_binomial(size, size / (size + mean))
    return pc.Counts(table, ["condition", "time"], depth, sheet)


def courses(sheet, n_genes):
    """Each gene has a course of its own, which all conditions share."""
    return np.random.default_rng(1).normal(0, 1, (n_genes, 4))[:, pd.factorize(sheet["time"])[0]]


def where(sheet, query):
    return sheet.eval(query).to_numpy()


def contrast(data, *arguments, covariates=None, **options):
    fit = pc.fit(pc.DiP(2, covariates=covariates), data, "cavi", n_starts=1, max_iter=2)
    return pc.contrast(fit, *arguments, **options)


def assert_uniform(p_value):
    assert stats.kstest(p_value, "uniform").statistic < 0.035
    assert 0.035 < (p_value < 0.05).mean() < 0.065


@pytest.mark.parametrize("replicates", [2, 3])
def test_a_shift_is_no_difference_and_the_fdr_holds(replicates):
    sheet, rng = sheet_of({"wt": TIMES, "ko": TIMES}, replicates), np.random.default_rng(2)
    shifts = rng.normal(0, 1, (4000, 1))
    folds = courses(sheet, 4000) + shifts * where(sheet, "condition == 'ko'")
    folds[:800, where(sheet, "condition == 'ko' and time == 4")] += 1.6
    genes = contrast(counts(sheet, folds), "wt").genes
    assert_uniform(genes["p_value"][800:])
    called = genes["fdr"] <= 0.05
    assert called[800:].sum() / called.sum() < 0.08
    assert called[:800].mean() > 0.7
    assert (genes["time"][:800] == 4).mean() > 0.95
    assert genes["difference"][:800].median() == pytest.approx(1.2, abs=0.05)
    assert np.polyfit(shifts[800:, 0], genes["shift"][800:], 1) == pytest.approx([1, 0], abs=0.03)


def test_weights_find_more_genes_where_most_are_flat_and_keep_the_fdr():
    sheet, rng = sheet_of({"wt": TIMES, "ko": TIMES}), np.random.default_rng(2)
    folds = courses(sheet, 6000) * (np.arange(6000) < 600)[:, None]
    extra = rng.normal(0, 0.5, (300, 4))[:, pd.factorize(sheet["time"])[0]]
    folds[:300] += extra * where(sheet, "condition == 'ko'")
    genes, other = (contrast(counts(sheet, folds), name).genes for name in ("wt", "ko"))
    np.testing.assert_allclose(genes["fdr"], other["fdr"], rtol=0.01)
    np.testing.assert_allclose(genes["difference"], -other["difference"])
    called, plain = genes["fdr"] <= 0.05, stats.false_discovery_control(genes["p_value"]) <= 0.05
    assert genes["weight"].mean() == pytest.approx(1)
    assert called[:300].sum() > 1.1 * plain[:300].sum()
    assert called[300:].sum() / called.sum() < 0.08


def test_a_partly_confounded_batch_is_allowed_for():
    sheet = sheet_of({"wt": TIMES, "ko": TIMES})
    late = where(sheet, "condition == 'ko' and time > 2") | (sheet.index == 0)
    sheet["run"] = np.where(late & (sheet.index != 6), "b", "a")
    batch = np.random.default_rng(2).normal(0, 0.7, (4000, 1)) * where(sheet, "run == 'b'")
    data = counts(sheet, courses(sheet, 4000) + batch)
    assert_uniform(contrast(data, covariates="run").genes["p_value"])
    assert (contrast(data).genes["p_value"] < 0.05).mean() > 0.1


def test_three_conditions_and_times_that_only_one_has():
    sheet = sheet_of({"a": [0, 2, 4], "b": TIMES, "c": [2, 4], "d": [8]})
    folds = courses(sheet, 3000)
    folds[:100, where(sheet, "condition == 'c' and time == 2")] += 3
    folds[:, where(sheet, "condition == 'b' and time == 8")] += 2
    data = counts(sheet, folds)
    found = contrast(data, "a")
    assert found.conditions == ("b", "c")
    assert "'d', left out" in found.notes[0]
    assert "'b_8', 'd_8'" in found.notes[1]
    assert_uniform(found.genes["p_value"][100:])
    assert (found.genes["fdr"][:100] < 0.05).mean() > 0.95
    assert (found.genes["condition"][:100] == "c").mean() > 0.95
    assert len(found.themes) == 2 * (3 + 2)
    assert_uniform(contrast(data, "a", conditions="b").genes["p_value"])


def test_after_a_shared_start_a_lasting_step_is_a_difference():
    sheet = sheet_of({"rest": [0], "ctr": TIMES[1:], "act": TIMES[1:]})
    folds = courses(sheet, 3000)
    folds[:100, where(sheet, "condition == 'act'")] += 1.5
    found = contrast(counts(sheet, folds))
    assert (found.reference, found.conditions) == ("ctr", ("act",))
    assert_uniform(found.genes["p_value"][100:])
    assert (found.genes["fdr"][:100] < 0.05).mean() > 0.95
    assert (found.genes["shift"] == 0).all()


def test_times_may_be_words():
    sheet = sheet_of({"wild_type": TIMES, "ko": TIMES})
    data = counts(sheet, courses(sheet, 200))
    words = sheet.assign(time=sheet["time"].map({0: "egg", 2: "larva", 4: "pupa", 8: "adult"}))
    worded = pc.Counts(data.table, ["condition", "time"], data.size_factors, words)
    assert list(courses_of(worded).lines) == ["wild_type", "ko"]
    found = contrast(worded)
    np.testing.assert_allclose(found.genes["p_value"], contrast(data).genes["p_value"])
    ax = pc.plot.contrast(found, axes=Figure().subplots(1, 2))[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["egg", "larva", "pupa", "adult"]


def test_theme_intervals_cover_when_a_theme_s_genes_stray_together():
    sheet, theme, covered = sheet_of({"wt": TIMES, "ko": TIMES}), np.arange(300) % 2, []
    ratios = np.array([[-1, 0, 1.5, 0.5], [-1, -1, -1, -1]])
    time, ko = pd.factorize(sheet["time"])[0], where(sheet, "condition == 'ko'")
    profiles = np.array([[3, 2, 0, 0], [0, 0, 2, 3]])[:, time] + ratios[:, time] * ko
    for seed in range(15):
        together = np.random.default_rng(seed).normal(0, 0.15, profiles.shape)
        data = counts(sheet, (profiles + together)[theme], seed)
        found = pc.contrast(pc.fit(pc.DiNB(2), data, "cavi", n_starts=1), level=0.8)
        covered += list(
            (found.themes["lower"] < ratios.ravel()) & (ratios.ravel() < found.themes["upper"])
        )
    assert 0.7 < np.mean(covered) < 0.9
    ax = pc.plot.contrast(found, axes=Figure().subplots(1, 2))[0]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[TIMES, ratios[0]], atol=0.4)


def test_without_replicates_there_are_sizes_but_no_test():
    sheet = sheet_of({"wt": TIMES, "ko": TIMES}, 1)
    with pytest.warns(pc.InputWarning, match="no test is possible"):
        found = contrast(counts(sheet, courses(sheet, 50)))
    assert not found.tested
    assert "no test is possible" in repr(found)
    assert found.genes[["p_value", "fdr"]].isna().all(axis=None)
    assert found.themes[["lower", "upper"]].isna().all(axis=None)
    assert found.genes["difference"].notna().all()


def test_genes_without_counts_have_no_result():
    sheet = sheet_of({"wt": TIMES, "ko": TIMES})
    table = counts(sheet, courses(sheet, 100)).table.astype(float)
    table.iloc[0], table.iloc[1, where(sheet, "condition == 'ko'")] = 0, np.nan
    found = contrast(pc.Counts(table, ["condition", "time"], samples=sheet))
    assert found.genes[["p_value", "time"]].isna().sum(axis=1).tolist() == [2, 2] + [0] * 98
    assert found.themes.notna().all(axis=None)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"wt": TIMES}, {}, "two or more conditions"),
        ({"wt": [0, 2], "ko": [2, 4]}, {}, "'wt' shares fewer than two times with 'ko'"),
        ({"wt": TIMES, "ko": TIMES}, {"reference": "WT"}, "Did you mean 'wt'"),
        ({"wt": TIMES, "ko": TIMES}, {"conditions": ["wt"]}, "must be one of 'ko'"),
        ({"wt": TIMES, "ko": TIMES}, {"level": 95}, "between 0 and 1"),
    ],
)
def test_refusals(design, options, message):
    sheet = sheet_of(design)
    with pytest.raises(pc.InputError, match=message):
        contrast(counts(sheet, courses(sheet, 30)), **options)
