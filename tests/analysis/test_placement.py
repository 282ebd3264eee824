from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.placement import place_genes, placement_note, shared_pairs

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def fitted(table, epochs, n_themes=3):
    return pc.fit(pc.DiNB(n_themes), pc.Counts(table, epochs, None), "cavi", n_starts=1, max_iter=3)


def test_memberships_decide_the_placement():
    fit = fitted(np.array([[5, 9], [9, 5], [7, 7], [3, 20], [0, 0]]), [0, 1])
    theta = [[0.9, 0.03, 0.07], [0.1, 0.3, 0.6], [0.85, 0.1, 0.05], [0.4, 0.35, 0.25], [1, 0, 0]]
    memberships = pd.DataFrame(theta, *fit.memberships.axes)
    labels = memberships.idxmax(axis=1).where(fit.labels.notna())
    placed = place_genes(fit := replace(fit, memberships=memberships, labels=labels))
    assert placed["placement"].tolist()[:4] == ["confident", "between", "uncertain", "uncertain"]
    assert placed["second_label"].tolist()[:2] == ["theme_3", "theme_2"]
    assert placed["second_membership"].tolist()[:2] == [0.07, 0.3]
    assert placed.iloc[4].isna().all()
    assert shared_pairs(fit, placed).to_dict() == {(1, 2): 1}
    note = placement_note(placed)
    assert "between two themes: 1 (25%); uncertain: 2 (50%). Without replicates" in note


def test_flat_genes_do_not_change_and_one_theme_has_no_second():
    epochs = np.arange(4).repeat(3)
    means = np.where(np.arange(200)[:, None] < 50, 100 * 2.0**epochs, 100)
    table = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    placed = place_genes(fitted(table, epochs, 1))
    assert placed["changes"].iloc[:50].all()
    assert placed["changes"].iloc[50:].mean() < 0.05
    assert (placed["placement"] == "confident").all()
    assert placed[["second_label", "second_membership"]].isna().all(axis=None)
