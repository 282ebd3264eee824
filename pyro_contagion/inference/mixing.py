"""Whether Markov chains have mixed, by ArviZ's rank-normalised R-hat and bulk ESS.

Nothing here imports torch, Pyro or Numba, so its tests run under both ArviZ 0.23 and 1.x.
"""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

#: The limits of Vehtari et al. (2021), for four chains.
MAX_R_HAT, MIN_ESS = 1.01, 400

_FEWEST_DRAWS = 4  # that ArviZ takes from a chain


def r_hat(draws: np.ndarray) -> float:
    """The largest R-hat of chains x draws x ..., in location or in scale."""
    if len(draws) == 1:  # ArviZ needs two chains, so the halves of this one stand for them
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    return float(_each_value("rhat", "rank", draws).max())


def bulk_ess(draws: np.ndarray) -> float:
    """The least effective sample size of chains x draws x ...."""
    return float(_each_value("ess", "bulk", draws).min())


def has_mixed(draws: Mapping[str, np.ndarray]) -> bool:
    return all(r_hat(value) <= MAX_R_HAT and bulk_ess(value) >= MIN_ESS for value in draws.values())


def import_arviz() -> Any:
    """ArviZ, which is slow to import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            # 0.23 must write the date to the user's cache folder. A read-only home, or another
            # process that does so too, shouldn't cost a finished run its draws.
            before = os.environ.get("XDG_CACHE_HOME")
            with tempfile.TemporaryDirectory() as folder:
                os.environ["XDG_CACHE_HOME"] = folder
                try:
                    return import_module("arviz")
                finally:
                    del os.environ["XDG_CACHE_HOME"]
                    os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


def _each_value(diagnostic: str, method: str, draws: np.ndarray) -> np.ndarray:
    """A diagnostic of each value that moves, as ρ of one theme doesn't. NaN if none can be had."""
    import xarray

    values = draws.reshape(*draws.shape[:2], np.prod(draws.shape[2:], dtype=int))
    if values.shape[1] < _FEWEST_DRAWS or not (moving := np.ptp(values, axis=(0, 1)) != 0).any():
        return np.array(np.nan)
    dataset = xarray.Dataset({"x": (("chain", "draw", "value"), values[..., moving])})
    with np.errstate(all="ignore"):
        return getattr(import_arviz(), diagnostic)(dataset, method=method)["x"].to_numpy()
