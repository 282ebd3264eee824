"""A fit says which posterior it has, keeps it, and says where its numbers mean something else."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from pyro.infer.inspect import get_model_relations

import pyro_contagion as pc
from pyro_contagion.inference.marginalize import plan
from tests.reference import STOCK, agreement, table_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

BRIEF = {"n_starts": 1, "max_iter": 2}
MARGINAL = {"guide": "marginal", "n_draws": 10}


def counts(n_epochs=4, n_genes=30, **options):
    return pc.simulate(pc.DiBNB(2), n_genes, n_epochs, replicates=2, **options).data


@pytest.mark.parametrize(
    ("model", "n_epochs", "options", "expected"),
    [
        (pc.DiBNB(2), 4, {}, ("mean-field", "totals")),
        (pc.DiP(2, "basic"), 4, {"method": "cavi"}, ("mean-field", "fixed")),
        (pc.DiP(2), 4, {"guide": "collapsed"}, ("enumerated", "totals")),
        (pc.DiP(2, priors={"theta": [0.5, 0.5]}), 4, {"method": "exact"}, ("enumerated", "totals")),
        (pc.DiP(2, priors={"omega": dist.Gamma(1.0, 1.0)}), 4, {}, ("mean-field", "latent")),
        (pc.DiBNB(2, priors={"omega": 3.0}), 4, {"method": "exact"}, ("sum", "fixed")),
        (pc.DiNB(2), 4, {"method": "exact"}, ("sum", "totals")),
        (pc.DiBNB(2), 8, {"method": "exact"}, ("sum", "integrated")),
        (pc.DiBNB(2), 8, {"method": "exact", "omega": "totals"}, ("sum", "totals")),
        (pc.DiBNB(2), 9, {"method": "exact"}, ("sum", "totals")),
        (pc.DiBNB(2), 13, {"method": "exact", "omega": "integrated"}, ("sampled", "integrated")),
        (pc.DiBNB(2, assignment=pc.Sticky()), 4, {"method": "exact"}, ("sampled", "totals")),
        (pc.DiP(2), 4, MARGINAL, ("sum", "integrated")),
        (pc.DiP(2), 4, MARGINAL | {"omega": "totals"}, ("sum", "totals")),
    ],
)
def test_the_plan_is_shown_and_saved(model, n_epochs, options, expected, tmp_path):
    fit = pc.fit(model, counts(n_epochs), **BRIEF, **options)
    assert (fit.marginalization.z, fit.marginalization.omega) == expected
    assert str(fit.marginalization) in repr(fit)
    pc.save(fit, tmp_path / "fit.nc")
    assert pc.load(tmp_path / "fit.nc").marginalization == fit.marginalization


def test_other_limits_leave_a_fit_as_it_was(monkeypatch):
    fit = pc.fit(pc.DiBNB(2), counts(6), "exact", **BRIEF)
    before = pc.transform(fit, fit.data.take(range(9)))
    monkeypatch.setattr(plan, "MAX_EPOCHS", plan.MAX_EPOCHS._replace(sum_once=2, sum_repeatedly=2))
    assert pc.fit(fit.model, fit.data, "exact", **BRIEF).marginalization != fit.marginalization
    assert pc.transform(fit, fit.data.take(range(9))).equals(before)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pc.DiP(2), {"omega": "integrated"}, "needs method='exact'"),
        (pc.DiP(2), {"omega": "total"}, "'totals'"),
        (pc.DiP(2, "basic"), {"method": "exact", "omega": "integrated"}, "its ω is fixed"),
        (pc.DiP(2, priors={"omega": dist.Gamma(1.0, 1.0)}), {"omega": "totals"}, "has a prior"),
    ],
)
def test_an_omega_that_cannot_be_honoured_is_refused(model, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(model, counts(), **options)


@pytest.mark.parametrize("options", [{"method": "exact"}, MARGINAL])
def test_param_scope_warns_where_the_guide_is_another_posterior(options):
    fit = pc.fit(pc.DiP(2), counts(), **BRIEF, **options)
    with pytest.warns(pc.FitWarning, match=r"pc\.to_arviz"), pc.param_scope(fit):
        np.testing.assert_allclose(pyro.param("mu").detach(), fit.profiles)
    mean_field = pc.fit(pc.DiP(2), counts(), **BRIEF)
    with warnings.catch_warnings(action="error"), pc.param_scope(mean_field):
        np.testing.assert_allclose(pyro.param("mu").detach(), mean_field.profiles)


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ({}, np.exp(8)),
        ({"method": "nuts"}, 25),
        (MARGINAL, 25),
        (MARGINAL | {"omega": "totals"}, np.exp(8)),
    ],
)
def test_the_prior_predictive_shows_the_prior_that_would_be_fitted(options, level):
    model = pc.DiNB(2, priors={"mu": dist.LogNormal(8.0, 0.1)})
    options = {name: value for name, value in options.items() if name != "n_draws"}
    prior = pc.prior_predictive(model, counts(), n_draws=20, **options).prior
    assert float(prior["mu"].median()) == pytest.approx(level, rel=0.1)


def test_a_plain_mixture_is_called_one():
    plain, mixed = (pc.fit(pc.DiBNB(2), counts(6, 300, alpha=a), "exact") for a in (1e-5, 0.3))
    assert "plain mixture" in plain.notes[0]
    assert "probability that the gene is in that theme" in repr(plain)
    assert "alpha" not in repr(plain)
    shares = plain.labels.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(plain.summary()["weight"], shares, atol=0.03)
    assert mixed.notes == ()
    assert "alpha" in repr(mixed)


@pytest.mark.parametrize("fill", [np.nan, 0.0])
@pytest.mark.parametrize("method", ["svi", "exact"])
def test_an_epoch_without_counts_is_named(fill, method):
    truth = pc.simulate(pc.DiBNB(2), 150, 5, replicates=2, alpha=0.01)
    table = truth.data.table.astype(float)
    table.loc[:, truth.data.epochs == 2] = fill
    with pytest.warns(pc.FitWarning, match="No gene has a count at epoch '2'"):
        fit = pc.fit(pc.DiBNB(2), pc.Counts(table, truth.data.epochs, None), method)
    assert fit.summary()["fold_range"].max() < 100
    assert agreement(fit.labels, truth.labels) > 0.9


@table_of(STOCK)
def test_pyro_can_draw_the_model(model):
    with pyro.get_param_store().scope():
        parents = get_model_relations(model.model, (counts(),))["sample_sample"]
    assert {"z", "path"} & set(parents["y"])
    assert {"theta", "path"} & set(parents["z"])


@pytest.mark.parametrize("hidden", [["z"], ["z", "strength"]])
def test_an_autoguide_fits_dibnb(hidden):
    model, data = pc.DiBNB(2), counts()
    start, guide = pc.fit(model, data, "cavi"), AutoNormal(poutine.block(model.model, hide=hidden))
    fit = pc.fit(model, data, guide=guide, start=start, max_iter=2)
    assert agreement(fit.labels, start.labels) > 0.9
