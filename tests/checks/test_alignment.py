from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.checks.alignment import (
    aligned_labels,
    contingency,
    label_agreement,
    match_themes,
)

PROFILES = np.random.default_rng(0).dirichlet(np.ones(6), 4).T


def themed(labels, profiles=PROFILES, first_gene=0):
    genes = pd.RangeIndex(first_gene, first_gene + len(labels))
    names = [f"k{k}" for k in range(profiles.shape[1])]
    return SimpleNamespace(
        memberships=pd.DataFrame(np.eye(len(names))[labels], genes, names),
        profiles=pd.DataFrame(profiles, columns=names),
        labels=pd.Series(np.array(names)[labels], genes),
    )


@pytest.mark.parametrize("seed", range(5))
def test_no_pairing_makes_more_labels_agree(seed):
    ours, theirs = np.random.default_rng(seed).integers(4, size=(2, 40))
    best = max((np.array(order)[theirs] == ours).sum() for order in permutations(range(4)))
    assert (match_themes(themed(ours), themed(theirs))[theirs] == ours).sum() == best
    assert (aligned_labels(themed(ours), themed(theirs)) == theirs).sum() == best
    assert label_agreement(ours, theirs) == best / 40
    assert label_agreement(themed(ours).labels.astype("category"), theirs) == best / 40
    assert np.array_equal(contingency(ours, theirs, 4, 4), pd.crosstab(ours, theirs))


def test_a_gene_without_a_label_agrees_with_nothing():
    assert label_agreement(["a", "a", None, None, "b"], [1, 1, -1, -1, 0]) == 3 / 5
    assert label_agreement([-1, -1], [0, 1]) == label_agreement([0, 1], [-1, -1]) == 0
    assert contingency([0, -1, 1], [1, 0, -1], 2, 3).tolist() == [[0, 1, 0], [0, 0, 0]]
    fit = themed([3, 3, 0])
    fit.labels[1] = None
    assert list(aligned_labels(fit, themed([1, 1, 2]))) == [1, -1, 2]


@pytest.mark.parametrize("first_gene", [0, 100])
def test_profiles_match_themes_that_share_no_genes(first_gene):
    fit = themed([1, 1], 50 * PROFILES[:, [2, 0, 3, 1]], first_gene)
    assert list(match_themes(fit, themed([0, 0]))) == [1, 3, 0, 2]


def test_unequal_numbers_of_themes():
    few, many = themed([0, 1, 1], PROFILES[:, [3, 1]]), themed([3, 1, 1])
    assert list(match_themes(few, many)) == [-1, 1, -1, 0]
    assert list(match_themes(many, few)) == [3, 1]
    assert list(aligned_labels(themed([3, 1, 1, 0]), few)) == [0, 1, 1, -1]
    assert label_agreement([0, 0, 1, 2, 2], [1, 1, 1, 0, 0]) == 4 / 5


def test_results_with_nothing_in_common_are_refused():
    other = themed([0], first_gene=9)
    other.profiles.index += 100
    with pytest.raises(pc.InputError, match="neither genes nor epochs"):
        match_themes(other, themed([0]))


def test_a_fit_matches_its_simulation(cavi, simulation):
    matched = cavi.profiles.iloc[:, match_themes(cavi, simulation)]
    np.testing.assert_allclose(matched, simulation.profiles, rtol=0.3)
