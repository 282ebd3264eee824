from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyro_contagion as pc
from pyro_contagion.analysis.gene_summaries import expected_rates
from pyro_contagion.inference.algorithms.svi import NaturalELBO
from tests.inference.test_cavi import gradients, stock_loss
from tests.reference import agreement, enumerate_gene, log_densities, paper_bound, ragged

MODEL = pc.DiNB(3, dispersion="gene", amplitude="gene")


@pytest.fixture(scope="module")
def truth():
    return pc.simulate(MODEL, 300, 8, replicates=3, mean_total=3000, alpha=0.01)


@pytest.fixture(scope="module")
def fit(truth):
    return pc.fit(MODEL, truth.data, "cavi", n_starts=2)


@pytest.mark.parametrize("dispersion", ["theme", "gene"])
def test_the_objective_climbs_to_the_plain_bound(dispersion):
    model = pc.DiNB(3, dispersion=dispersion, amplitude="gene")
    fit = pc.fit(model, ragged(model), "cavi")
    assert fit.elbo == pytest.approx(paper_bound(fit)[0], abs=1e-6)

    def with_prior(amplitude):
        bound = paper_bound(replace(fit, gene_amplitude=amplitude))[0]
        return bound + stats.norm.logpdf(np.log(amplitude)).sum()

    lower, found, higher = (with_prior(f * fit.gene_amplitude) for f in (0.95, 1.0, 1.05))
    assert found > max(lower, higher)


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_the_kernels_gradients_are_pyros():
    fit = pc.fit(MODEL, ragged(MODEL, 20), "cavi", max_iter=1)
    ours, pyros = gradients(fit, NaturalELBO)[1], gradients(fit, stock_loss)[1]
    for name in ("mu", "kappa", "gene.log_amplitude", "gene.log_dispersion"):
        assert ours[name].abs().max() > 0.05
        np.testing.assert_allclose(ours[name], pyros[name], rtol=1e-4, atol=1e-4)


def test_amplitudes_and_labels_are_recovered(truth, fit):
    found, true = np.log(fit.gene_amplitude), np.log(truth.gene_amplitude)
    assert np.corrcoef(found, true)[0, 1] > 0.9
    assert agreement(fit.labels, truth.labels) > 0.9


def test_svi_reaches_cavi(truth, fit):
    trained = pc.fit(MODEL, truth.data, n_starts=2)
    assert trained.history.iloc[-1] / 300 == pytest.approx(fit.history.iloc[-1] / 300, abs=0.05)
    assert agreement(trained.labels, fit.labels) > 0.97


def test_a_genes_expected_rates_follow_its_amplitude(fit):
    expected = fit.profiles["theme_2"] ** fit.gene_amplitude.iloc[7]
    expected *= fit.omega.iloc[7] * fit.profiles["theme_2"].sum() / expected.sum()
    np.testing.assert_allclose(expected_rates(fit, 1, [7])[0], expected)


def test_new_genes_get_effects_of_their_own(fit):
    again = fit.data.table.iloc[:100]
    found, own = pc.log_likelihood(fit, again), pc.log_likelihood(fit).iloc[:100]
    assert (found - own).abs().quantile(0.9) < 0.05
    assert agreement(pc.transform(fit, again).idxmax(axis=1), fit.labels.iloc[:100]) > 0.97


def test_laplace_is_near_quadrature():
    model = pc.DiNB(2, amplitude="gene")
    fit = pc.fit(model, pc.simulate(model, 100, 4, replicates=2, mean_total=2000).data, "exact")
    nodes, terms = np.linspace(-4, 4, 161), []
    for log_a in nodes:
        at = replace(fit, gene_amplitude=pd.Series(np.exp(log_a), fit.labels.index))
        tables = (np.array(list(log_densities(at, n).values())) for n in range(6))
        terms.append([enumerate_gene(t.clip(-1e6), fit.alpha.to_numpy())[0] for t in tables])
    weights = special.log_softmax(stats.norm.logpdf(nodes))
    expected = special.logsumexp(np.array(terms) + weights[:, None], axis=0)
    np.testing.assert_allclose(pc.log_likelihood(fit).iloc[:6], expected, atol=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"amplitude": "genes"}, "amplitude"), ({"flavor": "basic"}, "needs the normalized flavor")],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(pc.InputError, match=message):
        pc.DiNB(2, **{"amplitude": "gene"} | arguments)
