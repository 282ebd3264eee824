"""The number of themes, by cross-validation over genes."""

from __future__ import annotations

import html
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from .. import __version__
from ..data.counts import Counts
from ..data.limits import MAX_THEMES
from ..errors import FitWarning, InputError, check_choice, check_integer
from ..inference.options import Options
from ..models.model import MixedMembership
from ..models.variants import changed
from . import halves
from .checkpoint import Checkpoint, contents
from .folds import (
    Task,
    assign_folds,
    choose_method,
    fit_and_score,
    given_totals,
    model_with,
    resized,
)
from .gains import enough_themes, tempered
from .parallel import check_workers, run_tasks

#: The plateau: within this many standard errors of the top score, or this many nats a gene.
STANDARD_ERRORS, NEGLIGIBLE = 2.0, 0.02

_TRIAL_GENES = 100  # are enough to show whether a model suits the search

Records = dict[Task, dict[str, Any]]


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A recommended number of themes, and the held-out scores behind it.

    Attributes:
        best: the recommended K.
        table: a row for each `n_themes`. `held_out` is the mean held-out log-likelihood in nats a
            gene, and `standard_error` its error over genes. `shortfall` is the distance below the
            top score, and `shortfall_error` its error, which is far smaller as genes are paired.
            The reproducible rule adds `share`, the gain over one theme as a share of the largest,
            with the 1% of genes that move most scaled down; and `agreement`, the share of genes
            that two halves' themes label alike.
        reason: why `best` is recommended.
        at_edge: whether `best` is near the largest candidate, with the score still rising there.
        scores: each gene's held-out log-likelihood, as genes with counts x candidates.
        given_totals: whether the scores are conditional on each gene's total count. If so, they
            can be compared between models, the independence model among them.
        method: how the folds were fitted: "exact", "cavi" or "svi".
        labels: under the reproducible rule, the theme of each gene of one search, by its
            position, as genes x every K from 1. `plot.splits` draws them.
    """

    best: int
    table: pd.DataFrame
    reason: str
    at_edge: bool
    scores: pd.DataFrame
    given_totals: bool
    method: str
    labels: pd.DataFrame | None = None

    def __repr__(self) -> str:
        table = self.table.reset_index().to_string(index=False, float_format="{:.3f}".format)
        given = ", given its total" if self.given_totals else ""
        return f"Held-out log-likelihood in nats a gene{given}\n{table}\n{self.reason}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3f}".format)
        return f"<div>{table}<p>{html.escape(self.reason)}</p></div>"


def select_themes(
    model: MixedMembership | Callable[..., Any],
    data: Counts,
    candidates: Iterable[int] = range(2, 21),
    *,
    rule: str = "plateau",
    seed: int = 0,
    n_folds: int = 5,
    n_starts: int | None = None,
    method: str = "auto",
    max_iter: int = 1000,
    tol: float = 1e-3,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Selection:
    """Recommend K by the marginal likelihood of held-out genes.

    The result doesn't depend on the workers, or on whether the sweep was resumed.

    Args:
        model: a model, whose own `n_themes` is ignored; a function from K to a model, for priors
            whose shape depends on K; or `baselines.independence`.
        candidates: the values of K to try.
        rule: "plateau" fits each K afresh, and takes the smallest within two standard errors, or
            0.02 nats a gene, of the top score. On real tables that is about the largest tried.
            "reproducible" grows themes by splitting them, in halves of a sample of genes. It
            stops where a further theme would gain the other genes next to nothing. Where the gain
            trails on instead, it takes as many as give about nine tenths of it. It is far
            quicker, and fits by exact EM.
        n_folds: for the plateau, the parts into which genes are split. Each is held out once.
        n_starts: for the plateau, whole fits of each fold and K, of which the best on its training
            genes counts; 2 by default. For the reproducible rule, the times that the genes are
            halved; by default 2, and up to 8 for a table of under 2,000 genes.
        method: as for `fit`. "auto" is "exact" up to 10 epochs and "cavi" beyond, or "svi" where
            the model needs it.
        max_iter, tol: as for `fit`.
        n_jobs: worker processes; 1 stays in this process and -1 uses every core. By default one
            a core, up to 8.
        scheduler: the address of a Dask scheduler, in place of `n_jobs`.
        checkpoint: a folder that keeps each finished fit's scores. A later call with the same
            counts and settings reuses them, even with other `candidates` or `n_starts`.
        progress: show a progress bar.

    Warns:
        FitWarning: if the recommended K's fits did not converge, or collapsed.
    """
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    sizes = _read_candidates(candidates)
    seed, n_folds = check_integer("seed", seed, 0), check_integer("n_folds", n_folds, 2)
    n_starts = None if n_starts is None else check_integer("n_starts", n_starts)
    Options(max_iter=max_iter, tol=tol)
    check_workers(n_jobs, scheduler)
    check_choice("rule", rule, ("plateau", "reproducible"))
    options = {"max_iter": max_iter, "tol": tol}
    identity = contents(data) | {
        "model": changed(model, n_themes=0) if isinstance(model, MixedMembership) else model,
        "version": __version__,
        "rule": rule,
        "seed": seed,
    }

    def gather(work: Callable, tasks: list[Task], **settings: Any) -> Records:
        whole = identity | settings | options
        store = None if checkpoint is None else Checkpoint(checkpoint, whole)
        return _gather(work, tasks, store, n_jobs, scheduler, progress)

    if rule == "reproducible":
        return _by_halves(model, data, sizes, seed, n_starts, method, options, gather)
    return _by_folds(model, data, sizes, seed, n_folds, n_starts or 2, method, options, gather)


def _by_halves(
    model: Any,
    data: Counts,
    sizes: list[int],
    seed: int,
    n_starts: int | None,
    method: str,
    options: dict[str, Any],
    gather: Callable[..., Records],
) -> Selection:
    check_choice("With rule='reproducible', method", method, ("auto", "exact"))
    parts = halves.draw_halves(data, sizes[-1], n_starts, seed)
    few = parts.sample.take(slice(_TRIAL_GENES))
    ends = [model_with(model, size, few) for size in (1, sizes[-1])]
    try:
        choose_method("exact", ends[-1], few)
    except InputError as error:
        raise InputError(
            f"rule='reproducible' fits by exact EM; rule='plateau' has no such limit. {error}"
        ) from None
    models = {size: resized(model, size) for size in range(1, sizes[-1] + 1)}
    tasks = [Task(sizes[-1], half, start) for start, half in np.ndindex(parts.rows.shape[:2])]
    records = gather(partial(halves.search, models, parts, seed, options), tasks)
    records = {task: records[task] for task in tasks}  # in one order, however they were resumed
    scores = halves.held_out_scores(parts, records)
    result = reproducible(scores, sizes, halves.agreement(parts, records))
    settled = (record["converged"][result.best - 1] for record in records.values())
    _warn(result.best, [{"converged": end, "collapsed": False} for end in settled])
    return replace(result, labels=parts.by_size(records[tasks[0]]["labels"], parts.rows[0, 0]))


def _by_folds(
    model: Any,
    data: Counts,
    sizes: list[int],
    seed: int,
    n_folds: int,
    n_starts: int,
    method: str,
    options: dict[str, Any],
    gather: Callable[..., Records],
) -> Selection:
    folds = assign_folds(data, n_folds, seed)
    _check_size(folds, n_folds, sizes[-1])
    models = {size: model_with(model, size, data) for size in sizes}
    method = choose_method(method, models[sizes[-1]], data)
    # The largest fits go first, so that no worker is left with one at the end.
    tasks = [Task(k, f, s) for k in sizes[::-1] for f in range(n_folds) for s in range(n_starts)]
    work = partial(fit_and_score, models, data, folds, seed, method, options)
    records = gather(work, tasks, n_folds=n_folds, method=method)

    scores = np.empty((len(folds), len(sizes)))
    winners: dict[int, list[dict[str, Any]]] = {size: [] for size in sizes}
    for column, size in enumerate(sizes):
        for fold in range(n_folds):
            starts = (records[Task(size, fold, start)] for start in range(n_starts))
            winners[size].append(max(starts, key=lambda record: record["objective"]))
            scores[folds == fold, column] = winners[size][-1]["scores"]
    frame = pd.DataFrame(scores, data.table.index, pd.Index(sizes, name="n_themes"))[folds >= 0]
    result = recommend(frame, given_totals(models[sizes[0]]), method)
    _warn(result.best, winners[result.best])
    return result


def _read_candidates(candidates: Any) -> list[int]:
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise InputError(f"candidates must be numbers such as range(2, 21), not {candidates!r}.")
    sizes = set()
    for size in candidates:
        sizes.add(check_integer("Each of candidates", size))
        if size > MAX_THEMES:
            raise InputError(f"candidates holds {size:,}, and the limit is {MAX_THEMES} themes.")
    if not sizes:
        raise InputError("candidates is empty.")
    return sorted(sizes)


def _check_size(folds: np.ndarray, n_folds: int, largest: int) -> None:
    n_genes = int((folds >= 0).sum())
    if n_genes < n_folds:
        raise InputError(f"There are more folds ({n_folds}) than genes with counts ({n_genes}).")
    if (n_training := n_genes - int((folds == 0).sum())) < largest:
        raise InputError(
            f"A fold trains on {n_training} genes, too few for {largest} themes. Lower the "
            "candidates (--themes)."
        )


def _gather(
    work: Callable[[Task], dict[str, Any]],
    tasks: list[Task],
    store: Checkpoint | None,
    n_jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> Records:
    """Every task's record, from the checkpoint where it is there."""
    names = {task: "themes{}-fold{}-start{}".format(*task) for task in tasks}
    found = {task: store.read(names[task]) for task in tasks} if store else {}
    records = {task: record for task, record in found.items() if record is not None}
    todo = [task for task in tasks if task not in records]
    with tqdm(desc="Fits", total=len(tasks), initial=len(records), disable=not progress) as bar:

        def keep(position: int, record: dict[str, Any]) -> None:
            if store:
                store.write(names[todo[position]], record)
            bar.update()

        results = run_tasks(work, todo, n_jobs=n_jobs, scheduler=scheduler, on_result=keep)
        return records | dict(zip(todo, results, strict=True))


def _tabulate(scores: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """`Selection.table`, and the shortfall that is too small to count at each K."""
    gaps = scores.rsub(scores[scores.mean().idxmax()], axis=0)
    table = pd.DataFrame(
        {
            "held_out": scores.mean(),
            "standard_error": scores.sem(),
            "shortfall": gaps.mean(),
            "shortfall_error": gaps.sem(),
        }
    )
    return table, (STANDARD_ERRORS * table["shortfall_error"]).clip(lower=NEGLIGIBLE)


def reproducible(scores: pd.DataFrame, sizes: list[int], agreement: np.ndarray) -> Selection:
    """Choose among `sizes`. The scores, genes x K, and `agreement` are for every K from 1."""
    table, (gains, allowed) = _tabulate(scores)[0], _tabulate(tempered(scores))
    top, gain = gains["held_out"].idxmax(), gains["held_out"].max()
    table["share"] = gains["held_out"] / gain if gain > allowed[1] else np.nan
    table["agreement"] = agreement
    wanted = enough_themes(table["share"].to_numpy()) if gain > allowed[1] else 1
    best, table = min(sizes, key=lambda size: abs(size - wanted)), table.loc[sizes]
    at_edge = bool(len(sizes) > 1 and top == sizes[-1] and best >= top - _margin(table.index))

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
    return Selection(best, table, reason, at_edge, scores[sizes], False, "exact")


def recommend(scores: pd.DataFrame, given_totals: bool, method: str) -> Selection:
    """Find the plateau in held-out scores, genes x candidates in increasing order."""
    top, (table, allowed) = scores.mean().idxmax(), _tabulate(scores)
    sizes, best = table.index, int(table.index[table["shortfall"] <= allowed][0])
    # A noisy curve can put the last few candidates on the plateau while it still climbs.
    at_edge = bool(len(sizes) > 1 and top == sizes[-1] and best >= sizes[-1] - _margin(sizes))

    rule = f"{STANDARD_ERRORS:g} standard errors or {NEGLIGIBLE:g} nats a gene"
    if len(sizes) == 1:
        reason = f"K = {best} was the only candidate."
    elif at_edge:
        before = sizes[sizes < best][-1] if best > sizes[0] else best
        reason = (
            f"K = {best} is the smallest that scores as well as any tried, but held-out likelihood "
            f"is still rising at the edge of the range (by {table['shortfall'][before]:.2f} nats "
            f"a gene from {before} to {top}), so more themes would predict better."
        )
    elif best == top:
        reason = f"K = {best} has the highest held-out likelihood"
        smaller = f", and no smaller K comes within {rule} of it."
        reason += smaller if best > sizes[0] else ", and is the smallest tried."
    else:
        reason = (
            f"K = {best} is the smallest whose held-out likelihood is within {rule} of the "
            f"highest, at K = {top}."
        )
    return Selection(best, table, reason, at_edge, scores, given_totals, method)


def _margin(sizes: pd.Index) -> int:
    """A tenth of the range."""
    return (sizes[-1] - sizes[0] + 2) // 10


def _warn(best: int, records: list[dict[str, Any]]) -> None:
    where = f"of the {len(records)} folds' fits with {best} themes"
    if failed := sum(not record["converged"] for record in records):
        message = f"{failed} {where} did not converge. Raise max_iter."
        warnings.warn(message, FitWarning, stacklevel=3)
    if collapsed := sum(record["collapsed"] for record in records):
        message = (
            f"Memberships collapsed in {collapsed} {where}, so those themes describe noise. The "
            "usual cause is a Poisson fit of overdispersed counts; use DiNB, or --emission nb."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
