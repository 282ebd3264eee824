"""saved_version_1.nc stands for every file that users have saved. Never write it again.

It holds an SVI fit to 12 simulated genes, one with a missing count and one with no counts.
"""

from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pyro_contagion as pc


@pytest.fixture(scope="module")
def fit():
    return pc.load(Path(__file__).with_name("saved_version_1.nc"))


def test_results(fit):
    assert_allclose(fit.memberships.loc["gene_1"], [0.927030657386, 0.072969342614], 1e-10)
    assert_allclose(fit.concentration.loc["gene_1"], [3.244607300851, 0.255392699149], 1e-10)
    assert_allclose(fit.profiles.loc["2h"], [28.20043244112, 42.729895943791], 1e-10)
    assert_allclose(fit.dispersion.loc["6h"], [1.278037569832, 0.740808908323], 1e-10)
    assert_allclose(fit.omega.iloc[:2], [1.383799513305, 2.215202516748], 1e-10)
    assert_allclose(fit.history[[1, 47]], [-288.048285738806, -280.940744368835], 1e-10)
    assert fit.labels[["gene_1", "gene_4", "gene_12"]].tolist() == ["theme_1", "theme_2", None]
    assert fit.alpha.to_dict() == {"theme_1": 0.25, "theme_2": 0.25}
    assert (fit.elbo, fit.converged, fit.method, fit.seed) == (-265.14160714905324, True, "svi", 7)
    assert (fit.settings, fit.latent, fit.warnings) == ({"n_starts": 2}, ("mu",), ())
    assert list(fit.estimates) == ["alpha", "mu", "delta", "omega"]


def test_counts(fit):
    data = fit.data
    assert_allclose(data.table.loc["gene_2"], [66, 75, np.nan, 72, 94, 65])
    assert_allclose(data.size_factors["t0_r1"], 0.817460389342, 1e-10)
    assert data.epochs.tolist() == ["0h", "0h", "2h", "2h", "6h", "6h"]
    assert (data.timeline["time"].tolist(), data.time_unit) == ([0, 2, 6], "h")
    assert data.dropped.to_dict() == {"gene_13": "every count is missing"}
    assert data.notes == ("These counts are simulated.",)


def test_model(fit):
    model, prior = fit.model, fit.model.priors["mu"]
    assert (type(model), model.n_themes, model.flavor) == (pc.DiNB, 2, "normalized")
    assert (model.dispersion, model.alpha, model.reference) == ("theme", "vector", 100)
    assert type(prior) is dist.Gamma
    assert_allclose([prior.concentration, prior.rate], [2.0, 0.05], 1e-6)


def test_parameters_keep_their_names_and_meanings(fit):
    with pc.param_scope(fit):
        trace = pyro.poutine.trace(fit.model.guide).get_trace(fit.data)
    used = {name for name, site in trace.nodes.items() if site["type"] == "param"}
    assert used == set(fit.params) == {"mu.loc", "mu.scale", "delta", "gene.theta.log_nu"}
    mu, theta = trace.nodes["mu"]["fn"], trace.nodes["theta"]["fn"]
    assert_allclose(mu.mean.detach(), fit.profiles)
    assert_allclose((mu.stddev / mu.mean).detach()[0], [0.049086531454, 0.053803519494], 1e-9)
    assert_allclose(theta.concentration.detach(), fit.concentration)


def test_it_works_with_the_functions_of_today(fit, tmp_path):
    assert_allclose(pc.log_likelihood(fit).sum(), -263.8496957324797, 1e-8)
    assert_allclose(pc.transform(fit, fit.data.table.iloc[:3]), fit.memberships[:3], atol=0.01)
    intervals = pc.profile_intervals(fit, n_draws=50)
    assert (intervals["lower"] < intervals["estimate"]).all()
    again = pc.fit(fit.model, fit.data, start=fit, tol=1.0)
    assert again.labels.equals(fit.labels)
    assert pc.compare(fit, again).label_agreement == 1
    assert pc.to_arviz(fit).posterior["theta"].shape[-2:] == (12, 2)
    assert pc.check_predictive(fit).verdict
    pc.report(fit, tmp_path / "report.html")
    assert "gene_12" in (tmp_path / "report.html").read_text(encoding="utf-8")
