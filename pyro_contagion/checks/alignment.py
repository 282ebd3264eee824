"""Pairs the themes of two results, or of two labellings, whose order is arbitrary."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from ..errors import InputError


class Themed(Protocol):
    """A fit, a baseline or a simulation."""

    @property
    def memberships(self) -> pd.DataFrame: ...
    @property
    def profiles(self) -> pd.DataFrame: ...
    @property
    def labels(self) -> pd.Series: ...


def match_themes(fit: Themed, reference: Themed) -> np.ndarray:
    """For each theme of `reference`, the position of its partner among the themes of `fit`.

    The pairing is one to one, and makes the labels of as many shared genes as possible agree.
    The shapes of the profiles settle ties, so empty themes and fits of other genes match too.

    Returns:
        One position for each theme of `reference`, so that `fit.profiles.iloc[:, positions]` is
        in its order. Where `fit` has too few themes, those left without a partner get -1.
    """
    ours, theirs = shared_rows(fit.labels.index, reference.labels.index)
    distance = profile_distances(fit.profiles, reference.profiles)
    if not len(ours) and np.isnan(distance).all():
        raise InputError("The two results share neither genes nor epochs, so no themes can match.")
    labels, wanted = label_positions(fit)[ours], label_positions(reference)[theirs]
    # All the distances of a pairing together weigh less than one gene.
    ties = np.nan_to_num(distance) / (len(distance) + 1)
    return best_pairing(contingency(wanted, labels, *distance.shape) - ties)


def aligned_labels(fit: Themed, reference: Themed) -> np.ndarray:
    """Each label of `fit` as the position of its partner among the themes of `reference`.

    A gene without a label, or whose theme has no partner, gets -1.
    """
    partners = match_themes(fit, reference)
    renamed = np.full(fit.profiles.shape[1] + 1, -1)  # the last is for the label -1
    renamed[partners[partners >= 0]] = np.flatnonzero(partners >= 0)
    return renamed[label_positions(fit)]


def label_agreement(labels: ArrayLike, reference: ArrayLike) -> float:
    """The share of genes that two labellings give the same theme, under the best pairing.

    Both list the same genes in one order, by names or by positions of themes. A gene without a
    label, which is a missing value or -1, agrees with nothing.
    """
    ours, theirs = (pd.Series(np.asarray(given)) for given in (labels, reference))
    rows, columns = (given.mask(given == -1).factorize()[0] for given in (ours, theirs))
    table = contingency(rows, columns, rows.max() + 1, columns.max() + 1)
    partners = best_pairing(table)
    return float(table[partners >= 0, partners[partners >= 0]].sum() / len(rows))


def contingency(rows: ArrayLike, columns: ArrayLike, n_rows: int, n_columns: int) -> np.ndarray:
    """The genes with each pair of labels, given as positions. Those with a -1 are left out."""
    pairs = np.stack([np.asarray(rows), np.asarray(columns)])
    table = np.zeros((n_rows, n_columns), int)
    np.add.at(table, tuple(pairs[:, (pairs >= 0).all(axis=0)]), 1)
    return table


def best_pairing(score: np.ndarray) -> np.ndarray:
    """Each row's column in the one-to-one pairing of the highest total score; -1 if it has none."""
    rows, partners = linear_sum_assignment(score, maximize=True)
    positions = np.full(len(score), -1)
    positions[rows] = partners
    return positions


def label_positions(result: Themed) -> np.ndarray:
    """Each gene's label as a position among the themes, or -1 where it has none."""
    return result.memberships.columns.get_indexer(result.labels.to_numpy(object))


def shared_rows(ours: pd.Index, theirs: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The positions in each index of the ids that both hold. A repeated id counts once."""
    if ours.equals(theirs):
        return np.arange(len(ours)), np.arange(len(theirs))
    first, others = np.flatnonzero(~ours.duplicated()), np.flatnonzero(~theirs.duplicated())
    found = theirs[others].get_indexer(ours[first])
    return first[found >= 0], others[found[found >= 0]]


def profile_distances(profiles: pd.DataFrame, reference: pd.DataFrame) -> np.ndarray:
    """Total variation between shapes, as the reference's themes x the others; NaN without epochs.

    A shape is a profile's shares over the epochs that both have, so scale doesn't count.
    """
    ours, theirs = shared_rows(profiles.index, reference.index)
    if not len(ours):
        return np.full((reference.shape[1], profiles.shape[1]), np.nan)
    shapes, wanted = _shares(profiles.iloc[ours]), _shares(reference.iloc[theirs])
    return np.abs(wanted[:, :, None] - shapes[:, None]).sum(axis=0) / 2


def _shares(profiles: pd.DataFrame) -> np.ndarray:
    values = profiles.to_numpy(float)
    return values / np.maximum(np.abs(values).sum(axis=0), 1e-300)
