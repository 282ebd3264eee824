import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_contagion as pc
from pyro_contagion.inference.from_pyro import from_pyro

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
PRIORS = {"mu": dist.LogNormal(3.0, 1.0), "alpha": 1.0}


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        pyro.set_rng_seed(0)
        yield


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiP(2), 12, 4).data


def train(model, guide, data, n_steps=20):
    loss = TraceEnum_ELBO(max_plate_nesting=2, strict_enumeration_warning=False)
    svi = SVI(model.model, guide, pyro.optim.Adam({"lr": 0.05}), loss)
    return svi, [svi.step(data) for _ in range(n_steps)]


def test_the_models_own_guide_is_read_as_it_was_left(data):
    model = pc.DiNB(2)
    svi, _ = train(model, model.guide, data)
    with pytest.warns(pc.FitWarning, match="Pass losses"):
        fit = from_pyro(model, data, svi)
    nu, mu = (pyro.param(name).detach() for name in ("gene.theta.log_nu", "mu"))
    np.testing.assert_allclose(fit.memberships, nu.softmax(-1))
    np.testing.assert_allclose(fit.profiles, mu)
    bound = -TraceEnum_ELBO(200, 2, vectorize_particles=True).loss(model.model, model.guide, data)
    assert fit.elbo == pytest.approx(bound, abs=1.5)
    assert pc.check_predictive(fit, n_draws=10).n_genes == 12
    noise = np.random.default_rng(0).normal(size=200)
    assert from_pyro(model, data, svi, losses=noise).converged
    falling = noise - np.arange(200)
    fit = from_pyro(model, data, svi, losses=falling)
    assert (fit.converged, fit.history.tolist()) == (False, list(-falling))


def test_an_autoguide_gives_its_own_draws_and_is_left_alone(data):
    model = pc.DiP(2, priors=PRIORS)
    guide = AutoNormal(poutine.block(model.model, hide=["z"]))
    train(model, guide, data)
    fit = from_pyro(model, data, guide)
    loc, scale = guide.locs.mu.detach().numpy().copy(), guide.scales.mu.detach().numpy()
    train(model, guide, data, 5)
    assert np.abs(guide.locs.mu.detach().numpy() - loc).max() > 0.05
    logs = np.log(pc.to_arviz(fit, groups="posterior").posterior["mu"][0].to_numpy())
    assert np.abs((logs.mean(axis=0) - loc) / scale).max() < 0.3
    np.testing.assert_allclose(logs.std(axis=0), scale, rtol=0.2)

    with pytest.raises(pc.InputError, match="another model: n_themes was 2, not 3"):
        from_pyro(pc.DiP(3, priors=PRIORS), data, guide)
    with pytest.raises(pc.InputError, match="other counts"):
        from_pyro(model, pc.simulate(pc.DiP(2), 12, 4, seed=1).data, guide)
    pyro.clear_param_store()
    with pytest.raises(pc.InputError, match="before you clear"):
        from_pyro(model, data, guide)


@pytest.mark.parametrize("priors", [PRIORS, {"alpha": 1.0}])
def test_mcmc_becomes_a_fit_for_every_check(data, priors, tmp_path):
    model = pc.DiP(2, priors=priors)
    kernel = NUTS(model.model, max_plate_nesting=2, max_tree_depth=2)
    mcmc = MCMC(kernel, num_samples=12, warmup_steps=8, disable_progbar=True)
    with pytest.raises(pc.InputError, match="no samples"):
        from_pyro(model, data, mcmc)
    mcmc.run(data)
    fit, samples = from_pyro(model, data, mcmc), mcmc.get_samples()
    np.testing.assert_allclose(fit.memberships, samples["theta"].mean(0))
    assert not fit.converged
    pc.save(fit, tmp_path / "fit.nc")
    export = pc.to_arviz(pc.load(tmp_path / "fit.nc"), n_draws=12)
    if "mu" in priors:
        np.testing.assert_allclose(export.posterior["mu"][0], samples["mu"])
        np.testing.assert_allclose(
            export.log_prior["mu"][0], PRIORS["mu"].log_prob(samples["mu"]).sum((1, 2))
        )
    else:
        np.testing.assert_allclose(export.constant_data["mu"], pyro.param("mu").detach())
    assert pc.check_predictive(fit, n_draws=10).n_genes == 12
    assert pc.compare(fit, fit).agrees
    with pytest.raises(pc.InputError, match="were 12 x 4, not 5 x 4"):
        from_pyro(model, data.take(range(5)), mcmc)
    with pytest.raises(pc.InputError, match="another model"):
        from_pyro(pc.DiNB(2, priors=priors), data, mcmc)


def test_what_was_never_trained_is_refused(data):
    model = pc.DiP(2)
    for result, message in [
        (model.guide, "store has no"),
        (AutoNormal(model.model), "never run"),
        ({"mu": 1.0}, "trained guide or an MCMC"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            from_pyro(model, data, result)
