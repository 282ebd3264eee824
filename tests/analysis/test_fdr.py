import numpy as np
import pytest
from scipy.stats import false_discovery_control

from pyro_contagion.analysis.fdr import adjusted


@pytest.mark.parametrize("n_tests", [0, 1, 500])
def test_the_adjustment_is_scipys(n_tests):
    # Rounding makes ties and zeros, and a weighted p-value can exceed 1.
    p_value = (1.3 * np.random.default_rng(0).random(n_tests) ** 3).round(2)
    np.testing.assert_allclose(adjusted(p_value), false_discovery_control(p_value.clip(max=1)))
