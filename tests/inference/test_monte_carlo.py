"""Exact inference on series too long to sum."""

import numpy as np
import pytest

import pyro_contagion as pc
from pyro_contagion.inference.marginalize import plan
from pyro_contagion.inference.marginalize.e_step import summed
from pyro_contagion.inference.marginalize.monte_carlo import Sampler, draw_exact
from pyro_contagion.inference.posterior import posterior_of


@pytest.fixture(scope="module", params=[(pc.DiNB, 0.1), (pc.DiBNB, 0.1), (pc.DiBNB, 0.005)])
def chunk(request):
    family, alpha = request.param
    data = pc.simulate(family(5), 300, 10, replicates=2, alpha=alpha).data
    fit = pc.fit(family(5, alpha=alpha), data, "cavi", n_starts=2)
    return posterior_of(fit).chunk(np.arange(300))


def test_the_sampler_matches_the_sum_and_knows_its_error(chunk):
    exact, found = summed(chunk), Sampler(300, 10, seed=0)(chunk)
    assert np.abs(found.phi - exact.phi).sum(axis=(0, 2)).mean() / 2 < 0.03
    np.testing.assert_allclose(found.sums["blocks"], exact.sums["blocks"], rtol=0.03)
    squares = ((found.theme_counts - exact.theme_counts) ** 2).sum()
    assert 0.5 < np.sqrt(squares / found.sums["errors"][0].sum()) < 2
    assert abs(found.bounds.sum() - exact.bounds.sum()) < 4 * found.sums["variance"] ** 0.5


def test_draws_from_a_long_series_follow_the_posterior():
    data = pc.simulate(pc.DiBNB(3), 40, 13).data
    chunk = posterior_of(pc.fit(pc.DiBNB(3), data, "cavi", n_starts=1)).chunk(np.arange(40))
    states, _ = draw_exact(chunk, "sampled", 500, np.random.default_rng(0))
    expected = summed(chunk).phi.transpose(3, 1, 0, 2).reshape(40, 13, 9)
    assert np.abs(np.eye(9)[states].mean(axis=0) - expected).sum(axis=2).mean() / 2 < 0.04


@pytest.mark.parametrize("family", [pc.DiNB, pc.DiBNB])
def test_alpha_is_recovered_at_thirty_epochs(family):
    truth = pc.simulate(family(5), 1000, 30, replicates=2, alpha=0.1, mean_total=1000)
    fit = pc.fit(family(5), truth.data, "exact", n_starts=4)
    assert fit.converged
    assert fit.alpha.mean() == pytest.approx(0.1, rel=0.2)
    assert 0 < fit.monte_carlo_error["memberships"] < 0.05
    assert "Monte Carlo error" in repr(fit)


def test_sampled_em_reaches_the_optimum_of_summed_em(monkeypatch):
    data = pc.simulate(pc.DiNB(3), 400, 9).data
    sampled = pc.fit(pc.DiNB(3), data, "exact", n_starts=2)
    monkeypatch.setattr(plan, "MAX_EPOCHS", plan.MAX_EPOCHS._replace(sum_repeatedly=9))
    exact = pc.fit(pc.DiNB(3), data, "exact", n_starts=2)
    assert exact.monte_carlo_error is None
    assert sampled.elbo == pytest.approx(exact.elbo, abs=0.005 * 400)
    assert sampled.elbo == pytest.approx(pc.log_likelihood(sampled).sum())  # its last pass sums


def test_a_sampled_fit_does_not_depend_on_the_order_of_rows():
    data, rows = pc.simulate(pc.DiP(3), 100, 14).data, np.random.default_rng(0).permutation(100)
    first, second = (pc.fit(pc.DiP(3), d, "exact", n_starts=1) for d in (data, data.take(rows)))
    assert second.memberships.equals(first.memberships.iloc[rows])
    new = pc.transform(first, data.take(rows[:30]))
    assert new.equals(pc.transform(first, data.take(np.sort(rows[:30]))).loc[new.index])


def test_alpha_climbs_back_from_a_mean_field_start():
    data = pc.simulate(pc.DiNB(3), 500, 6).data
    hard = pc.fit(pc.DiNB(3, alpha=1e-6), data, "cavi", n_starts=2)
    resumed, fresh = (pc.fit(pc.DiNB(3), data, "exact", n_starts=2, start=s) for s in (hard, None))
    assert resumed.alpha.sum() == pytest.approx(fresh.alpha.sum(), rel=0.1)


def test_momentum_does_not_throw_a_narrow_spread_past_its_optimum():
    # Sampling moves this objective by a few nats a step. Unbounded momentum costs it 26 in one.
    data = pc.simulate(pc.DiBNB(3), 300, 10, 3, replicates=3, alpha=0.01, dispersion=1e-3).data
    assert pc.fit(pc.DiBNB(3), data, "exact", n_starts=1).history.diff().min() > -10
