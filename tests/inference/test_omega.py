"""Exact inference with ω integrated out, against a dense grid of SciPy's likelihoods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyro_contagion as pc
from pyro_contagion.analysis.gene_summaries import switches
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.inference.marginalize.e_step import chunk_of
from pyro_contagion.inference.marginalize.monte_carlo import log_evidence
from pyro_contagion.inference.posterior import posterior_of
from tests.own_models import Tilt
from tests.reference import STOCK, enumerate_gene, log_densities, ragged, table_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

T, TAU, N = 4, 30.0, 8
SHIFTS = np.linspace(-1.5, 1.5, 121)


@pytest.fixture(scope="module")
def truth():
    return pc.simulate(pc.DiBNB(3), 200, T, replicates=3, alpha=0.15, mean_total=400)


def libraries(data, chosen):
    return pc.Counts(data.table.loc[:, chosen], data.epochs[chosen], data.size_factors[chosen])


def fitted(data, flavor="normalized", backend="compiled"):
    model = pc.DiBNB(3, flavor, {"tau": TAU, "w": 1.0})
    return pc.fit(model, data, "exact", n_starts=2, backend=backend)


def brute_force(fit, data, n):
    """log p(y_n) up to a constant, E[θ], φ and E[log ω]. The size factors must be 1."""
    y = data.table.iloc[n].to_numpy().astype(int).reshape(T, -1)
    sizes, mu = np.full(y.shape[1], TAU), fit.profiles.to_numpy()
    splits = sum(stats.dirichlet_multinomial(sizes, row.sum()).logpmf(row) for row in y)
    omega, found = fit.omega.iloc[n] * np.exp(SHIFTS), []
    shares = fit.estimates.get("strength_shares", [0, 1, 0])
    for power, share in zip((0.5, 1.0, 2.0), shares, strict=True):
        odds = omega[:, None, None] * mu**power * mu.sum(0) / (mu**power).sum(0) / TAU
        kappa = mu / fit.dispersion.to_numpy() / power**2
        total = stats.betanbinom(round(sizes.sum()), kappa * (1 + 1 / odds) + 1, kappa * (1 + odds))
        for table, value in zip(total.logpmf(y.sum(1)[:, None]), omega, strict=True):
            found.append((share, *enumerate_gene(table, fit.alpha.to_numpy()), np.log(value)))
    share, heights, *means = map(np.array, zip(*found, strict=True))
    evidence = special.logsumexp(heights, b=share)
    weights = share * np.exp(heights - evidence)
    return evidence + splits, *(np.tensordot(weights, mean, 1) for mean in means)


@pytest.mark.parametrize("backend", ["compiled", "traced"])
@pytest.mark.parametrize("flavor", ["normalized", "conditional"])
def test_memberships_and_assignments_are_the_integrals(truth, flavor, backend):
    fit = fitted(truth.data, flavor, backend)
    _, theta, phi, _ = zip(*(brute_force(fit, fit.data, n) for n in range(N)), strict=True)
    np.testing.assert_allclose(fit.memberships.iloc[:N], theta, atol=0.005)
    np.testing.assert_allclose(pc.transform(fit, fit.data.take(range(N))), theta, atol=0.005)
    found = posterior_of(fit).responsibilities(np.arange(N)).sum(axis=2)
    np.testing.assert_allclose(found, phi, atol=0.005)


def test_draws_follow_the_integrals(truth):
    fit = fitted(truth.data)
    _, theta, _, log_omega = zip(*(brute_force(fit, fit.data, n) for n in range(N)), strict=True)
    draws = pc.to_arviz(fit, groups="posterior", genes=fit.labels.index[:N], n_draws=2000).posterior
    np.testing.assert_allclose(draws["theta"].mean(("chain", "draw")), theta, atol=0.03)
    np.testing.assert_allclose(np.log(draws["omega"]).mean(("chain", "draw")), log_omega, atol=0.02)


def test_new_libraries_are_scored_over_omega(truth):
    kept = np.resize([True, True, False], 3 * T)
    fit = fitted(libraries(truth.data, kept))
    scores = pc.score_libraries(fit, libraries(truth.data, ~kept).take(range(N)))
    both, old = ([brute_force(fit, d, n)[0] for n in range(N)] for d in (truth.data, fit.data))
    np.testing.assert_allclose(scores, np.subtract(both, old), atol=0.01)


def dense_grid(fit, n):
    """log p(y_n), E[θ] and E[log ω] under one of the paper's models."""
    found = []
    for shift in SHIFTS:
        table = log_densities(replace(fit, omega=fit.omega * np.exp(shift)), n)
        found.append(enumerate_gene(np.array(list(table.values())), fit.alpha.to_numpy())[:2])
    heights, theta = map(np.array, zip(*found, strict=True))
    weights, evidence = special.softmax(heights), special.logsumexp(heights)
    log_omega = np.log(fit.omega.iloc[n]) + weights @ SHIFTS
    return evidence + np.log(SHIFTS[1] - SHIFTS[0]), weights @ theta, log_omega


@pytest.mark.parametrize(
    ("family", "n_epochs", "z"), [(pc.DiP, 4, "sum"), (pc.DiNB, 9, "sum"), (pc.DiNB, 13, "sampled")]
)
def test_the_papers_models_integrate_omega_at_any_length(family, n_epochs, z):
    data = pc.simulate(family(2), 80, n_epochs, alpha=0.5, mean_total=150).data
    fit = pc.fit(family(2), data, "exact", omega="integrated", n_starts=1)
    assert (fit.marginalization.z, fit.marginalization.omega) == (z, "integrated")
    _, theta, log_omega = zip(*(dense_grid(fit, n) for n in range(4)), strict=True)
    limit = 0.03 if z == "sampled" else 0.002
    np.testing.assert_allclose(fit.memberships.iloc[:4], theta, atol=limit)
    np.testing.assert_allclose(pc.transform(fit, data.take(range(4))), theta, atol=limit)
    draws = pc.to_arviz(fit, groups="posterior", genes=fit.labels.index[:4], n_draws=1000).posterior
    np.testing.assert_allclose(draws["theta"].mean(("chain", "draw")), theta, atol=0.04)
    np.testing.assert_allclose(np.log(draws["omega"]).mean(("chain", "draw")), log_omega, atol=0.03)


def test_the_fit_is_the_maximum_of_the_objective_that_it_reports():
    data = pc.simulate(pc.DiNB(2), 20, 3, replicates=2, alpha=0.5, mean_total=400).data
    fit = pc.fit(pc.DiNB(2, alpha=0.5), data, "exact", omega="integrated", n_starts=1, tol=1e-6)

    def objective(fit):
        return sum(dense_grid(fit, n)[0] for n in range(20))

    assert fit.history.iloc[-1] == pytest.approx(best := objective(fit), abs=0.02)
    np.testing.assert_allclose(fit.profiles.sum(), 100)
    for step in np.exp(0.1 * np.array([1, -1]) * np.array([[1, -1], [-1, 0], [0, 1]])[..., None]).T:
        mu = fit.profiles * step.T
        assert objective(replace(fit, profiles=100 * mu / mu.sum())) < best


WITH_OMEGA = {name: model for name, model in STOCK.items() if model.flavor != "basic"}


@table_of(WITH_OMEGA | {"own term": pc.DiNB(3, terms=[Tilt()])})
def test_every_model_with_an_omega_integrates_it(model):
    """The reference weighs the fit's own answers at a given ω, which other tests check."""
    fit = pc.fit(model, ragged(model, 40), "exact", omega="integrated", n_starts=1, max_iter=5)
    assert fit.marginalization.omega == "integrated"
    given = replace(fit, marginalization=replace(fit.marginalization, omega="totals"))
    rows, heights, phi = np.arange(3, 9), [], []
    for shift in np.linspace(-1.5, 1.5, 61):
        posterior = posterior_of(replace(given, omega=fit.omega * np.exp(shift)))
        likelihood = posterior.likelihood.take(rows)
        heights.append(
            log_evidence(chunk_of(likelihood, posterior.alpha), given.marginalization.z, 1, 512)[0]
        )
        phi.append(posterior.responsibilities(rows))
    expected = np.einsum("sn,sntgk->ntgk", special.softmax(heights, axis=0), phi)
    limit = 0.06 if fit.marginalization.z == "sampled" else 0.01
    np.testing.assert_allclose(posterior_of(fit).responsibilities(rows), expected, atol=limit)


def test_a_given_theta_leaves_omega_to_integrate():
    truth = pc.simulate(pc.DiNB(3), 600, T, replicates=2, alpha=0.5)
    model = pc.DiNB(3, priors={"theta": truth.memberships})
    fit = pc.fit(model, truth.data, "exact", omega="integrated")
    assert (fit.marginalization.z, fit.marginalization.omega) == ("enumerated", "integrated")
    assert np.abs(np.log(fit.profiles / truth.profiles)).mean(axis=None) < 0.1


def test_marker_genes_name_the_themes(truth):
    marked = pd.get_dummies(truth.labels).mul(np.arange(200) < 60, axis=0)
    fit = pc.fit(pc.DiBNB(3, priors={"alpha": 0.1 + marked}), truth.data, "exact")
    assert fit.marginalization.omega == "integrated"
    assert (fit.labels == truth.labels)[60:].mean() > 0.8


def test_alpha_and_the_spread_lose_the_totals_bias():
    truth = pc.simulate(pc.DiBNB(4), 3000, 5, replicates=3, alpha=0.05)
    ours = pc.fit(pc.DiBNB(4), truth.data, "exact")
    given = pc.fit(pc.DiBNB(4), truth.data, "exact", omega="totals")
    kappa, at_totals = ((fit.profiles / fit.dispersion).to_numpy() for fit in (ours, given))
    assert np.abs(np.log(kappa / 20)).mean() < 0.25
    assert kappa.max() < 50 < at_totals.max()
    assert abs(ours.alpha.mean() - 0.05) < abs(given.alpha.mean() - 0.05)


def test_no_epoch_is_written_off_where_genes_miss_alike_at_the_others():
    rng = np.random.default_rng(0)
    shapes = np.array([[0.0, 1, 1, 1, 1], [1.0, 0, 0, 0, 0]])
    group, shared = rng.integers(2, size=600), rng.normal(0, 0.4, (600, 1)) * shapes[0]
    counts = rng.poisson(300 * np.exp(1.5 * shapes[group] + shared).repeat(3, axis=1))
    fit = pc.fit(pc.DiBNB(2), pc.Counts(counts, np.arange(5).repeat(3), None), "exact")
    spread = fit.dispersion / fit.profiles
    np.testing.assert_allclose(spread.max() / spread.min(), 16)


def overstatement(fit, truth):
    """The mean top membership, less the true share of that theme."""
    stated = fit.memberships.to_numpy()[:, match_themes(fit, truth)]
    return (stated - truth.memberships.to_numpy())[range(len(stated)), stated.argmax(1)].mean()


def test_memberships_are_calibrated_where_many_genes_mix():
    truth = pc.simulate(pc.DiBNB(5), 3000, 6, 1, replicates=3, alpha=0.5)
    fit, given = (pc.fit(pc.DiBNB(5), truth.data, "exact", omega=how) for how in ("auto", "totals"))
    assert fit.alpha.mean() == pytest.approx(0.5, rel=0.2)
    assert abs(overstatement(fit, truth)) < 0.05 < overstatement(given, truth)


def test_a_theme_won_by_mixed_genes_is_moved():
    """The start is the optimum in question: two themes share one, and a third follows a switch."""
    profiles = np.array([[50.0, 25, 10, 5, 5, 5], [5, 5, 5, 10, 25, 50], [5, 30, 40, 15, 5, 5]]).T
    profiles = np.c_[profiles, [5, 10, 25, 45, 10, 5]]
    truth = pc.simulate(pc.DiBNB(4), 1000, 6, replicates=3, alpha=0.1, profiles=profiles)
    poor = np.c_[profiles[:, :2], profiles[:, 2:].mean(axis=1), profiles[:, :2].max(axis=1) / 1.7]
    start = pc.fit(pc.DiBNB(4, priors={"mu": poor}), truth.data, "cavi", n_starts=1)
    fit = pc.fit(pc.DiBNB(4), truth.data, "exact", start=start)
    found = fit.profiles.to_numpy()[:, match_themes(fit, truth)]
    np.testing.assert_allclose(found, truth.profiles, rtol=0.15)


@pytest.mark.parametrize("flavor", ["normalized", "conditional"])
def test_both_back_ends_reach_the_same_profiles(flavor):
    truth = pc.simulate(pc.DiBNB(3, flavor), 200, T, replicates=3, alpha=0.15, mean_total=400)
    ours, theirs = (fitted(truth.data, flavor, name) for name in ("compiled", "traced"))
    given = pc.fit(ours.model, truth.data, "exact", n_starts=2, omega="totals")
    apart, moved = (
        np.log(fit.profiles / ours.profiles).abs().max(axis=None) for fit in (theirs, given)
    )
    assert apart < 0.02 < 0.05 < moved


def test_the_order_of_the_rows_does_not_matter(truth):
    table = truth.data.table
    shuffled = pc.Counts(table.sample(frac=1, random_state=0), truth.data.epochs, None)
    ours, theirs = (fitted(d) for d in (pc.Counts(table, truth.data.epochs, None), shuffled))
    pd.testing.assert_frame_equal(ours.memberships, theirs.memberships.loc[table.index])


def test_screening_loses_no_switch():
    fit = fitted(pc.simulate(pc.DiBNB(3), 600, 6, replicates=3, alpha=0.2).data)
    phi = posterior_of(fit).responsibilities(np.arange(600)).sum(axis=2)
    expected = fit.labels.index[(phi.max(axis=1) >= 0.8).sum(axis=1) > 1]
    assert len(expected) > 10
    assert set(switches(fit).index) == set(expected)
