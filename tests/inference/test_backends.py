"""The compiled back end against the traced one, and the traced one against stock Pyro."""

import warnings
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import TraceEnum_ELBO

import pyro_contagion as pc
from pyro_contagion.inference.algorithms.svi import NaturalELBO
from pyro_contagion.inference.backend import open_backend
from pyro_contagion.inference.parameters import centred
from pyro_contagion.inference.posterior import posterior_of
from pyro_contagion.models.model import draw_factors
from tests.own_models import Onward, Overdispersed, Tilt
from tests.reference import STOCK, agreement, ragged, table_of

WITH_PRIORS = {
    "priors": pc.DiNB(3, priors={"mu": dist.LogNormal(3.0, 1.0), "delta": dist.Gamma(2.0, 2.0)}),
    "omega": pc.DiNB(3, priors={"omega": dist.LogNormal(1.0, 1.0)}),
    "reference": pc.DiP(3, "conditional", {"reference": dist.LogNormal(4.6, 0.2)}),
}
OWN = {
    "subclass": Overdispersed(3),
    "term": pc.DiNB(3, terms=[Tilt()]),
    "assignment": pc.DiP(3, assignment=Onward()),
}
RUNS = 4


def at_random_values(name, model, data, losses):
    """Each loss and its gradient, in turn, from parameters that are scattered about the start."""
    backend, found = open_backend(name, model, data), []
    assert backend.structure
    assert not backend.why_not_by_theme
    with backend.running(1):
        centred(model, backend.sites)
        params = dict(sorted(pyro.get_param_store().named_parameters()))
        for key, param in params.items():  # narrow factors keep the losses' noise small
            param.data += 0.2 * torch.randn_like(param) - 4 * key.endswith(".scale")
        for i, loss in enumerate(losses):
            pyro.set_rng_seed(2 + i)
            value = loss(backend)
            grads = torch.autograd.grad(value, list(params.values()), allow_unused=True)
            grads = {n: g.numpy() for n, g in zip(params, grads, strict=True) if g is not None}
            found.append((value.item(), grads))
    return found


def natural(backend):
    model = backend.model
    return NaturalELBO(backend)(model.model, partial(draw_factors, model), backend.data)


def with_score(backend):
    """Our loss with each factor's score in its gradient, as Pyro's has. The score's mean is 0."""
    model, loss = backend.model, NaturalELBO(backend)
    value = loss(model.model, partial(draw_factors, model), backend.data)
    for site in map(loss.guide_trace.nodes.get, backend.structure.latent):
        score = site["fn"].log_prob(site["value"].detach()).sum()
        value = value + score - score.detach()
    return value


@table_of(STOCK | WITH_PRIORS)
def test_the_compiled_loss_and_gradient_are_the_traced_ones(model):
    data = ragged(model, 40)
    (ours, slopes), (theirs, expected) = (
        at_random_values(name, model, data, [natural])[0] for name in ("compiled", "traced")
    )
    assert ours == pytest.approx(theirs, rel=1e-10)
    assert slopes.keys() == expected.keys()
    for name, slope in expected.items():
        assert np.abs(slope).max() > 1e-3
        np.testing.assert_allclose(slopes[name], slope, rtol=1e-6, atol=1e-6, err_msg=name)


@table_of(STOCK | OWN)
def test_the_traced_loss_and_gradient_are_pyros(model):
    def stock(backend):
        loss = TraceEnum_ELBO(600, 2, vectorize_particles=True, strict_enumeration_warning=False)
        return loss.differentiable_loss(model.model, model.guide, backend.data)

    def settle(backend):  # which moves ν to its optimum, so that both losses see the same one
        return [natural(backend) for _ in range(30)][-1]

    def averaged(backend):
        draws = [with_score(backend) for _ in range(12 if backend.structure.latent else 1)]
        return torch.stack(draws).mean()

    losses = [settle, *[averaged] * RUNS, *[stock] * RUNS]
    values, gradients = zip(
        *at_random_values("traced", model, ragged(model, 20), losses)[1:], strict=True
    )
    assert np.mean(values[:RUNS]) == pytest.approx(np.mean(values[RUNS:]), abs=1.5)
    assert "alpha" in gradients[0]
    for name in gradients[0]:
        ours, pyros = np.split(np.array([found[name] for found in gradients]), 2)
        size, gap = (np.linalg.norm(x.mean(axis=0)) for x in (pyros, ours - pyros))
        error = np.sqrt((ours.var(axis=0, ddof=1) + pyros.var(axis=0, ddof=1)).sum() / RUNS)
        assert gap < 4 * error + 0.002 * size < size, name


@table_of(STOCK)
def test_both_back_ends_draw_alike(model):
    with warnings.catch_warnings(action="ignore", category=pc.FitWarning):
        fit = pc.fit(model, ragged(model, 30), "cavi", n_starts=1, max_iter=2)
    compiled = posterior_of(fit)
    traced = open_backend("traced", model, fit.data, known=dict(fit.estimates))
    pair = compiled.likelihood, traced.at(traced.inputs(compiled.values, fit.params))
    seen = np.broadcast_to(pair[0].cells.seen.T[:, None] > 0, pair[1].rates().shape)
    np.testing.assert_allclose(*(np.broadcast_to(p.rates(), seen.shape)[seen] for p in pair))

    rng = np.random.default_rng(0)
    states = rng.integers(3, size=(30, 4)) + 3 * rng.integers(pair[0].log_shares.size, size=(30, 1))
    ours, theirs = (np.log1p([p.draw(states, rng) for _ in range(600)]) for p in pair)
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / 600) + 1e-3
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / error).max() < 4.5
    assert ours.var(axis=0).sum() == pytest.approx(theirs.var(axis=0).sum(), rel=0.06)


@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
def test_either_back_end_gives_the_same_fit(method):
    data = pc.simulate(pc.DiNB(3), 150, 5, replicates=2).data
    compiled, traced = (pc.fit(pc.DiNB(3), data, method, backend=b) for b in ("auto", "traced"))
    assert (compiled.backend, traced.backend) == ("compiled", "traced")
    assert traced.elbo == pytest.approx(compiled.elbo, abs=0.005 * 150)
    assert agreement(traced.labels, compiled.labels) > 0.98
    assert traced.profiles.idxmax().equals(compiled.profiles.idxmax())


@table_of(OWN)
def test_the_compiled_back_end_refuses_own_code_by_name(model):
    with pytest.raises(pc.InputError, match=r"code of your own.*(Overdispersed.model|Tilt|Onward)"):
        pc.fit(model, ragged(model), backend="compiled")
