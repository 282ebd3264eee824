import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.inference import mixing
from pyro_contagion.inference.algorithms.laplace import Gaussian, GaussianVI
from pyro_contagion.inference.algorithms.nuts import align
from pyro_contagion.inference.intervals import draw_sites
from pyro_contagion.inference.posterior import posterior_of
from pyro_contagion.inference.result import diagnose
from tests.inference.test_density import gene_likelihoods, negative_binomial
from tests.own_models import Wobble

MODEL = pc.DiNB(2, priors={"mu": dist.LogNormal(2.5, 1.0)})
pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


@pytest.fixture(scope="module")
def truth():
    return pc.simulate(pc.DiNB(2), 80, 4, replicates=2, alpha=0.3)


@pytest.fixture(scope="module")
def nuts(truth):
    return pc.fit(MODEL, truth.data, "nuts", n_chains=2, n_warmup=20, n_draws=50)


@pytest.fixture(scope="module")
def marginal(truth):
    return pc.fit(MODEL, truth.data, guide="marginal", n_draws=200)


@pytest.mark.parametrize(
    "options", [{"method": "nuts", "n_chains": 1, "n_warmup": 20}, {"guide": "marginal"}]
)
def test_a_conjugate_posterior_is_recovered(options):
    data = pc.simulate(pc.DiP(1, "basic"), 5, 2, mean_total=8).data
    model = pc.DiP(1, "basic", {"mu": dist.Gamma(2.0, 0.5)}, alpha=1.0)
    fit = pc.fit(model, data, n_draws=200, **options)
    exact = stats.gamma(2.0 + data.table.sum().to_numpy(), scale=1 / 5.5)
    draws = fit.draws["mu"][0, :, :, 0]
    assert (np.abs(draws.mean(axis=0) - exact.mean()) < 0.25 * exact.std()).all()
    np.testing.assert_allclose(draws.std(axis=0), exact.std(), rtol=0.2)


def test_the_guides_training_is_stable_in_many_dimensions():
    def standard_normal(point):
        return -0.5 * point @ point, -point

    start = Gaussian(np.full(100, 0.2), 1.2 * np.eye(100))
    em = GaussianVI(standard_normal, start, np.random.default_rng(0))
    for _ in range(150):
        em.step()
    loc, scale = em.guide
    np.testing.assert_allclose(np.c_[loc, scale @ scale.T], np.eye(100, 101, 1), atol=0.03)


def test_the_guides_training_recovers_from_draws_that_overflow():
    def overflowing(point):
        return (-0.5 * point @ point, -point) if abs(point).max() < 8 else (np.nan, np.nan * point)

    training = GaussianVI(
        overflowing, Gaussian(np.zeros(3), 20 * np.eye(3)), np.random.default_rng(0)
    )
    assert np.isfinite([training.step() for _ in range(60)]).all()
    np.testing.assert_allclose(training.guide.scale @ training.guide.scale.T, np.eye(3), atol=0.03)


def test_intervals_cover_the_truth_where_the_factors_do_not():
    """Genes change theme often here, so their totals mislead."""
    profiles = np.array([[60.0, 20, 12, 8], [8, 12, 20, 60]]).T
    ours, factors = [], []
    for seed in range(5):
        truth = pc.simulate(pc.DiNB(2), 200, 4, seed, replicates=2, alpha=0.3, profiles=profiles)
        fit = pc.fit(MODEL, truth.data, n_starts=2)
        mu = profiles[:, match_themes(truth, fit)].ravel()
        intervals = pc.profile_intervals(fit, n_draws=200)
        ours.extend((intervals["lower"] < mu) & (mu < intervals["upper"]))
        low, high = np.quantile(draw_sites(fit, 100)["mu"].reshape(100, -1), [0.05, 0.95], axis=0)
        factors.extend((low < mu) & (mu < high))
    assert np.mean(ours) >= 0.8 > 0.6 > np.mean(factors)  # 0.8 is two standard errors under 0.9


def test_nuts_and_the_marginal_guide_agree(truth, nuts, marginal):
    comparison = pc.compare(marginal, nuts)
    assert comparison.label_agreement >= 0.95
    assert comparison.sites.loc["mu", "max_shift"] < 0.5
    assert comparison.sites.loc["mu", "sd_ratio"] == pytest.approx(1, abs=0.2)
    assert np.isfinite(
        comparison.table.set_index("measure").loc["Pareto k of the fit's guide", "value"]
    )
    np.testing.assert_allclose(nuts.draws["mu"].sum(axis=2), 100)
    mu = truth.profiles.to_numpy()[:, match_themes(truth, nuts)]
    assert (np.abs(nuts.profiles - mu) < 3.5 * nuts.draws["mu"].std(axis=(0, 1))).all(axis=None)
    np.testing.assert_allclose(
        pc.transform(nuts, truth.data.table[:9]), nuts.memberships[:9], atol=0.03
    )
    assert pc.check_predictive(nuts).passed


def test_compare_measures_a_guide_that_is_narrow_and_off(nuts):
    mu = nuts.draws["mu"]
    narrow = mu.mean(axis=(0, 1)) + 2 * mu.std(axis=(0, 1)) + (mu - mu.mean(axis=(0, 1))) / 4
    sites = pc.compare(replace(nuts, draws=nuts.draws | {"mu": narrow}), nuts).sites
    np.testing.assert_allclose(
        sites.loc[["mu", "delta"]], [[2, 2, 0.25, 0.25], [0, 0, 1, 1]], atol=1e-9
    )


def test_compare_leaves_out_a_site_at_which_the_reference_is_stuck(nuts):
    delta = np.ones_like(nuts.draws["delta"])
    sites = pc.compare(nuts, replace(nuts, draws=nuts.draws | {"delta": delta})).sites
    assert list(sites.index) == ["alpha", "mu"]
    assert np.isfinite(sites).all(axis=None)


def test_the_export_has_the_chains_and_each_genes_likelihood(nuts):
    export = pc.to_arviz(nuts, genes=4)
    np.testing.assert_array_equal(export.posterior["mu"], nuts.draws["mu"])
    np.testing.assert_array_equal(export.sample_stats["energy"], nuts.sample_stats["energy"])
    genes = export.posterior["gene"].to_numpy()
    rows = nuts.labels.index.get_indexer(genes)
    draw = {name: value[1, 7] for name, value in nuts.draws.items()}
    expected = gene_likelihoods(nuts.data.take(rows), negative_binomial, draw)
    np.testing.assert_allclose(export.log_likelihood["y"][1, 7], expected, atol=2e-3)
    theta, omega = (export.posterior[name].to_numpy() for name in ("theta", "omega"))
    np.testing.assert_allclose(theta.mean(axis=(0, 1)), nuts.memberships.loc[genes], atol=0.08)
    logs = np.log(omega / nuts.omega[genes].to_numpy()).reshape(-1, 4)  # omega is exp E[log ω]
    assert (np.abs(logs.mean(axis=0)) < 4 * stats.sem(logs)).all()
    np.testing.assert_allclose(export.prior["mu"].sum("epoch"), 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert az.loo(export, pointwise=True).pareto_k.shape == (4,)


def test_draws_are_saved(nuts, tmp_path):
    pc.save(nuts, tmp_path / "fit.nc")
    loaded = pc.load(tmp_path / "fit.nc")
    for group in ("draws", "sample_stats"):
        for name, value in getattr(nuts, group).items():
            np.testing.assert_array_equal(getattr(loaded, group)[name], value, strict=True)
    assert pc.profile_intervals(loaded).equals(pc.profile_intervals(nuts))


def test_the_plot_shades_the_intervals(nuts):
    ax = pc.plot.profiles(nuts, themes=[2])
    band, line = ax.collections[0].get_paths()[0].vertices, ax.lines[0]
    first = band[band[:, 0] == line.get_xdata()[0], 1] / line.get_ydata()[0]
    row = pc.profile_intervals(nuts).iloc[1]
    np.testing.assert_allclose(
        [first.min(), first.max()], row[["lower", "upper"]] / row["estimate"]
    )
    assert (
        len(pc.plot.profiles(nuts, themes=[2], bands=False).collections) == len(ax.collections) - 1
    )


def test_r_hat_and_ess_are_those_of_arviz():
    rng = np.random.default_rng(0)
    draws = np.apply_along_axis(np.convolve, 1, rng.standard_normal((4, 600)), np.ones(4), "valid")
    draws[0] *= 1.5
    assert mixing.r_hat(draws) == pytest.approx(az.rhat(draws), abs=1e-6)
    assert mixing.bulk_ess(draws) == pytest.approx(az.ess(draws), rel=0.1)


def test_poor_chains_are_warned_of(nuts):
    assert not nuts.converged
    assert any("bulk ESS is under 400" in message for message in nuts.warnings)
    apart = nuts.draws["mu"] * np.array([1.0, 2.0])[:, None, None, None]
    statistics = nuts.sample_stats | {"diverging": np.eye(2, 50, dtype=bool)}
    messages = " ".join(diagnose(replace(nuts, draws={"mu": apart}, sample_stats=statistics)))
    assert "2 of 100 transitions diverged" in messages
    assert "R-hat is over 1.01 for mu" in messages


def test_a_chain_with_swapped_themes_is_aligned(nuts):
    chain = {name: value[0] for name, value in nuts.draws.items()}
    swapped = {name: value[..., ::-1] for name, value in chain.items()}
    centre = {name: value.mean(axis=0) for name, value in chain.items()}
    for name, value in align(posterior_of(nuts).backend, swapped, centre).items():
        np.testing.assert_array_equal(value, chain[name])


def test_many_draws_are_thinned_and_too_many_refused(truth, marginal, monkeypatch):
    monkeypatch.setattr("pyro_contagion.inference.algorithms.nuts.MAX_KEPT", 2000)
    thinned = pc.fit(MODEL, truth.data, guide="marginal", n_draws=200)
    np.testing.assert_array_equal(thinned.draws["mu"], marginal.draws["mu"][:, 1::2])
    with pytest.raises(pc.InputError, match=r"too many to hold.*Lower n_draws"):
        pc.fit(MODEL, truth.data, "nuts", n_draws=10**8)


@pytest.mark.parametrize(
    ("model", "n_epochs", "options", "message"),
    [
        (pc.DiNB(2, dispersion="gene"), 4, {"guide": "marginal"}, "its own 'gene_dispersion'"),
        (pc.DiP(2, terms=[Wobble()]), 4, {"method": "nuts"}, "its own 'tilt'"),
        (pc.DiP(2, priors={"omega": dist.Gamma(1.0, 1.0)}), 4, {"method": "nuts"}, "own 'omega'"),
        (pc.DiP(2), 4, {"n_chains": 2}, "option of method='nuts'"),
        (pc.DiP(2), 4, {"n_draws": 20}, "n_draws is an option"),
        (pc.DiP(2), 4, {"guide": "marginal", "batch_size": 5}, "leave out batch_size"),
        (pc.DiP(2), 4, {"method": "nuts", "target_accept": 1}, "between 0 and 1"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(model, n_epochs, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(model, pc.simulate(pc.DiP(2), 20, n_epochs).data, **options)


def test_intervals_that_cannot_be_corrected_say_so():
    model = pc.DiNB(2, priors={"mu": dist.Gamma(2.0, 0.1)}, dispersion="gene")
    fit = pc.fit(model, pc.simulate(pc.DiP(2), 30, 4).data, n_starts=1, max_iter=2)
    with pytest.warns(pc.FitWarning, match="cover the truth too seldom.*'gene_dispersion'"):
        pc.profile_intervals(fit, n_draws=10)


def test_the_prior_predictive_follows_the_priors(truth):
    model = pc.DiP(2, "basic", {"mu": dist.Gamma(8.0, 0.5)})
    found = pc.prior_predictive(model, truth.data, genes=5, n_draws=300)
    assert (
        stats.kstest(found.prior["mu"].to_numpy().ravel(), stats.gamma(8, scale=2).cdf).pvalue
        > 0.01
    )
    assert (
        stats.kstest(np.log(found.prior["alpha"]).to_numpy().ravel(), stats.norm(0, 3).cdf).pvalue
        > 0.01
    )
    y = found.prior_predictive["y"].to_numpy()
    assert y.shape == (1, 300, 5, 8)
    assert (y.mean(), y.var()) == pytest.approx((16, 16 + 32), rel=0.1)
    with pytest.raises(pc.InputError, match="max_gb"):
        pc.prior_predictive(model, truth.data, n_draws=10**7)
