import numpy as np
import pytest
from scipy.stats import gmean

from pyro_contagion import Counts, InputError

DEPTHS = np.array([0.25, 0.5, 1, 1, 2, 4])  # their geometric mean is 1


def simulated(level, missing=0.0):
    rng = np.random.default_rng(0)
    counts = rng.poisson(level * rng.gamma(4, 0.25, (20_000, 1)) * DEPTHS).astype(float)
    # Missing where genes are high, which would mislead plain totals.
    counts[(rng.random(20_000) < missing) & (counts[:, :5].sum(axis=1) > 0), 5] = np.nan
    return counts


def test_equals_the_definition_of_deseq():
    counts = simulated(30)
    positive = counts[(counts > 0).all(axis=1)]
    expected = np.median(positive / gmean(positive, axis=1, keepdims=True), axis=0)
    np.testing.assert_allclose(Counts(counts).size_factors, expected, rtol=1e-4)


def test_sparse_table_recovers_the_depths_despite_a_dominant_gene():
    counts = simulated(0.1)
    counts[0, 0] = 50_000
    data = Counts(counts)
    np.testing.assert_allclose(data.size_factors, DEPTHS, rtol=0.1)
    assert "library totals" in data.notes[0]


def test_fallback_allows_for_missing_counts():
    counts = np.outer([4, 40, 400, 4000], DEPTHS)
    counts[[0, 1, 2, 3], [0, 1, 2, 3]] = np.nan
    np.testing.assert_allclose(Counts(counts).size_factors, DEPTHS, rtol=1e-6)


@pytest.mark.parametrize(("level", "missing"), [(30, 0), (0.1, 0), (0.1, 0.5)])
def test_row_order_changes_nothing(level, missing):
    counts = simulated(level, missing)
    shuffled = np.random.default_rng(1).permutation(counts)
    assert Counts(counts).size_factors.equals(Counts(shuffled).size_factors)


def test_given_factors():
    data = Counts({"a": [1], "b": [2]}, size_factors={"b": 2, "a": 0.5})
    assert data.size_factors.tolist() == [0.5, 2]
    assert not data.size_factors_estimated
    assert Counts([[1, 9]], size_factors=None).size_factors.tolist() == [1, 1]


@pytest.mark.parametrize("given", [[1, 0], [1, np.nan], [1, "x"], [1], 2.0, "tmm"])
def test_bad_factors(given):
    with pytest.raises(InputError, match="size_factors"):
        Counts([[1, 2]], size_factors=given)
