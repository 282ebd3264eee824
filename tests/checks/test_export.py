from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import gammaln, softmax

import pyro_contagion as pc
from pyro_contagion.checks.validation import cross_validate

OLD = az.__version__.startswith("0.")


def test_groups_have_the_sites_and_the_users_labels(cavi, tmp_path):
    export = pc.to_arviz(cavi, n_draws=5)
    assert set(export.posterior.data_vars) == set(export.prior.data_vars) == {"theta", "z"}
    assert export.posterior["z"].dims == ("chain", "draw", "gene", "epoch")
    assert export.prior_predictive["y"].dims == ("chain", "draw", "gene", "library")
    for array, frame in [
        (export.observed_data["y"], cavi.data.table),
        (export.constant_data["mu"], cavi.profiles),
        (export.constant_data["delta"], cavi.dispersion),
    ]:
        assert array.to_pandas().to_dict() == frame.to_dict()
    export.to_netcdf(str(tmp_path / "export.nc"))
    assert az.from_netcdf(str(tmp_path / "export.nc")).posterior.equals(export.posterior)


def test_point_estimates_give_no_draws_of_the_log_likelihood(cavi):
    export = pc.to_arviz(cavi, groups=["posterior", "log_likelihood"], n_draws=5)
    assert export.log_likelihood["y"].dims == ("chain", "gene")
    np.testing.assert_allclose(export.log_likelihood["y"][0], pc.log_likelihood(cavi))
    with pytest.raises(TypeError, match="no draws for LOO: fit with guide='marginal'"):
        az.loo(export)


def test_exact_draws_follow_the_enumerated_posterior(exact):
    gene = exact.memberships.max(axis=1).idxmin()
    mu, alpha, data = exact.profiles.to_numpy(), exact.alpha.to_numpy(), exact.data
    size, epoch = (mu / exact.dispersion.to_numpy())[data.epochs], data.epochs.to_numpy()
    mean = exact.omega[gene] * data.size_factors.to_numpy()[:, None] * mu[epoch]
    cells = stats.nbinom.logpmf(data.table.loc[[gene]].T, size, size / (size + mean))
    paths = np.array(list(product(range(3), repeat=5)))
    nu = alpha + np.eye(3)[paths].sum(axis=1)
    weights = softmax(cells[np.arange(10), paths[:, epoch]].sum(axis=1) + gammaln(nu).sum(axis=1))

    draws = pc.to_arviz(exact, groups="posterior", genes=[gene], n_draws=2000).posterior
    z, theta = draws["z"].to_numpy()[0, :, 0], draws["theta"].to_numpy()[0, :, 0]
    phi = np.tensordot(weights, np.eye(3)[paths], 1)
    np.testing.assert_allclose(np.eye(3)[z].mean(axis=0), phi, atol=0.04)
    total = alpha.sum() + 5
    squares = weights @ (nu * (nu + 1)) / (total * (total + 1))
    np.testing.assert_allclose((theta**2).mean(axis=0), squares, atol=0.02)


@pytest.mark.parametrize("group", ["posterior", "prior"])
def test_predictions_have_the_emissions_moments_given_z(cavi, group):
    export = pc.to_arviz(cavi, groups=[group, f"{group}_predictive", "constant_data"], n_draws=50)
    given = export.constant_data
    cell = {"epoch": given["library_epoch"]}
    cell["theme"] = export[group]["z"].isel(cell).drop_vars("epoch")
    mean = given["omega"] * given["size_factor"] * given["mu"].isel(cell)
    variance = mean + mean**2 * (given["delta"] / given["mu"]).isel(cell)
    residuals = (export[f"{group}_predictive"]["y"] - mean) / variance**0.5
    assert float(residuals.mean()) == pytest.approx(0, abs=0.01)
    assert float(residuals.var()) == pytest.approx(1, abs=0.02)
    theta = export[group]["theta"].mean(("chain", "draw")).to_numpy()
    expected = cavi.memberships if group == "posterior" else cavi.alpha / cavi.alpha.sum()
    assert np.abs(theta - expected.to_numpy()).mean() < 0.06


def test_chains_are_aligned(cavi, permute, quick_fit):
    data = cavi.data
    table = data.table.iloc[::-1, ::-1]
    turned = pc.Counts(table, data.epochs[table.columns], data.size_factors[table.columns])
    other = permute(quick_fit(cavi.model, turned), [1, 2, 0])
    export = pc.to_arviz([cavi, other], genes=25, n_draws=300)
    np.testing.assert_allclose(*export.constant_data["mu"], rtol=0.01)
    np.testing.assert_allclose(*export.log_likelihood["y"], rtol=0.01)
    np.testing.assert_allclose(*export.posterior["theta"].mean("draw"), atol=0.07)
    np.testing.assert_allclose(*export.posterior["z"].mean("draw"), atol=0.3)
    np.testing.assert_allclose(*export.posterior_predictive["y"].mean("draw"), rtol=0.3, atol=1)


def test_a_group_does_not_depend_on_the_others_chosen(cavi):
    options = {"genes": ["gene_9", "gene_2"], "n_draws": 4}
    alone = pc.to_arviz(cavi, groups="posterior_predictive", **options)
    assert list(alone.posterior_predictive["gene"]) == ["gene_9", "gene_2"]
    assert not hasattr(alone, "posterior")
    assert alone.posterior_predictive.equals(pc.to_arviz(cavi, **options).posterior_predictive)


def test_loo_on_drawn_rates_agrees_with_refitting(quick_fit):
    # With ω = 1 and one theme, the Gamma factor is the posterior, so both estimate one thing.
    data = pc.simulate(pc.DiP(1, "basic"), 60, 8).data
    fit = quick_fit(pc.DiP(1, "basic", {"mu": dist.Gamma(1.0, 0.05)}), data)
    export = pc.to_arviz(fit, groups=["posterior", "log_likelihood", "constant_data"])
    assert "mu" in export.posterior
    assert "mu" not in export.constant_data
    y = data.table.to_numpy()
    truth = stats.nbinom.logpmf(y, 1 + y.sum(axis=0) - y, 59.05 / 60.05).sum()
    key = "elpd_loo" if OLD else "elpd"
    assert az.loo(export)[key] == pytest.approx(truth, abs=1.5)
    assert pc.log_likelihood(fit).sum() > truth + 5
    assert cross_validate(fit, 10)[key] == pytest.approx(truth, abs=4)


def test_cross_validation_ranks_the_true_number_of_themes_first(cavi, quick_fit):
    fits = {"two": quick_fit(pc.DiNB(2), cavi.data), "three": cavi}
    table = az.compare({name: cross_validate(fit, 2) for name, fit in fits.items()})
    assert table.index[0] == "three"
    assert abs(table.loc["two", "elpd_diff"]) > 3 * table.loc["two", "dse"]
    with pytest.raises(pc.InputError, match="only 300 genes"):
        cross_validate(cavi, 301)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["posterio"]}, "Did you mean 'posterior'"),
        ({"groups": []}, "groups"),
        ({"genes": ["gene_1", "nope"]}, "no genes 'nope'"),
        ({"genes": 0.5}, "whole number"),
        ({"n_draws": 0}, "n_draws"),
        ({"n_draws": 10**6}, "GB.*fewer genes"),
        ({"max_gb": None}, "max_gb"),
    ],
)
def test_bad_options_are_refused(cavi, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.to_arviz(cavi, **options)


def test_chains_must_be_fits_of_one_model(cavi, quick_fit):
    with pytest.raises(pc.InputError, match="one model"):
        pc.to_arviz([cavi, quick_fit(pc.DiP(3), cavi.data)])
    with pytest.raises(pc.InputError, match="at least one"):
        pc.to_arviz([])


def test_the_log_prior_of_shapes_is_the_dirichlet_that_a_gamma_implies(quick_fit):
    data = pc.simulate(pc.DiNB(2), 40, 4).data
    model = pc.DiNB(2, priors={"mu": dist.Gamma(3.0, 50.0), "delta": dist.LogNormal(0.0, 0.5)})
    fit = quick_fit(model, data, "svi", guide="marginal", n_draws=10, max_iter=2)
    export = pc.to_arviz(fit, groups=["posterior", "log_prior"])
    mu, delta, alpha = (export.posterior[n][0].to_numpy() for n in ("mu", "delta", "alpha"))
    wanted = {
        "mu": [stats.dirichlet.logpdf(one / one.sum(0), [3.0] * 4).sum() for one in mu],
        "delta": stats.lognorm.logpdf(delta, 0.5).sum(axis=(1, 2)),
        "alpha": stats.lognorm.logpdf(alpha, 3.0).sum(axis=1),
    }
    assert set(export.log_prior.data_vars) == set(wanted)
    for name, values in wanted.items():
        np.testing.assert_allclose(export.log_prior[name][0], values, atol=1e-4)


def test_point_estimates_have_no_log_prior_and_effects_have_labels(quick_fit):
    model, sheet = pc.DiP(2, covariates="run"), pd.DataFrame({"run": list("abababab")})
    fit = quick_fit(model, pc.simulate(model, 40, 4, replicates=2, samples=sheet).data)
    export = pc.to_arviz(fit, n_draws=2)
    assert list(export.constant_data["effect"]) == ["run: a", "run: b"]
    assert not hasattr(export, "log_prior")
    assert all(name[0].isalnum() for name in export.log_likelihood.data_vars)  # as netCDF4 asks
    with pytest.raises(pc.InputError, match="log_prior needs draws"):
        pc.to_arviz(fit, groups="log_prior")
