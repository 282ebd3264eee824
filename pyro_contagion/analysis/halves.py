"""Searches that grow themes in some genes, and what those themes reproduce in the others."""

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

# The most genes that a search trains on. It scores up to three times as many others.
_TRAINING, _GENES_A_THEME = 1000, 50
# The fewest and the most starts by default. Small halves are noisy, so they get more.
_STARTS = 2, 8


class Halves(NamedTuple):
    """A sample of the genes, and which of them each search takes.

    Attributes:
        rows: starts x 2 x genes. A start's first half, then its second, and then genes that are
            only scored. As far as the table allows, its two searches differ in those.
        size: the genes in a half.
    """

    sample: Counts
    rows: np.ndarray
    size: int

    def training(self, task: Task) -> np.ndarray:
        """The positions, among a search's genes, of those that it trains on."""
        return np.arange(self.size) + task.fold * self.size

    def by_size(self, values: Any, rows: Any = slice(None)) -> pd.DataFrame:
        """A row of values for each K from 1, as genes x K."""
        sizes = pd.RangeIndex(1, len(values) + 1, name="n_themes")
        return pd.DataFrame(np.transpose(values), self.sample.table.index[rows], sizes)


def draw_halves(data: Counts, largest: int, n_starts: int | None, seed: int) -> Halves:
    """The same genes whatever the order of the rows. More starts leave the first ones as they are.

    Each start draws from the whole table, since the luck of genes that all of them shared would
    not average out.
    """
    ranks = assign_folds(data, len(data.table), seed)
    genes = np.argsort(ranks)[(ranks < 0).sum() :]
    if len(genes) < max(largest, 2):
        raise InputError(
            f"There are too few genes with counts ({len(genes)}) to compare up to {largest} "
            "themes on two halves. Give one number of themes (--themes)."
        )
    size = min(max(_TRAINING, _GENES_A_THEME * largest), len(genes) // 2)
    n_starts = n_starts or int(np.clip(round(_STARTS[0] * _TRAINING / size), *_STARTS))
    rng, drawn = np.random.default_rng(seed), []
    for _ in range(n_starts):
        both, rest = np.split(rng.permutation(len(genes)), [2 * size])
        drawn.append([np.r_[both, others[: 2 * size]] for others in (rest, rest[::-1])])
    used, rows = np.unique(drawn, return_inverse=True)
    return Halves(data.take(genes[used]), rows.reshape(n_starts, 2, -1), size)


def search(
    models: Mapping[int, MixedMembership],
    halves: Halves,
    seed: int,
    options: dict[str, Any],
    task: Task,
) -> dict[str, Any]:
    """Grow themes in one half. By K, its genes' `scores` and `labels`, and `converged`."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the caller gave them
        data = halves.sample.take(halves.rows[task.start, task.fold])
        steps = list(grow(models, data, halves.training(task), seed, options))
    return {name: [step[name] for step in steps] for name in steps[0]}


def held_out_scores(halves: Halves, records: Mapping[Task, dict[str, Any]]) -> pd.DataFrame:
    """Each gene's mean score over the searches that scored it and didn't train on it."""
    each = []
    for task, record in records.items():
        rows, training = halves.rows[task.start, task.fold], halves.training(task)
        each.append(pd.DataFrame(np.transpose(record["scores"]), rows).drop(rows[training]))
    return halves.by_size(pd.concat(each).groupby(level=0).mean().T.to_numpy())


def agreement(halves: Halves, records: Mapping[Task, dict[str, Any]]) -> np.ndarray:
    """By K, the share of a start's two halves that the themes of each label alike."""
    labels = {task: np.array(r["labels"])[:, : 2 * halves.size] for task, r in records.items()}
    shares = [
        list(map(_shared, ours, labels[task._replace(fold=1)]))
        for task, ours in labels.items()
        if task.fold == 0
    ]
    return np.mean(shares, axis=0)


def _shared(ours: np.ndarray, theirs: np.ndarray) -> float:
    counts = np.zeros((ours.max() + 1, theirs.max() + 1))
    np.add.at(counts, (ours, theirs), 1)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / len(ours)
