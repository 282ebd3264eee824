"""`fit(..., genes=)`: themes from some genes, and memberships for all."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc
from pyro_contagion.inference.result import training_fit
from pyro_contagion.models.initialization import best_clusters

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

CHOSEN = np.arange(150) % 3 > 0


@pytest.fixture(scope="module")
def data():
    drawn = pc.simulate(pc.DiBNB(3), 150, 4, 0, replicates=2).data
    table = drawn.table.copy()
    table.iloc[0] = 0
    sheet = pd.DataFrame({"batch": ["a", "b"] * 4}, table.columns)
    return pc.Counts(table, drawn.epochs, samples=sheet)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (pc.DiBNB(3, covariates="batch"), "exact"),
        (pc.DiBNB(3, alpha="symmetric"), "svi"),
        (pc.DiNB(3, dispersion="gene", amplitude="gene"), "cavi"),
        (pc.DiP(3, "conditional", assignment=pc.Sticky()), "cavi"),
    ],
)
def test_themes_are_the_subsets_and_other_genes_are_transformed(data, model, method, tmp_path):
    fit = pc.fit(model, data, method, genes=CHOSEN, max_iter=8)
    alone = pc.fit(model, data.take(np.flatnonzero(CHOSEN)), method, max_iter=8)
    others = data.take(np.flatnonzero(~CHOSEN))
    pd.testing.assert_frame_equal(fit.profiles, alone.profiles)
    pd.testing.assert_frame_equal(fit.memberships[CHOSEN], alone.memberships)
    np.testing.assert_allclose(fit.memberships[~CHOSEN], pc.transform(alone, others), atol=1e-9)
    assert fit.labels.isna().tolist() == [True] + [False] * 149
    assert fit.summary()[["genes", "other_genes"]].sum().tolist() == [100, 49]
    scores = pc.log_likelihood(fit)
    if scores.attrs["method"] == "exact" and fit.gene_amplitude is None:  # else by rough rules
        np.testing.assert_allclose(scores[~CHOSEN], pc.log_likelihood(alone, others), atol=0.05)

    pc.save(fit, tmp_path / "fit.nc")
    back = training_fit(pc.load(tmp_path / "fit.nc"))
    assert back.data.equals(alone.data)
    for name in ("estimates", "params"):
        np.testing.assert_equal(dict(getattr(back, name)), dict(getattr(alone, name)))


def test_intervals_are_those_of_the_genes_that_were_learned_from(data):
    fit = pc.fit(pc.DiNB(3), data, "cavi", genes=CHOSEN)
    alone = pc.fit(pc.DiNB(3), data.take(np.flatnonzero(CHOSEN)), "cavi")
    pd.testing.assert_frame_equal(*(pc.profile_intervals(f, n_draws=20) for f in (fit, alone)))


def test_ids_and_masks_in_any_order_pick_the_same_genes(data):
    ids, mask = data.table.index[CHOSEN], pd.Series(CHOSEN, data.table.index)
    for genes in (list(ids[::-1]), set(ids), mask[::-1], mask.astype("boolean"), list(CHOSEN)):
        assert pc.fit(pc.DiP(2), data, "cavi", genes=genes).genes.tolist() == list(CHOSEN)
    assert pc.fit(pc.DiP(2), data, "cavi", genes=data.table.index).genes is None


@pytest.mark.parametrize(
    ("genes", "message"),
    [(["nope"], "no genes 'nope'"), ([], "none"), ([True], "masks 1"), (5, "list of ids")],
)
def test_bad_genes_are_refused(data, genes, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(pc.DiP(2), data, "cavi", genes=genes)


def test_a_factor_for_each_gene_is_refused(data):
    with pytest.raises(pc.InputError, match="prior on 'omega'"):
        pc.fit(pc.DiP(2, priors={"omega": dist.LogNormal(0.0, 2.0)}), data, genes=CHOSEN)


def test_seeds_agree_on_the_kmeans_start_of_a_continuum():
    points = np.random.default_rng(0).normal(size=(600, 3)) * [2, 1, 0.5]
    groups, others = (best_clusters(points, 6, list(range(first, first + 8))) for first in (0, 8))
    assert adjusted_rand_score(groups.argmax(axis=1), others.argmax(axis=1)) > 0.95
    centres = groups.T @ points / groups.sum(axis=0)[:, None]
    cost = ((points - groups @ centres) ** 2).sum()
    assert cost <= KMeans(6, n_init=20, random_state=0).fit(points).inertia_ * 1.02
