import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyro_contagion as pc
from pyro_contagion.analysis.change import changes
from pyro_contagion.analysis.significance import Replicates
from pyro_contagion.models import splits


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
    line, noise = np.c_[np.ones(6), np.arange(6)], splits.fit_noise(design)
    found = replicates.p_values(np.arange(6), line)
    for gene in (0, 5):
        y, depth = design.panel.y[..., gene].sum(1), design.panel.pooled_depth()[:, gene]

        def loss(mean, size, y=y):
            # SciPy's nbinom wants whole counts, and this is the same but for a constant.
            return -2 * stats.beta.logpdf(size / (size + mean), size + 1, y + 1).sum()

        ratios = []
        for tau in np.exp(splits.LOG_TAU):
            size = tau * depth / (2 / 3 / noise.factors + np.mean(1 / noise.factors) / 3)
            best = optimize.minimize(
                lambda b, size=size, depth=depth: loss(depth * np.exp(line @ b), size),
                [np.log(y.sum() / depth.sum()), 0],
                method="Nelder-Mead",
            )
            ratios.append(best.fun - loss(y, size))
        weights = np.exp(splits.posterior_of_precision(design, noise, np.array([gene])))[:, 0]
        expected = weights @ stats.chi2.sf(ratios, 4)
        assert np.log(found[gene]) == pytest.approx(np.log(expected), rel=0.01)


def test_genes_that_cannot_be_tested_have_no_p_value():
    data = counts(200, 2)
    table = data.table.astype(float)
    table.iloc[0], table.iloc[1, 2:], table.iloc[2, :2] = 0, np.nan, np.nan
    found = changes(pc.Counts(table, data.epochs, data.size_factors))
    assert found.isna().all(axis=1).tolist() == [True, True] + [False] * 198
    pd.testing.assert_index_equal(found.index, table.index)


def test_there_is_no_test_without_replicates():
    assert changes(counts(50, 1)) is None
