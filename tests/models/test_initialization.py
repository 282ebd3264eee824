import numpy as np
import pytest
from sklearn.cluster import kmeans_plusplus

from pyro_contagion.models.initialization import spread_centres


@pytest.mark.parametrize("n_themes", [1, 3, 10, 30])
def test_the_centres_are_those_of_scikit_learn(n_themes):
    points = np.random.default_rng(n_themes).normal(size=(400, 6))
    for seed in range(5):
        expected, _ = kmeans_plusplus(points, n_themes, random_state=seed)
        np.testing.assert_array_equal(spread_centres(points, n_themes, seed), expected)


def test_too_few_points_still_give_a_centre_for_each_theme():
    np.testing.assert_array_equal(spread_centres(np.ones((2, 3)), 4, 0), np.ones((4, 3)))
