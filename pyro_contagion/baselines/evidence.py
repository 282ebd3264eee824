"""The independence model's marginal likelihood, by sequential Monte Carlo over θ.

Its variational bound is many nats too low when genes have many reads or themes outnumber epochs,
which would decide both the choice of K and the comparison with our models.
"""

from __future__ import annotations

import math

import numpy as np

from ..data.counts import Counts
from ..inference.kernels.runtime import chunks, kernel, map_threads
from .lda import epoch_depths, epoch_positions, log_arrangements
from .result import Baseline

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
