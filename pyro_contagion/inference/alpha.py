"""Steps in α, which has one value a theme or one for all."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .kernels.mean_field import polygamma_sums

#: An unused theme's α_k tends to 0, and where genes don't differ α tends to infinity.
LIMITS = (1e-6, 1e4)
# As Σ α tends to 0, the α_k still weigh the themes. They can't once they all reach their limit.
_LEAST_MEAN = 3e-5


def newton_step(
    alpha: np.ndarray, usage: np.ndarray, gradient: np.ndarray | None = None
) -> np.ndarray:
    """Newton-Raphson's step in log α on the bound, with ν = α + usage moving along.

    Holding ν instead has the same fixed point, but at α = 0.02 needs hundreds of iterations.
    CAVI leaves the `gradient` in log α to be worked out here, and SVI brings Pyro's.
    """
    full = np.array(np.broadcast_to(alpha, usage.shape[1]))
    first, second = polygamma_sums(full, usage)
    totals = full.sum(keepdims=True), usage @ np.ones((len(full), 1))
    (shared_first,), (shared_second,) = polygamma_sums(*totals)
    gain, cost = _pool(alpha, full * first), _pool(alpha, full * shared_first)
    gradient = gain - cost if gradient is None else gradient
    hessian = np.diag(_pool(alpha, full**2 * second) + gain - cost)
    hessian -= shared_second * np.outer(_pool(alpha, full), _pool(alpha, full))
    if np.linalg.eigvalsh(hessian).max() < -1e-12:
        step = np.linalg.solve(hessian, -gradient)
    else:  # not concave here; Minka's fixed point always climbs
        step = np.log(np.maximum(1 + gradient / cost, 1e-300))
    new = alpha * np.exp(np.clip(step, -1.0, 1.0))
    if new.mean() < _LEAST_MEAN:
        new = alpha * np.exp(np.clip(step - np.average(step, weights=alpha), -1.0, 1.0))
        new *= _LEAST_MEAN / new.mean()
    return np.log(np.clip(new, *LIMITS) / alpha)


def from_blocks(alpha: np.ndarray, sums: Mapping[str, Any]) -> np.ndarray:
    """Exact EM's step, from the expected number of "blocks" of epochs with each theme.

    "draws" is Σ_n E[digamma(Σ α + the gene's draws from θ) - digamma(Σ α)]. EM alone crawls in
    Σ α where that is small. So given the "information" on log Σ α, the sum takes Fisher's step.
    """
    blocks = sums["blocks"]
    new = _pool(alpha, blocks) * len(alpha) / len(blocks) / sums["draws"]
    if "information" in sums:
        slope = blocks.sum() - np.broadcast_to(alpha, len(blocks)).sum() * sums["draws"]
        step = slope / (sums["information"] + 1.5 * abs(slope) + 1e-3)
        new *= np.exp(step) * alpha.sum() / new.sum()
    return limited(new)


def limited(alpha: np.ndarray) -> np.ndarray:
    """α within its limits, with the themes' weights kept where Σ α is too small."""
    return np.clip(alpha * max(_LEAST_MEAN / alpha.mean(), 1.0), *LIMITS)


def from_shares(alpha: np.ndarray, usage: np.ndarray) -> np.ndarray:
    """The single-theme mixture's weights, scaled to keep Σ α."""
    shares = _pool(alpha, usage.sum(axis=0) + 1.0)
    return alpha.sum() * shares / shares.sum()


def _pool(alpha: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return terms if len(alpha) == len(terms) else terms.sum(keepdims=True)
