"""Themes that carry over from one epoch to the next."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pyro_contagion as pc
from pyro_contagion.inference.marginalize.e_step import Chunk, draw_states, posterior_given_theta
from pyro_contagion.inference.marginalize.monte_carlo import Sampler, draw_exact

G, T, K = 2, 4, 3
ALPHA = np.array([0.1, 0.5, 0.3])


@pytest.fixture(scope="module")
def chunk():
    rng = np.random.default_rng(0)
    carry = rng.dirichlet(np.ones(K + 1), (T, K))[..., :K] * (np.arange(T) > 0)[:, None, None]
    table, keys = rng.normal(0, 1.5, (G, T, K, 1)), np.ones(1, np.uint64)
    shares, theme_counts = np.log([[0.3, 0.7]]), np.ones((1, K))
    return Chunk(
        table, shares, carry, np.ones((1, T)), ALPHA[None], theme_counts, slice(0, 1), keys
    )


def brute_force(chunk, log_prior_of_draws):
    """log p(y), φ and the expected fresh draws, by a sum over levels, themes and routes."""
    weights, phis, draws = [], [], []
    for level, *entries in itertools.product(range(G), *[range(2 * K)] * T):
        weight, phi, fresh = np.exp(chunk.log_shares[0, level]), np.zeros((G, T, K)), np.zeros(K)
        for t, entry in enumerate(entries):
            row, k = chunk.carry[t, entries[t - 1] % K], entry % K
            weight *= (row[k] if entry >= K else 1 - row.sum()) * np.exp(
                chunk.table[level, t, k, 0]
            )
            phi[level, t, k], fresh[k] = 1, fresh[k] + (entry < K)
        weights.append(weight * np.exp(log_prior_of_draws(fresh)))
        phis.append(phi)
        draws.append(fresh)
    shares = np.array(weights) / np.sum(weights)
    return np.log(np.sum(weights)), np.tensordot(shares, phis, 1), shares @ draws


def shares_of(states):
    return np.eye(G * K)[states[:, 0]].mean(axis=0).reshape(T, G, K).swapaxes(0, 1)


def test_forward_backward_equals_brute_force(chunk):
    log_theta = np.log([[0.2, 0.1, 0.4]])  # mean-field weights don't sum to 1
    evidence, phi, theme_counts = brute_force(chunk, lambda fresh: fresh @ log_theta[0])
    found = posterior_given_theta(chunk, log_theta)
    np.testing.assert_allclose(found.bounds, evidence)
    np.testing.assert_allclose(found.phi[..., 0], phi)
    np.testing.assert_allclose(found.theme_counts[0], theme_counts)
    assert found.sums["moves"][..., -1].sum() == pytest.approx(theme_counts.sum())
    states = draw_states(chunk, log_theta, 4000, np.random.default_rng(0))
    np.testing.assert_allclose(shares_of(states), phi, atol=0.03)


def test_particles_equal_brute_force(chunk):
    def urn(fresh):
        rising = special.gammaln(ALPHA + fresh) - special.gammaln(ALPHA)
        return rising.sum() - np.log(special.poch(ALPHA.sum(), fresh.sum()))

    evidence, phi, theme_counts = brute_force(chunk, urn)
    found = Sampler(1, T, seed=0)(chunk)
    np.testing.assert_allclose(found.bounds, evidence, atol=0.02)
    np.testing.assert_allclose(found.phi[..., 0], phi, atol=0.03)
    np.testing.assert_allclose(found.theme_counts[0], theme_counts, atol=0.05)
    states, _ = draw_exact(chunk, "sampled", 4000, np.random.default_rng(0))
    np.testing.assert_allclose(shares_of(states), phi, atol=0.04)


@pytest.mark.parametrize(("flavor", "alpha"), [("basic", 0.3), ("normalized", 0.5)])
def test_stickiness_is_recovered_and_predicts_better(flavor, alpha):
    known = pc.DiP(4, flavor, {"stickiness": 0.6}, assignment=pc.Sticky())
    data = pc.simulate(known, 1600, 10, alpha=alpha).data
    train, test = data.take(range(600)), data.take(range(600, 1600))
    sticky, plain = (
        pc.fit(pc.DiP(4, flavor, assignment=a), train, "exact") for a in (pc.Sticky(), None)
    )
    assert sticky.estimates["stickiness"] == pytest.approx(0.6, abs=0.07)
    gain = pc.log_likelihood(sticky, test) - pc.log_likelihood(plain, test)
    assert gain.mean() > 3 * gain.sem()


def test_nothing_carries_over_between_conditions():
    table = pc.simulate(pc.DiP(2), 60, 6).data.table
    sheet = pd.DataFrame({"condition": list("aaabbb"), "time": [0, 1, 4] * 2}, table.columns)
    model = pc.DiP(2, priors={"stickiness": 0.5}, assignment=pc.Sticky())
    carry = pc.fit(model, pc.Counts(table, sheet), "cavi").estimates["carry"]
    assert carry[:, 0, 0].tolist() == [0, 0.5, 0.5, 0, 0.5, 0.5]
