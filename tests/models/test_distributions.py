import numpy as np
import pytest
import torch
from scipy import special, stats

from pyro_contagion.models.distributions import LogSpaceDirichlet, MeanNegativeBinomial, log_of


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("alpha", [0.001, 0.015, 2.0])
def test_dirichlet_draws_have_the_right_expected_logarithm(alpha):
    torch.manual_seed(0)
    log_theta = log_of(LogSpaceDirichlet(tensor([alpha] * 5)).sample((40_000,)))
    expected = special.digamma(alpha) - special.digamma(5 * alpha)
    assert log_theta.mean().item() == pytest.approx(expected, rel=0.01)


def test_dirichlet_density_is_scipys():
    alpha, theta = [0.3, 2.0, 1.1], [0.2, 0.5, 0.3]
    found = LogSpaceDirichlet(tensor(alpha)).log_prob(tensor(theta))
    assert found.item() == pytest.approx(stats.dirichlet.logpdf(theta, alpha))


@pytest.mark.parametrize("size", [0.05, 3.0, 2e6])
def test_negative_binomial_density_is_scipys(size):
    y = np.array([0.0, 1, 7, 300])
    found = MeanNegativeBinomial(tensor(12.0), tensor(size)).log_prob(tensor(y))
    np.testing.assert_allclose(found, stats.nbinom.logpmf(y, size, size / (size + 12)), atol=1e-7)
