import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, TraceEnum_ELBO
from pyro.optim import Adam

import pyro_contagion as pc
from tests.reference import eight_models, ragged


@pytest.fixture(autouse=True)
def fresh_pyro():
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope():
        yield


@eight_models
@pytest.mark.parametrize("guide", ["guide", "collapsed_guide"])
def test_stock_svi_and_predictive_work_unchanged(model, guide):
    data, guide = ragged(model), getattr(model, guide)
    svi = SVI(model.model, guide, Adam({"lr": 0.05}), TraceEnum_ELBO(max_plate_nesting=2))
    losses = [svi.step(data) for _ in range(25)]
    assert np.mean(losses[-5:]) < np.mean(losses[:5])
    for parallel in (False, True):
        draws = Predictive(model.model, guide=guide, num_samples=3, parallel=parallel)(data)
        assert draws["theta"].shape[0] == 3
        assert draws["theta"].shape[-2:] == (60, 3)
        assert draws["z"].shape == (3, 4, 60)
        assert draws["y"].shape == (3, 4, 60, 2)


def shared_spread(site):
    with site.shared():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    return dist.LogNormal(0.0, spread)


@pytest.mark.parametrize(
    "priors",
    [{"omega": shared_spread}, {"reference": dist.LogNormal(4.6, 0.5), "xi": dist.Gamma(2.0, 1.0)}],
)
def test_vectorised_particles_estimate_the_same_loss(priors):
    model, data = pc.DiNB(3, "smoothed", priors), ragged(pc.DiNB(3))
    losses = [
        TraceEnum_ELBO(30, 2, vectorize_particles=together).loss(model.model, model.guide, data)
        for together in (False, True)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.01)


def test_minibatches_add_up_to_the_whole_table():
    model = pc.DiNB(3)
    data = ragged(model)
    values = {"theta": torch.full((3,), 1 / 3), "z": torch.tensor(1)}

    def log_joint(subsample):
        n = 60 if subsample is None else len(subsample)
        given = {"theta": values["theta"].expand(n, 3), "z": values["z"].expand(4, n)}
        trace = poutine.trace(poutine.condition(model.model, given)).get_trace(data, subsample)
        return trace.log_prob_sum().item()

    parts = [log_joint(genes) for genes in torch.randperm(60).split(20)]
    assert np.mean(parts) == pytest.approx(log_joint(None))


def test_subsample_size_draws_a_minibatch():
    model = pc.DiP(3, subsample_size=10)
    data = ragged(model)
    site = poutine.trace(model.model).get_trace(data).nodes["y"]
    assert (site["value"].shape, site["scale"]) == ((4, 10, 2), 6)
    assert np.isfinite(TraceEnum_ELBO().loss(model.model, model.guide, data))


@pytest.mark.parametrize("flavor", ["basic", "normalized"])
def test_dinb_tends_to_dip(flavor):
    data = ragged(pc.DiP(3, flavor))
    poisson = pc.fit(pc.DiP(3, flavor), data, "cavi")
    held = {"mu": poisson.profiles, "alpha": poisson.alpha}
    gaps = [
        abs(pc.fit(pc.DiNB(3, flavor, held | {"delta": delta}), data, "cavi").elbo - poisson.elbo)
        for delta in (1e-2, 1e-4, 1e-12)
    ]
    assert gaps[0] > 10 * gaps[1] > 1e3 * gaps[2]
    assert gaps[2] < 1e-6


def test_a_used_model_pickles_without_its_data():
    model = pc.DiNB(3, priors={"mu": dist.LogNormal(2.0, 1.0)}, dispersion="epoch")
    model.model(pc.simulate(pc.DiNB(3), 2000, 4).data)
    saved = pickle.dumps(model)
    assert len(saved) < 10_000
    assert repr(pickle.loads(saved)) == repr(model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_themes": 0}, "n_themes must be a whole number"),
        ({"n_themes": 2.5}, "n_themes must be a whole number"),
        ({"n_themes": 1000}, "limit is 200"),
        ({"flavor": "normalised"}, "Did you mean 'normalized'"),
        ({"dispersion": "genes"}, "Did you mean 'gene'"),
        ({"alpha": "symetric"}, "Did you mean 'symmetric'"),
        ({"alpha": -1}, "'alpha' must be finite and positive"),
        ({"alpha": 1, "priors": {"alpha": 2}}, "both as an argument and in priors"),
        ({"reference": 0}, "'reference' must be finite and positive"),
        ({"flavor": "basic", "reference": 10}, "no 'reference' level"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(pc.InputError, match=message):
        pc.DiNB(**{"n_themes": 3} | arguments)
