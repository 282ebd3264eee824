from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import optimize, stats

import pyro_contagion as pc
from pyro_contagion.analysis.gene_summaries import pooled
from pyro_contagion.data.covariates import as_first_coded, covariate_notes, regressors
from pyro_contagion.models import effects
from pyro_contagion.models.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

# The run follows time, and only the middle epochs have both.
SHEET = pd.DataFrame(
    {"run": list("aaaaababbbbb"), "rin": np.random.default_rng(0).normal(8, 2, 12).round(1)}
)


def simulated(kind=pc.DiNB, covariates=("run",), n_genes=300, **options):
    model = kind(3, covariates=covariates, **options)
    return pc.simulate(model, n_genes, 4, 1, replicates=3, alpha=0.02, samples=SHEET)


def quick_fit(model, data, method="cavi", **options):
    return pc.fit(model, data, method, n_starts=2, **options)


def accuracy(fit, truth):
    table = pd.crosstab(fit.labels, truth.labels).to_numpy()
    return table[optimize.linear_sum_assignment(-table)].sum() / table.sum()


@pytest.fixture(scope="module")
def truth():
    return simulated(covariates=["run", "rin"])


@pytest.fixture(scope="module")
def fit(truth):
    return quick_fit(truth.model, truth.data)


@pytest.mark.parametrize("kind", [pc.DiNB, pc.DiBNB])
def test_adjusting_restores_the_themes_and_costs_nothing_without_a_batch(kind):
    shifts = np.random.default_rng(0).normal(0, 1.5, (1000, 1)) * [-0.5, 0.5]
    clean, batched = (
        simulated(kind, n_genes=1000, priors={"covariate_effects": b}) for b in (0.0, shifts)
    )

    def score(truth, covariates):
        return accuracy(quick_fit(kind(3, covariates=covariates), truth.data), truth)

    best = score(clean, None)
    assert score(clean, "run") > best - 0.01
    assert score(batched, "run") > best - 0.05
    assert score(batched, None) < best - 0.15


def test_effects_are_log2_folds_in_the_sheet_s_own_units(truth, fit):
    found, true = pc.covariate_effects(fit), pc.covariate_effects(truth)
    assert list(found) == [("run", "a"), ("run", "b"), ("rin", "per unit")]
    assert found["run"].sum(axis=1).abs().max() < 1e-6
    slope, gap = found["rin", "per unit"], found["run", "b"] - found["run", "a"]
    assert np.polyfit(slope, true["rin", "per unit"], 1)[0] == pytest.approx(1, abs=0.1)
    assert np.polyfit(gap, true["run"] @ [-1, 1], 1)[0] == pytest.approx(1, abs=0.1)
    logs = np.log2(pc.adjusted_depth(fit))  # libraries 4 and 5 differ in both
    expected = gap + slope * (SHEET["rin"][5] - SHEET["rin"][4])
    np.testing.assert_allclose(logs.iloc[:, 5] - logs.iloc[:, 4], expected, atol=1e-9)
    np.testing.assert_allclose(pooled(fit)[1][:, 0], (2**logs).iloc[:, :3].sum(axis=1))


def test_effects_maximise_the_penalised_likelihood(truth):
    data, coded = truth.data, regressors(truth.data, ["run", "rin"])
    design = Design(data, False, 1.0)
    regression = effects._Regression(design, coded, np.arange(3))
    prior = effects.learn_prior(design, coded)
    for _ in range(30):
        regression.step(prior, shrink=True)
    for n, y in enumerate(data.table.to_numpy()[:3]):
        size, precision = 1 / regression.mean_dispersion[n], regression.precision[n]

        def loss(point, y=y, size=size, precision=precision):
            mean = np.exp(np.repeat(point[:4], 3) + coded.x @ point[4:])
            fit = stats.nbinom.logpmf(y, size, size / (size + mean)).sum()
            return precision @ point[4:] ** 2 / 2 - fit

        best = optimize.minimize(loss, np.r_[np.full(4, 4.0), 0, 0, 0]).x
        np.testing.assert_allclose(regression.effects[n], best[4:], atol=1e-3)


def test_the_scale_is_learned(truth, fit):
    np.testing.assert_allclose(fit.estimates["covariate_scales"], 0.3, rtol=0.2)
    none = simulated(n_genes=2000, priors={"covariate_effects": 0.0})
    idle = quick_fit(pc.DiNB(3, covariates="run"), none.data)
    assert pc.covariate_effects(idle).std().max() < 0.03


@pytest.mark.parametrize(("n_epochs", "donors"), [(4, "ab"), (3, "abcde")])
def test_replicate_precision_allows_for_the_freedom_that_effects_take(n_epochs, donors):
    model, sheet = pc.DiBNB(3, covariates="donor"), pd.DataFrame({"donor": [*donors] * n_epochs})
    options = {"replicates": len(donors), "alpha": 0.02, "mean_total": 2000, "samples": sheet}
    truth = pc.simulate(model, 1500, n_epochs, **options)
    fit = quick_fit(model, truth.data)
    assert np.median(fit.estimates["tau"] / truth.estimates["tau"]) == pytest.approx(1, abs=0.15)
    assert fit.estimates["tau_spread"] == pytest.approx(truth.estimates["tau_spread"], abs=0.1)
    spread = pc.check_predictive(fit).table.query("statistic == 'replicate_spread'")
    assert (spread["observed"] / spread["expected"]).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "method"), [(pc.DiP, "exact"), (pc.DiNB, "svi"), (pc.DiBNB, "cavi")]
)
def test_the_pyro_model_and_the_kernels_agree(kind, method):
    truth = simulated(kind, ["run", "rin"], n_genes=60)
    compiled = quick_fit(truth.model, truth.data, method, max_iter=5)
    traced = pc.fit(truth.model, truth.data, method, start=compiled, max_iter=1, backend="traced")
    assert (compiled.backend, traced.backend) == ("compiled", "traced")
    twin = replace(traced, backend="compiled")
    np.testing.assert_allclose(pc.log_likelihood(traced), pc.log_likelihood(twin), rtol=1e-6)
    np.testing.assert_allclose(pc.covariate_effects(traced), pc.covariate_effects(compiled))


def test_a_prior_makes_the_effects_latent():
    truth = simulated(pc.DiP, n_genes=40)
    model = pc.DiP(3, covariates="run", priors={"covariate_effects": dist.Normal(0.0, 0.5)})
    fit = quick_fit(model, truth.data, "svi", max_iter=3)
    assert "covariate_effects" in fit.latent
    found, true = (pc.covariate_effects(result)["run"] @ [-1, 1] for result in (fit, truth))
    assert found.corr(true) > 0.8


def test_other_genes_get_their_own_effects(truth, fit):
    rows = np.arange(40)[::-1]
    some = truth.data.table.iloc[rows]
    np.testing.assert_allclose(pc.log_likelihood(fit, some), pc.log_likelihood(fit).iloc[rows])
    assert (pc.transform(fit, some).idxmax(axis=1) == fit.labels.iloc[rows]).mean() > 0.95


def test_new_libraries_are_scored_with_the_fitted_effects():
    truth = simulated(pc.DiP, ["run", "rin"], n_genes=50)
    fit = quick_fit(pc.DiP(1, covariates=["run", "rin"]), truth.data)
    sheet = pd.DataFrame({"run": ["b", "unseen"], "rin": [9.5, 6.0]}, ["x", "y"])
    table = truth.data.table.iloc[:, [5, 4]].set_axis(sheet.index, axis=1)
    found, slope = pc.covariate_effects(fit), sheet["rin"] - SHEET["rin"].mean()
    logs = np.outer(found["run", "b"], [1, 0]) + np.outer(found["rin", "per unit"], slope)
    mean = 2**logs * fit.omega.to_numpy()[:, None] * fit.profiles.iloc[1, 0]
    scores = pc.score_libraries(fit, pc.Counts(table, [1, 1], None, sheet))
    np.testing.assert_allclose(scores, stats.poisson.logpmf(table, mean).sum(axis=1), rtol=1e-6)
    with pytest.raises(pc.InputError, match="'run' is not a column"):
        pc.score_libraries(fit, pc.Counts(table, [1, 1], None))


def test_a_new_library_s_size_factor_allows_for_its_epoch_and_covariates(truth, fit):
    sheet = truth.data.samples.iloc[[0, 11]].set_axis(["x", "y"])
    table = truth.data.table.iloc[:, [0, 11]].set_axis(sheet.index, axis=1) * [2, 3]
    scores = pc.score_libraries(fit, pc.Counts(table, [0, 3], samples=sheet))
    assert scores.attrs["size_factors"] == pytest.approx({"x": 2, "y": 3}, rel=0.05)


def test_saving_exporting_and_checking(truth, fit, tmp_path):
    pc.save(fit, tmp_path / "fit.nc")
    loaded = pc.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    pd.testing.assert_frame_equal(pc.covariate_effects(loaded), pc.covariate_effects(fit))
    np.testing.assert_allclose(pc.log_likelihood(loaded), pc.log_likelihood(fit))
    with pytest.raises(pc.InputError, match="covariates"):
        pc.load(tmp_path / "fit.nc", pc.DiNB(3))

    export = pc.to_arviz(fit, n_draws=20)
    assert export.constant_data["covariate_effects"].dims == ("gene", "effect")
    drawn = np.log1p(export.posterior_predictive["y"].mean(["chain", "draw"]).to_numpy())
    seen = np.log1p(truth.data.table.to_numpy())
    assert np.corrcoef(drawn[:, 5] - drawn[:, 4], seen[:, 5] - seen[:, 4])[0, 1] > 0.8


def test_row_order_and_missing_counts(truth):
    table = truth.data.table.astype(float)
    table.iloc[0], table.iloc[1, 3:9], table.iloc[2, 4] = 0, np.nan, np.nan
    data = pc.Counts(table, truth.data.epochs, None, truth.data.samples)
    fits = [quick_fit(truth.model, d, max_iter=2) for d in (data, data.take(np.arange(300)[::-1]))]
    ours, reversed_ = map(pc.covariate_effects, fits)
    np.testing.assert_allclose(ours, reversed_.iloc[::-1], atol=1e-9, equal_nan=False)
    assert ours.iloc[0].abs().max() == 0
    assert ours.iloc[1]["run"].abs().max() < 1e-9  # no epoch that is left has both runs


def with_column(truth, values, name="x"):
    sheet = truth.data.samples.assign(**{name: values})
    return pc.Counts(truth.data.table, truth.data.epochs, None, sheet)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["a", None] * 6, "'x' is missing for 't0_r2'"),
        ("a", "'x' is 'a' in every library"),
        (list("aaaaaabbbbbb"), "'x' is confounded with the epochs"),
        (np.repeat([0.5, 1, 7, 2], 3), "'x' is confounded with the epochs"),
        (list("abcdefghijkl"), "'x' can explain every difference"),
        ([1, np.inf] * 6, "'x' is not a finite number in 't0_r2'"),
        *[
            (["7.5", cell, *map(str, SHEET["rin"][2:])], f"'x' has '{cell}' in 't0_r2'")
            for cell in ("#DIV/0!", "inf", "8,5", "n.d.", "<2", "7.5.")
        ],
        ([31, "?", 47, *[31, 58, 47] * 3], "'x' has '[?]' in 't0_r2'"),
        (["a", "#REF!"] * 6, "'x' has '#REF!' in 't0_r2'"),
    ],
)
def test_an_unusable_covariate_is_refused_by_name(truth, values, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(pc.DiNB(3, covariates=["x"]), with_column(truth, values))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2, 3] * 4, "taken as a measurement"),
        ([40712, 40358, 41903] * 4, "taken as a measurement"),
        (list("aababbaabccc"), "never share an epoch"),
        (["a", "A ", "b"] * 4, "'a', 'A ', which differ only in case or spaces.*one level"),
        (pd.Categorical(["AA", "Aa", "aa"] * 4), "stay apart"),
        (["7.5", "8", "8.0"] * 4, "taken as 3 levels"),
    ],
)
def test_a_doubtful_covariate_is_named(truth, values, message):
    with pytest.warns(pc.InputWarning, match=message):
        quick_fit(pc.DiP(3, covariates=["x"]), with_column(truth, values), max_iter=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        *[
            (name, [40712, 40358, 41903] * 4, "3 levels: '40358', '40712', '41903'")
            for name in (
                "donor",
                "Subject ID",
                "mouse_no",
                "seqBatch",
                "characteristics[individual]",
            )
        ],
        *[
            (name, [31, 58, 47] * 4, "one slope, over values from 31 to 58")
            for name in ("age", "donor_age", "Mouse weight (g)")
        ],
        ("x", SHEET["rin"].to_numpy(object), "one slope"),
        ("x", pd.Categorical([1, 2, 3] * 4), "3 levels"),
        ("x", ["1", "2", "2b"] * 4, "3 levels"),
    ],
)
def test_a_column_is_a_slope_or_levels_and_says_which(truth, name, values, said):
    data = with_column(truth, values, name)
    assert said in covariate_notes(data, [name])[0]
    fit = quick_fit(pc.DiP(1, covariates=name), data)
    assert pc.covariate_effects(fit).shape[1] == int(said[0].replace("o", "1"))


@pytest.mark.filterwarnings("ignore::pyro_contagion.InputWarning")
@pytest.mark.parametrize("values", [[11, 27, 40] * 4, ["D 1", "d2", "d3", "d1", "D2 ", "d3"] * 2])
def test_levels_give_the_same_effects_however_they_are_written(truth, values):
    ours, plain = (
        quick_fit(pc.DiP(1, covariates="donor"), with_column(truth, column, "donor"))
        for column in (values, list("abc" * 4))
    )
    np.testing.assert_allclose(pc.adjusted_depth(ours), pc.adjusted_depth(plain))


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        ([11, 27, 40] * 4, ["per unit"]),
        (["a", "A", "b"] * 4, ["A", "a", "b"]),
        (["1", "2", "#REF!"] * 4, ["#REF!", "1", "2"]),
        (np.array([1.5, 2, 3] * 4, object), ["1.5", "2", "3"]),
    ],
)
def test_the_sheet_of_an_older_fit_keeps_its_coding(truth, values, levels):
    data = as_first_coded(with_column(truth, values, "donor"), ["donor"])
    assert list(regressors(data, ["donor"]).labels.get_level_values("level")) == levels
    assert covariate_notes(data, ["donor"])


def test_bad_arguments(truth):
    with pytest.raises(pc.InputError, match=r"'Run' is not a column.*Did you mean 'run'"):
        pc.fit(pc.DiP(3, covariates="Run"), truth.data)
    with pytest.raises(pc.InputError, match="named twice"):
        pc.DiP(3, covariates=["run", "run"])
    with pytest.raises(pc.InputError, match="must be names"):
        pc.DiP(3, covariates=SHEET["run"])
    with pytest.raises(pc.InputError, match="no covariates"):
        pc.covariate_effects(simulated(covariates=None))
