import numpy as np
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.checks.genes import Genes
from pyro_contagion.checks.prior import draw_prior
from pyro_contagion.inference.posterior import posterior_of


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_new_genes_use_themes_as_a_dirichlet_multinomial_does():
    alpha, shares = np.array([0.2, 0.9]), [0.2, 0.5, 0.3]
    model = pc.DiBNB(2, priors={"alpha": alpha, "strength_shares": shares})
    fit = pc.fit(model, pc.simulate(model, 100, 4).data, "cavi", n_starts=1, max_iter=2)
    genes = Genes(posterior_of(fit), np.arange(100))
    states = draw_prior(genes, 400, np.random.default_rng(0), new_genes=True)["state"]
    levels, themes = np.divmod(states.reshape(-1, 4), 2)

    expected = [stats.dirichlet_multinomial(alpha, 4).pmf([4 - i, i]) for i in range(5)]
    np.testing.assert_allclose(np.bincount(themes.sum(axis=1)) / len(themes), expected, atol=0.01)
    np.testing.assert_allclose(themes.mean(axis=0), alpha[1] / alpha.sum(), atol=0.01)
    assert (levels == levels[:, :1]).all()
    np.testing.assert_allclose(np.bincount(levels[:, 0]) / len(levels), shares, atol=0.01)
