from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.gene_summaries import (
    place_genes,
    placement_note,
    shared_pairs,
    typicality,
)
from pyro_contagion.analysis.significance import anything_changes

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def fitted(table, epochs, n_themes=3):
    return pc.fit(pc.DiNB(n_themes), pc.Counts(table, epochs, None), "cavi", n_starts=1, max_iter=3)


def test_memberships_decide_the_placement():
    fit = fitted(np.array([[5, 9], [9, 5], [7, 7], [3, 20], [0, 0]]), [0, 1])
    theta = [[0.9, 0.03, 0.07], [0.1, 0.3, 0.6], [0.85, 0.1, 0.05], [0.4, 0.35, 0.25], [1, 0, 0]]
    memberships = pd.DataFrame(theta, *fit.memberships.axes)
    labels = memberships.idxmax(axis=1).where(fit.labels.notna())
    placed = place_genes(fit := replace(fit, memberships=memberships, labels=labels), None)
    assert placed["placement"].tolist()[:4] == ["confident", "between", "uncertain", "uncertain"]
    assert placed["second_label"].tolist()[:2] == ["theme_3", "theme_2"]
    assert placed["second_membership"].tolist()[:2] == [0.07, 0.3]
    assert placed.iloc[4].isna().all()
    assert shared_pairs(fit, placed).to_dict() == {(1, 2): 1}
    note = placement_note(placed)
    assert "between two themes: 1 (25%); uncertain: 2 (50%)." in note


def test_flat_genes_do_not_change_and_one_theme_has_no_second():
    epochs = np.arange(4).repeat(3)
    means = np.where(np.arange(200)[:, None] < 50, 100 * 2.0**epochs, 100)
    table = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    fit = fitted(table, epochs, 1)
    placed = place_genes(fit, anything_changes(fit.data))
    assert placed["changes"].iloc[:50].all()
    assert placed["changes"].iloc[50:].mean() < 0.05
    assert (placed["placement"] == "confident").all()
    assert placed[["second_label", "second_membership"]].isna().all(axis=None)


def test_leading_genes_are_strong_and_a_contrary_gene_is_marked():
    rng, shape = np.random.default_rng(0), np.array([-1.5, -0.5, 0.5, 1.5])
    sizes, levels = np.r_[-0.3, 1.0, rng.uniform(0.3, 0.9, 40)], np.r_[500, 9000, [500] * 40]
    fit = fitted(rng.poisson(levels[:, None] * np.exp(np.outer(sizes, shape))), range(4), 1)
    assert place_genes(fit, None)["against_theme"].tolist() == [True] + [False] * 41
    typical = typicality(fit)
    assert typical["prominence"].iloc[1] == 1
    assert typical["score"].argmax() != typical["closeness"].argmax()
