import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.decomposition import LatentDirichletAllocation

import pyro_contagion as pc
from pyro_contagion.baselines import independence, log_likelihood_given_totals, poisson_l

BETA = np.array([[70, 15, 5, 4, 3, 3], [3, 5, 60, 24, 5, 3], [3, 3, 4, 10, 20, 60]]) / 100
# Each theme has an epoch to itself. Otherwise wider themes with a larger α fit nearly as well.
ANCHORED = np.array([[70, 15, 0, 10, 5, 0], [0, 10, 60, 25, 5, 0], [0, 5, 0, 15, 20, 60]]) / 100


def reads(alpha, n_genes, total=200, beta=BETA):
    """Counts simulated from the independence model."""
    rng = np.random.default_rng(0)
    table = rng.multinomial(total, rng.dirichlet(np.full(3, alpha), n_genes) @ beta)
    return pc.Counts(table, size_factors=None)


@pytest.mark.parametrize("mode", ["vector", "symmetric"])
@pytest.mark.parametrize("alpha", [0.3, 1.355])
def test_recovers_its_own_themes_and_alpha(alpha, mode):
    result = independence(reads(alpha, 1500, beta=ANCHORED), 3, alpha=mode, tol=1e-5)
    np.testing.assert_allclose(result.profiles.T / 100, ANCHORED, atol=0.05)
    np.testing.assert_allclose(result.alpha, alpha, rtol=0.35)
    assert result.alpha.round(9).nunique() == (1 if mode == "symmetric" else 3)


def test_agrees_with_scikit_learn_at_a_fixed_alpha():
    data = reads(0.3, 60, total=50)
    ours = independence(data, 3, alpha=0.3, tol=1e-8)
    theirs = LatentDirichletAllocation(
        3, doc_topic_prior=0.3, topic_word_prior=1e-6, max_iter=200, random_state=0
    )
    theta = theirs.fit_transform(data.table.to_numpy())
    order = np.argsort(theirs.components_.argmax(axis=1))
    beta = theirs.components_ / theirs.components_.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(ours.profiles.T / 100, beta[order], atol=0.01)
    assert np.abs(ours.memberships.to_numpy() - theta[:, order]).mean() < 0.01


@pytest.mark.parametrize("total", [10, 300, 20_000])
@pytest.mark.parametrize("alpha", [0.05, 1.5])
def test_evidence_against_quadrature(alpha, total):
    """Six themes that are two, thrice each: the first's total membership is Beta(3α, 3α)."""
    rng = np.random.default_rng(0)
    y = rng.multinomial(total, rng.dirichlet([3 * alpha] * 2, 40) @ BETA[:2])
    fitted = independence(pc.Counts(y, size_factors=None), 6, n_starts=1, tol=1e3)
    profiles = fitted.profiles * 0 + np.repeat(BETA[:2], 3, axis=0).T
    found = log_likelihood_given_totals(
        replace(fitted, profiles=profiles, alpha=pd.Series([alpha] * 6))
    )
    share = stats.beta.ppf((np.arange(20_000) + 0.5) / 20_000, 3 * alpha, 3 * alpha)[:, None]
    p = share * BETA[0] + (1 - share) * BETA[1]
    exact = [special.logsumexp(stats.multinomial.logpmf(row, total, p), b=1 / len(p)) for row in y]
    assert abs((found - exact).mean()) < 0.1
    assert (found - exact).std() < 0.35


def test_the_bound_is_a_little_below_the_evidence():
    result = independence(reads(0.5, 100), 3)
    assert 0 < log_likelihood_given_totals(result).mean() - result.objective / 100 < 2


@pytest.mark.parametrize(
    "model",
    [pc.DiP(2), pc.DiNB(2, "conditional"), pc.DiNB(2, dispersion="gene"), independence],
    ids=["DiP", "cDiNB", "gene dispersion", "independence"],
)
def test_probabilities_given_a_total_sum_to_one(model):
    depths, epochs = [0.5, 1.0, 2.0, 1.5], [0, 1, 1, 2]
    table = pc.simulate(pc.DiNB(2), 200, 4, size_factors=depths).data.table
    data = pc.Counts(table, epochs, depths)
    fitted = model(data, 2) if model is independence else pc.fit(model, data, "exact")
    ways = [y for y in itertools.product(range(9), repeat=4) if sum(y) == 8]
    scores = log_likelihood_given_totals(fitted, pd.DataFrame(ways, columns=table.columns))
    assert np.exp(scores).sum() == pytest.approx(1, abs=0.03 if model is independence else 0.002)


def test_dip_given_totals_is_a_mixture_of_multinomials():
    data = pc.simulate(pc.DiP(2), 200, 4, mean_total=1000).data
    fit = pc.fit(pc.DiP(2), data, "exact")
    y, mu, alpha = data.table.to_numpy(), fit.profiles.to_numpy(), fit.alpha.to_numpy()
    terms = []
    for z in itertools.product(range(2), repeat=4):
        prior = special.betaln(*alpha + np.bincount(z, minlength=2)) - special.betaln(*alpha)
        rates = mu[range(4), z]
        terms.append(prior + stats.multinomial.logpmf(y, y.sum(axis=1), rates / rates.sum()))
    found = log_likelihood_given_totals(fit)
    np.testing.assert_allclose(found, special.logsumexp(terms, axis=0), atol=0.01)


def test_bad_input():
    data = reads(0.5, 30)
    with pytest.raises(pc.InputError, match="no missing counts"):
        independence(pc.Counts(data.table.mask(data.table > 100), size_factors=None), 2)
    for alpha in ("symetric", -1, None):
        with pytest.raises(pc.InputError, match="alpha"):
            independence(data, 2, alpha=alpha)
    for result in (poisson_l(data, 2), pc.fit(pc.DiP(1, "basic"), data, "cavi")):
        with pytest.raises(pc.InputError, match="given totals needs"):
            log_likelihood_given_totals(result)
