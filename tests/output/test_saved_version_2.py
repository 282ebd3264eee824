"""Two files stand for every one of version 2. Never write them again.

saved_version_2.nc holds an exact fit to 12 simulated genes, with everything that version 2 added
to version 1 but the draws of NUTS. saved_version_2_long.nc holds a CAVI fit of DiBNB to 12
simulated genes at 13 epochs, which later versions would give a noise floor.
"""

from pathlib import Path

import pyro
import pytest
from numpy.testing import assert_allclose

import pyro_contagion as pc


@pytest.fixture(scope="module")
def fit():
    return pc.load(Path(__file__).with_name("saved_version_2.nc"))


def test_results(fit):
    assert_allclose(fit.memberships.loc["gene_1"], [0.6384633097, 0.3615366903], 1e-8)
    assert_allclose(fit.profiles.loc["2h"], [26.4961930703, 35.4799737867], 1e-8)
    assert_allclose(fit.estimates["tau"][:2], [40.8432351926, 48.1053243667], 1e-8)
    assert_allclose(fit.estimates["stickiness"], 0.8539787875, atol=1e-9)
    assert (fit.backend, sorted(fit.monte_carlo_error)) == ("compiled", ["elbo", "memberships"])


def test_counts(fit):
    data = fit.data
    assert data.samples["run"].cat.codes.tolist() == [0, 1, 1, 0, 0, 1]
    assert data.samples["rin"].isna().tolist() == [False, False, True, False, False, False]
    assert data.gene_names["gene_3"] == "sym2"
    assert_allclose(data.offsets.iloc[0, :2], [1.0031634518, 0.9776289773], 1e-8)


def test_the_model_still_means_the_same(fit):
    model = fit.model
    assert (type(model), type(model.assignment), list(model.covariates)) == (
        pc.DiBNB,
        pc.Sticky,
        ["run"],
    )
    assert pc.log_likelihood(fit).sum() == pytest.approx(-281.51, abs=0.1)
    assert_allclose(pc.transform(fit, fit.data), fit.memberships, atol=0.02)


def test_a_long_series_gains_no_noise_floor():
    fit = pc.load(Path(__file__).with_name("saved_version_2_long.nc"))
    assert_allclose(pc.log_likelihood(fit)[:3], [-35.84824293, -41.74053655, -30.4840424], 1e-8)
    assert_allclose(pc.transform(fit, fit.data.take([0, 1])).iloc[:, 1], 0.00235484, 1e-5)
    with pc.param_scope(fit):
        fit.model.model(fit.data)
        assert pyro.param("noise_floor").max() < 1e-20
