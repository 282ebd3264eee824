from dataclasses import replace

import numpy as np
import pyro
import pytest
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_contagion as pc
from pyro_contagion.inference import solve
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
    monkeypatch.delattr(solve, "Ascent")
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
def test_a_guide_of_ones_own(truth, cavi):
    guide = AutoNormal(poutine.block(truth.model.model, hide=["z"]))
    fit = pc.fit(truth.model, truth.data, guide=guide, max_iter=30)
    assert fit.concentration is None
    assert agreement(fit.labels, cavi.labels) > 0.85
    assert fit.elbo < pc.log_likelihood(fit).sum()


def test_a_subclass_with_its_own_model_is_what_gets_trained(truth):
    class Penalised(pc.DiP):
        def model(self, data, subsample=None):
            latents = super().model(data, subsample)
            pyro.factor("penalty", -1e6 * (latents.mu.log() - 3).square().sum())
            return latents

    with pytest.warns(pc.FitWarning):
        fit = pc.fit(Penalised(3), truth.data, max_iter=15)
    np.testing.assert_allclose(np.log(fit.profiles), 3, atol=0.15)
    with pytest.raises(pc.InputError, match="only method='svi' runs"):
        pc.fit(Penalised(3), truth.data, "cavi")


def test_param_scope_lends_the_fit_to_pyro(truth, cavi):
    with pc.param_scope(cavi):
        pyro.set_rng_seed(0)
        predictive = pyro.infer.Predictive(
            truth.model.model, guide=truth.model.guide, num_samples=400, parallel=True
        )
        theta = predictive(truth.data)["theta"].mean(0).squeeze()
    np.testing.assert_allclose(theta, cavi.memberships, atol=0.05)
    assert "mu" not in pyro.get_param_store()
