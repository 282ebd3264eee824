"""A log-normal stand-in for DiBNB's likelihood, at a fifth of the cost, on which starts compete.

The logarithm of an epoch's pooled rate is taken to be normal about log μ_tk. Its variance is the
theme's 1 / κ_tk and the gene's own, from its counts and its replicate precision.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..kernels.runtime import CHUNK, kernel, reduction
from ..kernels.special import log
from .replicates import BetaNegativeBinomialLikelihood


class RoughLikelihood(BetaNegativeBinomialLikelihood):
    # Its kernels are so quick that threads would wait on the Python between them.
    chunk_size = 2 * CHUNK

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, ...]:
        """The log rate, the gene's own variance, and whether it is seen; each epochs x genes."""
        y, x = self.cells.y.sum(axis=1) + 0.5, self.cells.x.sum(axis=1)
        seen = x > 0
        sizes = self._precision() * np.where(seen, self.cells.depth().sum(axis=1), 1.0)
        return np.log(y / np.where(seen, x, 1.0)), 1 / y + 1 / sizes, seen.astype(float)

    def _fill(self, cells: list[np.ndarray], level: int, table: np.ndarray, first: int) -> None:
        _table(*cells, *(array[level] for array in self._themes), table)

    def _sums(
        self, cells: list[np.ndarray], level: int, phi: np.ndarray, first: int, in_omega: np.ndarray
    ) -> np.ndarray:
        return _statistics(*cells, *(array[level] for array in self._themes), phi)


@kernel
def _table(
    logs: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    table: np.ndarray,
) -> None:
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            centre, spread, out = log(mu[t, k]), 1.0 / kappa[t, k], table[t, k]
            for n in range(len(out)):
                variance = noise[t, n] + spread
                out[n] = -0.5 * seen[t, n] * ((logs[t, n] - centre) ** 2 / variance + log(variance))


@reduction
def _statistics(
    logs: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    phi: np.ndarray,
) -> np.ndarray:
    """As `odds_statistics`."""
    sums = np.empty((4, len(mu), mu.shape[1]))
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            centre, spread = log(mu[t, k]), 1.0 / kappa[t, k]
            in_mu = information = in_kappa = bend = 0.0
            for n in range(phi.shape[2]):
                precision, miss = 1.0 / (noise[t, n] + spread), logs[t, n] - centre
                weight = phi[t, k, n] * seen[t, n] * precision
                in_mu += weight * miss
                information += weight
                in_kappa += weight * (1.0 - miss * miss * precision)
                bend += weight * precision
            sums[0, t, k], sums[1, t, k] = in_mu, information
            sums[2, t, k], sums[3, t, k] = 0.5 * spread * in_kappa, 0.5 * spread**2 * bend
    return sums
