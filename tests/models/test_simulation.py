import numpy as np
import pyro.distributions as dist
import pytest

import pyro_contagion as pc
from tests.reference import eight_models


@eight_models
def test_counts_have_the_stated_mean_and_variance(model):
    factors = np.array([0.5, 2.0] * 4)
    truth = pc.simulate(model, 20_000, 4, replicates=2, size_factors=factors)
    z = truth.assignments.apply(truth.profiles.columns.get_indexer).to_numpy().repeat(2, axis=1)
    epochs = np.arange(4).repeat(2)
    mu = truth.profiles.to_numpy()[epochs, z]
    mean = truth.omega.to_numpy()[:, None] * factors * mu
    variance = mean
    if isinstance(model, pc.DiNB):
        variance = mean + mean**2 * truth.dispersion.to_numpy()[epochs, z] / mu
    scores = (truth.data.table.to_numpy() - mean) / np.sqrt(variance)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(scores.var(axis=0), 1, atol=0.05)


def test_defaults_are_as_documented():
    truth = pc.simulate(pc.DiNB(5), 20_000, 10)
    assert truth.data.table.sum(axis=1).mean() == pytest.approx(270, rel=0.02)
    np.testing.assert_allclose(truth.profiles.sum(), 100)
    np.testing.assert_allclose(truth.profiles / truth.dispersion, 20)
    # Under Dirichlet(α), two epochs share a theme with probability (α + 1) / (Kα + 1).
    assert (truth.assignments[0] == truth.assignments[1]).mean() == pytest.approx(1.1 / 1.5, 0.02)


def test_the_seed_fixes_the_table():
    first, again, other = (pc.simulate(pc.DiNB(3), 50, 4, seed).data for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_sites_follow_their_priors():
    model = pc.DiP(3, priors={"mu": dist.Gamma(1e6, 1e6 / 7), "omega": 2.0})
    truth = pc.simulate(model, 500, 4)
    np.testing.assert_allclose(truth.profiles, 7, rtol=0.01)
    assert truth.data.table.to_numpy().mean() == pytest.approx(14, rel=0.03)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pc.DiP(3), {"dispersion": 1.0}, "has no dispersion"),
        (pc.DiP(3, alpha=0.5), {"alpha": 0.1}, "has a prior on 'alpha'"),
        (pc.DiP(3), {"profiles": np.ones((3, 3))}, r"needs \(4, 3\)"),
        (pc.DiP(3), {"times": [0, 2, 1, 3]}, "increasing"),
    ],
)
def test_options_that_cannot_apply_are_refused(model, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.simulate(model, 10, 4, **options)
