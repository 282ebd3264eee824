import numpy as np
import pytest

from pyro_contagion.checks.predictive import REFITS, STRAY, spread_about_themes


def plainly(y, means, omega, refit_omega):
    """For one gene, whose `means` are epochs x themes."""

    def scale(rates):
        return y.sum() / rates.sum(axis=0) if refit_omega else omega

    def chi_square(fitted):
        return (y[:, None] - fitted) ** 2 / np.maximum(fitted, 1e-12)

    best = np.log1p(chi_square(scale(means) * means)).sum(axis=0).argmin()
    rates, penalty = means[:, [best]], STRAY * (np.arange(means.shape[1]) != best)
    for _ in range(REFITS):
        themes = (chi_square(scale(rates) * means) + penalty).argmin(axis=1)
        rates = np.take_along_axis(means, themes[:, None], axis=1)
    return chi_square(scale(rates) * rates)[:, 0]


@pytest.mark.parametrize("refit_omega", [True, False])
def test_the_kernel_equals_the_plain_formula(refit_omega):
    rng = np.random.default_rng(0)
    means, omega = rng.lognormal(0, 1, (200, 6, 7)), rng.lognormal(3, 1, 200)
    means[:20, 2] = 0  # a missing epoch
    themes = rng.integers(2, size=(200, 6, 1))
    y = rng.poisson(omega[:, None] * np.take_along_axis(means, themes, 2)[..., 0]).astype(float)
    expected = [plainly(*gene, refit_omega) for gene in zip(y, means, omega, strict=True)]
    found = spread_about_themes(y.T.copy(), means.transpose(1, 2, 0).copy(), omega, refit_omega).T
    np.testing.assert_allclose(found, expected, 1e-9, 1e-12)
