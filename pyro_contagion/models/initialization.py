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


class InitialValues(NamedTuple):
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


def best_clusters(points: np.ndarray, n_themes: int, seeds: list[int]) -> np.ndarray:
    """Genes x themes indicators from k-means, begun at the best of some runs of fuzzy c-means.

    On a continuum of shapes k-means has many optima of nearly one height, and each seed finds
    another. The fuzzy objective is smoother, and has few.
    """
    runs = (_c_means(points, spread_centres(points, n_themes, seed)) for seed in seeds)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # as in `cluster`
        _, labels = kmeans2(points, min(runs, key=lambda run: run[0])[1], iter=50, minit="matrix")
    return np.eye(n_themes)[labels]


def _c_means(points: np.ndarray, centres: np.ndarray) -> tuple[float, np.ndarray]:
    """The objective and the centres at the nearest optimum.

    The fuzzifier is 1 + 1 / `power`. It is lower on a long series, where distances differ less and
    the centres would merge.
    """
    power, cost = 2 if points.shape[1] <= 8 else 4, np.inf
    squares, columns = (points**2).sum(axis=1), np.ascontiguousarray(points.T)
    for _ in range(300):
        distances = (squares - 2 * centres @ columns + (centres**2).sum(axis=1)[:, None]).clip(1e-9)
        ratios = (nearest := distances.min(axis=0)) / distances
        shares = np.square(ratios if power == 2 else ratios**2)
        totals = shares.sum(axis=0)
        before, cost = cost, float(nearest @ totals ** (-1 / power))
        if before - cost <= 1e-6 * cost:
            break
        weights = shares * ratios * totals ** (-1 - 1 / power)
        centres = weights @ points / weights.sum(axis=1, keepdims=True)
    return cost, centres


def values_from_groups(
    design: Design, genes: Any, rates: np.ndarray, groups: np.ndarray
) -> InitialValues:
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
    return InitialValues(ALPHA * shares, mu, np.full_like(mu, kappa))


def kmeans_values(design: Design, n_themes: int) -> tuple[InitialValues, np.ndarray]:
    """The start of a model that is handed straight to Pyro, and each gene's theme counts."""
    rates = filled_rates(design)
    groups = cluster(features(rates, design.scaled)[0], n_themes, seed=0)
    theme_counts = groups * design.cells.seen.sum(axis=1, keepdims=True)
    return values_from_groups(design, slice(None), rates, groups), theme_counts


def trial_values(design: Design, n_themes: int) -> tuple[InitialValues, np.ndarray]:
    """Values that cost nothing and tell epochs and themes apart, for trial runs of a model."""
    level = design.reference if design.scaled else max(design.totals.mean(), 1.0)
    mu = level * np.outer(np.maximum(design.shares, 1e-3), np.linspace(0.7, 1.4, n_themes))
    initial = InitialValues(np.linspace(0.5, 1.0, n_themes), mu, np.full_like(mu, 10.0))
    return initial, np.ones((design.n_genes, n_themes))
