"""A stream of random numbers for each gene, so that neither rows nor threads affect its draws.

The generator is SplitMix64, whose state is one integer.
"""

from __future__ import annotations

import numpy as np

from .runtime import inline

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def streams(keys: np.ndarray, *seed: int) -> np.ndarray:
    """A state for each gene's key, which differs for each seed."""
    return keys ^ np.random.SeedSequence(seed).generate_state(1, np.uint64)


@inline
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """The next state, and a draw from [0, 1)."""
    state = state + _STEP
    bits = (state ^ (state >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return state, np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
