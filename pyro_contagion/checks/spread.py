"""The kernel of `theme_spread`, which tries every theme on every gene of every drawn table."""

from __future__ import annotations

import numpy as np

from ..inference.kernels.runtime import inline, kernel
from ..inference.kernels.special import log

#: The χ² that an epoch must save before it is measured from a theme other than its gene's best.
STRAY = 5.0
REFITS = 3


@inline
def _chi_square(count: float, mean: float) -> float:
    return (count - mean) * (count - mean) / max(mean, 1e-12)


@kernel
def spread_about_themes(
    y: np.ndarray, means: np.ndarray, omega: np.ndarray, refit_omega: bool
) -> np.ndarray:
    """The χ² of each sum in `y`, epochs x genes, from the gene's best theme or a far nearer one.

    Args:
        means: at ω = 1, as epochs x themes x genes.
        refit_omega: fit ω along with the themes, in place of `omega`.
    """
    best, scale = _best_themes(y, means, omega, refit_omega)
    chosen, least, total = np.zeros_like(y), np.empty(len(omega)), _sum_epochs(y)
    cost = np.empty_like(least)
    for _ in range(REFITS):
        for t in range(len(y)):
            counts, rates = y[t], chosen[t]
            least[:] = np.inf
            for k in range(means.shape[1]):
                mean = means[t, k]
                for n in range(len(least)):
                    cost[n] = _chi_square(counts[n], scale[n] * mean[n]) + STRAY * (k != best[n])
                _keep_least(cost, mean, least, rates)
        if not refit_omega:
            break
        scale = total / (_sum_epochs(chosen) + 1e-300)
    for t in range(len(y)):
        for n in range(len(scale)):
            chosen[t, n] = _chi_square(y[t, n], scale[n] * chosen[t, n])
    return chosen


@kernel
def _best_themes(
    y: np.ndarray, means: np.ndarray, omega: np.ndarray, refit_omega: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's theme with the least Σ_t log(1 + χ²), and its ω under that theme."""
    size, total = len(omega), _sum_epochs(y)
    best, scale, least = np.zeros(size, np.int64), omega.copy(), np.full(size, np.inf)
    for k in range(means.shape[1]):
        tried = total / (_sum_epochs(means[:, k]) + 1e-300) if refit_omega else omega
        cost = np.zeros(size)
        for t in range(len(y)):
            counts, mean = y[t], means[t, k]
            for n in range(size):
                cost[n] += log(1.0 + _chi_square(counts[n], tried[n] * mean[n]))
        for n in range(size):
            better = cost[n] < least[n]
            best[n], scale[n] = k if better else best[n], tried[n] if better else scale[n]
            least[n] = min(cost[n], least[n])
    return best, scale


@kernel
def _keep_least(cost: np.ndarray, values: np.ndarray, least: np.ndarray, kept: np.ndarray) -> None:
    for n in range(len(cost)):
        new = cost[n] < least[n]  # as arithmetic, since a branch here would not vectorise
        kept[n] = new * values[n] + (1.0 - new) * kept[n]
        least[n] = min(cost[n], least[n])


@kernel
def _sum_epochs(values: np.ndarray) -> np.ndarray:
    total = np.zeros(values.shape[1])
    for t in range(len(values)):
        for n in range(len(total)):
            total[n] += values[t, n]
    return total
