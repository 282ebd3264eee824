"""The E-step of the mixture that refines a start.

Each gene has one theme, from which an epoch strays with a fixed probability to a theme drawn
afresh. Its posterior is exact and has no local optima. Without the straying, genes that switch
theme would win themes of their own, or inflate the dispersions.
"""

from __future__ import annotations

import numpy as np

from .mean_field import TILE, load_tile, scale_tile
from .runtime import kernel
from .special import log

#: Where EM needs only a rough step, a φ under this is left out of the sums. Most are.
NEGLIGIBLE = 1e-4
#: The same for the steps that end a fit.
SLIGHT = 1e-5
# The epochs that share a logarithm. Each factor is at least the straying times the least weight.
_FACTORS = 10


@kernel
def assign_main_themes(
    table: np.ndarray, observed: np.ndarray, weights: np.ndarray, stray: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """φ, usage and log p(y_n), as from `update_genes`. `weights` has one row or one a gene."""
    n_epochs, n_themes, size = table.shape
    phi, usage, evidence = np.empty_like(table), np.empty((size, n_themes)), np.empty(size)
    likelihood, mixed = np.empty((n_epochs, n_themes, TILE)), np.empty((n_epochs, n_themes, TILE))
    joint, main = np.empty((1, n_themes, TILE)), np.empty((1, n_themes, TILE))
    prior, seen = np.empty((n_themes, TILE)), np.empty((n_epochs, TILE))
    offset, top, total, away = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    for start in range(0, size, TILE):
        width = min(TILE, size - start)
        scale_tile(table, start, likelihood, offset)
        if start == 0 or len(weights) > 1:
            load_tile(weights, start, prior)
        load_tile(observed, start, seen)
        for k in range(n_themes):
            for n in range(TILE):
                joint[0, k, n], main[0, k, n] = 0.0, prior[k, n]
        for t in range(n_epochs):
            away[:] = 0.0
            for k in range(n_themes):
                for n in range(TILE):
                    away[n] += stray * prior[k, n] * likelihood[t, k, n]
            for k in range(n_themes):
                for n in range(TILE):
                    mixed[t, k, n] = (1.0 - stray) * likelihood[t, k, n] + away[n]
                    main[0, k, n] *= mixed[t, k, n]
            if t % _FACTORS == _FACTORS - 1 or t == n_epochs - 1:
                for k in range(n_themes):
                    for n in range(TILE):
                        joint[0, k, n] += log(main[0, k, n])
                        main[0, k, n] = 1.0
        scale_tile(joint, 0, main, top)
        total[:] = 0.0
        for k in range(n_themes):
            for n in range(TILE):
                total[n] += main[0, k, n]
        for n in range(width):
            evidence[start + n] = offset[n] + top[n] + log(total[n])
        joint[:] = 0.0  # now the usage
        for t in range(n_epochs):
            away[:] = 0.0
            for k in range(n_themes):
                for n in range(TILE):
                    mixed[t, k, n] = main[0, k, n] / (total[n] * mixed[t, k, n])
                    away[n] += stray * mixed[t, k, n]
            for k in range(n_themes):
                out = phi[t, k, start : start + width]
                for n in range(width):
                    stays = (1.0 - stray) * mixed[t, k, n]
                    out[n] = likelihood[t, k, n] * (stays + away[n] * prior[k, n])
                    joint[0, k, n] += seen[t, n] * out[n]
        for n in range(width):
            for k in range(n_themes):
                usage[start + n, k] = joint[0, k, n]
    return phi, usage, evidence


@kernel
def weigh(phi: np.ndarray, weights: np.ndarray, least: float, out: np.ndarray) -> None:
    """φ, epochs x themes x genes, times each gene's weight; or 0 where that is under `least`."""
    for t in range(len(phi)):
        for k in range(phi.shape[1]):
            given, found = phi[t, k], out[t, k]
            for n in range(len(weights)):
                value = given[n] * weights[n]
                found[n] = value if value > least else 0.0


@kernel
def add_weighted(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add genes x themes, times each gene's weight, to `out`."""
    for n in range(len(rows)):
        for k in range(rows.shape[1]):
            out[n, k] += weights[n] * rows[n, k]
