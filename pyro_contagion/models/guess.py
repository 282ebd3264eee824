"""A cheap first guess at every parameter, from k-means on the genes' profiles.

Random values won't do: only θ ties a theme's epochs together, so themes would cross over.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2

from .design import Design

#: α_k before it is estimated.
ALPHA = 0.1


class Guess(NamedTuple):
    """α by theme, and μ and κ as epochs x themes. Each part begins its own sites near them."""

    alpha: np.ndarray
    mu: np.ndarray
    kappa: np.ndarray


def filled_rates(design: Design) -> np.ndarray:
    """r_nt as genes x epochs, with a missing epoch at its pooled share of the gene's total."""
    rates = design.panel.rates().T
    return np.where(np.isnan(rates), design.totals[:, None] * design.shares, rates)


def features(rates: np.ndarray, scaled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Square roots, which keep amplitude, and logarithms, standardised to keep only shape."""
    logs = np.log1p(rates)
    if not scaled:
        return np.sqrt(rates), logs
    logs -= logs.mean(axis=1, keepdims=True)
    return (
        np.sqrt(rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)),
        logs / np.maximum(logs.std(axis=1, keepdims=True), 1e-6),
    )


def spread_centres(points: np.ndarray, n_themes: int, seed: int) -> np.ndarray:
    """Greedy k-means++. A test holds it to scikit-learn's, whose import outlasts a whole fit."""
    points = np.resize(points, (max(len(points), n_themes), points.shape[1]))
    rng, squares = np.random.RandomState(seed), (points**2).sum(axis=1)
    chosen, nearest = [], np.full(len(points), np.inf)
    tried = rng.choice(len(points), 1, p=np.full(len(points), 1 / len(points)))
    for _ in range(n_themes):
        distances = (squares[tried, None] - 2 * points[tried] @ points.T + squares).clip(0, nearest)
        best = distances.sum(axis=1).argmin()
        chosen.append(tried[best])
        edges = (nearest := distances[best]).cumsum()
        places = rng.uniform(size=2 + int(np.log(n_themes))) * edges[-1]
        tried = np.searchsorted(edges[:-1], places)
    return points[chosen]


def cluster(points: np.ndarray, n_themes: int, seed: int) -> np.ndarray:
    """Genes x themes indicators from k-means++ and a few of Lloyd's steps."""
    centres = spread_centres(points, n_themes, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # an empty cluster starts at the pooled rate
        _, labels = kmeans2(points, centres, iter=10, minit="matrix")
    return np.eye(n_themes)[labels]


def guess_from_groups(design: Design, genes: Any, rates: np.ndarray, groups: np.ndarray) -> Guess:
    """The moments of these genes' rates, within the themes that `groups` gives them."""
    omega = np.maximum(design.omega[genes], 1e-300)[:, None]
    relative, groups = rates / omega, groups * design.cells.seen[genes].any(axis=1)[:, None]
    sizes = groups.sum(axis=0)
    pooled = np.maximum(relative.mean(axis=0), 1e-6 * max(relative.mean(), 1e-6))
    mu = (np.einsum("nt,nk->tk", relative, groups) + 0.1 * pooled[:, None]) / (sizes + 0.1)
    # The spread within groups, less its Poisson part, is 1 / κ.
    expected = np.maximum(np.einsum("nk,tk->nt", groups, mu) * omega, 1e-6)
    excess = ((rates / expected - 1) ** 2 - 1 / expected)[expected > 1]
    kappa = 1 / np.clip(excess.mean() if excess.size else 1.0, 0.01, 1.0)
    shares = (sizes + 1) / (sizes + 1).mean()
    return Guess(ALPHA * shares, mu, np.full_like(mu, kappa))


def first_guess(design: Design, n_themes: int) -> tuple[Guess, np.ndarray]:
    """The start of a model that is handed straight to Pyro, and each gene's usage of themes."""
    rates = filled_rates(design)
    groups = cluster(features(rates, design.scaled)[0], n_themes, seed=0)
    usage = groups * design.cells.seen.sum(axis=1, keepdims=True)
    return guess_from_groups(design, slice(None), rates, groups), usage


def rough_guess(design: Design, n_themes: int) -> tuple[Guess, np.ndarray]:
    """Values that cost nothing and tell epochs and themes apart, for trial runs of a model."""
    level = design.reference if design.scaled else max(design.totals.mean(), 1.0)
    mu = level * np.outer(np.maximum(design.shares, 1e-3), np.linspace(0.7, 1.4, n_themes))
    guess = Guess(np.linspace(0.5, 1.0, n_themes), mu, np.full_like(mu, 10.0))
    return guess, np.ones((design.n_genes, n_themes))
