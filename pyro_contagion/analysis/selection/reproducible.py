"""The reproducible rule: grow themes in half of some genes, and stop where the others stop gaining.

Split-half validation draws the genes, a stepwise search fits every K in each half, and the choice
is the elbow of the gain in held-out log-likelihood.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...checks.alignment import label_agreement
from ...data.counts import Counts
from ...data.limits import MAX_THEMES
from ...data.wording import InputWarning
from ...errors import InputError, check_choice
from ...inference.algorithms.cavi import Point
from ...inference.algorithms.em import exact_em
from ...inference.algorithms.loop import optimize
from ...inference.algorithms.split_merge import drop, quick_e_step, split
from ...inference.backend import choose_backend, open_backend
from ...inference.interface import Backend
from ...inference.marginalize.e_step import initial_theme_counts, run_e_step
from ...inference.marginalize.marginal import log_marginal
from ...models.initialization import filled_rates, values_from_groups
from ...models.model import MixedMembership
from ...models.priors import Values
from .candidates import (
    Selection,
    choose_method,
    is_at_edge,
    model_with,
    resized,
    shuffled_genes,
    tabulate,
    warn_of_fits,
)
from .checkpoint import Records, Task

_TRIAL_GENES = 100  # are enough to show whether a model suits the search
# The most genes that a search trains on. It scores up to three times as many others.
_TRAINING, _GENES_A_THEME = 1000, 50
# The fewest and the most starts by default. Small halves are noisy, so they get more.
_STARTS = 2, 8

#: No gene weighs more than the one at this quantile of how far scores move with K.
WINSOR_QUANTILE = 0.99
#: A gain is slight under this part of an average theme's.
SLIGHT = 0.08
#: A continuum gets this many times the mean number of added themes at which its gain arrives. If
#: each theme took a fixed part of what is left, that would leave about a tenth.
REACH = 2.7
#: A clear set is complete within this many times the continuum's number, and within this part of
#: the range, so that the plateau after it has been seen.
SOON, SEEN = 1.5, 0.8
#: With ω plugged in, spare themes creep past a clear set by up to this part of an average theme's
#: gain, in all.
CREEP = 0.3


def select(
    model: Any,
    data: Counts,
    sizes: list[int],
    seed: int,
    n_starts: int | None,
    method: str,
    options: dict[str, Any],
    gather: Callable[..., Records],
) -> Selection:
    """Run a search in each half of each start, through `gather`, and pool their scores."""
    check_choice("With rule='reproducible', method", method, ("auto", "exact"))
    halves = draw_halves(data, sizes[-1], n_starts, seed)
    few = halves.sample.take(slice(_TRIAL_GENES))
    ends = [model_with(model, size, few) for size in (1, sizes[-1])]
    try:
        choose_method("exact", ends[-1], few)
    except InputError as error:
        raise InputError(
            f"rule='reproducible' fits by exact EM; rule='plateau' has no such limit. {error}"
        ) from None
    models = {size: resized(model, size) for size in range(1, sizes[-1] + 1)}
    tasks = [Task(sizes[-1], half, start) for start, half in np.ndindex(halves.rows.shape[:2])]
    records = gather(partial(search, models, halves, seed, options), tasks)
    records = {task: records[task] for task in tasks}  # in one order, however they were resumed
    scores = held_out_scores(halves, records)
    result = recommend(scores, sizes, agreement(halves, records))
    settled = (record["converged"][result.best - 1] for record in records.values())
    warn_of_fits(result.best, [{"converged": end, "collapsed": False} for end in settled])
    return replace(result, labels=halves.by_size(records[tasks[0]]["labels"], halves.rows[0, 0]))


# Split halves


class SplitHalves(NamedTuple):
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


def draw_halves(data: Counts, largest: int, n_starts: int | None, seed: int) -> SplitHalves:
    """The same genes whatever the order of the rows. More starts leave the first ones as they are.

    Each start draws from the whole table, since the luck of genes that all of them shared would
    not average out.
    """
    genes = shuffled_genes(data, seed)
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
    return SplitHalves(data.take(genes[used]), rows.reshape(n_starts, 2, -1), size)


def search(
    models: Mapping[int, MixedMembership],
    halves: SplitHalves,
    seed: int,
    options: dict[str, Any],
    task: Task,
) -> dict[str, Any]:
    """Grow themes in one half. By K, its genes' `scores` and `labels`, and `converged`."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the caller gave them
        data = halves.sample.take(halves.rows[task.start, task.fold])
        steps = list(stepwise_fits(models, data, halves.training(task), seed, options))
    return {name: [step[name] for step in steps] for name in steps[0]}


def held_out_scores(halves: SplitHalves, records: Records) -> pd.DataFrame:
    """Each gene's mean score over the searches that scored it and didn't train on it."""
    each = []
    for task, record in records.items():
        rows, training = halves.rows[task.start, task.fold], halves.training(task)
        each.append(pd.DataFrame(np.transpose(record["scores"]), rows).drop(rows[training]))
    return halves.by_size(pd.concat(each).groupby(level=0).mean().T.to_numpy())


def agreement(halves: SplitHalves, records: Records) -> np.ndarray:
    """By K, the share of a start's two halves that the themes of each label alike."""
    labels = {task: np.array(r["labels"])[:, : 2 * halves.size] for task, r in records.items()}
    shares = [
        list(map(label_agreement, ours, labels[task._replace(fold=1)]))
        for task, ours in labels.items()
        if task.fold == 0
    ]
    return np.mean(shares, axis=0)


# The stepwise search


class _Step(NamedTuple):
    backend: Backend
    point: Point
    converged: bool


def stepwise_fits(
    models: Mapping[int, MixedMembership],
    data: Counts,
    training: np.ndarray,
    seed: int,
    options: Mapping[str, Any],
) -> Iterator[dict[str, Any]]:
    """For each K from 1, fit the `training` genes by exact EM, and score and label all genes.

    A split in the wrong place wastes a theme at every later K. So the way back is walked too,
    dropping the least useful theme, and each K keeps the better of its two fits. The two halves of
    a split theme stay side by side, so the themes are in the order of a tree.
    """

    def fit(backend: Backend, begin: Callable[..., Values], source: Any) -> _Step:
        with backend.running(seed):
            start = begin(backend, source)
            start |= {
                "theme_counts": initial_theme_counts(
                    backend.at(start).take(training), start["alpha"]
                )
            }
            em = exact_em(backend, start, seed, genes=training)
            converged = optimize(em, options["max_iter"], options["tol"] * len(training))
        return _Step(backend, em.point, converged)

    known: Values = {}
    steps: list[_Step] = []
    for n_themes in range(1, max(models) + 1):
        model = models[n_themes]
        backend = open_backend(choose_backend(model), model, data, known=known)
        # Replicate noise and covariates are measured once. Of such sites, only σ depends on K.
        known = {name: value for name, value in backend.sites.observed.items() if name != "sigma"}
        if steps:
            steps.append(fit(backend, partial(split, seed=seed), steps[-1].point))
        else:
            steps.append(fit(backend, _one_theme_start, training))
    for i in range(len(steps) - 2, 0, -1):
        other = fit(steps[i].backend, drop, steps[i + 1].point)
        steps[i] = max(steps[i], other, key=lambda step: step.point.objective)
    for backend, point, converged in steps:
        with backend.running(seed):
            found = _score_and_label(backend, point.values, seed)
        yield found | {"converged": converged}


def _one_theme_start(backend: Backend, genes: np.ndarray) -> Values:
    design, together = backend.sites.design, np.ones((len(genes), 1))
    rates = filled_rates(design)[genes]
    return backend.sites.values_at(values_from_groups(design, genes, rates, together))


def _score_and_label(backend: Backend, values: Values, seed: int) -> dict[str, Any]:
    """Every gene's log-likelihood and label, as plain values."""
    shared = {name: value for name, value in values.items() if name not in backend.gene_axes}
    likelihood, alpha = backend.at(backend.gene_starts() | shared), values["alpha"]
    e_step = quick_e_step(likelihood, seed)
    found = run_e_step(likelihood, alpha, initial_theme_counts(likelihood, alpha), e_step)
    scores = found.bounds
    if backend.integrated.keys() - backend.sites.fixed.keys():
        scores = log_marginal(likelihood, alpha, n_particles=16, seed=seed, rough=True)[0]
    return {"scores": scores.tolist(), "labels": found.theme_counts.argmax(axis=1).tolist()}


# The elbow


def recommend(scores: pd.DataFrame, sizes: list[int], agreement: np.ndarray) -> Selection:
    """Choose among `sizes`. The scores, genes x K, and `agreement` are for every K from 1."""
    table, (gains, allowed) = tabulate(scores)[0], tabulate(winsorized_gains(scores))
    top, gain = gains["held_out"].idxmax(), gains["held_out"].max()
    table["share"] = gains["held_out"] / gain if gain > allowed[1] else np.nan
    table["agreement"] = agreement
    wanted = elbow(table["share"].to_numpy()) if gain > allowed[1] else 1
    best, table = min(sizes, key=lambda size: abs(size - wanted)), table.loc[sizes]
    at_edge = is_at_edge(sizes, top, best)

    if wanted == 1:
        reason = "No number of themes predicts held-out genes clearly better than one."
    else:
        why = "is where more themes stop paying"
        if best != wanted or at_edge:
            why = "is the best of the candidates"
        reason = (
            f"K = {best} {why}: themes learnt from some genes give the "
            f"others {table['share'][best]:.0%} of the most that any K up to {sizes[-1]} gains "
            f"over one theme ({gain:.2f} nats a gene, with outlying genes scaled down). Themes "
            f"learnt from two separate sets of genes label {table['agreement'][best]:.0%} of "
            "genes alike."
        )
    if at_edge:
        reason += (
            " This is at the edge of what was searched, with the gain still rising, so try a "
            f"wider range, such as --themes {sizes[0]}-{min(2 * sizes[-1], MAX_THEMES)}."
        )
    elif best == sizes[0] > 1:
        reason += f" K = {best} is at the edge of what was searched: no smaller K was a candidate."
    reason += " The reproducible rule was used."
    return Selection(
        best, table, reason, at_edge, scores[sizes], False, "exact", rule="reproducible"
    )


def winsorized_gains(scores: pd.DataFrame) -> pd.DataFrame:
    """Each gene's gains over one theme, as genes x K, with the very largest scaled down.

    An erratic gene can gain a hundred times the average, at whichever K a theme happens to suit it.
    """
    moves = np.ptp(scores.to_numpy(), axis=1) + 1e-12
    weights = np.minimum(np.quantile(moves, WINSOR_QUANTILE) / moves, 1.0)
    return scores.sub(scores[1], axis=0).mul(weights, axis=0)


def elbow(share: np.ndarray) -> int:
    """The number of themes to keep, given each K's share of the largest gain, from K = 1."""
    sizes, left = np.arange(1, len(share) + 1), 1 - np.maximum.accumulate(share)
    # An area, because the K at which a noisy and nearly flat curve passes a level is mostly luck.
    continuum = REACH * left.sum()
    complete = sizes[left <= SLIGHT / sizes][0]
    paying = next(int(size) for size in sizes[1:] if not _more_would_pay(share, size))
    ends_soon = complete <= min(SOON * continuum, SEEN * len(share))
    creeps = paying < continuum and left[paying - 1] <= CREEP * _mean_gain(share, paying)
    return paying if ends_soon or creeps else min(round(continuum), int(share.argmax()) + 1)


def _mean_gain(share: np.ndarray, size: int) -> float:
    """What each theme after the first has gained, up to this many."""
    return share[size - 1] / (size - 1)


def _more_would_pay(share: np.ndarray, size: int) -> bool:
    """Whether any number of further themes would gain more than slightly, each."""
    gains = share[size:] - share[size - 1]
    each = gains / np.arange(1, len(gains) + 1)
    return bool((each > SLIGHT * _mean_gain(share, size)).any())
