"""Models written from scratch, handlers on the instance, genes' own sites and own guides."""

from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoDelta, AutoGuideList, AutoNormal
from pyro.infer.reparam import TransformReparam
from scipy import special, stats
from torch.distributions import constraints

import pyro_contagion as pc
from tests.own_models import negative_binomial
from tests.reference import agreement, enumerate_gene

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

N, T, K = 40, 3, 2
BRIEF = {"n_starts": 1, "max_iter": 2}
COVARIATE = torch.tensor(np.random.default_rng(1).normal(size=N))


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiNB(K), N, T, replicates=2, mean_total=400, alpha=0.3).data


def cells(fit):
    """Counts and their means by theme, as genes x epochs x replicates x themes."""
    means = fit.omega.to_numpy()[:, None, None, None] * fit.profiles.to_numpy()[:, None]
    return fit.data.table.to_numpy().reshape(N, T, 2, 1), means


def evidence(fit, log_densities):
    tables = log_densities.sum(axis=2)
    return np.array([enumerate_gene(table, fit.alpha.to_numpy())[0] for table in tables])


class Scratch(pc.DiP):
    def model(self, data):
        y = torch.tensor(data.table.to_numpy(float)).reshape(-1, T, 2).transpose(0, 1)
        alpha = pyro.param("alpha", torch.ones(K), constraints.positive)
        mu = pyro.param("mu", torch.ones(T, K), constraints.positive)
        with pyro.plate("gene", y.shape[1], dim=-1):
            omega = self.record(y.sum((0, 2)) / 200)
            theta = pyro.sample("theta", dist.Dirichlet(alpha))
            with pyro.plate("epoch", T, dim=-2):
                z = pyro.sample("z", dist.Categorical(theta), infer={"enumerate": "parallel"})
                mean = omega * mu[torch.arange(T)[:, None], self.theme(z)]
                counts = negative_binomial(torch.stack([mean, mean], -1), 15.0)
                pyro.sample("y", counts.to_event(1), obs=y)

    def record(self, omega):
        return pyro.deterministic("omega", omega, event_dim=0)

    def theme(self, z):
        return z


@pytest.mark.parametrize("method", ["svi", "exact"])
def test_a_model_written_from_scratch_is_fitted_and_checked(data, method):
    fit = pc.fit(Scratch(K), data, method, n_starts=1, max_iter=10)
    y, means = cells(fit)
    expected = evidence(fit, stats.nbinom.logpmf(y, 15, 15 / (15 + means)))
    np.testing.assert_allclose(pc.log_likelihood(fit), expected)
    np.testing.assert_allclose(pc.log_likelihood(fit, data.take([5, 2])), expected[[5, 2]])
    assert pc.check_predictive(fit, n_draws=20).table["passed"].mean() > 0.8


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"theme": lambda self, z: z.roll(1, -2)}, "z of another epoch"),
        ({"theme": lambda self, z: z.reshape(T, N)}, "failed in a trial run.*broadcast"),
        ({"record": lambda self, omega: omega}, "no site 'omega'"),
        ({"record": lambda self, omega: pyro.deterministic("omega", omega)}, "event_dim"),
    ],
)
def test_a_faulty_model_is_refused(data, methods, cause):
    with pytest.raises(pc.InputError, match=cause):
        pc.fit(type("Faulty", (Scratch,), methods)(K), data, **BRIEF)


class Edit(poutine.messenger.Messenger):
    def __init__(self, name, **changes):
        super().__init__()
        self.name, self.changes = name, changes

    def _pyro_sample(self, msg):
        if msg["name"] == self.name:
            msg.update(self.changes)


def under(handler, **settings):
    model = pc.DiP(K, **settings)
    model.model = handler(model.model)
    return model


def second_plate(model):
    def run(data, subsample=None):
        with pyro.plate("gene", N, dim=-1):
            pyro.sample("extra", dist.Normal(0.0, 1.0))
        return model(data, subsample)

    return run


LATER = (torch.arange(T) > 0)[:, None]
REFUSED = {
    r"poutine\.do on 'z'": poutine.do(data={"z": torch.zeros(T, N).long()}),
    r"poutine\.do on 'mu'": poutine.do(data={"mu": torch.ones(T, K)}),
    "sets the parameter 'alpha'": poutine.substitute(data={"alpha": torch.ones(K)}),
    "'theta' is scaled": poutine.scale(scale=0.1),
    "'y' is scaled": Edit("y", scale=0.1),
    "hides 'z' where 'y' is observed": Edit("z", mask=LATER),
    "doesn't observe 'y'": poutine.uncondition(),
    r"'theta' has shape \(2,\)": poutine.condition(data={"theta": torch.ones(K) / K}),
    "plate only once.*Term": second_plate,
}


@pytest.mark.parametrize("method", ["svi", "cavi"])
@pytest.mark.parametrize("cause", REFUSED)
def test_a_handler_that_no_method_would_honour_is_refused(data, cause, method):
    with pytest.raises(pc.InputError, match=cause):
        pc.fit(under(REFUSED[cause]), data, method, **BRIEF)


def test_masked_counts_leave_the_likelihood_and_are_not_checked(data):
    fit = pc.fit(under(Edit("y", mask=LATER)), data, "cavi", **BRIEF)
    expected = evidence(fit, stats.poisson.logpmf(*cells(fit)) * LATER.numpy()[..., None])
    np.testing.assert_allclose(pc.log_likelihood(fit), expected)
    with pytest.raises(pc.InputError, match="hides some counts"):
        pc.check_predictive(fit)


def test_other_observations_are_not_taken_for_the_counts(data):
    fit = pc.fit(under(poutine.condition(data={"y": torch.ones(T, N, 2)})), data, **BRIEF)
    with pytest.raises(pc.InputError, match="values other than the counts"):
        pc.log_likelihood(fit)


def test_theta_may_be_given_in_single_precision(data):
    theta = torch.tensor([[0.25, 0.75]] * N, dtype=torch.float32)
    fit = pc.fit(under(poutine.condition(data={"theta": theta})), data, **BRIEF)
    np.testing.assert_array_equal(fit.memberships, theta)


def test_a_reparametrised_theta_is_integrated_out(data):
    def prior():
        normal = dist.Normal(torch.zeros(K - 1), 1.0).to_event(1)
        return dist.TransformedDistribution(normal, dist.transforms.StickBreakingTransform())

    model = under(poutine.reparam(config={"theta": TransformReparam()}), priors={"theta": prior})
    fit = pc.fit(model, data, **BRIEF)
    (y, means), odds = cells(fit), np.linspace(-8, 8, 801)
    by_theme = stats.poisson.logpmf(y, means).sum(axis=2)[..., None]
    given = special.logsumexp(by_theme + special.log_expit([odds, -odds]), axis=2).sum(axis=1)
    expected = special.logsumexp(given + stats.norm.logpdf(odds), axis=1, b=np.diff(odds)[0])
    np.testing.assert_allclose(pc.log_likelihood(fit), expected, atol=0.2)


class Level(pc.Term):
    """A gene's own level, which trades off against its theme."""

    parameters: ClassVar = {"b": (0.0, constraints.real)}

    def factors(self, cells, b):
        return {"mean": b.exp()}


class Slope(pc.Term):
    parameters: ClassVar = {"b": (0.0, constraints.real, ())}

    def factors(self, cells, b):
        return {"mean": (b * cells.by_gene(COVARIATE)).exp()}


@pytest.mark.parametrize(
    "model",
    [
        pc.DiP(K, terms=[Slope()]),
        pc.DiP(K, priors={"b": lambda s: dist.Normal(COVARIATE[s.genes], 1.0)}, terms=[Level()]),
    ],
    ids=["without effect at the start", "in a prior"],
)
def test_hidden_values_by_position_refuse_other_genes(data, model):
    with pytest.raises(pc.InputError, match="by position"):
        pc.log_likelihood(pc.fit(model, data, **BRIEF), data.take(range(N - 1, -1, -1)))


@pytest.mark.parametrize(
    ("prior", "reference"),
    [(dist.Normal(0.0, 0.2), stats.norm(0, 0.2)), (dist.Uniform(-1.0, 1.0), stats.uniform(-1, 2))],
)
def test_a_genes_site_with_several_modes_is_integrated_out(data, prior, reference):
    fit = pc.fit(pc.DiP(K, priors={"b": prior}, terms=[Level()]), data, **BRIEF)
    (y, means), grid = cells(fit), np.linspace(-0.99, 0.99, 100)
    heights = [evidence(fit, stats.poisson.logpmf(y, means * np.exp(b))) for b in grid]
    expected = special.logsumexp(heights + reference.logpdf(grid)[:, None], axis=0) + np.log(0.02)
    np.testing.assert_allclose(pc.log_likelihood(fit), expected, atol=0.01)
    np.testing.assert_allclose(
        pc.log_likelihood(fit, data.take(range(20))), expected[:20], atol=0.01
    )


def test_inference_mode_changes_no_answer(data):
    def answer():
        return pc.log_likelihood(pc.fit(pc.DiP(K, terms=[Slope()]), data, **BRIEF))

    assert torch.inference_mode()(answer)().equals(answer())


class ByEpoch(Level):
    parameters: ClassVar = {"b": (0.0, constraints.real, ("gene", "epoch"))}


class Centred(Level):
    def factors(self, cells, b):
        return {"mean": (b - b.mean()).exp()}


@pytest.mark.parametrize(
    ("term", "cause"), [(ByEpoch(), "3 values a gene"), (Centred(), "'b' of other genes")]
)
def test_sites_that_cannot_be_integrated_out_are_refused(data, term, cause):
    fit = pc.fit(pc.DiP(K, priors={"b": dist.Normal(0.0, 0.2)}, terms=[term]), data, **BRIEF)
    with pytest.raises(pc.InputError, match=cause):
        pc.log_likelihood(fit)


def test_a_list_of_autoguides_begins_at_the_start_and_is_refitted(data):
    model = pc.DiP(K, priors={"mu": dist.LogNormal(3.0, 1.0)})
    guide = AutoGuideList(poutine.block(model.model, hide=["z"]))
    guide.append(AutoDelta(poutine.block(model.model, expose=["mu"])))
    guide.append(AutoNormal(poutine.block(model.model, hide=["mu", "z"])))
    start = pc.fit(pc.DiP(K), data, "cavi")
    fit, again = (pc.fit(model, data, guide=guide, start=start, max_iter=1) for _ in range(2))
    np.testing.assert_allclose(fit.profiles, start.profiles, rtol=0.1)
    assert agreement(fit.labels, start.labels) > 0.9
    assert again.memberships.equals(fit.memberships)
    score = pc.cross_validate(fit, 2)
    elpd = getattr(score, "elpd_loo", None) or score.elpd
    assert elpd == pytest.approx(pc.log_likelihood(start).sum(), rel=0.1)


@pytest.mark.parametrize(
    ("hidden", "cause"), [(["mu"], "Hide it"), (["z", "theta"], "doesn't draw 'theta'")]
)
def test_a_guide_must_draw_every_site_but_z(data, hidden, cause):
    model = pc.DiP(K, priors={"mu": dist.LogNormal(3.0, 1.0)})
    with pytest.raises(pc.InputError, match=cause):
        pc.fit(model, data, guide=AutoNormal(poutine.block(model.model, hide=hidden)), **BRIEF)


def test_an_overridden_guide_gives_the_memberships(data):
    class Guided(pc.DiP):
        def guide(self, data, subsample=None):
            nu = pyro.param("own_nu", torch.ones(N, K), constraints.positive)
            with pyro.plate("gene", N, dim=-1):
                pyro.sample("theta", dist.Dirichlet(nu))

    fit = pc.fit(Guided(K), data, **BRIEF)
    nu = fit.params["own_nu"]
    np.testing.assert_allclose(fit.memberships, nu / nu.sum(axis=1, keepdims=True), atol=0.08)
    with pytest.raises(pc.InputError, match="guide of your own"):
        pc.transform(fit, data.take(range(5)))


def test_an_intervention_is_not_simulated():
    handler = poutine.do(data={"mu": torch.ones(T, K)})
    with pytest.raises(pc.InputError, match=r"poutine\.do on 'mu'"):
        pc.simulate(under(handler, priors={"mu": dist.LogNormal(3.0, 1.0)}), N, T)
