"""Starts that EM can't reach by small steps: with a theme split, dropped or stretched."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from itertools import islice
from typing import Any

import numpy as np

from ...models.initialization import ALPHA, InitialValues
from ...models.parts.emissions import dispersion_of
from ...models.parts.rates import rates_of
from ...models.parts.replicates import STRENGTHS
from ...models.priors import Values
from ...models.themes import themes_are_exchangeable
from ..dirichlet import mixing
from ..interface import Backend, Likelihood
from ..marginalize.e_step import Chunk, EStep, each_chunk
from ..marginalize.monte_carlo import exact_e_step
from ..marginalize.plan import exact_z
from .cavi import Point, VariationalEM
from .em import ExactEM
from .loop import optimize

_SWEEPS = 8
# The share of genes that must mix themes for some of them to have won a theme at the start.
_MANY = 0.2
# A theme is weak under this share of the median's worth. To be kept, a move must gain these nats
# a gene, which is more than two sets of nodes differ by.
_WEAK, _GAIN = 0.25, 2e-3
_TRIALS, _TRIAL_STEPS = 3, 100


def split(backend: Backend, point: Point, seed: int) -> Values:
    """A start with one more theme."""
    return _with_themes(backend, point.values, *next(_halvings(point, seed)))


def drop(backend: Backend, point: Point) -> Values:
    """A start without the theme whose genes the other themes would serve best."""
    losses = deletion_loss(point)
    return _with_themes(backend, point.values, np.delete(np.arange(len(losses)), losses.argmin()))


def relocate(em: ExactEM) -> bool:
    """Move a theme that is worth little to where another should be two, if that is likelier.

    The starts hold each gene to one theme. Where many genes mix, some can win a theme of their
    own there, and two true themes then share one. It takes an EM that integrates ω out.
    """
    point, sites, n_genes = em.point, em.sites, len(em.point.expectations.theme_counts)
    if em.noisy or em.held & {"mu", "rho", "delta"} or not themes_are_exchangeable(sites):
        return False
    if (
        em.theta is not None
        or mixing(point.values["alpha"], sites.design.n_epochs, sites.n_themes) < _MANY
    ):
        return False
    losses = deletion_loss(point)
    if losses.min() > _WEAK * np.median(losses):
        return False
    for start in islice(_relocations(point, int(losses.argmin())), _TRIALS):
        trial = copy(em)
        trial.streak = 0
        trial.place_nodes(sites.constrained(point.values | start))
        optimize(trial, _TRIAL_STEPS, _GAIN / 20 * n_genes)
        if trial.point.objective - point.objective > _GAIN * n_genes:
            em.streak = 0
            em.place_nodes(trial.point.values)
            return True
    return False


def _relocations(point: Point, theme: int) -> Iterator[Values]:
    """Starts without this theme, and with another one split. The most promising come first."""
    for order, factors in _halvings(point, 0):
        if (kept := order != theme).sum() == len(order) - 1:
            yield _with_themes(
                point.likelihood.backend, point.values, order[kept], factors[:, kept]
            )


def mend_strengths(em: VariationalEM) -> bool:
    """Move any theme whose genes are all one strength off, and say whether there was one.

    A profile squared, with its genes at half their strengths, serves two strengths of the three
    just as well. EM can't leave that optimum, whose mark is that genes shun one end of them.
    """
    point, moved = em.point, False
    if not {"mu", "delta", "strength_shares"} <= point.values.keys() - em.held:
        return False
    genes = (
        np.concatenate(point.expectations.statistics["levels"], axis=1)
        @ point.expectations.theme_counts
    )
    if len(genes) != len(STRENGTHS):  # a term of the user's has levels too
        return False
    scarce = genes < genes[::-1] / 2
    for level, power in ((-1, STRENGTHS[0]), (0, STRENGTHS[-1])):
        for k in np.flatnonzero(scarce[level]):
            mu, delta = (em.point.values[name] for name in ("mu", "delta"))
            powers = np.where(np.arange(mu.shape[1]) == k, power, 1.0)
            rates = mu**powers * (mu.sum(axis=0) / (mu**powers).sum(axis=0))
            moved |= em.jump({"mu": rates, "delta": delta * powers**2 * rates / mu})
    return moved


def deletion_loss(point: Point) -> np.ndarray:
    """The nats a gene that a mixture would lose with each theme, if the rest took its weight."""
    theme_counts = point.expectations.theme_counts
    shares = theme_counts / np.maximum(theme_counts.sum(axis=1, keepdims=True), 1e-12)
    return np.log(1.001 - shares.mean(axis=0)) - np.log(1.001 - shares).mean(axis=0)


def _halvings(point: Point, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The themes with one of them twice, and the factors on their rates that part the two.

    Within a theme, the model has a gene miss independently at each epoch. Where two shapes share
    a theme, the misses are correlated along the difference between them. So the first to be split
    is the one whose leading correlation would gain the most normal likelihood.
    """
    products, weights = _misses(point, seed)
    spread = np.sqrt(np.einsum("ktt->kt", products)) + 1e-12
    values, vectors = np.linalg.eigh(products / spread[:, :, None] / spread[:, None])
    leading = np.maximum(values[:, -1], 1.0)
    gains = weights.mean(axis=1) * (leading - 1 - np.log(leading))
    # Each half of a normal has its mean sqrt(2 / π) standard deviations out.
    steps = np.sqrt(2 / np.pi * leading[:, None] / (weights + 1e-12)) * spread * vectors[..., -1]
    for k in np.argsort(-gains, kind="stable"):
        order = np.insert(np.arange(len(gains)), k, k)
        factors = np.ones((steps.shape[1], len(order)))
        factors[:, k : k + 2] = np.exp(np.outer(steps[k], [1, -1]))
        yield order, factors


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
    start = backend.sites.values_at(InitialValues(alpha, moved, kappa[:, order]))
    own_start = (name for name, spec in backend.sites.specs.items() if spec.start is not None)
    return start | {n: old[n] for n in own_start if n in old and old[n].shape == start[n].shape}


def _misses(point: Point, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """By theme, sums over genes: of products of log misses (epochs x epochs), and of weights."""
    likelihood, e_step = point.likelihood, quick_e_step(point.likelihood, seed)
    logs, exposure = np.log(likelihood.cells.y.sum(axis=1) + 0.5), likelihood.cells.x.sum(axis=1)
    rates = likelihood.rates()
    rates = np.broadcast_to(rates, (*rates.shape[:2], len(likelihood.rows)))

    def work(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        genes, phi = chunk.genes, e_step(chunk).phi.swapaxes(0, 1) * chunk.seen.T[:, None, None]
        means = (rates[:, :, genes] * exposure[:, None, genes]).reshape(phi.shape)
        misses = (phi * (logs[:, None, None, genes] - np.log(means + 0.5))).sum(axis=1)
        return np.einsum("skn,tkn->kst", misses, misses), (phi.sum(axis=1) ** 2).sum(axis=2).T

    parts = each_chunk(work, likelihood, point.values["alpha"], point.expectations.theme_counts)
    products, weights = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    return products, weights


def quick_e_step(likelihood: Likelihood, seed: int) -> EStep:
    """The sum on a short series, and otherwise a few sweeps of a new sampler."""
    return exact_e_step(exact_z(likelihood.backend, repeatedly=True), likelihood, seed, _SWEEPS)
