"""Fits with 1, 2, 3, ... themes, each begun by splitting a theme or by dropping one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.counts import Counts
from ..inference.algorithms.cavi import Ascent, Point
from ..inference.algorithms.e_steps import summed
from ..inference.algorithms.exact import exact_em
from ..inference.algorithms.given_theta import Chunk
from ..inference.algorithms.loop import stalled
from ..inference.algorithms.sampling import Sampler, can_sum
from ..inference.algorithms.sweep import each_chunk, first_usage, sweep
from ..inference.backend import choose_backend, open_backend
from ..inference.evidence import marginal
from ..inference.interface import Backend, Likelihood
from ..models.guess import ALPHA, Guess, filled_rates, guess_from_groups
from ..models.kinds import Values
from ..models.model import MixedMembership
from ..models.parts.emissions import dispersion_of
from ..models.parts.rates import rates_of

_SWEEPS, _SUMMED_EPOCHS = 8, 8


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
            converged = _climb(ascent, options["max_iter"], options["tol"] * len(training))
        return _Step(backend, ascent.point, converged)

    known: Values = {}
    steps: list[_Step] = []
    for n_themes in range(1, max(models) + 1):
        model = models[n_themes]
        backend = open_backend(choose_backend(model), model, data, known=known)
        # Replicate noise and covariates are measured once. Of such sites, only σ depends on K.
        known = {name: value for name, value in backend.sites.observed.items() if name != "sigma"}
        if steps:
            steps.append(fit(backend, partial(_split, seed=seed), steps[-1].point))
        else:
            steps.append(fit(backend, _first, training))
    for i in range(len(steps) - 2, 0, -1):
        other = fit(steps[i].backend, _drop, steps[i + 1].point)
        steps[i] = max(steps[i], other, key=lambda step: step.point.objective)
    for backend, point, converged in steps:
        with backend.running(seed):
            found = _judge(backend, point.values, seed)
        yield found | {"converged": converged}


def _climb(ascent: Ascent, max_iter: int, tolerance: float) -> bool:
    """Whether the objective settled. Only its height matters, so a sampler isn't then refined."""
    history: list[float] = []
    for _ in range(max_iter):
        history.append(ascent.step())
        if stalled(history, tolerance, ascent.noisy):
            return True
    return False


def _first(backend: Backend, genes: np.ndarray) -> Values:
    design, together = backend.sites.design, np.ones((len(genes), 1))
    rates = filled_rates(design)[genes]
    return backend.sites.values_at(guess_from_groups(design, genes, rates, together))


def _split(backend: Backend, point: Point, seed: int) -> Values:
    """A start with one more theme.

    Within a theme, the model has a gene miss independently at each epoch. Where two shapes share
    a theme, the misses are correlated along the difference between them. So the theme to split is
    the one whose leading correlation would gain the most normal likelihood.
    """
    products, weights = _misses(point, seed)
    spread = np.sqrt(np.einsum("ktt->kt", products)) + 1e-12
    values, vectors = np.linalg.eigh(products / spread[:, :, None] / spread[:, None])
    leading = np.maximum(values[:, -1], 1.0)
    k = int(np.argmax(weights.mean(axis=1) * (leading - 1 - np.log(leading))))
    # Each half of a normal has its mean sqrt(2 / π) standard deviations out.
    step = np.sqrt(2 / np.pi * leading[k] / (weights[k] + 1e-12)) * spread[k] * vectors[k, :, -1]

    order = np.insert(np.arange(len(leading)), k, k)
    factors = np.ones((len(step), len(order)))
    factors[:, k : k + 2] = np.exp(np.outer(step, [1, -1]))
    return _with_themes(backend, point.values, order, factors)


def _drop(backend: Backend, point: Point) -> Values:
    """A start without the theme whose genes the other themes would serve best."""
    usage = point.sweep.usage
    shares = usage / np.maximum(usage.sum(axis=1, keepdims=True), 1e-12)
    # What a mixture's likelihood loses with a component, if the rest take up its weight.
    losses = np.log(1.001 - shares.mean(axis=0)) - np.log(1.001 - shares).mean(axis=0)
    return _with_themes(backend, point.values, np.delete(np.arange(len(losses)), losses.argmin()))


def _with_themes(backend: Backend, old: Values, order: np.ndarray, factors: Any = 1.0) -> Values:
    """A start from the `old` themes in this order, with their rates times `factors`."""
    mu = rates_of(old)
    kappa = mu / dispersion_of(old) if old.keys() & {"delta", "xi", "kappa"} else np.ones_like(mu)
    moved = mu[:, order] * factors
    if backend.sites.design.scaled:
        moved *= mu.sum(axis=0)[order] / moved.sum(axis=0)
    # Too few themes can drive α to 0, from where it would take long to return.
    alpha = np.broadcast_to(old["alpha"], mu.shape[1])[order] / np.bincount(order)[order]
    alpha *= max(ALPHA / alpha.sum(), 1.0)
    start = backend.sites.values_at(Guess(alpha, moved, kappa[:, order]))
    unguessed = (name for name, kind in backend.sites.kinds.items() if kind.start is not None)
    return start | {n: old[n] for n in unguessed if n in old and old[n].shape == start[n].shape}


def _misses(point: Point, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """By theme, sums over genes: of products of log misses (epochs x epochs), and of weights."""
    likelihood, e_step = point.likelihood, _e_step(point.likelihood, seed)
    logs, exposure = np.log(likelihood.cells.y.sum(axis=1) + 0.5), likelihood.cells.x.sum(axis=1)
    rates = likelihood.rates()
    rates = np.broadcast_to(rates, (*rates.shape[:2], len(likelihood.rows)))

    def work(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        genes, phi = chunk.genes, e_step(chunk).phi.swapaxes(0, 1) * chunk.seen.T[:, None, None]
        means = (rates[:, :, genes] * exposure[:, None, genes]).reshape(phi.shape)
        misses = (phi * (logs[:, None, None, genes] - np.log(means + 0.5))).sum(axis=1)
        return np.einsum("skn,tkn->kst", misses, misses), (phi.sum(axis=1) ** 2).sum(axis=2).T

    parts = each_chunk(work, likelihood, point.values["alpha"], point.sweep.usage)
    products, weights = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    return products, weights


def _judge(backend: Backend, values: Values, seed: int) -> dict[str, Any]:
    """Every gene's log-likelihood and label, as plain values."""
    shared = {name: value for name, value in values.items() if name not in backend.gene_axes}
    likelihood, alpha = backend.at(backend.gene_starts() | shared), values["alpha"]
    found = sweep(likelihood, alpha, first_usage(likelihood, alpha), _e_step(likelihood, seed))
    scores = found.bounds
    if backend.integrated.keys() - backend.sites.fixed.keys():
        scores = marginal(likelihood, alpha, seed, rough=True)
    return {"scores": scores.tolist(), "labels": found.usage.argmax(axis=1).tolist()}


def _e_step(likelihood: Likelihood, seed: int) -> Any:
    n_genes, n_epochs = likelihood.cells.seen.shape
    if can_sum(n_epochs, likelihood.carry, _SUMMED_EPOCHS):
        return summed
    return Sampler(n_genes, n_epochs, seed, _SWEEPS)
