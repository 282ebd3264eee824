"""Exact inference, Laplace's approximation and the full posterior: any prior, at any length."""

import re
import threading

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import expit

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.inference.algorithms.laplace import Density, find_mode, laplace, normal_at
from pyro_contagion.inference.marginalize.plan import Marginalization
from pyro_contagion.inference.posterior import posterior_of
from pyro_contagion.inference.result import estimates_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def density_of(fit, z, **options):
    plan, backend = Marginalization(z, "integrated"), posterior_of(fit).backend
    with backend.running():
        return Density(backend, plan, estimates_of(fit), **options)


@pytest.mark.parametrize("backend", ["compiled", "traced"])
def test_the_exact_estimate_is_the_mode_in_log_mu(backend):
    def mu():
        return pyro.sample("log_mu", dist.Normal(1.0, 0.2).expand([2, 1]).to_event(2)).exp()

    data = pc.simulate(pc.DiP(1, "basic"), 5, 2, mean_total=20).data
    fit = pc.fit(pc.DiP(1, "basic", {"mu": mu}, alpha=1.0), data, "exact", backend=backend)
    grid = np.linspace(0, 4, 4001)
    for found, counts in zip(fit.profiles["theme_1"], data.table.to_numpy().T, strict=True):
        log_p = stats.poisson.logpmf(counts, np.exp(grid)[:, None]).sum(axis=1)
        best = grid[(log_p + stats.norm.logpdf(grid, 1.0, 0.2)).argmax()]
        assert np.log(found) == pytest.approx(best, abs=0.01)
    assert fit.elbo == pytest.approx(pc.log_likelihood(fit).sum())


@pytest.mark.parametrize(("family", "n_epochs"), [(pc.DiBNB, 5), (pc.DiNB, 13)])
def test_a_weak_prior_gives_what_em_gives(family, n_epochs, tmp_path):
    data = pc.simulate(family(2), 300, n_epochs, replicates=2).data
    em = pc.fit(family(2), data, "exact", n_starts=2)
    fit = pc.fit(family(2, priors={"mu": dist.LogNormal(2.0, 3.0)}), data, "exact", n_starts=2)
    assert (fit.marginalization, fit.converged) == (em.marginalization, True)
    np.testing.assert_allclose(fit.profiles, em.profiles, rtol=0.03)
    pc.save(fit, tmp_path / "fit.nc")
    new = pc.transform(pc.load(tmp_path / "fit.nc"), data.take(range(50)))
    assert (new - em.memberships.iloc[:50]).abs().mean(axis=None) < 0.02


def test_the_mode_is_found_where_a_theme_has_one_gene():
    # Its gradient is near 0, so the genes' outer products miss that theme's curvature.
    counts = np.r_[np.random.default_rng(0).poisson(20, (99, 2)), [[40_000, 90_000]]]
    model = pc.DiP(2, "basic", {"mu": dist.LogNormal(3.0, 0.1)}, alpha=0.1)
    fit = pc.fit(model, pc.Counts(counts, np.arange(2), None), "exact")
    mu = fit.profiles[fit.labels.iloc[-1]]
    assert fit.converged
    np.testing.assert_allclose(counts[-1] - mu, (np.log(mu) - 3.0) / 0.1**2, rtol=0.05)


def test_a_tight_prior_on_sigma_gives_what_em_gives():
    data = pc.simulate(pc.DiNB(2), 150, 4, replicates=2).data
    priors = {"sigma": lambda site: dist.LogNormal(site.observed.log(), 1e-3)}
    em, fit = (pc.fit(pc.DiNB(2, "conditional", p), data, "exact") for p in ({}, priors))
    np.testing.assert_allclose(fit.profiles, em.profiles, rtol=0.03)


def test_the_reweighted_sample_has_the_posterior_of_the_sum():
    data = pc.simulate(pc.DiNB(2), 100, 10, replicates=2, alpha=0.3).data
    fit = pc.fit(pc.DiNB(2), data, "exact", omega="integrated", n_starts=1)
    exact, sampled = density_of(fit, "sum"), density_of(fit, "sampled")
    with exact.backend.running():
        normal = laplace(exact, find_mode(exact).point)
        sampled.follow(normal.loc)
        points = normal.at(np.random.default_rng(0).standard_normal((6, len(normal.loc))))
        gaps = [(sampled(point)[1] - exact(point)[1]) @ normal.scale for point in points]
    # In these units the gradient itself has a size of 1 in each direction.
    assert np.sqrt(np.mean(np.square(gaps))) < 0.15


@pytest.mark.parametrize(
    ("model", "z"),
    [(pc.DiBNB(2), "sum"), (pc.DiNB(2, "conditional", assignment=pc.Sticky()), "sampled")],
)
def test_the_genes_gradients_give_the_hessian(model, z):
    data = pc.simulate(model, 1000, 3, replicates=2, alpha=1.0).data
    density = density_of(pc.fit(model, data, "exact", n_starts=1, max_iter=20), z, rough=True)
    with density.backend.running():
        point = find_mode(density).point
        normal, (_, gradient) = normal_at(point, density.curvature(point)), density(point)
        moved = [density(point + 1e-3 * step) for step in normal.scale.T]
        height = density(point)[0]
    hessian = np.array([gradient - found for _, found in moved]) @ normal.scale / 1e-3
    assert np.median(np.diag(hessian)) == pytest.approx(1, abs=0.15)
    differences = np.array([found for found, _ in moved]) - height
    np.testing.assert_allclose(differences / 1e-3, gradient @ normal.scale, atol=0.01)


@pytest.mark.parametrize("model", [pc.DiNB(2), pc.DiNB(2, assignment=pc.Sticky())])
def test_intervals_need_no_prior_and_cover_on_a_long_series(model):
    truth = pc.simulate(model, 400, 24)
    fit = pc.fit(model, truth.data, "cavi", n_starts=2)
    mu = truth.profiles.to_numpy()[:, match_themes(truth, fit)].ravel()
    found = pc.profile_intervals(fit, n_draws=200)
    errors = (found["estimate"] - mu) / ((found["upper"] - found["lower"]) / 3.29)
    assert 0.65 < np.sqrt(np.mean(errors**2)) < 1.35  # three standard errors for 48 values


def test_intervals_are_the_posteriors_when_the_model_is_false():
    # The genes' gradients are then far larger than the curvature, which is Σ y for a Poisson rate.
    counts = np.random.default_rng(0).negative_binomial(2, 0.05, (200, 2))
    fit = pc.fit(pc.DiP(1, "basic", alpha=1.0), pc.Counts(counts, np.arange(2), None), "cavi")
    found = np.log(pc.profile_intervals(fit, n_draws=1000))
    expected = 2 * stats.norm.ppf(0.95) / np.sqrt(counts.sum(axis=0))
    np.testing.assert_allclose(found["upper"] - found["lower"], expected, rtol=0.1)


@pytest.mark.parametrize(
    ("flavor", "own"), [("normalized", False), ("normalized", True), ("conditional", False)]
)
def test_draws_keep_to_dibnbs_bound_unless_delta_has_a_prior(flavor, own):
    mu = np.full((4, 1), 25.0)
    spreads = np.array([[0.5], [0.5], [0.002], [0.002]])
    given = {"profiles": mu, "dispersion": mu * spreads, "mean_total": 5000}
    data = pc.simulate(pc.DiBNB(1), 200, 4, replicates=3, **given).data
    model = pc.DiBNB(1, flavor, {"delta": dist.LogNormal(0.0, 3.0)} if own else {})
    fit = pc.fit(model, data, guide="marginal", n_draws=20, n_starts=1, max_iter=3)
    prior = pc.prior_predictive(model, data, n_draws=20, genes=5, guide="marginal").prior
    for draws in (fit.draws, prior):
        ranges = np.ptp(
            np.log(np.asarray(draws["delta"] / draws.get("mu", fit.estimates["mu"]))), axis=2
        )
        assert (np.median(ranges) > np.log(32)) == own


def test_a_chain_on_a_long_series_has_draws():
    model = pc.DiP(2, assignment=pc.Sticky())
    truth = pc.simulate(model, 150, 13)
    fit = pc.fit(model, truth.data, guide="marginal", n_draws=60, n_starts=1, max_iter=3)
    assert fit.marginalization == Marginalization("sampled", "integrated")
    stickiness = fit.draws["stickiness"]
    assert abs(stickiness.mean() - truth.estimates["stickiness"]) < 3.5 * stickiness.std() < 0.25
    export = pc.to_arviz(fit, groups=["posterior", "log_likelihood"], genes=20)
    theta = export.posterior["theta"].mean(("chain", "draw")).to_pandas()
    assert (theta - fit.memberships.loc[theta.index]).abs().mean(axis=None) < 0.04
    assert export.log_likelihood["y"].shape == (1, 60, 20)


def pooled(site):
    """Two conditions about one course, with a learned scale, non-centred."""
    n_epochs, n_themes = site.shape
    base = pyro.sample("base", dist.Normal(2.5, 1.0).expand([n_epochs // 2, n_themes]).to_event(2))
    own = pyro.sample("own", dist.Normal(0.0, 1.0).expand(site.shape).to_event(2))
    return (base.repeat(2, 1) + pyro.sample("s", dist.HalfNormal(0.3)) * own).exp()


def test_nuts_finds_a_learned_scale_and_the_other_routes_warn():
    data = pc.Counts(np.tile([[30, 12, 20, 60, 9, 25]], (4, 1)), np.arange(6), None)
    model = pc.DiP(1, "basic", {"mu": pooled}, alpha=1.0)
    fit = pc.fit(model, data, "nuts", n_starts=1, n_chains=1, n_warmup=60, n_draws=150)
    # Each log rate is near normal about its mean, so the pairs' differences give s on a grid.
    rates, s = data.table.mean().to_numpy().reshape(2, 3), np.linspace(0.005, 1.5, 300)
    variance = 2 * s[:, None] ** 2 + (1 / (4 * rates)).sum(axis=0)
    log_p = stats.norm.logpdf(np.log(rates[0] / rates[1]), 0, np.sqrt(variance)).sum(axis=1)
    weights = np.exp(log_p + stats.halfnorm.logpdf(s, scale=0.3))
    assert fit.draws["s"].mean() == pytest.approx(np.average(s, weights=weights), abs=0.06)
    for options in ({}, {"method": "exact"}, {"guide": "marginal", "n_draws": 20}):
        other = pc.fit(model, data, n_starts=1, max_iter=3, **options)
        assert any("method='nuts'" in message for message in other.warnings)


def test_svi_goes_on_until_a_learned_scale_has_arrived():
    mu = np.exp(np.tile([[3.0, 2.0], [2.0, 3.0], [1.5, 2.0]], (2, 1)))
    data = pc.simulate(pc.DiP(2), 100, 6, 1, profiles=100 * mu / mu.sum(0), mean_total=60).data
    model = pc.DiP(2, priors={"mu": pooled}, alpha=0.1)
    fit = pc.fit(model, data, n_starts=2)
    again = pc.fit(model, data, start=fit)
    assert fit.converged
    assert abs(np.log(again.estimates["s"] / fit.estimates["s"])) < np.log(1.5)


@pytest.mark.parametrize("backend", ["compiled", "traced"])
def test_chains_in_workers_give_the_draws_of_chains_in_turn(backend):
    data = pc.Counts(np.array([[30, 12, 20, 60], [9, 25, 14, 3]]), np.arange(4), None)
    model = pc.DiP(1, "basic", {"mu": lambda: dist.LogNormal(3.0, 1.0)}, alpha=1.0)
    options = {"n_starts": 1, "n_chains": 2, "n_warmup": 10, "n_draws": 10, "backend": backend}
    here, apart = (pc.fit(model, data, "nuts", n_jobs=n, **options) for n in (1, 2))
    np.testing.assert_array_equal(here.draws["mu"], apart.draws["mu"])
    assert (here.draws["mu"][0] != here.draws["mu"][1]).all()
    assert here.settings == apart.settings


def test_chains_take_turns_for_a_prior_that_cannot_be_pickled():
    lock = threading.Lock()

    def mu():
        with lock:
            return dist.LogNormal(3.0, 1.0)

    data = pc.Counts(np.array([[30, 12], [25, 14]]), np.arange(2), None)
    options = {"n_starts": 1, "n_chains": 2, "n_warmup": 10, "n_draws": 10, "n_jobs": 2}
    fit = pc.fit(pc.DiP(1, "basic", {"mu": mu}, alpha=1.0), data, "nuts", **options)
    np.testing.assert_allclose(fit.profiles["theme_1"], [27.5, 13], rtol=0.3)


def test_each_stage_of_a_long_fit_says_what_time_is_left(capsys):
    data = pc.simulate(pc.DiP(2), 30, 3).data
    options = {"n_starts": 2, "n_chains": 1, "n_warmup": 10, "n_draws": 10, "progress": True}
    pc.fit(pc.DiP(2, priors={"mu": dist.LogNormal(3.0, 1.0)}), data, "nuts", **options)
    shown = capsys.readouterr().err
    for stage in ("Starts", "Its start", "The mode", "NUTS", "Memberships"):
        assert re.search(rf"{stage}: 100%.*about 00:00 left", shown), stage


def logistic_normal(site):
    """Two themes, whose log odds are normal about a learned mean."""
    odds = pyro.sample("odds", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 2.0))
    return torch.stack([odds, -odds], -1).div(2).softmax(-1)


@pytest.mark.parametrize("backend", ["compiled", "traced"])
def test_a_logistic_normal_theta_has_the_likelihood_of_quadrature(backend):
    mu = np.array([[5.0, 12.0], [20.0, 9.0], [8.0, 15.0], [30.0, 18.0]])
    data = pc.simulate(pc.DiP(2, "basic", {"mu": mu}), 40, 4, alpha=0.5).data
    model = pc.DiP(2, "basic", {"theta": logistic_normal, "mu": mu})
    fit = pc.fit(model, data, n_starts=1, max_iter=3, backend=backend)
    odds = np.linspace(-14, 14, 2001)
    by_theme = stats.poisson.pmf(data.table.to_numpy()[..., None], mu)
    given = (by_theme @ np.stack([expit(odds), expit(-odds)])).prod(axis=1)
    expected = np.log(given @ stats.norm.pdf(odds, fit.params["centre"], 2.0) * np.diff(odds)[0])
    found = pc.log_likelihood(fit)
    error = found.attrs["standard_error"]
    assert found.attrs["method"] == "importance"
    assert 0.5 < np.sqrt(np.sum((found - expected) ** 2)) / error < 1.5
    assert abs(found.sum() - expected.sum()) < 4 * error < 1
    if backend == "compiled":
        new = pc.log_likelihood(fit, data.take(range(10)))
        np.testing.assert_allclose(new, expected[:10], atol=0.15)
