"""DiBNB, against SciPy and against the truth of simulations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import special, stats

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.inference.posterior import posterior_of
from tests.reference import FLAVORS, agreement, enumerate_gene, ragged

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def scipy_table(fit, n, tau, power=1.0):
    """log p(y_nt | k) as epochs x themes. The sizes at each epoch must sum to a whole number."""
    mu, table = fit.profiles, np.zeros(fit.profiles.shape)
    rates, kappa = mu**power * mu.sum() / (mu**power).sum(), mu / fit.dispersion / power**2
    for t, epoch in enumerate(mu.index):
        y = fit.data.table.iloc[n][fit.data.epochs == epoch].dropna()
        if len(y):
            precision = tau * fit.estimates["w"][t]
            sizes = precision * fit.data.size_factors[y.index].to_numpy()
            odds = fit.omega.iloc[n] * rates.loc[epoch] / precision
            a, b = kappa.loc[epoch] * (1 + odds), kappa.loc[epoch] * (1 + 1 / odds) + 1
            split = stats.dirichlet_multinomial(sizes, int(y.sum())).logpmf(y.astype(int))
            table[t] = split + stats.betanbinom(round(sizes.sum()), b, a).logpmf(y.sum())
    return table


@pytest.mark.parametrize("backend", ["compiled", "traced"])
@pytest.mark.parametrize("flavor", FLAVORS)
def test_the_likelihood_is_scipys(flavor, backend):
    data = ragged(pc.DiBNB(3, flavor), 30)
    data = pc.Counts(data.table, data.epochs, np.resize([0.5, 1.0, 1.5], 7))
    tau = np.resize([2.0, 40.0, 4000.0], 30)
    model = pc.DiBNB(3, flavor, {"tau": tau, "w": [1.0, 2.0, 1.0, 3.0]})
    fit = pc.fit(model, data, "exact", n_starts=1, max_iter=3, backend=backend)
    shares = fit.estimates.get("strength_shares", [0, 1, 0])
    for n in range(6):
        tables = (scipy_table(fit, n, tau[n], power) for power in (0.5, 1.0, 2.0))
        evidence, theta, _ = zip(
            *(enumerate_gene(t, fit.alpha.values) for t in tables), strict=True
        )
        expected = special.logsumexp(evidence, b=shares)
        assert pc.log_likelihood(fit).iloc[n] == pytest.approx(expected, abs=1e-5)  # SciPy's error
        if flavor == "basic" and n != 2:  # the others integrate ω out; gene 2 lacks an epoch
            levels = shares * np.exp(evidence - expected)
            np.testing.assert_allclose(fit.memberships.iloc[n], levels @ theta, atol=1e-6)


def test_the_precision_is_integrated_out():
    fit = pc.fit(pc.DiBNB(2, "basic"), pc.simulate(pc.DiBNB(2), 60, 3, replicates=3).data, "exact")
    likelihood, log_tau = posterior_of(fit).likelihood.take(np.arange(5)), np.linspace(-2, 10, 241)
    level = np.log(fit.data.table.mean(axis=1).iloc[:5] + 0.1)
    centre = np.interp(level, fit.estimates["tau_levels"], fit.estimates["tau_centres"])
    terms = []
    for value in log_tau:
        table = likelihood.given({"tau": np.full(5, np.exp(value))}).table(slice(0, 5))[0]
        evidence = [enumerate_gene(table[..., n], fit.alpha.to_numpy())[0] for n in range(5)]
        terms.append(evidence + stats.norm.logpdf(value, centre, fit.estimates["tau_spread"]))
    expected = special.logsumexp(terms, axis=0, b=0.05)
    np.testing.assert_allclose(pc.log_likelihood(fit).iloc[:5], expected, atol=1e-3)


@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
def test_without_replicates_it_is_dinb(method):
    data = pc.simulate(pc.DiNB(3, "conditional"), 100, 5).data
    ours, papers = (
        pc.fit(f(3, "conditional"), data, method, omega="totals") for f in (pc.DiBNB, pc.DiNB)
    )
    assert np.isinf(ours.estimates["tau"]).all()
    np.testing.assert_allclose(ours.profiles, papers.profiles, rtol=0.02)
    assert ours.elbo == pytest.approx(papers.elbo, abs=0.002 * 100)
    as_papers = replace(ours, model=papers.model)
    np.testing.assert_allclose(pc.log_likelihood(ours), pc.log_likelihood(as_papers))


def test_the_splits_give_each_genes_and_each_epochs_noise():
    w, tau = np.array([2.0, 1.0, 0.25, 2.0]), np.random.default_rng(0).lognormal(3, 0.8, 1500)
    known = pc.DiBNB(2, priors={"w": w, "tau": tau})
    data = pc.simulate(known, 1500, 4, replicates=4, mean_total=4000).data
    found = pc.fit(pc.DiBNB(2), data, "cavi", n_starts=1, max_iter=1).estimates
    np.testing.assert_allclose(found["w"], w, rtol=0.08)
    np.testing.assert_allclose(found["tau_centres"], 3, atol=0.2)
    assert found["tau_spread"] == pytest.approx(0.8, rel=0.1)
    assert np.corrcoef(np.log(found["tau"]), np.log(tau))[0, 1] > 0.8


def test_memberships_are_as_often_right_as_they_say():
    stated, right = [], []
    for seed in range(3):
        truth = pc.simulate(pc.DiBNB(5), 3000, 6, seed, replicates=3, alpha=0.02, mean_total=60)
        fit = pc.fit(pc.DiBNB(5), truth.data, "exact")
        memberships = fit.memberships.to_numpy()[:, match_themes(fit, truth)]
        stated += list(memberships.max(axis=1))
        right += list(memberships.argmax(axis=1) == truth.memberships.to_numpy().argmax(axis=1))
    table = pd.DataFrame({"stated": stated, "right": right})
    bins = table.groupby(pd.cut(table["stated"], [0, 0.5, 0.7, 0.9, 1]), observed=True)
    assert bins.size().min() > 300
    np.testing.assert_allclose(bins["right"].mean(), bins["stated"].mean(), atol=0.05)


def test_strengths_are_recovered():
    known = pc.DiBNB(3, priors={"strength_shares": [0.2, 0.5, 0.3]})
    truth = pc.simulate(known, 1000, 6, replicates=2, alpha=0.01, mean_total=2000)
    fit = pc.fit(pc.DiBNB(3), truth.data, "exact")
    np.testing.assert_allclose(fit.estimates["strength_shares"], [0.2, 0.5, 0.3], atol=0.06)
    draws = pc.to_arviz(fit, groups="posterior", n_draws=5).posterior["strength"]
    assert (draws.values == truth.estimates["strength"]).mean() > 0.75


def test_depths_that_differ_tenfold_cost_little():
    """Libraries of one size whatever their depth, which the closed form takes to differ in size."""
    truth = pc.simulate(pc.DiNB(4), 1000, 6, alpha=0.01, mean_total=600, dispersion=2.0)
    rng, accuracy = np.random.default_rng(0), []
    levels = truth.data.table.to_numpy().repeat(3, axis=1) + 0.5
    for depths in ([1.0, 1.0, 1.0], [0.2, 0.8, 2.0]):
        counts = rng.poisson(levels * np.tile(depths, 6) * rng.gamma(15, 1 / 15, levels.shape))
        table = pd.DataFrame(counts, truth.labels.index)
        data = pc.Counts(table, np.arange(6).repeat(3), np.tile(depths, 6))
        accuracy.append(agreement(pc.fit(pc.DiBNB(4), data, "exact").labels, truth.labels))
    assert accuracy[0] > 0.8
    assert accuracy[1] > accuracy[0] - 0.03


def test_its_sites_take_priors():
    data = pc.simulate(pc.DiBNB(2), 80, 4, replicates=2).data
    priors = {"w": dist.LogNormal(0.5, 1e-3), "tau": dist.LogNormal(3.0, 1e-3)}
    fit = pc.fit(pc.DiBNB(2, priors=priors), data, start=pc.fit(pc.DiBNB(2), data), max_iter=12)
    assert (fit.backend, set(fit.latent)) == ("traced", {"w", "tau"})
    np.testing.assert_allclose(np.log(fit.estimates["w"]), 0.5, atol=0.15)
    np.testing.assert_allclose(np.log(fit.estimates["tau"]), 3, atol=0.15)


def test_the_check_passes_dibnb_and_fails_dinb_on_its_counts():
    data = pc.simulate(pc.DiBNB(3), 800, 5, replicates=3, mean_total=5000, dispersion=3.0).data
    ours, papers = (pc.check_predictive(pc.fit(f(3), data, "exact")) for f in (pc.DiBNB, pc.DiNB))
    assert ours.passed
    assert (papers.passed, papers.bears_on_themes) == (False, True)
    assert "DiBNB" in papers.advice


@pytest.mark.parametrize("value", [0, 1e9])
@pytest.mark.parametrize("flavor", ["basic", "normalized"])
def test_extreme_tables_give_a_sound_fit(value, flavor):
    table = pc.simulate(pc.DiBNB(2), 30, 3, replicates=2).data.table.astype(float)
    table.iloc[0], table.iloc[1, :2], table.iloc[2], table.iloc[3, 1:] = (
        value,
        value,
        np.nan,
        np.nan,
    )
    fit = pc.fit(pc.DiBNB(2, flavor), pc.Counts(table, [0, 0, 1, 1, 2, 2], None), "exact")
    np.testing.assert_allclose(fit.memberships.sum(axis=1), 1)
    assert (pc.log_likelihood(fit) < 1e-6).all()


@pytest.mark.parametrize("seed", range(2))
def test_svi_settles_on_loose_themes(seed):
    """With κ under 1, steps that are too long swing to and fro until `max_iter`."""
    design = {"replicates": 3, "alpha": 0.02, "dispersion": 20.0, "mean_total": 50_000}
    data = pc.simulate(pc.DiBNB(3), 400, 6, seed, **design).data
    fit = pc.fit(pc.DiBNB(3), data, max_iter=150, n_starts=2)
    assert (fit.profiles / fit.dispersion).min(axis=None) < 1
    assert fit.converged


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_a_prior_on_tau_makes_it_a_latent_site():
    data = pc.simulate(pc.DiBNB(2), 30, 4, replicates=2).data
    model = pc.DiBNB(2, priors={"tau": dist.LogNormal(np.log(500.0), 0.05)})
    fit = pc.fit(model, data, n_starts=1, max_iter=12)
    assert "tau" in fit.latent
    assert np.median(fit.estimates["tau"]) == pytest.approx(500, rel=0.3)
