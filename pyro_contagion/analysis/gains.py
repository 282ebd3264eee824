"""Where more themes stop paying, read from what each number of them gains in held-out genes."""

from __future__ import annotations

import numpy as np
import pandas as pd

#: No gene weighs more than the one at this quantile of how far scores move with K.
LOUDEST = 0.99
#: A gain is slight under this part of an average theme's.
SLIGHT = 0.08
#: A continuum gets this many times the mean number of added themes at which its gain arrives. If
#: each theme took a fixed part of what is left, that would leave about a tenth.
REACH = 2.7
#: A clear set is complete within this many times the continuum's number, and within this part of
#: the range, so that the plateau after it has been seen.
SOON, SEEN = 1.5, 0.8
#: With ω plugged in, spare themes creep past a clear set by up to this part of an average theme's
#: gain, in all.
CREEP = 0.3


def tempered(scores: pd.DataFrame) -> pd.DataFrame:
    """Each gene's gains over one theme, as genes x K, with the very largest scaled down.

    An erratic gene can gain a hundred times the average, at whichever K a theme happens to suit it.
    """
    moves = np.ptp(scores.to_numpy(), axis=1) + 1e-12
    weights = np.minimum(np.quantile(moves, LOUDEST) / moves, 1.0)
    return scores.sub(scores[1], axis=0).mul(weights, axis=0)


def enough_themes(share: np.ndarray) -> int:
    """The number of themes to keep, given each K's share of the largest gain, from K = 1."""
    sizes, left = np.arange(1, len(share) + 1), 1 - np.maximum.accumulate(share)
    # An area, because the K at which a noisy and nearly flat curve passes a level is mostly luck.
    continuum = REACH * left.sum()
    complete = sizes[left <= SLIGHT / sizes][0]
    paying = next(int(size) for size in sizes[1:] if not _more_would_pay(share, size))
    ends_soon = complete <= min(SOON * continuum, SEEN * len(share))
    creeps = paying < continuum and left[paying - 1] <= CREEP * _average(share, paying)
    return paying if ends_soon or creeps else min(round(continuum), int(share.argmax()) + 1)


def _average(share: np.ndarray, size: int) -> float:
    """What each theme after the first has gained, up to this many."""
    return share[size - 1] / (size - 1)


def _more_would_pay(share: np.ndarray, size: int) -> bool:
    """Whether any number of further themes would gain more than slightly, each."""
    gains = share[size:] - share[size - 1]
    each = gains / np.arange(1, len(gains) + 1)
    return bool((each > SLIGHT * _average(share, size)).any())
