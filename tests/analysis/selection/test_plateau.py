from functools import partial

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import multinomial

import pyro_contagion as pc
from pyro_contagion.analysis.selection.candidates import shuffled_genes
from pyro_contagion.analysis.selection.plateau import recommend

select = partial(pc.select_themes, n_folds=2, n_starts=1, n_jobs=1)


def curve(means, noise=0.1, first=2):
    """Scores whose means are exactly these, and whose genes differ far more than the candidates."""
    rng = np.random.default_rng(0)
    scores = rng.normal(0, 20, (900, 1)) + rng.normal(0, noise, (900, len(means)))
    columns = pd.RangeIndex(first, first + len(means), name="n_themes")
    return recommend(
        pd.DataFrame(scores - scores.mean(axis=0) + means, None, columns), True, "exact"
    )


@pytest.mark.parametrize(
    ("means", "noise", "best", "at_edge"),
    [
        ([0, 1, 1.5, 1.4, 1.3], 0.1, 4, False),
        ([0, 1, 1.5, 1.505, 1.51], 0.01, 4, False),
        ([0, 1, 1.5, 1.6, 1.55], 3.0, 4, False),
        ([0, 1, 1.5, 1.6, 1.55], 0.1, 5, False),
        ([0, 1, 1.5, 1.7, 1.8], 0.1, 6, True),
        (np.arange(19) * 0.015, 0.01, 19, True),
        ([3, 2, 1], 0.1, 2, False),
        ([1], 0.1, 2, False),
    ],
)
def test_the_plateau(means, noise, best, at_edge):
    choice = curve(means, noise)
    assert (choice.best, choice.at_edge) == (best, at_edge)
    assert choice.reason.startswith(f"K = {best} ")
    assert ("still rising" in choice.reason) == at_edge


def test_each_gene_is_held_out_once(data, fitted):
    choice = select(pc.DiP(9), data, [4, 2, 3], n_folds=4, n_starts=2)
    assert (choice.best, choice.method, choice.given_totals) == (3, "exact", True)
    assert len(fitted) == 3 * 4 * 2
    trained = pd.Series(np.concatenate([genes for model, genes in fitted if model.n_themes == 3]))
    assert trained.value_counts().reindex(data.table.index).eq(3 * 2).all()
    assert choice.table.index.tolist() == [2, 3, 4]
    assert choice.reason in str(choice)
    assert choice.rule == "plateau"
    assert "plateau rule" in choice.reason


def test_the_plateau_rule_scores_dibnb_with_omega_plugged_in(data, fitted):
    choice = select(pc.DiBNB(1), data, [1])
    held_out = data.take(np.flatnonzero(~data.table.index.isin(fitted.last.labels.index)))
    expected = pc.log_likelihood(fitted.last, held_out)
    assert not choice.given_totals
    np.testing.assert_allclose(choice.scores[1][expected.index], expected, rtol=1e-12)


def test_one_theme_scores_are_multinomial_at_the_other_folds_rates(data):
    y, fold = data.table.to_numpy(), np.argsort(shuffled_genes(data, seed=0)) % 2
    rates = np.array([y[fold != f].sum(axis=0) / y[fold != f].sum() for f in (0, 1)])
    expected = multinomial.logpmf(y, y.sum(axis=1), rates[fold])
    for model in (pc.DiP(1), pc.baselines.independence):
        np.testing.assert_allclose(select(model, data, [1]).scores[1], expected, atol=1e-3)


def test_row_order_and_empty_genes_change_nothing(data):
    table = data.table.iloc[::-1].copy()
    table.loc["empty"] = 0
    other = select(pc.DiP(2), pc.Counts(table, data.epochs, None), [2, 3])
    pd.testing.assert_frame_equal(other.table, select(pc.DiP(2), data, [2, 3]).table)


def test_the_independence_model_finds_its_own_k():
    rng = np.random.default_rng(0)
    table = rng.multinomial(150, rng.dirichlet([0.3] * 3, 200) @ rng.dirichlet([1.0] * 8, 3))
    choice = select(pc.baselines.independence, pc.Counts(table, size_factors=None), range(2, 6))
    assert choice.best == 3


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_the_method_and_score_follow_the_model(data):
    lognormal = pc.DiP(2, priors={"mu": dist.LogNormal(3.0, 1.0)})
    assert select(lognormal, data, [2], max_iter=2).method == "svi"
    assert not select(pc.DiP(2, "basic"), data, [2]).given_totals
    long = select(pc.DiP(2), pc.simulate(pc.DiP(2), 40, 13).data, [1, 2])
    assert (long.method, long.best) == ("cavi", 2)

    def smoothed(k):
        return pc.DiP(k, "smoothed", {"rho": dist.Dirichlet(torch.full((k,), 2.0))})

    assert select(smoothed, data, [2, 3]).best == 3
    with pytest.raises(pc.InputError, match="pass a function"):
        select(smoothed(2), data, [2, 3])


def test_warns_of_fits_that_did_not_converge(data):
    with pytest.warns(pc.FitWarning, match="2 of the 2 folds' fits .* did not converge"):
        select(pc.DiP(2), data, [3], max_iter=2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": np.ones((9, 3))}, "must be Counts"),
        ({"model": "DiP"}, "model must be"),
        ({"model": pc.baselines.kmeans}, "only independence"),
        ({"model": lambda k: pc.DiP(7)}, "Asked for 2 themes"),
        ({"model": pc.DiP(2, priors={"theta": [0.5, 0.5]})}, "one Dirichlet prior"),
        ({"candidates": 5}, "such as range"),
        ({"candidates": []}, "empty"),
        ({"candidates": [0, 1]}, "at least 1"),
        ({"candidates": [101]}, "101"),
        ({"n_folds": 1}, "n_folds"),
        ({"n_folds": 201}, "more folds"),
        ({"method": "exakt"}, "Did you mean"),
        ({"checkpoint": __file__}, "can't be a folder"),
    ],
)
def test_bad_input(data, change, cause):
    with pytest.raises(pc.InputError, match=cause):
        select(**{"model": pc.DiP(2), "data": data, "candidates": [2]} | change)
