"""`compare_models`: several models of one table, each by SVI and by CAVI, in one table."""

from __future__ import annotations

import html
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..checks.comparison import compare
from ..checks.genes import shuffled
from ..checks.predictive import check_predictive
from ..checks.validation import assign_folds, hold_out
from ..data.counts import Counts
from ..errors import FitWarning, InputError, check_integer, listing
from ..inference.fit import fit, initialize
from ..inference.options import Options
from ..inference.parallel import run_tasks
from ..inference.predict import log_likelihood
from ..inference.result import Fit
from ..models.model import MixedMembership

_FOLDS = 5  # of which one is held out
_COLUMNS = [
    "svi_bound", "cavi_bound", "label_agreement", "agrees", "svi_seconds", "cavi_seconds",
    "predictive", "held_out", "held_out_error", "note",
]  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison:
    """Models side by side. Print it for the verdict, the table and its notes.

    Attributes:
        verdict: the result, in a few sentences.
        table: a row for each model. `svi_bound` and `cavi_bound` are in nats a gene;
            `label_agreement` and `agrees` are `compare`'s; `svi_seconds` and `cavi_seconds` are
            processor time from the start that both share; `predictive` is whether the SVI fit
            passes `check_predictive`; `held_out` is the mean log-likelihood of a fifth of the genes
            under a fit to the rest, and `held_out_error` the standard error of its distance from
            the best. `note` says why a value is missing, and which fit did not converge.
        fits: by the model's name and then by method, as `fits["DiP basic"]["svi"]`.
    """

    verdict: str
    table: pd.DataFrame
    fits: dict[str, dict[str, Fit]]

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        notes = self.table["note"][self.table["note"] != ""]
        lines = [
            f"{', '.join(same.index)}: {note}" for note, same in notes.groupby(notes, sort=False)
        ]
        table = self.table.drop(columns="note").round({"svi_seconds": 2, "cavi_seconds": 2})
        for name in ("agrees", "predictive"):
            table[name] = table[name].map({True: "yes", False: "NO"})
        return table.round(3), lines

    def __repr__(self) -> str:
        table, notes = self._shown()
        return "\n".join([self.verdict, table.to_string(na_rep="-", index_names=False), *notes])

    def _repr_html_(self) -> str:
        table, notes = self._shown()
        below = "<br>".join(map(html.escape, notes))
        return f"<div><p>{html.escape(self.verdict)}</p>{table.to_html(na_rep='-')}{below}</div>"


def compare_models(
    models: Iterable[MixedMembership] | Mapping[str, MixedMembership],
    data: Counts,
    *,
    seed: int = 0,
    n_starts: int = Options.n_starts,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> ModelComparison:
    """Fit each model by SVI and by CAVI, compare the two, check the fit and score held-out genes.

    A step that refuses a model, as CAVI does most priors, leaves a gap and a note. Held-out scores
    compare only between models that take the same things from a held-out gene's own counts: its ω,
    and its covariates' effects. Only the largest such group of models is scored. The bounds are no
    more comparable than the scores, and also favour the larger model.

    Args:
        models: a list, such as `paper_models(n_themes)`, or a mapping from names of your own.
        seed, n_starts, max_iter, tol: for `fit`. The seed also picks the held-out genes.
        n_jobs, scheduler: the workers, as for `stability`. Each takes a model at a time.

    Returns:
        A `ModelComparison`, with a `verdict`, a `table` with a row for each model, and the `fits`.

    Examples:
        >>> found = pc.compare_models([pc.DiP(3), pc.DiNB(3)], data, n_jobs=1)
        >>> list(found.table.index)
        ['DiP normalized', 'DiNB normalized']
    """
    named, seed = _named(models), check_integer("seed", seed, 0)
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    options = Options(n_starts=n_starts, max_iter=max_iter, tol=tol)
    kinds = [(m.flavor != "basic", sorted(m.covariates)) for m in named.values()]
    scored = max(kinds, key=lambda kind: (kinds.count(kind), kind[0]))
    tasks = [(model, kind == scored) for model, kind in zip(named.values(), kinds, strict=True)]
    work = partial(_assess, data, options, seed)
    rows, fits = {}, {}
    scores: dict[str, np.ndarray] = {}
    results = run_tasks(work, tasks, n_jobs=n_jobs, scheduler=scheduler)
    for (name, model), (rows[name], found, score) in zip(named.items(), results, strict=True):
        # A worker sends back its own copy of the counts with each model.
        fits[name] = {method: replace(one, model=model, data=data) for method, one in found.items()}
        scores |= {} if score is None else {name: score}
    if not any(fits.values()):
        raise InputError(f"No model could be fitted. {next(iter(rows.values()))['note']}")

    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), _COLUMNS)
    agrees, passes = (table[name].dropna().astype(bool) for name in ("agrees", "predictive"))
    verdict = f"{passes.sum()} of {len(passes)} models pass the predictive check."
    if len(agrees):
        odd = "" if agrees.all() else f", and not for {listing(agrees.index[~agrees])}"
        verdict = f"SVI agrees with CAVI for {agrees.sum()} of {len(agrees)} models{odd}. {verdict}"
    if scores:
        by_gene = pd.DataFrame(scores)
        means = table["held_out"] = by_gene.mean()
        table["held_out_error"] = by_gene.sub(by_gene[means.idxmax()], axis=0).sem()
        if len(means) > 1:
            verdict += f" {means.idxmax()} predicts held-out genes best"
            near = near_best(by_gene)
            verdict += f", but not clearly better than {listing(near)}." if near else "."
    return ModelComparison(verdict, table, fits)


def near_best(scores: pd.DataFrame) -> list[str]:
    """The models, of genes x models, that neither the mean score nor the signs put below the best.

    One gene that a model scores very badly widens its standard error as much as it lowers its mean.
    Only the sign test then sees that it loses on nearly every gene.
    """
    best = scores.mean().idxmax()
    gaps = scores.drop(columns=best).rsub(scores[best], axis=0)
    signs = np.sign(gaps)
    return list(gaps.columns[(gaps.mean() <= 2 * gaps.sem()) & (signs.mean() <= 2 * signs.sem())])


def model_names(models: list[MixedMembership]) -> list[str]:
    """Short names, with the number of themes and the priors where the models differ in those."""
    names = []
    for model in models:
        name = f"{type(model).__name__} {model.flavor}"
        if len({other.n_themes for other in models}) > 1:
            name += f", K={model.n_themes}"
        if len({tuple(other.priors) for other in models}) > 1 and model.priors:
            name += f", prior on {', '.join(model.priors)}"
        names.append(name)
    return names


def _named(models: Any) -> dict[str, MixedMembership]:
    given = (
        list(models.values() if isinstance(models, Mapping) else models)
        if np.iterable(models)
        else []
    )
    if not given or not all(isinstance(model, MixedMembership) for model in given):
        raise InputError("models must be a list of models, such as paper_models(n_themes=5).")
    names = list(map(str, models)) if isinstance(models, Mapping) else model_names(given)
    times = Counter(names)
    return {
        name if times[name] == 1 else f"{name} ({names[:i].count(name) + 1})": model
        for i, (name, model) in enumerate(zip(names, given, strict=True))
    }


def _assess(
    data: Counts, options: Options, seed: int, task: tuple[MixedMembership, bool]
) -> tuple[dict[str, Any], dict[str, Fit], np.ndarray | None]:
    """One model's row, its fits, and the scores of its held-out genes."""
    (model, comparable), row, fits, notes, scores = task, {}, {}, [], None
    run = partial(fit, model, seed=seed, n_starts=options.n_starts, tol=options.tol)

    @contextmanager
    def step(name: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):  # fits keep them
                yield
        except InputError as error:
            notes.append(f"No {name}: {error}")

    with step("fit"):
        start = initialize(model, data, seed, n_starts=options.n_starts)
        for method in ("svi", "cavi"):
            with step(f"{method.upper()} fit"):
                run(data, method, start=start, max_iter=1)  # loads the kernels, off the clock
                began = time.process_time()
                fits[method] = one = run(data, method, start=start, max_iter=options.max_iter)
                row[f"{method}_seconds"] = time.process_time() - began
                row[f"{method}_bound"] = one.elbo / len(data.table)
                notes += [] if one.converged else [f"{method.upper()} did not converge."]
    if len(fits) == 2:
        with step("comparison"):
            both = compare(fits["svi"], fits["cavi"])
            row |= {"label_agreement": both.label_agreement, "agrees": both.agrees}
    if "svi" in fits:
        with step("predictive check"):
            row["predictive"] = check_predictive(fits["svi"], seed=seed).passed
        with step("held-out score"):
            if not comparable or "omega" in model.priors:
                raise InputError("its ω or its covariates are unlike those of the scored models.")
            genes, method = data.table.index, "cavi" if "cavi" in fits else "svi"
            train = partial(run, method=method, max_iter=options.max_iter)
            folds = assign_folds(shuffled(genes, seed), len(genes), _FOLDS)
            scores = hold_out(data, folds, 0, train, partial(log_likelihood, seed=seed))[1]
    return row | {"note": " ".join(notes)}, fits, scores
