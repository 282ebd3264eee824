from functools import partial
from itertools import islice

import numpy as np
import pyro
import pytest
from pyro.infer import TraceEnum_ELBO
from scipy import optimize, special

import pyro_contagion as pc
from pyro_contagion.inference import dirichlet
from pyro_contagion.inference.algorithms.svi import NaturalELBO
from pyro_contagion.inference.posterior import posterior_of
from pyro_contagion.models.model import draw_factors
from tests.reference import agreement, eight_models, nearby, paper_bound, ragged


@eight_models
def test_the_fit_is_a_maximum_of_the_papers_bound(model):
    fit = pc.fit(model, ragged(model), "cavi", tol=1e-10)
    bound, nu = paper_bound(fit)
    assert fit.elbo == pytest.approx(bound, abs=1e-6)
    np.testing.assert_allclose(fit.concentration, nu, atol=1e-6)
    if model.flavor != "smoothed":
        assert fit.history.iloc[-1] == fit.elbo
        assert all(paper_bound(other)[0] < bound for other in islice(nearby(fit), 0, None, 3))


def gradients(fit, loss):
    """The loss and its gradient in each Pyro parameter, at the fit."""
    fitted = posterior_of(fit)
    guide = partial(draw_factors, fit.model) if loss is NaturalELBO else fit.model.guide
    with fitted.backend.running():
        fitted.load_params()
        value = loss(fitted.backend)(fit.model.model, guide, fit.data)
        value.backward()
        params = pyro.get_param_store().named_parameters()
        return -value.item(), {name: p.grad for name, p in params if p.grad is not None}


def stock_loss(backend):
    options = {"num_particles": 1500, "vectorize_particles": True, "max_plate_nesting": 2}
    return TraceEnum_ELBO(**options).differentiable_loss


@eight_models
@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_the_gradient_of_pyros_elbo_vanishes_at_the_optimum(model):
    data = ragged(model, 100)  # on fewer, a κ can end at its limit, where the gradient isn't 0
    best = pc.fit(model, data, "cavi", tol=1e-13, max_iter=3000)
    early = pc.fit(model, data, "cavi", max_iter=1)
    held = ("rho", "eta") if model.flavor == "smoothed" else ()

    def largest(found, skip=()):
        kept = [g for name, g in found.items() if not name.startswith(held + skip)]
        return max((g.abs().max().item() for g in kept), default=0.0)

    assert largest(gradients(best, NaturalELBO)[1]) < 1e-3
    assert largest(gradients(early, NaturalELBO)[1]) > 0.1
    # Pyro's own estimator draws θ, so in α and ν it vanishes only to within its noise.
    value, found = gradients(best, stock_loss)
    assert largest(found, skip=("alpha", "gene.theta")) < 1e-3
    assert largest(found) < 0.5
    if not held:
        assert value == pytest.approx(best.elbo, abs=0.5)


def test_poisson_estimates_are_table_2s():
    data = pc.simulate(pc.DiP(3), 200, 5).data
    fit = pc.fit(pc.DiP(3), data, "cavi", tol=1e-12)
    fitted, y = posterior_of(fit), data.table.to_numpy()
    phi = fitted.responsibilities(np.arange(200))[:, :, 0]
    rates = np.einsum("ntk,nt->tk", phi, y) / np.einsum("ntk,n->tk", phi, fit.omega)
    np.testing.assert_allclose(fit.profiles, rates, rtol=1e-5)
    alpha, log_theta = fit.alpha.to_numpy(), dirichlet.expected_log_theta(fit.concentration.values)
    np.testing.assert_allclose(
        special.digamma(alpha) - special.digamma(alpha.sum()), log_theta.mean(axis=0), rtol=1e-5
    )


def test_ratios_are_the_maximum_on_the_simplex():
    rng = np.random.default_rng(0)
    a, b = rng.gamma(1, 50, (1, 4)), rng.gamma(1, 200, (1, 4))
    best = optimize.minimize(
        lambda u: -(a * special.log_softmax(u) - b * special.softmax(u)).sum(),
        np.zeros(4),
        tol=1e-10,
    )
    np.testing.assert_allclose(dirichlet.update_ratios(a, b)[0], special.softmax(best.x), atol=1e-6)


def test_conditional_rates_sum_to_k_times_the_pooled_rate():
    data = pc.simulate(pc.DiP(3), 200, 5).data
    means = data.table.mean().to_numpy()
    fit = pc.fit(pc.DiP(3, "conditional"), data, "cavi")
    np.testing.assert_allclose(fit.profiles.sum(axis=1), 3 * 100 * means / means.sum())


@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
def test_symmetric_alpha_is_the_best_single_value(method):
    data = pc.simulate(pc.DiP(3), 300, 6, alpha=0.3).data
    fit = pc.fit(pc.DiP(3, alpha="symmetric"), data, method, tol=1e-7)
    assert fit.alpha.nunique() == 1
    for factor in (0.9, 1.1):
        other = pc.fit(pc.DiP(3, alpha=factor * fit.alpha.iloc[0]), data, method, start=fit)
        assert other.elbo < fit.elbo


@pytest.mark.parametrize("update", ["maximize", "moments"])
@pytest.mark.parametrize(
    "model", [pc.DiNB(3, "basic"), pc.DiNB(3, "basic", dispersion="epoch"), pc.DiNB(3, "smoothed")]
)
def test_dispersions_are_recovered(model, update):
    truth = pc.simulate(model, 2000, 6, replicates=4, alpha=0.02)
    known = {} if model.flavor == "basic" else {"omega": truth.omega}
    model = pc.DiNB(3, model.flavor, known, dispersion=model.dispersion)
    fit = pc.fit(model, truth.data, "cavi", dispersion_update=update, n_starts=2)
    assert np.median(fit.profiles / fit.dispersion) == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("method", ["svi", "cavi"])
def test_gene_dispersions_are_recovered(method):
    truth = pc.simulate(pc.DiNB(3, dispersion="gene"), 300, 6, replicates=6, mean_total=3000)
    model = pc.DiNB(3, priors={"omega": truth.omega}, dispersion="gene")
    fit = pc.fit(model, truth.data, method)
    found, true = np.log(fit.gene_dispersion), np.log(truth.gene_dispersion)
    assert np.corrcoef(found, true)[0, 1] > 0.9
    assert fit.elbo == pytest.approx(paper_bound(fit)[0], abs=1e-4)


@pytest.mark.parametrize("flavor", ["normalized", "conditional"])
def test_top_themes_are_recovered(flavor):
    accuracies = []
    for seed in range(5):
        truth = pc.simulate(pc.DiP(5, flavor), 1000, 10, seed, alpha=0.1, mean_total=270)
        accuracies.append(agreement(pc.fit(truth.model, truth.data, "cavi").labels, truth.labels))
    assert np.median(accuracies) >= 0.80
