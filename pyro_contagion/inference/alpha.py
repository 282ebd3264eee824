"""M-steps for α. Each takes the old α, one value a theme or one for all, and returns the new."""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, zeta

from .kernels.mean_field import polygamma_sums

#: An unused theme's α_k tends to 0, and where genes don't differ α tends to infinity.
LIMITS = (1e-6, 1e4)


def newton_raphson(alpha: np.ndarray, usage: np.ndarray, n_seen: np.ndarray) -> np.ndarray:
    """One step in log α on the bound, with ν = α + usage moving along.

    Holding ν instead has the same fixed point, but at α = 0.02 needs hundreds of iterations.
    `n_seen[t]` counts the genes with t observed epochs.
    """
    full = np.array(np.broadcast_to(alpha, usage.shape[1]))
    total, epochs = full.sum(), np.arange(len(n_seen))
    first, second = polygamma_sums(full, usage)
    shared_first = n_seen @ (digamma(total + epochs) - digamma(total))
    shared_second = n_seen @ (zeta(2, total) - zeta(2, total + epochs))  # trigamma
    gain, cost = _pool(alpha, full * first), _pool(alpha, full * shared_first)
    diagonal = _pool(alpha, full**2 * second) + gain - cost
    hessian = np.diag(diagonal) + shared_second * np.outer(_pool(alpha, full), _pool(alpha, full))
    if np.linalg.eigvalsh(hessian).max() < -1e-12:
        step = np.linalg.solve(hessian, cost - gain)
    else:  # not concave here; Minka's fixed point always climbs
        step = np.log(np.maximum(gain, 1e-300) / cost)
    return np.clip(alpha * np.exp(np.clip(step, -1.0, 1.0)), *LIMITS)


def from_blocks(alpha: np.ndarray, blocks: np.ndarray, n_genes: int, n_epochs: int) -> np.ndarray:
    """Exact EM's step, from the expected number of blocks of epochs with each theme."""
    total = np.broadcast_to(alpha, len(blocks)).sum()
    per_gene = _pool(alpha, blocks) * len(alpha) / len(blocks) / n_genes
    return np.clip(per_gene / (digamma(total + n_epochs) - digamma(total)), *LIMITS)


def from_shares(alpha: np.ndarray, usage: np.ndarray) -> np.ndarray:
    """The single-theme mixture's weights, scaled to keep Σ α."""
    shares = _pool(alpha, usage.sum(axis=0) + 1.0)
    return alpha.sum() * shares / shares.sum()


def _pool(alpha: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return terms if len(alpha) == len(terms) else terms.sum(keepdims=True)
