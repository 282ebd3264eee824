import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.analysis.contrasts import courses_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

TIMES = [0, 2, 4, 8]


def sheet_of(courses, replicates=3):
    rows = [(name, time) for name, times in courses.items() for time in times] * replicates
    return pd.DataFrame(rows, columns=["condition", "time"])


def counts(sheet, log2_folds, seed=0, noise=1.0):
    """Negative binomial genes whose biological noise is the same however deep the library."""
    rng, n_genes = np.random.default_rng(seed), len(log2_folds)
    size = rng.lognormal(4, 0.7, (n_genes, 1)) / noise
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
    found = contrast(data, covariates="run")
    assert_uniform(found.genes["p_value"])
    assert "'run' is fitted as 2 levels" in repr(found)
    assert (contrast(data).genes["p_value"] < 0.05).mean() > 0.1


def unbalanced(n_reference, n_other):
    parts = sheet_of({"wt": TIMES}, n_reference), sheet_of({"ko": TIMES}, n_other)
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("share", [1.0, 0.3, 0.0])
def test_the_smaller_group_may_be_the_noisier_in_all_genes_or_in_some(share):
    sheet = unbalanced(6, 2)
    noisy = (np.arange(5000) < share * 5000)[:, None] & where(sheet, "condition == 'ko'")
    p_value = contrast(counts(sheet, courses(sheet, 5000), noise=6.0**noisy)).genes["p_value"]
    assert_uniform(p_value)
    assert (p_value < 0.001).mean() < 0.003


def test_a_gene_may_be_noisier_at_its_low_times():
    sheet = sheet_of({"wt": TIMES, "ko": TIMES})
    folds = 1.5 * courses(sheet, 6000) * (np.arange(6000) < 3000)[:, None]
    p_value = contrast(counts(sheet, folds, noise=2.0 ** (1 - folds))).genes["p_value"]
    assert 0.02 < (p_value[:3000] < 0.05).mean() < 0.065
    assert (p_value[:3000] < 0.001).mean() < 0.003
    assert 0.02 < (p_value[3000:] < 0.05).mean() < 0.065


def test_noise_that_cannot_be_measured_is_named():
    sheet = unbalanced(3, 1)
    with pytest.warns(pc.InputWarning, match="no replicates in 'ko'.*p-values are too small"):
        assert "no replicates in 'ko'" in repr(contrast(counts(sheet, courses(sheet, 100))))
    sheet = unbalanced(3, 2)[:-1]
    assert "noisiest epoch's: 'ko_8'" in repr(contrast(counts(sheet, courses(sheet, 100))))


def test_technical_replicates_are_named():
    sheet = sheet_of({"wt": TIMES, "ko": TIMES}, 2)
    with pytest.warns(pc.InputWarning, match="technical"):
        assert "technical" in repr(contrast(counts(sheet, courses(sheet, 500), noise=1e-6)))


def test_a_gene_absent_from_a_condition_is_flagged_and_has_no_course_there():
    sheet = sheet_of({"a": TIMES, "b": TIMES, "c": TIMES})
    table, (a, b) = (
        counts(sheet, courses(sheet, 200)).table,
        (sheet["condition"] == c for c in "ab"),
    )
    table.iloc[0, a], table.iloc[1:3, b] = 0, 0
    table.iloc[2, b.argmax()] = 1  # a stray read
    data = pc.Counts(table, ["condition", "time"], samples=sheet)
    found = contrast(data, conditions="b")
    genes = found.genes
    assert genes["absent"].tolist() == ["a", "b", "b"] + [""] * 197
    assert "flags 3 genes" in repr(found)
    assert genes[["p_value", "fdr"]][:2].isna().all(axis=None)
    assert genes["difference"].isna().tolist() == [True] * 3 + [False] * 197
    assert genes["shift"].iloc[0] > 5 > -5 > genes["shift"].iloc[1]
    both, third = (contrast(data, conditions=names).genes.iloc[1] for names in (None, "c"))
    assert both["p_value"] == pytest.approx(third["p_value"], rel=0.01)
    assert (both["condition"], both["difference"]) == ("c", third["difference"])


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
    folds[0, where(sheet, "condition == 'ctr'")] = -30
    found = contrast(counts(sheet, folds))
    first = found.genes.iloc[0]
    assert (first["absent"], first["fdr"] < 0.05, first["difference"] > 5) == ("ctr", True, True)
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


@pytest.mark.filterwarnings("ignore::pyro_contagion.InputWarning")
def test_nested_donors_leave_the_p_values_uniform_and_widen_the_themes_intervals():
    sheet = sheet_of({"wt": TIMES, "ko": TIMES})
    donor = sheet.index // 8 + 3 * where(sheet, "condition == 'ko'")
    sheet["donor"] = 40700 + donor
    own = np.random.default_rng(2).normal(0, 0.4, (4000, 6))[:, donor]
    found = contrast(counts(sheet, courses(sheet, 4000) + own), covariates="donor")
    assert_uniform(found.genes["p_value"])

    together = np.array([-0.5, 0, 0.5, 0.6, -0.4, 0.1])
    data = counts(sheet, np.tile(together[donor], (300, 1)) + own[:300] / 4)
    themes = pc.contrast(pc.fit(pc.DiP(1, covariates="donor"), data, "cavi")).themes
    welch = stats.ttest_ind(together[3:], together[:3], equal_var=False).confidence_interval()
    np.testing.assert_allclose(themes["upper"] - themes["lower"], np.ptp(welch), rtol=0.1)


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
