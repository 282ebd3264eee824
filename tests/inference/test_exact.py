from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pyro_contagion as pc
from pyro_contagion.inference.kernels.partitions import draw_assignments
from tests.reference import eight_models, enumerate_gene, log_densities, nearby, ragged


def brute_force(fit, n):
    return enumerate_gene(np.array(list(log_densities(fit, n).values())), fit.alpha.to_numpy())


@eight_models
def test_likelihood_and_memberships_equal_enumeration(model):
    fit = pc.fit(model, ragged(model, 40), "exact")
    evidence, theta, _ = zip(*(brute_force(fit, n) for n in range(40)), strict=True)
    np.testing.assert_allclose(pc.log_likelihood(fit), evidence, atol=1e-8, rtol=0)
    np.testing.assert_allclose(fit.memberships, theta, atol=1e-8, rtol=0)
    assert fit.elbo == pytest.approx(sum(evidence))
    for other in nearby(fit) if model.flavor != "smoothed" else ():  # whose prior pulls too
        assert pc.log_likelihood(other).sum() < fit.elbo


@eight_models
@pytest.mark.parametrize("method", ["svi", "cavi"])
def test_bounds_lie_below_the_likelihood(model, method):
    fit = pc.fit(model, ragged(model), method)
    assert fit.elbo < pc.log_likelihood(fit).sum()


def test_draws_of_z_follow_the_exact_posterior():
    rng = np.random.default_rng(0)
    log_f, alpha = rng.normal(0, 1.5, (4, 3)), np.array([0.1, 0.4, 0.2])
    z = draw_assignments(log_f[..., None].copy(), alpha[None], 40_000, rng)[:, 0]
    np.testing.assert_allclose(np.eye(3)[z].mean(0), enumerate_gene(log_f, alpha)[2], atol=0.01)


@pytest.mark.parametrize("alpha", [0.02, 1.0])
def test_monte_carlo_agrees_within_its_stated_error(alpha):
    truth = pc.simulate(pc.DiNB(5), 100, 11, alpha=alpha)
    fit = pc.fit(pc.DiNB(5, alpha=alpha), truth.data, "cavi")
    exact = pc.log_likelihood(fit)
    runs = [pc.log_likelihood(fit, method="smc", seed=seed) for seed in range(15)]
    scores = np.array([(run.sum() - exact.sum()) / run.attrs["standard_error"] for run in runs])
    assert exact.attrs == {"method": "exact", "standard_error": 0.0}
    assert np.abs(scores).max() < 4
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.7


def test_long_series_use_monte_carlo():
    truth = pc.simulate(pc.DiP(2), 20, 14)
    fit = pc.fit(truth.model, truth.data, "cavi")
    found = pc.log_likelihood(fit)
    assert found.attrs["method"] == "smc"
    expected = sum(brute_force(fit, n)[0] for n in range(20))
    assert abs(found.sum() - expected) < 4 * found.attrs["standard_error"] < 0.5


def test_exact_em_recovers_alpha():
    truth = pc.simulate(pc.DiP(5), 2000, 10, alpha=0.066)
    fit = pc.fit(truth.model, truth.data, "exact")
    assert fit.alpha.mean() == pytest.approx(0.066, rel=0.25)


def test_a_genes_dispersion_is_integrated_out():
    model = pc.DiNB(2, dispersion="gene")
    fit = pc.fit(model, pc.simulate(model, 30, 3, replicates=2).data, "cavi")

    def density(log_g):
        at = replace(fit, gene_dispersion=pd.Series(np.exp(log_g), fit.labels.index))
        return np.exp(brute_force(at, 0)[0]) * stats.norm.pdf(log_g)

    expected = np.log(integrate.fixed_quad(np.vectorize(density), -6, 6, n=60)[0])
    assert pc.log_likelihood(fit).iloc[0] == pytest.approx(expected, abs=1e-4)
