"""The stand-in on which DiBNB's starts compete, and a start that several fits share."""

import numpy as np
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.inference.algorithms.cavi import MixtureEM
from pyro_contagion.inference.algorithms.split_merge import mend_strengths
from pyro_contagion.inference.backend import open_backend
from pyro_contagion.inference.fit import initialize
from pyro_contagion.inference.posterior import posterior_of
from pyro_contagion.models.initialization import InitialValues

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiBNB(3), 120, 4, replicates=2, mean_total=400).data


def test_the_stand_in_is_a_normal_density_of_the_log_rates(data):
    fit = pc.fit(pc.DiBNB(3, "conditional", {"tau": 30.0, "w": 1.0}), data, "cavi", n_starts=1)
    exact = posterior_of(fit).likelihood
    rough = exact.backend.log_normal_approximation().at(exact.values)
    rough.prepare()

    pooled = data.table.to_numpy().reshape(120, 4, 2).sum(axis=2)[..., None] + 0.5
    variance = 1 / pooled + 1 / 60 + (fit.dispersion / fit.profiles).to_numpy()
    rates = pooled / 2 / fit.omega.to_numpy()[:, None, None]
    expected = stats.norm(np.log(fit.profiles), np.sqrt(variance)).logpdf(np.log(rates))
    found = rough.table(slice(0, 120))[0].transpose(2, 0, 1)
    # Only the differences between themes rank a start.
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


@pytest.fixture(scope="module")
def strong():
    return pc.simulate(pc.DiBNB(6), 1500, 20, 1, alpha=0.02, mean_total=200)


def powers(profiles, truth):
    """The power of each true profile that the nearest of these is."""
    ours, true = (np.log(np.asarray(mu)) for mu in (profiles, truth.profiles))
    ours, true = ours - ours.mean(axis=0), true - true.mean(axis=0)
    nearest = ((true.T @ ours) / np.linalg.norm(ours, axis=0)).argmax(axis=1)
    return (ours[:, nearest] * true).sum(axis=0) / (true**2).sum(axis=0)


def test_no_theme_is_fitted_at_twice_its_strength(strong):
    fit = pc.fit(strong.model, strong.data, "cavi")
    np.testing.assert_allclose(powers(fit.profiles, strong), 1, atol=0.1)


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_theme_one_strength_off_is_moved_and_no_other(strong, power):
    backend = open_backend("compiled", strong.model, strong.data)
    given = np.array([power, 1, 1, 1, 1, 1])
    mu = strong.profiles.to_numpy() ** given
    mu *= 100 / mu.sum(axis=0)
    start = backend.sites.values_at(
        InitialValues(np.full(6, 0.02), mu, np.ones_like(mu) * 20 / given**2)
    )
    mixture = MixtureEM(backend, start | {"theme_counts": np.ones((1500, 6))})
    assert mend_strengths(mixture) == (power != 1)
    found = mixture.point.values
    np.testing.assert_allclose(found["mu"], strong.profiles)
    np.testing.assert_allclose(found["delta"], strong.dispersion)


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
def test_a_start_found_beforehand_gives_the_same_fit(method):
    model = pc.DiBNB(3)
    data = pc.simulate(model, 80, 4, replicates=2).data
    start = initialize(model, data, 1, n_starts=2)
    expected = pc.fit(model, data, method, 1, n_starts=2, max_iter=5)
    for _ in range(2):  # a fit must leave it as it was
        found = pc.fit(model, data, method, 1, start=start, max_iter=5)
        assert found.memberships.equals(expected.memberships)
