"""The plateau rule: cross-validate each K afresh, and take the smallest that scores as the best."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...baselines.totals import can_condition, log_likelihood_given_totals
from ...checks.validation import assign_folds, hold_out
from ...data.counts import Counts
from ...errors import InputError
from ...inference.fit import fit
from ...inference.predict import log_likelihood
from .candidates import (
    NEGLIGIBLE,
    STANDARD_ERRORS,
    Selection,
    choose_method,
    is_at_edge,
    is_independence,
    model_with,
    shuffled_genes,
    tabulate,
    warn_of_fits,
)
from .checkpoint import Records, Task


def select(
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
    """Fit each K without each fold, through `gather`. The best start of each scores the fold."""
    folds = assign_folds(shuffled_genes(data, seed), len(data.table), n_folds)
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
    warn_of_fits(result.best, winners[result.best])
    return result


def _check_size(folds: np.ndarray, n_folds: int, largest: int) -> None:
    n_genes = int((folds >= 0).sum())
    if n_genes < n_folds:
        raise InputError(f"There are more folds ({n_folds}) than genes with counts ({n_genes}).")
    if (n_training := n_genes - int((folds == 0).sum())) < largest:
        raise InputError(
            f"A fold trains on {n_training} genes, too few for {largest} themes. Lower the "
            "candidates (--themes)."
        )


def given_totals(model: Any) -> bool:
    return is_independence(model) or can_condition(model)


def fit_and_score(
    models: dict[int, Any],
    data: Counts,
    folds: np.ndarray,
    seed: int,
    method: str,
    options: dict[str, Any],
    task: Task,
) -> dict[str, Any]:
    """The training objective and each held-out gene's score, as plain values."""
    model, own_seed = models[task.n_themes], np.random.SeedSequence([seed, *task])
    seed = int(own_seed.generate_state(1)[0])

    def train(genes: Counts) -> Any:
        if is_independence(model):
            return model(genes, task.n_themes, seed, **options)
        return fit(model, genes, method, seed, **options)

    score: Callable = log_likelihood_given_totals if given_totals(model) else log_likelihood
    result, scores = hold_out(data, folds, task.fold, train, partial(score, seed=seed))
    ours = not is_independence(model)
    return {
        "objective": float(result.history.iloc[-1] if ours else result.objective),
        "converged": bool(result.converged),
        "collapsed": ours and any("collapsed" in message for message in result.warnings),
        "scores": scores.tolist(),
    }


def recommend(scores: pd.DataFrame, given_totals: bool, method: str) -> Selection:
    """Find the plateau in held-out scores, genes x candidates in increasing order."""
    top, (table, allowed) = scores.mean().idxmax(), tabulate(scores)
    sizes, best = table.index, int(table.index[table["shortfall"] <= allowed][0])
    at_edge = is_at_edge(sizes, top, best)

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
    reason += " The plateau rule was used."
    return Selection(best, table, reason, at_edge, scores, given_totals, method, rule="plateau")
