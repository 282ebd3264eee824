"""The independence model: latent Dirichlet allocation, with genes as documents and epochs as words.

scikit-learn's LDA has the same updates, and the tests compare the two. It can't stand in here,
because it neither estimates α nor takes one above 1, and the paper's estimate is 1.355.

The independence model's marginal likelihood, by sequential Monte Carlo over θ.

Its variational bound is many nats too low when genes have many reads or themes outnumber epochs,
which would decide both the choice of K and the comparison with our models.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, xlogy, zeta

from ..data.counts import Counts
from ..errors import InputError, check_choice
from ..inference.dirichlet import LIMITS
from ..inference.kernels.runtime import chunks, kernel, map_threads
from ..models.initialization import cluster, features
from ..models.model import REFERENCE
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
    It takes no missing counts.

    Its themes are poorly determined when K nears the number of epochs, or when no epoch belongs to
    one theme alone. Wider themes with a larger α then fit almost as well.

    Args:
        alpha: "vector" estimates each α_k, "symmetric" one for all, and a number fixes it.
        n_starts: short k-means++ starts, of which the best is finished.
        max_iter: the most iterations, each of three EM steps.
        tol: stop when five iterations move the bound by less than this, in nats a gene.

    Returns:
        A `Baseline`, with E[θ] as its memberships, and with `alpha`.

    Examples:
        >>> pc.baselines.independence(data, n_themes=2, n_starts=1).memberships.shape
        (300, 2)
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
            run.optimize(min(_SHORT_RUN, max_iter), tol)
        runs = sorted(runs, key=lambda run: -run.history[-1])[: (len(runs) + 1) // 2]
    converged = runs[0].optimize(max_iter, tol)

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

    def optimize(self, n_iterations: int, tol: float) -> bool:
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


_TINY = 1e-300
# Each stage gives the reads this many times more weight, in logarithms.
_STAGE = 0.25


def log_evidence(
    result: Baseline, data: Counts, seed: int = 0, n_particles: int = 48
) -> np.ndarray:
    """log p(y_n | Σ_j y_nj) for each gene of `data`, which has the fitted table's epochs.

    The estimate of p is unbiased, so its logarithm errs low.
    """
    assert result.alpha is not None
    beta = result.profiles.to_numpy().T * epoch_depths(data)
    beta = np.ascontiguousarray(beta / beta.sum(axis=1, keepdims=True))
    constant, alpha = log_arrangements(data), np.array(result.alpha, float)
    y = data.table.to_numpy(float) @ np.eye(beta.shape[1])[epoch_positions(data)]
    if len(alpha) == 1:
        return constant + y @ np.log(beta[0])

    def work(genes: slice) -> list[float]:
        rng = np.random.default_rng([seed, genes.start])
        return [_anneal(row, beta, alpha, n_particles, rng) for row in y[genes]]

    return constant + np.concatenate(map_threads(work, chunks(len(y))))


@kernel
def _log_gamma(shape: float, rng: np.random.Generator) -> float:
    """The logarithm of a Gamma draw, which itself underflows at small shapes."""
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel
def _score(y: np.ndarray, p: np.ndarray) -> float:
    total = 0.0
    for t in range(len(y)):
        total += y[t] * math.log(max(p[t], _TINY))
    return total


@kernel
def _anneal(
    y: np.ndarray, beta: np.ndarray, alpha: np.ndarray, n_particles: int, rng: np.random.Generator
) -> float:
    """log E Π_t (θ β)_t^y_t, by raising the power of that likelihood from 0 to 1."""
    (n_themes, n_epochs), reads = beta.shape, y.sum()
    if reads == 0:
        return 0.0
    theta, p = np.empty((n_particles, n_themes)), np.zeros((n_particles, n_epochs))
    scores, gaps = np.empty(n_particles), np.zeros((n_themes, n_themes))
    for m in range(n_particles):
        for k in range(n_themes):
            theta[m, k] = _log_gamma(alpha[k], rng)
        top, total = theta[m].max(), 0.0
        for k in range(n_themes):
            theta[m, k] = math.exp(theta[m, k] - top)
            total += theta[m, k]
        for k in range(n_themes):
            theta[m, k] = max(theta[m, k] / total, _TINY)
            for t in range(n_epochs):
                p[m, t] += theta[m, k] * beta[k, t]
        scores[m] = _score(y, p[m])
    # The information about a transfer of membership from one theme to another.
    for i in range(n_themes):
        for j in range(n_themes):
            for t in range(n_epochs):
                gaps[i, j] += (reads * (beta[i, t] - beta[j, t])) ** 2 / (y[t] + 1.0)

    n_stages = math.ceil(math.log1p(2 * reads) / _STAGE)
    evidence, power = 0.0, 0.0
    weights, parents = np.empty(n_particles), np.empty(n_particles, np.int64)
    for stage in range(1, n_stages + 1):
        rise = math.expm1(math.log1p(2 * reads) * stage / n_stages) / (2 * reads) - power
        top, total = scores.max(), 0.0
        for m in range(n_particles):
            total += math.exp(rise * (scores[m] - top))
            weights[m] = total
        evidence += rise * top + math.log(total / n_particles)
        power += rise
        offset, parent = rng.random(), 0
        for m in range(n_particles):
            while parent < n_particles - 1 and weights[parent] < (m + offset) / n_particles * total:
                parent += 1
            parents[m] = parent
        theta, p, scores = theta[parents], p[parents], scores[parents]
        _move(y, beta, alpha, gaps, power, theta, p, scores, rng)
    return evidence


@kernel
def _move(
    y: np.ndarray,
    beta: np.ndarray,
    alpha: np.ndarray,
    gaps: np.ndarray,
    power: float,
    theta: np.ndarray,
    p: np.ndarray,
    scores: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps that each share out anew the membership of a pair of themes.

    A pair is picked in proportion to that membership, which the step leaves as it was.
    """
    n_themes, n_epochs = beta.shape
    trial = np.empty(n_epochs)
    for m in range(len(theta)):
        for step in range(2 * n_themes):
            i, left = 0, rng.random() - theta[m, 0]
            while left > 0 and i < n_themes - 1:
                i += 1
                left -= theta[m, i]
            j = (i + 1 + int(rng.random() * (n_themes - 1))) % n_themes
            both, odds = theta[m, i] + theta[m, j], 0.0
            if step % 3 == 0:  # from the prior, which reaches its spikes at 0
                ratio = min(max(_log_gamma(alpha[j], rng) - _log_gamma(alpha[i], rng), -690), 690)
                first, second = both / (1 + math.exp(ratio)), both / (1 + math.exp(-ratio))
            else:  # a walk on the likelihood's scale
                shift = 2 * rng.standard_normal() / math.sqrt(power * gaps[i, j] + 16 / both**2)
                first, second = theta[m, i] + shift, theta[m, j] - shift
                if min(first, second) <= 0:
                    continue
                odds = (alpha[i] - 1) * math.log(first / theta[m, i])
                odds += (alpha[j] - 1) * math.log(second / theta[m, j])
            for t in range(n_epochs):
                trial[t] = p[m, t] + (first - theta[m, i]) * (beta[i, t] - beta[j, t])
            score = _score(y, trial)
            if odds + power * (score - scores[m]) > -rng.standard_exponential():
                theta[m, i], theta[m, j], scores[m] = max(first, _TINY), max(second, _TINY), score
                for t in range(n_epochs):
                    p[m, t] = trial[t]
