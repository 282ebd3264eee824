from functools import partial

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc
from pyro_contagion.analysis.selection import reproducible
from pyro_contagion.analysis.selection.checkpoint import Task
from pyro_contagion.inference.algorithms import split_merge

select = partial(pc.select_themes, rule="reproducible", n_starts=1, n_jobs=1)


@pytest.fixture(scope="module")
def truth():
    return pc.simulate(pc.DiNB(3), 300, 6, seed=1, alpha=0.02)


@pytest.fixture(scope="module")
def found(truth):
    return select(pc.DiNB(1), truth.data, range(2, 7))


@pytest.mark.parametrize("n_themes", [3, 6])
def test_the_true_number_is_found_to_within_one(n_themes):
    data = pc.simulate(pc.DiBNB(n_themes), 600, 8, seed=0, replicates=2).data
    chosen = select(pc.DiBNB(1), data, range(1, n_themes + 4))
    assert abs(chosen.best - n_themes) <= 1
    assert "edge" not in chosen.reason


def test_the_grown_themes_are_the_true_ones(found, truth):
    assert (found.best, found.rule) == (3, "reproducible")
    assert "reproducible rule" in found.reason in repr(found)
    assert adjusted_rand_score(found.labels[3], truth.labels[found.labels.index]) > 0.85
    assert found.table["agreement"][3] > 0.9 > found.table["agreement"][6]


@pytest.mark.parametrize(
    "model",
    [
        pc.DiP(1, alpha="symmetric"),
        pc.DiBNB(1, "conditional"),
        pc.DiNB(1, "smoothed", dispersion="epoch"),
        pc.DiNB(1, dispersion="gene"),
    ],
    ids=repr,
)
def test_other_models_grow_the_same_themes(model, truth):
    if isinstance(model, pc.DiP):  # which would sort overdispersed counts by their noise
        truth = pc.simulate(pc.DiP(3), 300, 6, seed=1, alpha=0.002)
    labels = select(model, truth.data, [3, 5]).labels[3]  # the way back undoes a wasted split
    assert adjusted_rand_score(labels, truth.labels[labels.index]) > 0.8


def test_a_wasted_split_is_undone(truth, monkeypatch):
    split = reproducible.split

    def waste_the_third(backend, point, seed):
        if backend.sites.n_themes == 3:  # two copies of a theme, which EM can't part
            return split_merge._with_themes(backend, point.values, np.array([0, 0, 1]))
        return split(backend, point, seed)

    def agreement_at_three(most):
        labels = select(pc.DiNB(1), truth.data, [most]).labels[3]
        return adjusted_rand_score(labels, truth.labels[labels.index])

    monkeypatch.setattr(reproducible, "split", waste_the_third)
    assert agreement_at_three(3) < 0.7
    assert agreement_at_three(5) > 0.85


def test_too_narrow_a_range_is_said_to_be(truth):
    chosen = select(pc.DiNB(1), truth.data, [1, 2])
    assert (chosen.best, chosen.at_edge) == (2, True)
    assert "edge of what was searched" in chosen.reason


def test_rows_order_and_resuming_change_nothing(found, truth, tmp_path, monkeypatch):
    backwards = truth.data.take(np.arange(300)[::-1])
    again = partial(select, pc.DiNB(1), backwards, range(2, 7), checkpoint=tmp_path)
    assert np.allclose(again().table, found.table)
    monkeypatch.setattr(reproducible, "stepwise_fits", None)
    assert np.allclose(again().table, found.table)


@pytest.mark.parametrize("changed", ["offsets", "samples"])
def test_a_checkpoint_knows_the_offsets_and_the_sheet(changed, truth, tmp_path):
    table = truth.data.table[:20]
    given = {
        "offsets": table * 0 + np.arange(1, 7),
        "samples": pd.DataFrame({"run": list("aabbcc")}, table.columns),
    }
    select(pc.DiNB(1), pc.Counts(table, size_factors=None), [1], checkpoint=tmp_path)
    other = pc.Counts(table, size_factors=None, **{changed: given[changed]})
    with pytest.raises(pc.InputError, match=f"these differ: {changed[:6]}"):
        select(pc.DiNB(1), other, [1], checkpoint=tmp_path)


def test_no_gene_is_scored_by_a_search_that_trained_on_it(truth, monkeypatch):
    def stepwise_fits(models, data, training, seed, options):
        yield {"scores": np.isin(range(len(data.table)), training) + 10 * data.table.sum(axis=1)}

    monkeypatch.setattr(reproducible, "stepwise_fits", stepwise_fits)
    monkeypatch.setattr(reproducible, "_TRAINING", 50)
    parts = reproducible.draw_halves(truth.data, 1, 2, seed=0)
    tasks = [Task(1, half, start) for start in range(2) for half in range(2)]
    scores = reproducible.held_out_scores(
        parts, {t: reproducible.search({}, parts, 0, {}, t) for t in tasks}
    )
    assert len(scores) > 250
    assert (scores[1] == 10 * truth.data.table.sum(axis=1)[scores.index]).all()


@pytest.mark.parametrize(("n_genes", "n_starts"), [(100, 8), (1000, 4), (2000, 2), (9000, 2)])
def test_a_small_table_is_halved_more_often(n_genes, n_starts):
    data = pc.Counts(pd.DataFrame(np.ones((n_genes, 2), int)), size_factors=None)
    assert len(reproducible.draw_halves(data, 20, None, seed=0).rows) == n_starts


def test_searches_share_no_more_genes_than_they_must():
    data = pc.Counts(pd.DataFrame(np.arange(1, 24001).reshape(-1, 2)), size_factors=None)
    once, twice = (reproducible.draw_halves(data, 20, n_starts, seed=0) for n_starts in (1, 2))
    genes = twice.sample.table.index.to_numpy()[twice.rows]
    assert np.array_equal(genes[:1], once.sample.table.index.to_numpy()[once.rows])
    assert [len(np.unique(start)) for start in genes] == [6000, 6000]
    assert len(np.unique(genes)) == pytest.approx(9000, rel=0.02)  # two draws of half the table


def test_the_picture_has_a_bar_for_each_theme_as_tall_as_its_share(found):
    bars = pc.plot.splits(found, ax=Figure().add_subplot()).collections[1].get_paths()
    shares = [found.labels[k].value_counts().reindex(range(k), fill_value=0) for k in range(1, 7)]
    assert np.allclose([np.ptp(bar.vertices[:, 1]) for bar in bars], pd.concat(shares) / 300)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pc.DiNB(1), {"rule": "reproducable"}, "Did you mean"),
        (pc.DiNB(1), {"method": "svi"}, "rule='reproducible', method"),
        (pc.DiNB(1), {"candidates": [101]}, "too few genes"),
        (pc.DiNB(1, priors={"mu": dist.LogNormal(0.0, 3.0)}), {}, "fits by exact EM"),
        (pc.baselines.independence, {}, "fits by exact EM"),
    ],
)
def test_refusals(model, options, message, truth):
    with pytest.raises(pc.InputError, match=message):
        select(model, truth.data.take(range(100)), **{"candidates": [2]} | options)


# The elbow, on curves whose answer is plain


def choose(scores):
    sizes = list(range(1, len(scores[0]) + 1))
    return reproducible.recommend(pd.DataFrame(scores, columns=sizes), sizes, np.ones(len(sizes)))


@pytest.mark.parametrize(
    ("means", "best", "at_edge"),
    [
        ([0, 60, 80, 91, 92.5, 94, 95.5, 97, 98.5, 100], 4, False),  # a rise that is just creep
        ([0, 60, 84, 86, 88, 90, 92, 94, 96, 98, 100], 6, False),  # slight gains that add up
        ([0, 30, 55, 75, 90, 100, 99, 98], 6, False),  # the last true themes are small
        ([0, 30, 50, 70, 82, 89, 94, 97.5, 99.8, 100, 100, 100], 9, False),  # and many are
        ([0, 60, 98, 99, 100], 3, False),  # spare themes let the score creep up
        ([0, 47, 94, 95, 96, 97, 98, 99, 100], 3, False),  # and on to the end
        ([0, 50, 80, 80, 100, 100, 100], 5, False),  # one split was wasted
        ([0, -5, 50, 100, 90, 80], 4, False),
        ([0, 25, 50, 75, 100], 5, True),
        ([0, 100, 99], 2, False),
        ([0, 0.01, 0.005], 1, False),
    ],
)
def test_the_rule(means, best, at_edge):
    chosen = choose([means] * 2)
    assert (chosen.best, chosen.at_edge) == (best, at_edge)


@pytest.mark.parametrize("power", [0.5, 0.8, 1.2])
def test_a_noisy_continuum_gets_a_steady_choice_with_most_of_its_gain(power):
    curve = 1 - (np.arange(3, 23) / 3) ** -power
    curve /= curve[-1]
    noise = np.random.default_rng(0).normal(0, 0.005, (30, 20))
    chosen = [choose([100 * (curve + row)] * 2).best for row in noise]
    assert np.ptp(chosen) <= 2
    assert 0.85 < curve[int(np.median(chosen)) - 1] < 0.95


def test_a_few_erratic_genes_do_not_decide():
    scores = np.tile([0.0, 1, 2, 2, 2, 2, 2, 2], (1000, 1)) - 50
    scores[:5, 5:] += 200  # a third of all that is gained
    chosen = choose(scores)
    assert chosen.best == 3
    assert chosen.table["held_out"][8] == pytest.approx(-47)  # the scores stay as they are
