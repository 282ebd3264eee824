"""DiBNB's noise floor, against SciPy and against the truth of simulations."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.inference.posterior import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

FLOOR = np.resize([0.002, 0.02, 0.08], 14)


def simulated(n_genes, priors):
    profiles = np.random.default_rng(0).lognormal(2, 0.5, (14, 3))
    options = {"profiles": profiles, "dispersion": profiles / 50, "mean_total": 10_000}
    return pc.simulate(pc.DiBNB(3, priors=priors), n_genes, 14, alpha=0.002, **options).data


@pytest.fixture(scope="module")
def data():
    return simulated(1500, {"noise_floor": FLOOR})


@pytest.fixture(scope="module")
def reference(data):
    return pc.fit(pc.DiBNB(3), data, "cavi", n_starts=2)


@pytest.mark.parametrize("backend", ["compiled", "traced"])
def test_the_likelihood_is_scipys(data, backend):
    model = pc.DiBNB(3, priors={"noise_floor": FLOOR})
    fit = pc.fit(model, data.take(range(20)), "cavi", n_starts=1, max_iter=2, backend=backend)
    mu, y = fit.profiles.to_numpy()[..., None], fit.data.table.to_numpy().T[:, None]
    for power, found in zip(
        (0.5, 1, 2), posterior_of(fit).likelihood.table(slice(0, 20)), strict=True
    ):
        mean = fit.omega.to_numpy() * mu**power * mu.sum(axis=0) / (mu**power).sum(axis=0)
        size = 1 / (power**2 * fit.dispersion.to_numpy()[..., None] / mu + FLOOR[:, None, None])
        np.testing.assert_allclose(found, stats.nbinom.logpmf(y, size, size / (size + mean)))


def test_it_is_recovered(data, reference):
    # The totals' ω would carry a little of each epoch's noise to the others.
    exact = pc.fit(reference.model, data, "exact", start=reference, omega="integrated")
    np.testing.assert_allclose(exact.estimates["noise_floor"], FLOOR, rtol=0.25, atol=0.004)
    assert pc.check_predictive(exact, n_draws=10).passed


def test_none_is_found_where_there_is_none():
    fit = pc.fit(pc.DiBNB(3), simulated(1500, {}), "cavi", n_starts=2)
    assert fit.estimates["noise_floor"].max() < 0.002


@pytest.mark.parametrize("priors", [{}, {"noise_floor": dist.LogNormal(-4.0, 3.0)}])
def test_svi_finds_the_floor_that_cavi_does(data, reference, priors):
    fit = pc.fit(pc.DiBNB(3, priors=priors), data, n_starts=2)
    found, expected = (one.estimates["noise_floor"] for one in (fit, reference))
    # Under a prior the steps are noisy, and the least floors have a standard error near 0.001.
    np.testing.assert_allclose(found, expected, rtol=0.05, atol=0.003 if priors else 0.0005)
    assert fit.elbo / 1500 == pytest.approx(reference.elbo / 1500, abs=0.01)


def test_the_traced_back_end_climbs_as_high(data):
    some = data.take(range(120))
    ours = pc.fit(pc.DiBNB(3), some, "cavi", n_starts=1)
    traced = pc.fit(pc.DiBNB(3), some, "cavi", n_starts=1, backend="traced")
    assert traced.elbo / 120 == pytest.approx(ours.elbo / 120, abs=0.02)


@pytest.mark.parametrize(
    ("n_epochs", "replicates", "priors", "has_floor"),
    [
        (13, 1, {}, True),
        (12, 1, {}, False),
        (13, 2, {}, False),
        (13, 1, {"tau": 50.0}, False),
        (13, 1, {"delta": 0.5}, False),
        (4, 2, {"noise_floor": 0.01}, True),
    ],
)
def test_where_it_exists(n_epochs, replicates, priors, has_floor):
    data = pc.simulate(pc.DiBNB(2), 30, n_epochs, replicates=replicates).data
    fit = pc.fit(pc.DiBNB(2, priors=priors), data, "exact", n_starts=1, max_iter=30)
    assert ("noise_floor" in fit.estimates) == has_floor
