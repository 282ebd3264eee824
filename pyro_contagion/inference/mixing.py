"""Whether Markov chains have mixed: the rank-normalised R-hat and bulk ESS that ArviZ reports."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, gelman_rubin
from scipy.special import ndtri

#: The limits of Vehtari et al. (2021), for four chains.
MAX_R_HAT, MIN_ESS = 1.01, 400


def r_hat(draws: np.ndarray) -> float:
    """The largest R-hat of chains x draws x ..., in location or in scale."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return max(gelman_rubin(_normal_scores(part)).max().item() for part in (halves, folded))


def bulk_ess(draws: np.ndarray) -> float:
    """The least effective sample size of chains x draws x ...."""
    sizes = effective_sample_size(_normal_scores(_halves(draws)))
    return sizes.where(sizes > 0, np.inf).min().item()  # antithetic chains can make it negative


def has_mixed(draws: Mapping[str, np.ndarray]) -> bool:
    return all(r_hat(value) <= MAX_R_HAT and bulk_ess(value) >= MIN_ESS for value in draws.values())


def _halves(draws: np.ndarray) -> np.ndarray:
    """Split chains x draws x values. Constants, such as ρ of one theme, go unless all are so."""
    values, half = draws.reshape(*draws.shape[:2], -1), draws.shape[1] // 2
    moving = np.ptp(values, axis=(0, 1)) > 0
    values = values[..., moving] if moving.any() else values
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(draws: np.ndarray) -> torch.Tensor:
    from scipy.stats import rankdata  # slow to import, and only NUTS needs it

    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return torch.from_numpy(ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape))
