"""One fit of a cross-validation: what is fitted, to which genes, and how the rest are scored."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..baselines import independence
from ..baselines.totals import can_condition, log_likelihood_given_totals
from ..data.counts import Counts
from ..errors import FitWarning, InputError, check_choice
from ..inference.backend import choose_backend, open_backend
from ..inference.evidence import log_likelihood
from ..inference.fit import fit
from ..inference.options import Options
from ..models.model import MixedMembership, bind
from ..models.variants import changed

#: Exact EM costs 3^T a gene. Up to here it takes about as long as CAVI, and predicts better.
EXACT_EPOCHS = 10


class Task(NamedTuple):
    n_themes: int
    fold: int
    start: int


def assign_folds(data: Counts, n_folds: int, seed: int) -> np.ndarray:
    """Each gene's fold, whatever the order of the rows; -1 for a gene without counts."""
    counts = data.table.to_numpy()
    order = np.lexsort(counts.T)
    genes = order[(counts > 0).any(axis=1)[order]]
    folds = np.full(len(counts), -1)
    folds[np.random.default_rng(seed).permutation(genes)] = np.arange(len(genes)) % n_folds
    return folds


def is_independence(model: Any) -> bool:
    return (model.func if isinstance(model, partial) else model) is independence


def model_with(model: Any, n_themes: int, data: Counts) -> Any:
    """The candidate with this many themes, refused now if its priors don't suit the sweep."""
    if is_independence(model):
        return model
    candidate = resized(model, n_themes)
    try:
        sites = bind(candidate, data)
    except InputError as error:
        raise InputError(
            f"With {n_themes} themes: {error} Where priors depend on the number of themes, pass a "
            "function from that number to the model."
        ) from None
    if "theta" in sites.priors or np.ndim(sites.fixed.get("alpha", 0.0)) == 2:
        raise InputError(
            "Held-out genes need one Dirichlet prior on theta for all genes, and this model has "
            "another prior on theta, or an α for each gene."
        )
    backend = open_backend(choose_backend(candidate), candidate, data, known=sites.observed)
    backend.require_other_genes("select_themes")
    return candidate


def resized(function: Any, n_themes: int) -> MixedMembership:
    """A model with this many themes, from a model or from a function of that number."""
    if isinstance(function, MixedMembership):
        return changed(function, n_themes=n_themes)
    own = getattr(getattr(function, "func", function), "__module__", "") or ""
    if own.startswith("pyro_contagion.baselines"):
        raise InputError("Of the baselines, only independence gives new genes a likelihood.")
    candidate = function(n_themes) if callable(function) else function
    if not isinstance(candidate, MixedMembership):
        raise InputError(
            "model must be a model such as DiNB(n_themes=10), a function from the number of "
            f"themes to a model, or baselines.independence, not {candidate!r:.60}."
        )
    if candidate.n_themes != n_themes:
        raise InputError(f"Asked for {n_themes} themes, model gave {candidate}.")
    return candidate


def choose_method(method: str, model: Any, data: Counts) -> str:
    """`method` once checked; for "auto", the most exact one that is quick and takes the priors."""
    check_choice("method", method, ("auto", "exact", "cavi", "svi"))
    if is_independence(model):
        if method not in ("auto", "cavi"):
            raise InputError(f"The independence model is fitted by 'cavi', not by {method!r}.")
        return "cavi"
    quick = "exact" if len(data.timeline) <= EXACT_EPOCHS else "cavi"
    chosen = quick if method == "auto" else method
    try:
        Options(chosen).check(model)
        if chosen != "svi":
            open_backend(choose_backend(model), model, data).require_updates(chosen)
    except InputError:
        if method != "auto":
            raise
        return "svi"
    return chosen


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
    training = data.take(np.flatnonzero((folds != task.fold) & (folds >= 0)))
    held_out = data.take(np.flatnonzero(folds == task.fold))
    with warnings.catch_warnings():
        # Too many themes are tried on purpose, so some are empty. The sweep warns once, later.
        warnings.simplefilter("ignore", FitWarning)
        if is_independence(model):
            result = model(training, task.n_themes, seed, **options)
            objective, collapsed = result.objective, False
        else:
            result = fit(model, training, method, seed, **options)
            objective = result.history.iloc[-1]
            collapsed = any("collapsed" in message for message in result.warnings)
    score: Callable = log_likelihood_given_totals if given_totals(model) else log_likelihood
    return {
        "objective": float(objective),
        "converged": bool(result.converged),
        "collapsed": collapsed,
        "scores": score(result, held_out, seed=seed).tolist(),
    }
