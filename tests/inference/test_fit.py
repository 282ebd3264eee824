"""What every method shares: results, warnings, errors, reproducibility and `transform`."""

import dataclasses
import runpy
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import pyro_contagion as pc
from tests.reference import FLAVORS, agreement

every_method = pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
quietly = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiNB(3), 200, 5, replicates=2).data


@pytest.fixture(scope="module")
def fit(data):
    return pc.fit(pc.DiNB(3), data, "cavi")


@every_method
@pytest.mark.parametrize("flavor", ["normalized", "smoothed"])
def test_the_order_of_rows_does_not_matter(data, method, flavor):
    rows = np.random.default_rng(0).permutation(200)
    first, second = (pc.fit(pc.DiNB(3, flavor), d, method, 3) for d in (data, data.take(rows)))
    assert second.memberships.equals(first.memberships.iloc[rows])
    assert second.omega.equals(first.omega.iloc[rows])
    assert second.profiles.equals(first.profiles)
    assert first.profiles.idxmax().is_monotonic_increasing


def test_fits_leave_each_other_and_the_caller_alone(data):
    with pyro.get_param_store().scope():
        pyro.param("mu", torch.tensor(7.0))
        pyro.set_rng_seed(1)
        before = torch.get_rng_state(), np.random.get_state()[1], torch.get_num_threads()
        model = pc.DiP(3, "smoothed")
        first = pc.fit(model, data)
        pc.fit(pc.DiNB(2), pc.simulate(pc.DiNB(2), 50, 3).data)
        assert pc.fit(model, data).memberships.equals(first.memberships)
        assert dict(pyro.get_param_store().items()) == {"mu": 7.0}
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert (torch.get_num_threads(), torch.get_default_dtype()) == (before[2], torch.float32)
    assert pyro.distributions.is_validation_enabled()


@every_method
def test_a_gene_without_counts_keeps_its_row(data, method):
    table = data.table.astype(float)
    table.iloc[0], table.iloc[1] = 0, np.nan
    fit = pc.fit(pc.DiNB(3), pc.Counts(table, data.epochs, None), method)
    assert fit.labels.isna().tolist() == [True, True] + [False] * 198
    np.testing.assert_allclose(fit.memberships.iloc[:2], [fit.alpha / fit.alpha.sum()] * 2)
    np.testing.assert_allclose(pc.log_likelihood(fit).iloc[:2], 0, atol=1e-12)


@quietly
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    table=arrays(
        float,
        st.tuples(st.integers(3, 12), st.integers(2, 5)),
        elements=st.sampled_from([0, 0, 1, 2, 17, 400, 1e6, 1e12, np.nan]),
    ),
    family=st.sampled_from([pc.DiP, pc.DiNB]),
    flavor=st.sampled_from(FLAVORS),
    method=st.sampled_from(["svi", "cavi", "exact"]),
    n_themes=st.integers(1, 3),
)
def test_any_table_gives_a_sound_fit(table, family, flavor, method, n_themes):
    table[:3, 0] = np.fmax(table[:3, 0], 1)
    data = pc.Counts(table, size_factors=None)
    fit = pc.fit(family(n_themes, flavor), data, method, n_starts=2, max_iter=25)
    np.testing.assert_allclose(fit.memberships.sum(axis=1), 1)
    assert (fit.profiles.to_numpy() > 0).all()
    assert np.isfinite(fit.profiles.to_numpy()).all()
    evidence = pc.log_likelihood(fit).sum()
    assert fit.elbo <= evidence + 1e-6 * (1 + abs(evidence))
    assert evidence <= 1e-6


@every_method
def test_one_theme_is_the_pooled_profile(data, method):
    fit = pc.fit(pc.DiP(1), data, method, tol=1e-9)
    pooled = data.table.sum().groupby(data.epochs).sum()
    np.testing.assert_allclose(fit.profiles["theme_1"], 100 * pooled / pooled.sum(), rtol=1e-5)
    assert fit.elbo == pytest.approx(pc.log_likelihood(fit).sum())


def test_warnings_name_the_cure(data):
    with pytest.warns(pc.FitWarning, match="did not converge in 2 iterations") as caught:
        fit = pc.fit(pc.DiNB(3), data, max_iter=2)
    assert not fit.converged
    assert fit.warnings == (str(caught[0].message),)
    identical = pc.Counts(np.tile([10, 50, 20], (30, 1)), size_factors=None)
    with pytest.warns(pc.FitWarning) as caught:
        pc.fit(pc.DiP(3), identical, "cavi")
    assert any("Empty themes" in str(warning.message) for warning in caught)


def test_overdispersion_collapses_dip_but_not_dinb():
    data = pc.simulate(pc.DiNB(5), 500, 6, mean_total=1e5, dispersion=8.0).data
    with pytest.warns(pc.FitWarning, match="collapsed.*overdispersion.*DiNB"):
        pc.fit(pc.DiP(5), data, "cavi")
    assert pc.fit(pc.DiNB(5), data, "cavi").warnings == ()


def test_mostly_flat_genes_get_a_cure_that_works():
    benchmark = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "gene_function.py")
    data, shape, moves = benchmark["mostly_flat"](seed=5, n_genes=1000)
    with pytest.warns(pc.FitWarning, match="sort genes by noise.*'gene', amplitude='gene'"):
        default = pc.fit(pc.DiNB(10), data, "cavi", n_starts=2)
    cured = pc.fit(pc.DiNB(10, dispersion="gene", amplitude="gene"), data, "cavi", n_starts=2)
    before, after = (agreement(fit.labels[moves], shape[moves]) for fit in (default, cured))
    assert after > before + 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": pc.DiP(150)}, r"more themes \(150\) than genes with counts \(100\)"),
        ({"model": pc.DiP}, "model must be a model"),
        ({"data": np.ones((9, 3))}, "use Counts"),
        ({"data": pc.Counts(np.ones((9, 3)), [0, 0, 0])}, "one epoch"),
        ({"method": "cavy"}, "Did you mean 'cavi'"),
        ({"seed": -1}, "seed must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"method": "cavi", "guide": "collapsed"}, "guide is an option of method='svi'"),
        ({"dispersion_update": "moments"}, "needs method='cavi'"),
        ({"optimizer": torch.optim.Adam}, "pyro.optim"),
        ({"device": "abacus"}, "device 'abacus'"),
        ({"start": 3}, "start must be a Fit"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(**{"model": pc.DiNB(3), "data": data.take(range(100))} | options)


@every_method
@pytest.mark.parametrize("model", [pc.DiNB(3, "conditional", reference="empirical"), pc.DiP(3)])
@quietly
def test_transform_places_fitted_genes_where_the_fit_did(data, model, method):
    fit = pc.fit(model, pc.Counts(data.table, data.epochs), method)
    few = pc.Counts(data.table.iloc[:12], data.epochs)  # its own size factors would be far off
    np.testing.assert_allclose(pc.transform(fit, few), fit.memberships.iloc[:12], atol=1e-6)
    one = pc.transform(fit, data.table.iloc[[5], ::-1])
    np.testing.assert_allclose(one, fit.memberships.iloc[[5]], atol=1e-6)
    np.testing.assert_allclose(pc.log_likelihood(fit, few), pc.log_likelihood(fit).iloc[:12])


def test_transform_refuses_other_epochs(fit):
    with pytest.raises(pc.InputError, match="new counts have epochs"):
        pc.transform(fit, pc.simulate(pc.DiNB(3), 5, 4).data)


def test_transform_takes_other_spellings_of_the_epochs(fit, data):
    spelt = pc.Counts(data.table.iloc[:9], data.epochs.astype(str), data.size_factors)
    np.testing.assert_allclose(pc.transform(fit, spelt), fit.memberships.iloc[:9], atol=1e-6)


def test_offsets_multiply_the_mean(data):
    offsets = np.random.default_rng(0).lognormal(0, 0.5, data.table.shape)
    shifted = pc.Counts(data.table, data.epochs, None, offsets=offsets)
    for backend in ("compiled", "traced"):
        fit = pc.fit(pc.DiP(1), shifted, "cavi", backend=backend, tol=1e-9)
        mean = shifted.offsets * np.outer(fit.omega, fit.profiles.loc[data.epochs])
        assert fit.elbo == pytest.approx(stats.poisson.logpmf(data.table, mean).sum())


def test_a_fit_is_frozen_and_prints_its_themes(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.elbo = 0.0
    count = str((fit.labels == "theme_2").sum())
    assert ["theme_2", count] in [line.split()[:2] for line in repr(fit).splitlines()]
    assert f"<td>{count}</td>" in fit._repr_html_()


def test_memberships_go_into_anndata(fit, tmp_path):
    adata = anndata.AnnData(np.zeros((2, 3)), var=pd.DataFrame(index=["gene_7", "other", "gene_1"]))
    fit.to_anndata(adata)
    adata.write_h5ad(tmp_path / "with_themes.h5ad")
    stored = anndata.read_h5ad(tmp_path / "with_themes.h5ad")
    np.testing.assert_array_equal(stored.varm["themes"].iloc[0], fit.memberships.loc["gene_7"])
    assert stored.var["themes"].isna().tolist() == [False, True, False]
    with pytest.raises(pc.InputError, match="var_names"):
        fit.to_anndata(adata[:, ["other"]].copy())
