"""The independence model: latent Dirichlet allocation, with genes as documents and epochs as words.

scikit-learn's LDA has the same updates, and the tests compare the two. It can't stand in here,
because it neither estimates α nor takes one above 1, and the paper's estimate is 1.355.
"""

from __future__ import annotations

from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, xlogy, zeta

from ..data.counts import Counts
from ..errors import InputError, check_choice
from ..inference.alpha import LIMITS
from ..models.guess import cluster, features
from ..models.settings import REFERENCE
from .result import Baseline, Problem

_SHORT_RUN = 15
_WINDOW = 5


class _State(NamedTuple):
    """ν as themes x genes, β as themes x epochs, and α."""

    nu: np.ndarray
    beta: np.ndarray
    alpha: np.ndarray


def independence(
    data: Counts,
    n_themes: int,
    seed: int = 0,
    *,
    alpha: str | float = "vector",
    n_starts: int = 8,
    max_iter: int = 2000,
    tol: float = 1e-4,
) -> Baseline:
    """The independence model, by variational EM with Newton-Raphson steps for α.

    Each of a gene's reads draws its own theme from θ_n ~ Dirichlet(α), and then its epoch from
    that theme's β_k. Within an epoch, reads fall on libraries in proportion to their size factors.

    Args:
        alpha: "vector" estimates each α_k, "symmetric" one for all, and a number fixes it.
        n_starts: short k-means++ starts, of which the best is finished.
        max_iter: the most iterations, each of three EM steps.
        tol: stop when five iterations move the bound by less than this, in nats a gene.
    """
    problem = Problem(data, n_themes, seed, n_starts, max_iter)
    if isinstance(alpha, str):
        check_choice("alpha, unless it is a number,", alpha, ("vector", "symmetric"))
    elif not isinstance(alpha, Real) or not 0 < alpha < np.inf:
        raise InputError(f"alpha must be 'vector', 'symmetric' or positive, not {alpha!r}.")
    if not isinstance(tol, Real) or not tol >= 0:
        raise InputError(f"tol must be a number of at least 0, not {tol!r}.")
    constant = log_arrangements(data).sum()

    views = features(problem.rates, scaled=True)
    runs = [
        _Run(problem.y, cluster(views[i % 2], n_themes, start), alpha, sharp=i % 4 < 2)
        for i, start in enumerate(problem.seeds)
    ]
    while len(runs) > 1:  # the better half goes on
        for run in runs:
            run.climb(min(_SHORT_RUN, max_iter), tol)
        runs = sorted(runs, key=lambda run: -run.history[-1])[: (len(runs) + 1) // 2]
    converged = runs[0].climb(max_iter, tol)

    nu, beta, estimate = runs[0].state
    rates = beta.T / epoch_depths(data)[:, None]
    theta, mu = (nu / nu.sum(axis=0)).T, REFERENCE * rates / rates.sum(axis=0)
    bound = runs[0].history[-1] + constant
    return problem.result("independence", theta, mu, bound, converged, estimate)


def epoch_depths(data: Counts) -> np.ndarray:
    """The sum of each epoch's size factors."""
    return np.bincount(epoch_positions(data), data.size_factors.to_numpy())


def epoch_positions(data: Counts) -> np.ndarray:
    return data.timeline.index.get_indexer(data.epochs.to_numpy())


def log_arrangements(data: Counts) -> np.ndarray:
    """The part of log p(y_n | total) that themes don't affect: reads' orders and libraries."""
    y = data.table.to_numpy(float)
    if missing := int(np.isnan(y).any(axis=1).sum()):
        raise InputError(
            "The independence model spreads a gene's total over all libraries, so it takes no "
            f"missing counts. Leave out the genes that have them ({missing:,})."
        )
    within = data.size_factors.to_numpy() / epoch_depths(data)[epoch_positions(data)]
    return gammaln(y.sum(axis=1) + 1) + (xlogy(y, within) - gammaln(y + 1)).sum(axis=1)


class _Run:
    """One start. Plain EM crawls when genes have thousands of reads, so SQUAREM extrapolates it."""

    def __init__(self, y: np.ndarray, groups: np.ndarray, alpha: str | float, sharp: bool) -> None:
        self.y, self.mode = np.ascontiguousarray(y.T), alpha
        n_themes, totals = groups.shape[1], y.sum(axis=1)
        beta = groups.T @ (y / totals[:, None]) + 1 / y.shape[1]
        first = np.full(n_themes, (0.1 if sharp else 1.0) if isinstance(alpha, str) else alpha)
        theta = groups.T + (0.1 if sharp else 1.0) / n_themes
        nu = first[:, None] + totals * theta / theta.sum(axis=0)
        self.state = _State(nu, beta / beta.sum(axis=1, keepdims=True), first)
        self.history: list[float] = []
        self.longest = 4.0

    def climb(self, n_iterations: int, tol: float) -> bool:
        """Iterate, and say whether the bound stopped moving."""
        for _ in range(n_iterations):
            self._iterate()
            recent = self.history[-_WINDOW - 1 :]
            if len(recent) > _WINDOW and np.ptp(recent) < tol * self.y.shape[1]:
                return True
        return False

    def _iterate(self) -> None:
        once = self._update(self.state)
        twice = self._update(once)
        start, middle, end = (_flatten(state) for state in (self.state, once, twice))
        velocity, turn = middle - start, end - 2 * middle + start
        length = np.linalg.norm(velocity) / max(float(np.linalg.norm(turn)), 1e-300)
        length = min(max(float(length), 1.0), self.longest)
        with np.errstate(all="ignore"):  # a leap that overflows is turned down below
            leap = self._update(self._unflatten(start + 2 * length * velocity + length**2 * turn))
            bound = self._bound(leap)
        if self.history and bound >= self.history[-1]:
            self.state, self.longest = leap, self.longest * (2 if length == self.longest else 1)
        else:
            self.state, bound, self.longest = twice, self._bound(twice), max(length / 2, 2.0)
        self.history.append(bound)

    def _unflatten(self, logs: np.ndarray) -> _State:
        nu, beta, _ = self.state
        parts = np.split(np.exp(logs), [nu.size, nu.size + beta.size])
        beta = parts[1].reshape(beta.shape)
        alpha = np.clip(parts[2], *LIMITS) if isinstance(self.mode, str) else self.state.alpha
        return _State(parts[0].reshape(nu.shape), beta / beta.sum(axis=1, keepdims=True), alpha)

    def _update(self, state: _State) -> _State:
        nu, beta, alpha = state
        log_theta = digamma(nu) - digamma(nu.sum(axis=0))
        if isinstance(self.mode, str) and len(alpha) > 1:
            alpha = _next_alpha(alpha, log_theta.mean(axis=1), self.mode == "symmetric")
        weights = np.exp(log_theta)
        ratio = self.y / (beta.T @ weights + 1e-300)
        reads = beta * (weights @ ratio.T) + 1e-10
        nu = alpha[:, None] + weights * (beta @ ratio)
        return _State(nu, reads / reads.sum(axis=1, keepdims=True), alpha)

    def _bound(self, state: _State) -> float:
        """The bound with the reads' φ at their best, less `log_arrangements`."""
        nu, beta, alpha = state
        total = nu.sum(axis=0)
        log_theta = digamma(nu) - digamma(total)
        reads = (self.y * np.log(beta.T @ np.exp(log_theta) + 1e-300)).sum()
        prior = nu.shape[1] * (gammaln(alpha.sum()) - gammaln(alpha).sum())
        factor = gammaln(nu).sum() - gammaln(total).sum()
        return float(reads + prior + factor + ((alpha[:, None] - nu) * log_theta).sum())


def _flatten(state: _State) -> np.ndarray:
    return np.log(np.concatenate([part.ravel() for part in state]))


def _next_alpha(alpha: np.ndarray, log_theta: np.ndarray, symmetric: bool) -> np.ndarray:
    """A Newton-Raphson step, whose Hessian is diagonal plus a constant; `log_theta` is its mean."""
    gradient = digamma(alpha.sum()) - digamma(alpha) + log_theta
    if symmetric:
        gradient = np.full_like(alpha, gradient.mean())
    diagonal, constant = zeta(2, alpha), zeta(2, alpha.sum())  # trigamma
    shift = (gradient / diagonal).sum() / (1 / constant - (1 / diagonal).sum())
    step = (gradient + shift) / diagonal
    step /= max(1.0, 2 * np.abs(step / alpha).max())  # at most half of any α_k
    return np.clip(alpha + step, *LIMITS)
