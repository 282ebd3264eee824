import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc
from pyro_contagion.baselines import independence, kmeans, poisson_c, poisson_l

METHODS = [independence, poisson_l, poisson_c, kmeans]


@pytest.fixture(scope="module")
def truth():
    depths = np.linspace(0.4, 2.5, 12)
    return pc.simulate(pc.DiP(3), 300, 6, 1, replicates=2, alpha=1e-4, size_factors=depths)


@pytest.fixture(scope="module")
def mixed():
    return pc.simulate(pc.DiP(4), 300, 6, 2, replicates=2, size_factors=np.linspace(2, 1, 12)).data


def means(result):
    """Genes x themes x libraries."""
    data = result.data
    rates = result.profiles.loc[data.epochs].to_numpy().T * data.size_factors.to_numpy()
    return result.omega.to_numpy()[:, None, None] * rates


@pytest.mark.parametrize("method", [*METHODS, lambda *given: kmeans(*given, scale="log")])
def test_recovers_single_themes_in_a_fits_shape(method, truth):
    result, ours = method(truth.data, 3), pc.fit(pc.DiP(3), truth.data, "cavi")
    assert adjusted_rand_score(result.labels, truth.labels) > 0.95
    assert (result.labels == ours.labels).mean() > 0.98
    pd.testing.assert_frame_equal(result.profiles, ours.profiles, rtol=0.1)
    pd.testing.assert_frame_equal(result.memberships.isna(), ours.memberships.isna())
    pd.testing.assert_series_equal(result.omega, ours.omega)
    assert result.dispersion is None
    assert "theme_3" in repr(result)


def test_poisson_l_is_normalized_dip_with_one_theme_a_gene(mixed):
    result = poisson_l(mixed, 4)
    held = pc.fit(pc.DiP(4, priors={"theta": result.memberships}), mixed, "cavi", tol=1e-10)
    pd.testing.assert_frame_equal(held.profiles, result.profiles, rtol=1e-6)
    assert held.elbo == pytest.approx(result.objective, rel=1e-9)
    # And at DiP's rates, no gene would rather be held to another theme.
    scores = stats.poisson.logpmf(mixed.table.to_numpy()[:, None], means(held)).sum(axis=2)
    assert (result.profiles.columns[scores.argmax(axis=1)] == result.labels).all()


def test_poisson_c_gives_each_gene_its_least_chi_squared():
    data = pc.simulate(pc.DiP(4), 300, 6, 3).data
    result = poisson_c(data, 4)
    chi_squared = ((data.table.to_numpy()[:, None] - means(result)) ** 2 / means(result)).sum(2)
    assert (result.profiles.columns[chi_squared.argmin(axis=1)] == result.labels).all()
    assert -result.objective == pytest.approx(chi_squared.min(axis=1).sum())


@pytest.mark.parametrize("method", METHODS)
def test_row_order_and_empty_genes_change_nothing(method, mixed):
    table = mixed.table.iloc[::-1].copy()
    table.loc["empty"] = 0
    first = method(mixed, 4, n_starts=2)
    second = method(pc.Counts(table, mixed.epochs, mixed.size_factors), 4, n_starts=2)
    pd.testing.assert_frame_equal(first.memberships, second.memberships.loc[mixed.table.index])
    assert second.labels["empty"] is None


@pytest.mark.parametrize("method", [poisson_l, poisson_c, kmeans])
def test_missing_counts(method, truth):
    table = truth.data.table.mask(np.random.default_rng(0).random((300, 12)) < 0.15)
    result = method(pc.Counts(table, truth.data.epochs, truth.data.size_factors), 3)
    assert adjusted_rand_score(result.labels, truth.labels) > 0.9


def test_no_theme_is_left_empty():
    table = np.repeat([[9, 0, 0], [0, 5, 5]], 4, axis=0)
    result = poisson_l(pc.Counts(table, size_factors=None), 3)
    assert result.labels.nunique() == 3
    assert np.isfinite(result.objective)


@pytest.mark.parametrize("method", METHODS)
def test_bad_input_and_no_convergence(method, mixed):
    with pytest.raises(pc.InputError, match="must be Counts"):
        method(mixed.table, 3)
    with pytest.raises(pc.InputError, match="more themes"):
        method(mixed.take([0, 1]), 3)
    with pytest.raises(pc.InputError, match="n_starts"):
        method(mixed, 3, n_starts=0)
    with pytest.warns(pc.FitWarning, match="did not converge"):
        assert not method(mixed, 9, n_starts=1, max_iter=1).converged
