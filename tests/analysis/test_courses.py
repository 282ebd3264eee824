from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyro_contagion as pc

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

SHAPES = {
    "up": [0, 1, 2, 2.5],
    "down": [0, -1, -2, -2.5],
    "transient": [0, 2.5, 1, 0],
    "flat": [0, 0, 0, 0],
}
TIMES, KINDS = [0, 10, 20, 30], np.repeat(list(SHAPES), 100)


def centred(logs):
    return logs - logs.mean(axis=-1, keepdims=True)


def draw(logs, seed=0, size=25):
    means = 2.0**logs
    counts = np.random.default_rng(seed).negative_binomial(size, size / (size + means))
    return pd.DataFrame(counts).rename(index="g{}".format, columns="s{}".format)


def covered(found, truth):
    inside = (found.log2_fold - truth).abs() <= stats.norm.ppf(0.95) * found.standard_error
    return inside.to_numpy()[found.standard_error > 0].mean()


@pytest.fixture(scope="module")
def logs():
    rng = np.random.default_rng(1)
    shapes = np.array([SHAPES[kind] for kind in KINDS])
    return shapes + rng.normal(0, 0.15, shapes.shape) + rng.normal(7.5, 1, (len(KINDS), 1))


@pytest.fixture(scope="module")
def fit(logs):
    data = pc.Counts(draw(logs.repeat(3, axis=1)), np.repeat(TIMES, 3), None)
    return pc.fit(pc.DiBNB(4), data, "exact")


def brute_force(fit, n, contrast):
    """A gene's folds, summed over every path of themes and strength, and grids of ω and odds."""
    mu, alpha, found = fit.profiles.to_numpy(), fit.alpha.to_numpy(), fit.estimates
    y, precision = fit.data.table.to_numpy()[n].reshape(3, 2), found["tau"][n] * found["w"]
    omega = fit.omega.iloc[n] * np.exp(np.linspace(-2, 2, 61))[:, None, None, None]
    logs = np.log(y.mean() + 1) + np.linspace(-7, 5, 500)
    odds, sizes = np.exp(logs) / precision[:, None, None], precision[:, None, None]
    counts = stats.nbinom.pmf(y[..., None], sizes, 1 / (1 + odds)).prod(axis=1, keepdims=True)
    sums, floored = np.zeros((3, len(contrast))), np.maximum(logs, np.log(0.5))
    for power, share in zip((0.5, 1, 2), found["strength_shares"], strict=True):
        centre = omega * (mu**power * mu.sum(0) / (mu**power).sum(0))[..., None] / sizes
        kappa = (mu / fit.dispersion.to_numpy())[..., None] / power**2
        prior = stats.betaprime.pdf(odds, kappa * (1 + centre), kappa * (1 + 1 / centre) + 1)
        mass, first, second = (
            (prior * odds * counts * floored**i).sum(-1) + 1e-300 for i in range(3)
        )
        for path in product(range(2), repeat=3):
            at, uses = (slice(None), range(3), path), np.bincount(path, minlength=2)
            weight = share * special.poch(alpha, uses).prod() * mass[at].prod(axis=1)
            mean, square = first[at] / mass[at], second[at] / mass[at]
            fold, variance = mean @ contrast.T, (square - mean**2) @ contrast.T**2
            sums += weight @ np.array([np.ones_like(fold), fold, fold**2 + variance])
    mean = sums[1] / sums[0]
    return mean / np.log(2), np.sqrt(sums[2] / sums[0] - mean**2) / np.log(2)


@pytest.mark.parametrize(("baseline", "total"), [(1, 40), (None, 6)])
def test_the_posterior_is_that_of_brute_force(baseline, total):
    profiles = np.array([[20, 45], [30, 35], [50, 20]])
    options = {
        "replicates": 2,
        "mean_total": total,
        "profiles": profiles,
        "dispersion": profiles / 8,
    }
    # Few genes may fit a spread of 0, which the brute force's grid could not resolve.
    model = pc.DiBNB(2, priors={"delta": profiles / 8})
    fit = pc.fit(model, pc.simulate(pc.DiBNB(2), 60, 3, **options).data.filter(1), "exact")
    found = pc.courses(fit, baseline, n_draws=4000)
    contrast = np.eye(3) - (1 / 3 if baseline is None else np.eye(3)[1])
    mean, error = np.stack([brute_force(fit, n, contrast) for n in range(12)], axis=1)
    assert (np.abs(found.log2_fold[:12] - mean) <= 4 * error / 4000**0.5).all(axis=None)
    np.testing.assert_allclose(found.standard_error[:12], error, rtol=0.06)


def test_courses_beat_raw_means_and_their_intervals_cover(fit, logs):
    found, truth = pc.courses(fit), centred(logs)
    raw = centred(np.log2(fit.data.table.to_numpy().reshape(-1, 4, 3).mean(axis=2) + 0.5))
    assert found.method == "posterior"
    assert np.mean((found.log2_fold.to_numpy() - truth) ** 2) < 0.8 * np.mean((raw - truth) ** 2)
    assert 0.85 < covered(found, truth) < 0.95
    assert 0.85 < covered(pc.courses(fit, 10), logs - logs[:, [1]]) < 0.95
    assert np.abs(found.log2_level - logs).to_numpy().mean() < 0.2


def test_zeros_give_no_boundless_fold(logs):
    silent = logs - 30 * np.outer(KINDS == "up", [1, 0, 0, 0])
    data = pc.Counts(draw(silent.repeat(2, axis=1)), np.repeat(TIMES, 2), None)
    found = pc.courses(pc.fit(pc.DiBNB(4), data, "exact"))
    np.testing.assert_allclose(found.log2_level[0][KINDS == "up"], np.log2(0.5), atol=0.1)
    assert (found.summary["direction"][KINDS == "up"] == "up").all()


def test_the_summary_and_the_table(fit):
    found = pc.courses(fit)
    summary = found.summary.groupby(KINDS)
    assert (found.summary["direction"] == KINDS).groupby(KINDS).mean().min() > 0.85
    assert summary["peak"].agg(pd.Series.mode)[["up", "down", "transient"]].tolist() == [30, 0, 10]
    largest = summary["largest_log2_fold"].median()[["up", "down", "transient"]]
    np.testing.assert_allclose(largest, [2.5, -2.5, 2.5], atol=0.15)
    table = found.to_frame()
    assert table["se_20"].equals(found.standard_error[20])
    assert table["log2_fold_20"].equals(found.log2_fold[20])
    assert "400 genes" in repr(found)

    late = pc.courses(fit, "30")
    assert late.summary["direction"].equals(found.summary["direction"])
    np.testing.assert_allclose(late.log2_fold, found.log2_fold.sub(found.log2_fold[30], axis=0))
    assert (late.standard_error[30] == 0).all()


def test_themes_of_the_changing_genes_lend_flat_ones_no_direction(logs):
    steady = np.where((KINDS == "flat")[:, None], logs[:, :1], logs)
    data = pc.Counts(draw(steady.repeat(3, axis=1)), np.repeat(TIMES, 3), None)
    learned = pc.fit(pc.DiBNB(3), data, "exact", genes=KINDS != "flat")
    directions = pc.courses(learned).summary["direction"]
    assert (directions == KINDS).groupby(KINDS).mean().min() > 0.85
    assert sum(pc.theme_scores(learned, data).attrs["genes"].values()) == 300


def test_the_order_of_the_genes_does_not_matter(fit):
    rows = np.random.default_rng(0).permutation(len(KINDS))
    shuffled = pc.courses(pc.fit(fit.model, fit.data.take(rows), "exact"))
    np.testing.assert_allclose(shuffled.log2_fold, pc.courses(fit).log2_fold.iloc[rows], atol=1e-6)


def test_other_models_get_means_with_errors_from_the_replicates(fit, logs):
    found = pc.courses(pc.fit(pc.DiP(2), fit.data, "cavi"))
    means = fit.data.table.to_numpy().reshape(-1, 4, 3).mean(axis=2)
    assert found.method == "means"
    np.testing.assert_allclose(found.log2_fold, centred(np.log2(means + 0.5 / 3)))
    assert 0.85 < covered(found, centred(logs)) < 0.95


def test_without_replicates_there_are_no_errors(logs):
    table = draw(logs)
    found = pc.courses(pc.fit(pc.DiBNB(4), pc.Counts(table, TIMES, None), "cavi"))
    np.testing.assert_allclose(found.log2_fold, centred(np.log2(table.to_numpy() + 0.5)))
    assert found.standard_error.isna().all(axis=None)
    assert "Without replicates" in found.notes[0]


@pytest.mark.parametrize("model", [pc.DiBNB(4), pc.DiNB(4)])
def test_missing_counts_and_empty_genes_get_no_number(fit, model):
    table = fit.data.table.astype(float)
    table.iloc[0], table.iloc[1, -3:], table.iloc[2, :3] = 0, np.nan, np.nan
    found = pc.courses(pc.fit(model, pc.Counts(table, fit.data.epochs, None), "cavi"))
    assert found.to_frame().iloc[0].isna().all()
    for part in (found.log2_fold, found.standard_error):
        assert part.isna().sum(axis=1).tolist() == [4, 1, 1] + [0] * 397
    assert found.log2_fold.iloc[1].sum() == pytest.approx(0, abs=1e-9)
    assert found.summary["direction"].iloc[1] == "up"
    assert found.summary.iloc[2].isna().tolist() == [True, False, True, True]  # it has no start


@pytest.mark.filterwarnings("ignore:Some levels of the covariate")
@pytest.mark.parametrize("model", [pc.DiBNB, pc.DiNB])
def test_a_control_condition_with_nested_donors(logs, model):
    control = logs.mean(axis=1, keepdims=True) + np.array([0, 0.5, 1])
    sheet = pd.DataFrame(product(["ctl", "drug"], TIMES, "abc"), columns=["arm", "time", "donor"])
    sheet = sheet.query("arm == 'drug' or time < 30").reset_index(drop=True)
    sheet = sheet.assign(donor=sheet["arm"] + sheet["donor"]).rename(index="s{}".format)
    donors = np.random.default_rng(2).normal(0, 0.5, (400, 6))[:, pd.factorize(sheet["donor"])[0]]
    table = draw(np.c_[control, logs].repeat(3, axis=1) + donors)
    data = pc.Counts(table, ["arm", "time"], None, sheet)
    found = pc.courses(pc.fit(model(4, covariates="donor"), data, "cavi"), "ctl")
    assert (found.log2_fold.iloc[:, :3] == 0).all(axis=None)
    assert found.log2_fold.iloc[:, -1].isna().all()
    truth = np.c_[0 * control, logs[:, :3] - control, np.full(400, np.nan)]
    assert 0.85 < covered(found, truth) < 0.97


def test_an_unbalanced_batch_is_adjusted_for(logs):
    late = np.array([0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1])
    table = draw(logs.repeat(3, axis=1) + np.random.default_rng(2).normal(0, 1, (400, 1)) * late)
    sheet = pd.DataFrame({"run": np.array(["a", "b"])[late]}, table.columns)
    data = pc.Counts(table, np.repeat(TIMES, 3), None, sheet)
    plain, adjusted = (
        (
            pc.courses(pc.fit(pc.DiBNB(4, covariates=c), data, "cavi")).log2_fold - centred(logs)
        ).std()
        for c in (None, "run")
    )
    assert adjusted.mean() < 0.6 * plain.mean()


@pytest.mark.parametrize("flavor", ["basic", "smoothed"])
def test_variational_fits_of_other_flavors_shrink_too_and_own_to_small_errors(fit, logs, flavor):
    found = pc.courses(pc.fit(pc.DiBNB(4, flavor), fit.data, "svi", max_iter=10))
    raw = centred(np.log2(fit.data.table.to_numpy().reshape(-1, 4, 3).mean(axis=2) + 0.5))
    ours, theirs = (np.mean((x - centred(logs)) ** 2) for x in (found.log2_fold.to_numpy(), raw))
    assert ours < theirs
    assert "errors run small" in found.notes[-1]


def test_scores_of_another_experiment_follow_the_shapes(fit, logs):
    rng = np.random.default_rng(3)
    depth, own_levels = np.array([1, -2, 0, 3]), rng.normal(0, 0.3, (400, 1))
    table = draw(logs + depth + own_levels, seed=4).sample(frac=0.8, random_state=0)
    table.loc["another"] = 7
    scores = pc.theme_scores(fit, pc.Counts(table, size_factors=2.0**depth))
    assert scores.index.equals(table.columns)
    assert sum(scores.attrs["genes"].values()) == 320
    true_levels = pd.Series(logs.mean(axis=1), fit.labels.index)
    folds = (np.log2(table + 0.5) - depth).sub(true_levels, axis=0)
    np.testing.assert_allclose(scores, folds.groupby(fit.labels).mean().T, atol=0.15)
    assert scores.corrwith(np.log(fit.profiles).set_axis(scores.index)).nlargest(3).min() > 0.99
    # A lone library has only its genes to set its scale, which shifts every theme alike.
    lone = pc.theme_scores(fit, table[["s3"]]).to_numpy()
    np.testing.assert_allclose(centred(lone), centred(scores.to_numpy()[3:]), atol=0.03)


def test_a_theme_without_genes_has_no_score(fit):
    with pytest.warns(pc.InputWarning, match="lack most of the genes of 'theme_1'"):
        scores = pc.theme_scores(fit, fit.data.take(np.flatnonzero(fit.labels != "theme_1")))
    assert scores.isna().all().tolist() == [True, False, False, False]


def test_bad_input(fit):
    table = fit.data.table
    with pytest.raises(pc.InputError, match=r"baseline must be an epoch \('0', '10'"):
        pc.courses(fit, 15)
    with pytest.raises(pc.InputError, match="Expected the Fit"):
        pc.courses(fit.data)
    with pytest.raises(pc.InputError, match="same kind of id"):
        pc.theme_scores(fit, table.rename(index=str.upper))
    with pytest.raises(pc.InputError, match="repeated: 'g0'"):
        pc.theme_scores(fit, fit.data.take([0, 0, 1]))
