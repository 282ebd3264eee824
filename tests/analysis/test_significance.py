import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyro_contagion as pc
from pyro_contagion.analysis.significance import Replicates, benjamini_hochberg, changes
from pyro_contagion.models import replicate_dispersion


def counts(n_genes, replicates, n_changing=0):
    """Negative binomial genes, flat but for the first few, with dispersions of their own."""
    rng, epochs = np.random.default_rng(0), np.repeat(np.arange(6), replicates)
    depth, size = rng.lognormal(0, 0.2, len(epochs)), rng.lognormal(3.5, 0.7, (n_genes, 1))
    mean = rng.lognormal(5, 1.2, (n_genes, 1)) * depth
    mean[:n_changing, epochs == 2] *= 4
    return pc.Counts(rng.negative_binomial(size, size / (size + mean)), epochs, depth)


@pytest.mark.parametrize("replicates", [2, 3])
def test_flat_genes_have_uniform_p_values_and_changing_ones_are_found(replicates):
    found = changes(counts(4200, replicates, n_changing=200))
    flat = found["p_value"].iloc[200:]
    assert stats.kstest(flat, "uniform").statistic < 0.03
    assert 0.005 < (flat < 0.01).mean() < 0.015
    assert (found["fdr"].iloc[:200] < 0.05).mean() > 0.9


def test_p_values_match_a_plain_optimiser():
    replicates = Replicates(counts(300, 3, n_changing=2))
    design = replicates.design
    line, noise = np.c_[np.ones(6), np.arange(6)], replicate_dispersion.fit_dispersion_prior(design)
    found = replicates.p_values(np.arange(6), line)
    for gene in (0, 5):
        y, depth = design.panel.y[..., gene].sum(1), design.panel.pooled_depth()[:, gene]

        def loss(mean, size, y=y):
            # SciPy's nbinom wants whole counts, and this is the same but for a constant.
            return -2 * stats.beta.logpdf(size / (size + mean), size + 1, y + 1).sum()

        ratios = []
        for tau in np.exp(replicate_dispersion.LOG_TAU):
            size = tau * depth / (2 / 3 / noise.factors + np.mean(1 / noise.factors) / 3)
            best = optimize.minimize(
                lambda b, size=size, depth=depth: loss(depth * np.exp(line @ b), size),
                [np.log(y.sum() / depth.sum()), 0],
                method="Nelder-Mead",
            )
            ratios.append(best.fun - loss(y, size))
        weights = np.exp(
            replicate_dispersion.posterior_of_precision(design, noise, np.array([gene]))
        )[:, 0]
        expected = weights @ stats.chi2.sf(ratios, 4)
        assert np.log(found[gene]) == pytest.approx(np.log(expected), rel=0.01)


def test_genes_that_cannot_be_tested_have_no_p_value():
    data = counts(200, 2)
    table = data.table.astype(float)
    table.iloc[0], table.iloc[1, 2:], table.iloc[2, :2] = 0, np.nan, np.nan
    found = changes(pc.Counts(table, data.epochs, data.size_factors))
    assert found["fdr"].isna().tolist() == [True, True] + [False] * 198
    pd.testing.assert_index_equal(found.index, table.index)


def test_there_is_no_test_without_replicates():
    with pytest.warns(pc.InputWarning, match="Without replicates"):
        assert changes(counts(50, 1)).count().tolist() == [0, 0, 50]


@pytest.mark.parametrize("n_tests", [0, 1, 500])
def test_the_adjustment_is_scipys(n_tests):
    # Rounding makes ties and zeros, and a weighted p-value can exceed 1.
    p_value = (1.3 * np.random.default_rng(0).random(n_tests) ** 3).round(2)
    np.testing.assert_allclose(
        benjamini_hochberg(p_value), stats.false_discovery_control(p_value.clip(max=1))
    )
