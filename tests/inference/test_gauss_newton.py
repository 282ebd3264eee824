import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_contagion as pc
from pyro_contagion.inference.compiled import natural_gradient


def walk(site):
    steps = pyro.sample("steps", dist.Normal(0.0, 1.5).expand(site.shape).to_event(2))
    return (3.0 + steps.cumsum(0)).exp()


@pytest.mark.parametrize(
    ("family", "priors"),
    [
        (pc.DiNB, {"mu": walk, "alpha": dist.Gamma(2.0, 10.0)}),
        (pc.DiBNB, {"mu": dist.LogNormal(torch.tensor(2.0), 0.1)}),
    ],
)
def test_natural_gradients_reach_what_adam_does(family, priors, monkeypatch):
    data = pc.simulate(family(2), 150, 4, replicates=2).data
    model = family(2, priors=priors)
    fit = pc.fit(model, data, n_starts=2)
    monkeypatch.setattr(natural_gradient, "_MAX_VALUES", 0)
    slow = pc.fit(model, data, n_starts=2)
    assert fit.converged
    assert not fit.history.equals(slow.history)
    assert fit.history[-10:].mean() == pytest.approx(slow.history[-10:].mean(), abs=2)
    np.testing.assert_allclose(fit.profiles, slow.profiles, rtol=0.05)
    (scale,) = {"steps.scale", "mu.scale"} & fit.params.keys()
    np.testing.assert_allclose(fit.params[scale], slow.params[scale], rtol=0.35)
