"""Whatever is fitted and checked is the user's own model, or is refused by name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import integrate, special, stats

import pyro_contagion as pc
from tests.own_models import (
    ChangeCounts,
    Onward,
    Overdispersed,
    Tilt,
    Wobble,
    negative_binomial,
)
from tests.reference import STOCK, agreement, enumerate_gene, log_densities, table_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

OWN = {
    "subclass": Overdispersed(3),
    "term": pc.DiNB(3, terms=[Tilt()]),
    "assignment": pc.DiP(3, assignment=Onward()),
}


@pytest.fixture(scope="module")
def noisy():
    return pc.simulate(pc.DiNB(3), 150, 4, replicates=2, mean_total=2000).data


@table_of(STOCK | OWN)
def test_every_model_goes_through_every_method_and_check(model, tmp_path):
    truth = pc.simulate(model, 180, 5, replicates=2, mean_total=600)
    data, new = truth.data.take(range(150)), truth.data.take(range(150, 180))
    svi, cavi, exact = (pc.fit(model, data, m, n_starts=2) for m in ("svi", "cavi", "exact"))
    assert exact.backend == ("traced" if model in OWN.values() else "compiled")
    assert abs(pc.compare(svi, cavi).table["value"].iloc[2]) < 0.05
    assert agreement(svi.labels, cavi.labels) > 0.95
    assert agreement(exact.labels, truth.labels.iloc[:150]) > 0.7

    evidence = pc.log_likelihood(exact)
    best = exact
    if exact.marginalization.omega == "integrated":  # so it maximised another likelihood
        best = pc.fit(model, data, "exact", n_starts=2, omega="totals")
    assert pc.log_likelihood(best).mean() > pc.log_likelihood(cavi).mean() - 0.02
    assert pc.log_likelihood(exact, new).mean() == pytest.approx(evidence.mean(), rel=0.1)
    again = pc.transform(exact, data.take(range(20)))
    assert (again - exact.memberships.iloc[:20]).abs().mean(axis=None) < 0.01
    assert pc.check_predictive(exact, n_draws=10).table["passed"].mean() > 0.85
    export = pc.to_arviz(exact, genes=data.table.index[:30], n_draws=60)
    theta = export.posterior["theta"].mean(("chain", "draw"))
    assert np.abs(theta.values - exact.memberships.iloc[:30].values).mean() < 0.03

    pc.save(exact, tmp_path / "fit.nc")
    loaded = pc.load(tmp_path / "fit.nc", model if model in OWN.values() else None)
    assert loaded.backend == exact.backend
    assert pc.log_likelihood(loaded).equals(evidence)


def test_a_changed_distribution_of_y_is_the_one_that_is_checked(noisy):
    fit = pc.fit(Overdispersed(3), noisy, "exact", n_starts=2)
    size = fit.estimates["size"]
    assert size == pytest.approx(20, rel=0.25)
    as_stock = replace(fit, dispersion=fit.profiles / size)
    tables = (np.array(list(log_densities(as_stock, n).values())) for n in range(150))
    expected = [enumerate_gene(table, fit.alpha.to_numpy())[0] for table in tables]
    np.testing.assert_allclose(pc.log_likelihood(fit), expected, atol=1e-6)
    np.testing.assert_allclose(pc.to_arviz(fit, n_draws=2).log_likelihood["y"][0], expected)

    stock = replace(fit, model=pc.DiP(3))
    assert pc.check_predictive(fit).passed
    assert not pc.check_predictive(stock).passed
    assert pc.compare(fit, stock).table["value"].iloc[2] > 10
    assert not np.allclose(*(pc.transform(f, noisy.take(range(40))) for f in (fit, stock)), 0.01)
    scores = [pc.cross_validate(f, 2) for f in (fit, stock)]
    ours, theirs = (getattr(score, "elpd_loo", None) or score.elpd for score in scores)
    assert ours > theirs + 150


def test_an_overridden_emit_is_what_svi_trains(noisy):
    class Loose(pc.DiP):
        def _emit(self, sites, latents, z):
            return negative_binomial(super()._emit(sites, latents, z).mean, 20.0)

    fit = pc.fit(Loose(3), noisy, n_starts=2)
    reference = pc.fit(pc.DiNB(3, dispersion="epoch", priors={"kappa": 20.0}), noisy, "cavi")
    assert fit.elbo == pytest.approx(reference.elbo, abs=0.02 * 150)


def test_a_condition_on_the_instance_holds(noisy):
    model = pc.DiNB(3, priors={"mu": dist.LogNormal(3.0, 1.0)})
    mu = pc.fit(pc.DiNB(3), noisy, "cavi").profiles.to_numpy()[:, ::-1] * 1.1
    model.model = poutine.condition(model.model, {"mu": torch.tensor(mu)})
    fit = pc.fit(model, noisy, n_starts=2)
    np.testing.assert_array_equal(fit.profiles, mu)
    assert fit.latent == ()
    reference = pc.fit(pc.DiNB(3, priors={"mu": mu}), noisy, "cavi")
    assert fit.elbo == pytest.approx(reference.elbo, abs=0.05 * 150)


def test_a_conditioned_theta_is_a_known_one(noisy):
    theta, model = np.random.default_rng(0).dirichlet(np.ones(3), 150), pc.DiNB(3)
    model.model = poutine.condition(model.model, {"theta": torch.tensor(theta)})
    fit = pc.fit(model, noisy, n_starts=1, max_iter=2)
    np.testing.assert_array_equal(fit.memberships, theta)
    table = np.array(list(log_densities(fit, 0).values()))
    expected = special.logsumexp(table + np.log(theta[0]), axis=1).sum()
    assert pc.log_likelihood(fit).iloc[0] == pytest.approx(expected)


def test_a_condition_that_names_no_sample_site_is_refused(noisy):
    model = pc.DiNB(3)
    model.model = poutine.condition(model.model, {"mu": torch.ones(4, 3)})
    with pytest.raises(pc.InputError, match=r"condition names 'mu'.*priors="):
        pc.fit(model, noisy)


def test_values_by_gene_keep_their_order_and_refuse_other_genes():
    sizes = torch.tensor(np.resize([2.0, 200.0], 120))

    class ByGene(pc.Emission):
        def distribution(self, mean):
            return negative_binomial(mean, sizes[:, None])

    model = pc.MixedMembership(2, emission=ByGene())
    data = pc.simulate(model, 120, 4, replicates=2).data
    fit = pc.fit(model, data, "exact", n_starts=2)
    for n in (0, 1, 77):
        own = replace(fit, dispersion=fit.profiles / sizes[n].item())
        table = np.array(list(log_densities(own, n).values()))
        expected = enumerate_gene(table, fit.alpha.to_numpy())[0]
        assert pc.log_likelihood(fit).iloc[n] == pytest.approx(expected)
    assert pc.check_predictive(fit).passed
    for refused in (
        lambda: pc.transform(fit, data.take(range(119, -1, -1))),
        lambda: pc.cross_validate(fit),
        lambda: pc.stability(fit),
        lambda: pc.select_themes(model, data, [2, 3]),
    ):
        with pytest.raises(pc.InputError, match="belong to the fitted genes by position"):
            refused()
    with pytest.raises(pc.InputError, match="other answers on a minibatch"):
        pc.fit(model, data, batch_size=30, n_starts=1)


def test_a_new_site_gets_a_factor_and_an_estimate(noisy):
    class Bayesian(pc.DiP):
        def model(self, data, subsample=None):
            size = pyro.sample("size", dist.LogNormal(2.0, 1.0))
            with ChangeCounts(lambda mean: negative_binomial(mean, size)):
                return super().model(data, subsample)

    fit = pc.fit(Bayesian(3), noisy, n_starts=2)
    assert fit.latent == ("size",)
    assert fit.estimates["size"] == pytest.approx(20, rel=0.3)
    draws = pc.to_arviz(fit, groups="posterior", genes=2).posterior["size"]
    assert 0.02 < np.log(draws).std() < 0.15
    with pytest.raises(pc.InputError, match=r"prior on 'size'.*method='svi'"):
        pc.fit(Bayesian(3), noisy, "cavi")


@pytest.mark.parametrize("method", ["svi", "cavi"])
def test_a_penalty_is_part_of_the_objective(noisy, method):
    class Penalised(pc.DiNB):
        def model(self, data, subsample=None):
            latents = super().model(data, subsample)
            pyro.factor("penalty", -1e6 * (latents.mu.log() - 3).square().sum())

    fit = pc.fit(Penalised(3), noisy, method, max_iter=15)
    np.testing.assert_allclose(np.log(fit.profiles), 3, atol=0.05)


def test_a_genes_own_latent_site_is_integrated_out():
    model = pc.DiP(2, terms=[Wobble()])
    truth = pc.simulate(model, 100, 3, replicates=2)
    fit = pc.fit(model, truth.data, n_starts=1, max_iter=20)
    assert np.corrcoef(fit.estimates["tilt"], truth.estimates["tilt"])[0, 1] > 0.9
    y, mean = truth.data.table.iloc[3], fit.omega.iloc[3] * fit.profiles.to_numpy()

    def density(tilt):
        means = mean[:, None] * np.exp([[-tilt / 2], [tilt / 2]])
        table = stats.poisson.logpmf(y.to_numpy().reshape(3, 2, 1), means).sum(axis=1)
        return np.exp(enumerate_gene(table, fit.alpha.to_numpy())[0]) * stats.norm.pdf(tilt, 0, 0.5)

    expected = np.log(integrate.fixed_quad(np.vectorize(density), -2.5, 2.5, n=150)[0])
    assert pc.log_likelihood(fit).iloc[3] == pytest.approx(expected, abs=1e-3)
    assert pc.log_likelihood(fit, truth.data.take([3])).item() == pytest.approx(expected, abs=1e-3)


class Tempered(pc.DiNB):
    def model(self, data, subsample=None):
        with _Temper():
            return super().model(data, subsample)


class _Temper(poutine.messenger.Messenger):
    def _pyro_sample(self, msg):
        if msg["name"] == "z":
            msg["fn"] = dist.Categorical(logits=msg["fn"].logits / 2)


class Sparse(pc.DiNB):
    def model(self, data, subsample=None):
        latents = super().model(data, subsample)
        pyro.factor("sparsity", latents.theta.square().sum())


@pytest.mark.parametrize(
    ("kind", "cause"),
    [(Tempered, "'z' doesn't follow Categorical"), (Sparse, "'sparsity' depends on theta")],
)
def test_a_model_without_a_table_is_fitted_but_not_checked(noisy, kind, cause):
    fit = pc.fit(kind(3), noisy, n_starts=2, max_iter=3)
    assert agreement(fit.labels, pc.fit(pc.DiNB(3), noisy, "cavi").labels) > 0.85
    for refused in (
        pc.log_likelihood,
        pc.check_predictive,
        lambda f: pc.fit(f.model, noisy, "cavi"),
    ):
        with pytest.raises(pc.InputError, match=cause):
            refused(fit)


@pytest.mark.parametrize(
    ("name", "needs"),
    [
        ("subclass", "class Overdispersed"),
        ("term", "term Tilt"),
        ("assignment", "assignment Onward"),
    ],
)
def test_a_saved_fit_says_what_code_it_needs(noisy, tmp_path, name, needs):
    fit = pc.fit(OWN[name], noisy, "cavi", n_starts=1, max_iter=1)
    pc.save(fit, tmp_path / "fit.nc")
    bare = pc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bare.memberships, fit.memberships)
    with pytest.raises(pc.InputError, match=rf"{needs}.*model=\.\.\."):
        pc.log_likelihood(bare)
    with pytest.raises(pc.InputError, match="not the one that was fitted"):
        pc.load(tmp_path / "fit.nc", pc.DiNB(3))


def test_faulty_parts_are_named(noisy):
    class Misspelt(Tilt):
        def factors(self, cells, tilt):
            return {"kapa": tilt}

    class TooLikely(pc.Assignment):
        def carry(self, same, gap):
            return same + 0.1

    with pytest.raises(pc.InputError, match=r"Misspelt gives a factor for 'kapa'.*'kappa'"):
        pc.fit(pc.DiNB(3, terms=[Misspelt()]), noisy)
    with pytest.raises(pc.InputError, match=r"TooLikely\.carry must give probabilities"):
        pc.fit(pc.DiNB(3, assignment=TooLikely()), noisy)
    with pytest.raises(pc.InputError, match="can't be named 'tilt'"):
        pc.DiNB(3, terms=[Tilt(), Wobble()])
    with pytest.raises(pc.InputError, match="instance of a Term"):
        pc.DiNB(3, terms=[Tilt])
