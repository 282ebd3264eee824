from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_contagion as pc
from tests.reference import agreement, eight_models, paper_bound


@pytest.fixture(scope="module")
def truth():
    return pc.simulate(pc.DiP(3), 200, 5, alpha=0.3)


@pytest.fixture(scope="module")
def cavi(truth):
    return pc.fit(truth.model, truth.data, "cavi")


@eight_models
@pytest.mark.parametrize("far", [False, True], ids=["default start", "poor start"])
def test_svi_reaches_cavi_on_its_own(model, far, monkeypatch):
    data, start = pc.simulate(model, 500, 8).data, None
    if far:  # the default start is so good that little is left to climb
        with pytest.warns(pc.FitWarning):
            start = pc.fit(model, data, "exact", max_iter=1)
        noise = np.random.default_rng(0).lognormal(0, 0.2, (8, 3))
        start = replace(start, profiles=start.profiles * noise)
    reference = pc.fit(model, data, "cavi", start=start)
    steps, step = [], pyro.infer.SVI.step
    monkeypatch.setattr(pyro.infer.SVI, "step", lambda *a: steps.append(step(*a)) or steps[-1])
    monkeypatch.delattr("pyro_contagion.inference.fit.VariationalEM")
    fit = pc.fit(model, data, "svi", start=start)
    assert steps[0] - steps[-1] > (0.5 * 500 if far else 0)
    assert fit.converged
    assert abs(paper_bound(fit)[0] - reference.elbo) < 0.05 * 500
    assert fit.elbo == pytest.approx(paper_bound(fit)[0], abs=1e-4)
    assert agreement(fit.labels, reference.labels) > 0.97


def test_minibatches_reach_cavi(truth, cavi):
    fit = pc.fit(truth.model, truth.data, batch_size=50)
    assert abs(fit.elbo - cavi.elbo) < 0.05 * 200
    assert agreement(fit.labels, cavi.labels) > 0.97
    assert pc.fit(pc.DiP(3, subsample_size=50), truth.data).elbo == fit.elbo


def test_the_collapsed_bound_lies_between_mean_field_and_exact(truth, cavi):
    fit = pc.fit(truth.model, truth.data, guide="collapsed")
    assert cavi.elbo < fit.elbo < pc.log_likelihood(fit).sum()
    again = pc.transform(fit, truth.data.take(range(30)))
    assert (again - fit.memberships.iloc[:30]).abs().to_numpy().mean() < 0.02


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_a_given_loss_and_optimizer_are_used(truth, cavi):
    options = {"loss": TraceEnum_ELBO(max_plate_nesting=2), "max_iter": 10, "start": cavi}
    still = pc.fit(truth.model, truth.data, optimizer=pyro.optim.Adam({"lr": 0.0}), **options)
    np.testing.assert_allclose(still.profiles, cavi.profiles)
    assert still.history.nunique() > 1  # the stock loss draws θ
    assert still.history.mean() == pytest.approx(cavi.elbo, abs=5)


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_an_autoguide_begins_at_the_start_and_follows_the_seed(truth, cavi):
    guide = AutoNormal(poutine.block(truth.model.model, hide=["z"]))
    still = {"optimizer": pyro.optim.Adam({"lr": 0.0}), "max_iter": 1}
    begun = pc.fit(truth.model, truth.data, guide=guide, start=cavi, **still)
    np.testing.assert_allclose(begun.profiles, cavi.profiles)
    np.testing.assert_allclose(begun.memberships, cavi.memberships, atol=0.02)

    fit, again = (pc.fit(truth.model, truth.data, guide=guide, max_iter=4) for _ in range(2))
    assert fit.memberships.equals(again.memberships)
    assert fit.concentration is None
    assert agreement(fit.labels, cavi.labels) > 0.9
    assert fit.elbo < pc.log_likelihood(fit).sum()

    trained = guide.locs.theta.detach().clone()
    score = pc.cross_validate(fit, 2)
    held_out = getattr(score, "elpd_loo", None) or score.elpd
    assert 0 < pc.log_likelihood(fit).sum() - held_out < 200
    assert guide.locs.theta.equal(trained)  # the folds train copies


def test_inference_mode_changes_nothing(truth):
    def trained():
        model = pc.DiP(3, priors={"mu": pyro.distributions.LogNormal(2.5, 1.0)})
        with pytest.warns(pc.FitWarning, match="did not converge"):
            return pc.fit(model, truth.data, max_iter=3), pc.fit(pc.DiP(3), truth.data)

    with torch.inference_mode():
        inside = trained()
    for found, expected in zip(inside, trained(), strict=True):
        assert found.history.equals(expected.history)
        assert found.history.iloc[-1] > found.history.iloc[0]


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
@pytest.mark.parametrize(
    ("scheduler", "settings", "rate"),
    [
        (pyro.optim.ExponentialLR, {"gamma": 0.5}, 0.01 / 16),
        (pyro.optim.ReduceLROnPlateau, {"patience": 0, "factor": 0.5, "threshold": 0.9}, 0.01 / 8),
    ],
)
def test_a_scheduler_steps_once_an_iteration(truth, scheduler, settings, rate):
    optimizer = scheduler({"optimizer": torch.optim.Adam, "optim_args": {"lr": 0.01}, **settings})
    pc.fit(truth.model, truth.data, optimizer=optimizer, max_iter=4)
    rates = {part.optimizer.param_groups[0]["lr"] for part in optimizer.optim_objs.values()}
    assert rates == {rate}


def test_param_scope_lends_the_fit_to_pyro(truth, cavi):
    with pc.param_scope(cavi):
        pyro.set_rng_seed(0)
        predictive = pyro.infer.Predictive(
            truth.model.model, guide=truth.model.guide, num_samples=400, parallel=True
        )
        theta = predictive(truth.data)["theta"].mean(0).squeeze()
    np.testing.assert_allclose(theta, cavi.memberships, atol=0.05)
    assert "mu" not in pyro.get_param_store()
