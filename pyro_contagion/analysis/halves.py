"""The number of themes, by what themes grown in some genes reproduce in the others."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ..data.cautions import InputWarning
from ..data.counts import Counts
from ..errors import InputError
from ..models.model import MixedMembership
from .folds import Task, assign_folds
from .growth import grow

#: The bulk of the most that any number of themes gains over one.
BULK = 0.85
#: Themes are complete when what is left to gain is this part of an average theme's gain.
LEFT = 0.08
#: A clear set is complete within this many times the themes that give the bulk, and within this
#: part of the range, so that the plateau after it has been seen.
SOON, SEEN = 1.8, 0.8
#: A continuum trails on, and where it is complete is luck. It gets this many times those themes.
TAIL = 4 / 3

# The most genes that a search trains on. Four times as many are scored.
_TRAINING, _GENES_A_THEME = 1000, 50


class Halves(NamedTuple):
    """A sample of the genes, and for each start two separate sets of its rows to train on."""

    sample: Counts
    training: np.ndarray


def draw_halves(data: Counts, largest: int, n_starts: int, seed: int) -> Halves:
    """The same genes whatever the order of the rows."""
    ranks, most = (
        assign_folds(data, len(data.table), seed),
        max(_TRAINING, _GENES_A_THEME * largest),
    )
    rows = np.argsort(ranks)[(ranks < 0).sum() :][: 4 * most]
    if len(rows) < max(largest, 2):
        raise InputError(
            f"There are too few genes with counts ({len(rows)}) to compare up to {largest} themes "
            "on two halves. Give one number of themes (--themes)."
        )
    size = min(most, len(rows) // 2)
    rng = np.random.default_rng(seed)
    drawn = [rng.permutation(len(rows))[: 2 * size].reshape(2, size) for _ in range(n_starts)]
    return Halves(data.take(rows), np.sort(drawn, axis=2))


def search(
    models: Mapping[int, MixedMembership],
    halves: Halves,
    seed: int,
    options: dict[str, Any],
    task: Task,
) -> dict[str, Any]:
    """Grow themes in one half. By K, the sample's `scores` and `labels`, and `converged`."""
    training = halves.training[task.start, task.fold]
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the caller gave them
        steps = list(grow(models, halves.sample, training, seed, options))
    return {name: [step[name] for step in steps] for name in steps[0]}


def held_out_scores(halves: Halves, records: Mapping[Task, dict[str, Any]]) -> pd.DataFrame:
    """Each gene's mean score over the searches that didn't train on it, as genes x K."""
    scores = np.array([record["scores"] for record in records.values()])
    for of_search, task in zip(scores, records, strict=True):
        of_search[:, halves.training[task.start, task.fold]] = np.nan
    return by_size(np.nanmean(scores, axis=0), halves)


def agreement(records: Mapping[Task, dict[str, Any]]) -> np.ndarray:
    """By K, the share of genes that the themes of a start's two halves label alike."""
    shares = [
        list(map(_shared, record["labels"], records[task._replace(fold=1)]["labels"]))
        for task, record in records.items()
        if task.fold == 0
    ]
    return np.mean(shares, axis=0)


def by_size(values: Any, halves: Halves) -> pd.DataFrame:
    """A row of values for each K from 1, as genes x K."""
    sizes = pd.RangeIndex(1, len(values) + 1, name="n_themes")
    return pd.DataFrame(np.transpose(values), halves.sample.table.index, sizes)


def enough_themes(share: np.ndarray) -> int:
    """The number of themes to keep, given each K's share of the gain, from K = 1."""
    after = int(np.argmax(share >= BULK))
    bulk = np.interp(BULK, share[after - 1 : after + 1], [after, after + 1])
    complete = int(np.argmax(1 - share <= LEFT / np.arange(1, len(share) + 1))) + 1
    if complete <= min(SOON * bulk, SEEN * len(share)):
        return complete
    return min(complete, max(round(TAIL * bulk), after + 1))


def _shared(ours: list[int], theirs: list[int]) -> float:
    counts = np.zeros((max(ours) + 1, max(theirs) + 1))
    np.add.at(counts, (ours, theirs), 1)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / len(ours)
