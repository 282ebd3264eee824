"""DiBNB's exact inference with ω integrated out, against a dense grid of SciPy's likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyro_contagion as pc
from pyro_contagion.analysis import exemplars
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.inference.algorithms import scale_em
from pyro_contagion.inference.algorithms.scale_em import _hastened
from pyro_contagion.inference.algorithms.scales import COARSE, place
from pyro_contagion.inference.fitted import Fitted
from pyro_contagion.inference.interface import Likelihood
from tests.reference import enumerate_gene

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
    held = Fitted(fit)
    np.testing.assert_allclose(held.phi(held.chunk(np.arange(N))).sum(axis=2), phi, atol=0.005)
    assert (np.diff(fit.history) >= 0).all()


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


@pytest.mark.parametrize("replicates", [1, 3])
def test_the_kernels_slopes_are_finite_differences(replicates):
    data = pc.simulate(pc.DiBNB(3), 60, T, replicates=replicates, dispersion=2.0).data
    fit = pc.fit(pc.DiBNB(3), data, "cavi", n_starts=1, max_iter=3)
    likelihood = Fitted(fit).likelihood
    nodes = place(likelihood, fit.alpha.to_numpy(), COARSE)[0].nodes
    phi = np.random.default_rng(0).random((T, 3, len(nodes.rows)))
    expected = Likelihood.slopes_at(likelihood, nodes, phi, rates=True)
    found = likelihood.slopes_at(nodes, phi, rates=True)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-3)
    # For μ the kernels give the expected curvature, so only the slopes can be compared.
    np.testing.assert_allclose(found[1, 0], expected[1, 0], rtol=1e-3, atol=0.05)


def test_alpha_and_the_spread_lose_the_totals_bias():
    truth = pc.simulate(pc.DiBNB(4), 3000, 5, replicates=3, alpha=0.05)
    ours = pc.fit(pc.DiBNB(4), truth.data, "exact")
    given = pc.fit(pc.DiBNB(4, priors={"omega": ours.omega}), truth.data, "exact")
    kappa, at_totals = ((fit.profiles / fit.dispersion).to_numpy() for fit in (ours, given))
    assert np.abs(np.log(kappa / 20)).mean() < 0.25
    assert kappa.max() < 50 < at_totals.max()
    assert abs(ours.alpha.mean() - 0.05) < abs(given.alpha.mean() - 0.05)


def test_profiles_stay_at_the_totals_where_few_genes_mix():
    data = pc.simulate(pc.DiBNB(3), 500, 5, replicates=3, alpha=0.005).data
    ours = pc.fit(pc.DiBNB(3), data, "exact")
    given = pc.fit(pc.DiBNB(3, priors={"omega": ours.omega}), data, "exact")
    np.testing.assert_allclose(ours.profiles, given.profiles, rtol=1e-6)


def overstatement(fit, truth):
    """The mean top membership, less the true share of that theme."""
    stated = fit.memberships.to_numpy()[:, match_themes(fit, truth)]
    return (stated - truth.memberships.to_numpy())[range(len(stated)), stated.argmax(1)].mean()


def test_profiles_are_freed_where_many_genes_mix(monkeypatch):
    truth = pc.simulate(pc.DiBNB(5), 3000, 6, 1, replicates=3, alpha=0.5)
    fit = pc.fit(pc.DiBNB(5), truth.data, "exact")
    assert fit.alpha.mean() == pytest.approx(0.5, rel=0.2)
    assert abs(overstatement(fit, truth)) < 0.05
    assert (np.diff(fit.history) >= 0).all()
    monkeypatch.setattr(scale_em, "_MANY", 1.0)
    held = pc.fit(pc.DiBNB(5), truth.data, "exact")
    assert overstatement(held, truth) > 0.15
    np.testing.assert_allclose(sorted(fit.profiles.sum()), sorted(held.profiles.sum()), rtol=0.02)


def test_a_theme_won_by_mixed_genes_is_moved(monkeypatch):
    truth = pc.simulate(pc.DiBNB(5), 3000, 6, 2, replicates=3, alpha=0.1)
    fit = pc.fit(pc.DiBNB(5), truth.data, "exact")
    assert abs(overstatement(fit, truth)) < 0.05
    assert fit.alpha.min() > 0.05
    monkeypatch.setattr(scale_em, "_TRIALS", 0)
    assert pc.fit(pc.DiBNB(5), truth.data, "exact").alpha.min() < 0.01


def test_both_back_ends_free_the_profiles_alike(truth):
    ours, theirs = (fitted(truth.data, backend=name) for name in ("compiled", "traced"))
    given = pc.fit(
        pc.DiBNB(3, priors={**ours.model.priors, "omega": ours.omega}), truth.data, "exact"
    )
    apart, moved = (
        np.log(fit.profiles / ours.profiles).abs().max(axis=None) for fit in (theirs, given)
    )
    assert apart < 0.02 < 0.05 < moved


def test_the_order_of_the_rows_does_not_matter(truth):
    table = truth.data.table
    shuffled = pc.Counts(table.sample(frac=1, random_state=0), truth.data.epochs, None)
    ours, theirs = (fitted(d) for d in (pc.Counts(table, truth.data.epochs, None), shuffled))
    pd.testing.assert_frame_equal(ours.memberships, theirs.memberships.loc[table.index])


def test_screening_loses_no_switch(monkeypatch):
    fit = fitted(pc.simulate(pc.DiBNB(3), 600, 6, replicates=3, alpha=0.2).data)
    screened = exemplars.switches(fit)
    monkeypatch.setattr(exemplars, "_may_switch", lambda *_: np.arange(len(fit.labels)))
    assert len(screened) > 10
    pd.testing.assert_frame_equal(screened, exemplars.switches(fit))


def test_a_falling_spread_takes_newton_s_step_in_the_spread_itself():
    # For -(v - 0.8)² at v = 1, the slope in log κ is 0.4 and the bend 2.4.
    values = {"mu": np.full((1, 1), 5.0), "delta": np.full((1, 1), 5.0)}
    update = {"mu": 2 * values["mu"], "delta": 2 * values["delta"] / (1 + 0.4 / 2.4)}
    found = _hastened(update, values)
    np.testing.assert_allclose(found["delta"] / found["mu"], 0.8)
