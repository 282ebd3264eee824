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


@inline
def _least(values: np.ndarray) -> int:
    best = 0
    for k in range(1, len(values)):
        if values[k] < values[best]:
            best = k
    return best


@kernel
def spread_about_themes(
    y: np.ndarray, means: np.ndarray, omega: np.ndarray, refit_omega: bool
) -> np.ndarray:
    """The χ² of each sum in `y`, genes x epochs, from the gene's best theme or a far nearer one.

    Args:
        means: at ω = 1, as genes x epochs x themes.
        refit_omega: fit ω along with the themes, in place of `omega`.
    """
    n_genes, n_epochs, n_themes = means.shape
    found, chosen = np.empty((n_genes, n_epochs)), np.empty(n_epochs)
    scales, costs = np.empty(n_themes), np.empty(n_themes)
    for n in range(n_genes):
        total = 0.0
        for k in range(n_themes):
            scales[k], costs[k] = 1e-300, 0.0
        for t in range(n_epochs):
            total += y[n, t]
            for k in range(n_themes):
                scales[k] += means[n, t, k]
        for k in range(n_themes):
            scales[k] = total / scales[k] if refit_omega else omega[n]
        for t in range(n_epochs):
            count = y[n, t]
            for k in range(n_themes):
                costs[k] += log(1.0 + _chi_square(count, scales[k] * means[n, t, k]))
        best = _least(costs)

        scale = scales[best]
        for _ in range(REFITS):
            whole, before = 1e-300, scale
            for t in range(n_epochs):
                count = y[n, t]
                for k in range(n_themes):
                    costs[k] = _chi_square(count, scale * means[n, t, k]) + STRAY * (k != best)
                chosen[t] = means[n, t, _least(costs)]
                whole += chosen[t]
            scale = total / whole if refit_omega else scale
            if scale == before:
                break
        for t in range(n_epochs):
            found[n, t] = _chi_square(y[n, t], scale * chosen[t])
    return found
