"""Fits with 1, 2, 3, ... themes, each begun by splitting a theme or by dropping one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.counts import Counts
from ..inference.algorithms.cavi import Point
from ..inference.algorithms.exact import exact_em
from ..inference.algorithms.loop import climb
from ..inference.algorithms.moves import drop, quick_e_step, split
from ..inference.algorithms.sweep import first_usage, sweep
from ..inference.backend import choose_backend, open_backend
from ..inference.evidence import marginal
from ..inference.interface import Backend
from ..models.guess import filled_rates, guess_from_groups
from ..models.kinds import Values
from ..models.model import MixedMembership


class _Step(NamedTuple):
    backend: Backend
    point: Point
    converged: bool


def grow(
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
            start |= {"usage": first_usage(backend.at(start).take(training), start["alpha"])}
            ascent = exact_em(backend, start, seed, given_omega=True, genes=training)
            converged = climb(ascent, options["max_iter"], options["tol"] * len(training))
        return _Step(backend, ascent.point, converged)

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
            steps.append(fit(backend, _first, training))
    for i in range(len(steps) - 2, 0, -1):
        other = fit(steps[i].backend, drop, steps[i + 1].point)
        steps[i] = max(steps[i], other, key=lambda step: step.point.objective)
    for backend, point, converged in steps:
        with backend.running(seed):
            found = _judge(backend, point.values, seed)
        yield found | {"converged": converged}


def _first(backend: Backend, genes: np.ndarray) -> Values:
    design, together = backend.sites.design, np.ones((len(genes), 1))
    rates = filled_rates(design)[genes]
    return backend.sites.values_at(guess_from_groups(design, genes, rates, together))


def _judge(backend: Backend, values: Values, seed: int) -> dict[str, Any]:
    """Every gene's log-likelihood and label, as plain values."""
    shared = {name: value for name, value in values.items() if name not in backend.gene_axes}
    likelihood, alpha = backend.at(backend.gene_starts() | shared), values["alpha"]
    e_step = quick_e_step(likelihood, seed)
    found = sweep(likelihood, alpha, first_usage(likelihood, alpha), e_step)
    scores = found.bounds
    if backend.integrated.keys() - backend.sites.fixed.keys():
        scores = marginal(likelihood, alpha, seed, rough=True)
    return {"scores": scores.tolist(), "labels": found.usage.argmax(axis=1).tolist()}
