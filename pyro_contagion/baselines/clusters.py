"""Methods that give each gene one theme: k-means, and Cai et al.'s PoissonL and PoissonC."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ..data.counts import Counts
from ..errors import check_choice
from ..models.initialization import cluster, features
from .result import Baseline, Problem

#: (y, x, μ) -> each gene's distance from each theme.
Distance = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# Keeps distances finite from a theme whose genes have no counts at some epoch.
_LEAST_RATE = 1e-12


class _Clusters(NamedTuple):
    loss: float
    theta: np.ndarray
    mu: np.ndarray
    converged: bool


def poisson_l(
    data: Counts, n_themes: int, seed: int = 0, *, n_starts: int = 20, max_iter: int = 500
) -> Baseline:
    """PoissonL: k-means with the distance -log Poisson(y_n | ω_n s_j μ_k).

    It is normalized DiP with each gene held to one theme.

    Args:
        n_starts: k-means++ starts, each run to its end.
        max_iter: the most iterations of a start.

    Returns:
        A `Baseline`, whose memberships are one-hot.

    Examples:
        >>> pc.baselines.poisson_l(data, n_themes=3).profiles.shape
        (6, 3)
    """
    problem = Problem(data, n_themes, seed, n_starts, max_iter)
    best = _best_start(problem, _deviance, max_iter)
    y, x = problem.design.cells[:2]
    saturated = (xlogy(problem.y, problem.y / np.maximum(problem.x, 1e-300)) - problem.y).sum()
    objective = saturated + (xlogy(y, x) - gammaln(y + 1)).sum() - best.loss
    return problem.result("poisson_l", best.theta, best.mu, objective, best.converged)


def poisson_c(
    data: Counts, n_themes: int, seed: int = 0, *, n_starts: int = 20, max_iter: int = 500
) -> Baseline:
    """PoissonC: k-means with the distance χ² = Σ_t (y_nt - m_tk)² / m_tk, for m = ω_n s μ_tk.

    Counts and size factors are summed over an epoch's libraries. The arguments are `poisson_l`'s.

    Returns:
        A `Baseline`, whose memberships are one-hot.

    Examples:
        >>> pc.baselines.poisson_c(data, n_themes=3).profiles.shape
        (6, 3)
    """
    problem = Problem(data, n_themes, seed, n_starts, max_iter)
    best = _best_start(problem, _chi_squared, max_iter)
    return problem.result("poisson_c", best.theta, best.mu, -best.loss, best.converged)


def kmeans(
    data: Counts,
    n_themes: int,
    seed: int = 0,
    *,
    scale: str = "sqrt",
    n_starts: int = 20,
    max_iter: int = 500,
) -> Baseline:
    """scikit-learn's k-means on the genes' profiles. A theme is its genes' mean r_nt / ω_n.

    Args:
        scale: "sqrt" clusters the square roots of each gene's proportions over epochs. "log"
            clusters log(1 + r_nt), standardised within each gene, which keeps only the shape.
        n_starts: k-means++ starts, each run to its end.
        max_iter: the most iterations of a start.

    Returns:
        A `Baseline`, whose memberships are one-hot.

    Examples:
        >>> pc.baselines.kmeans(data, n_themes=3).profiles.shape
        (6, 3)
    """
    from sklearn.cluster import KMeans  # slow to import

    check_choice("scale", scale, ("sqrt", "log"))
    problem = Problem(data, n_themes, seed, n_starts, max_iter)
    points = features(problem.rates, scaled=True)[scale == "log"]
    found = KMeans(n_themes, n_init=n_starts, max_iter=max_iter, random_state=problem.seeds[0])
    theta = np.eye(n_themes)[found.fit_predict(points)]
    relative = problem.rates / problem.design.omega[problem.genes, None]
    mu = _centres(relative, np.ones_like(relative), theta)
    return problem.result("kmeans", theta, mu, -found.inertia_, found.n_iter_ < max_iter)


def _deviance(y: np.ndarray, x: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Minus the log-likelihood, plus that of a theme made for the gene alone."""
    own = (xlogy(y, y / np.maximum(x, 1e-300)) - y).sum(axis=1, keepdims=True)
    return own + x @ mu - y @ np.log(mu)


def _chi_squared(y: np.ndarray, x: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return (y**2 / np.maximum(x, 1e-300)) @ (1 / mu) + x @ mu - 2 * y.sum(axis=1, keepdims=True)


def _centres(y: np.ndarray, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Σ y / Σ x over each theme's genes, or over all genes where the theme has none."""
    exposure = x.T @ theta
    pooled = y.sum(axis=0) / np.maximum(x.sum(axis=0), 1e-300)
    mu = np.where(exposure > 0, y.T @ theta / np.maximum(exposure, 1e-300), pooled[:, None])
    return np.maximum(mu, _LEAST_RATE)


def _best_start(problem: Problem, distance: Distance, max_iter: int) -> _Clusters:
    views = features(problem.rates, scaled=True)
    starts = (cluster(views[i % 2], problem.n_themes, s) for i, s in enumerate(problem.seeds))
    runs = (_lloyd(problem, distance, start.argmax(axis=1), max_iter) for start in starts)
    return min(runs, key=lambda run: run.loss)


def _lloyd(problem: Problem, distance: Distance, labels: np.ndarray, max_iter: int) -> _Clusters:
    """Alternate centres and labels until a labelling comes round again; χ² can cycle."""
    y, x, one_hot = problem.y, problem.x, np.eye(problem.n_themes)
    visited: set[int] = set()
    while True:
        theta = one_hot[labels]
        mu = _centres(y, x, theta)
        distances = distance(y, x, mu)
        repeated = (key := hash(labels.tobytes())) in visited
        if repeated or len(visited) == max_iter:
            return _Clusters((distances * theta).sum(), theta, mu, repeated)
        visited.add(key)
        labels = distances.argmin(axis=1)
        _fill_empty_themes(labels, distances)


def _fill_empty_themes(labels: np.ndarray, distances: np.ndarray) -> None:
    """Give each empty theme the worst-fitted gene that another theme can spare."""
    n_themes = distances.shape[1]
    for theme in np.flatnonzero(np.bincount(labels, minlength=n_themes) == 0):
        spare = np.bincount(labels, minlength=n_themes)[labels] > 1
        labels[np.where(spare, distances.min(axis=1), -np.inf).argmax()] = theme
