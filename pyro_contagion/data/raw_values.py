"""Tell estimated counts, which can be rounded, from normalised values, which can't be modelled."""

from __future__ import annotations

import numpy as np

_ENOUGH = 30  # positive values; fewer can't show how a table was made
_LARGEST_LOG = 25


def sign_of_normalising(values: np.ndarray, rescaled: bool = False) -> str:
    """Why genes x libraries with fractions can't be counts, or "" if they can.

    `rescaled` counts, such as tximport's length-scaled ones, have no whole numbers left.
    """
    if not (values > np.floor(values)).any():
        return ""
    totals = np.nansum(values, axis=0)
    if np.allclose(totals, 1e6, rtol=1e-3):
        return "every library sums to a million, as TPM and CPM do"
    positive = values[values > 0]
    if len(positive) < _ENOUGH:
        return ""
    if len(totals) > 2 and np.allclose(totals, totals[0], rtol=1e-4):
        return f"every library is scaled to the same total, {totals[0]:,.6g}"
    whole = _share_whole(positive)
    if whole < 0.5 and positive.max() < _LARGEST_LOG:
        return f"most are fractions and the largest is {positive.max():.3g}, as with logarithms"
    # Estimated counts are whole for every gene whose reads map only to it. Other values are
    # whole by chance: one in ten, if they were printed with one decimal.
    chance = 0.1 if _share_whole(positive * 10) == 1 else 0.01
    if whole < chance + 0.04 and not rescaled:
        return (
            f"{1 - whole:.0%} of the positive ones are fractions, as in FPKM, TPM and other "
            "normalised values"
        )
    return ""


def sums_to_reads(values: np.ndarray) -> bool:
    """Whether fractions add up to a whole number in every library, too nearly to be chance."""
    totals = np.nansum(values, axis=0)
    # Printed decimals make a sum whole more often, and a fixed total is whole by design.
    nearest = max(np.abs(totals - np.rint(totals)).max(), 0.05)
    return len(set(np.rint(totals))) * np.log10(2 * nearest) <= -4


def sign_of_rounded_tpm(values: np.ndarray) -> str:
    """Why whole numbers seem to be TPM or CPM all the same, or ""."""
    off = np.abs(np.nansum(values, axis=0) - 1e6)
    # Rounding moves each value by less than 1. Subsampled reads would hit the million exactly.
    if len(off) < 2 or not 0 < off.max() <= min(len(values), 20_000):
        return ""
    return (
        f"every library sums to a million, give or take {off.max():,.0f}, as rounded TPM and CPM do"
    )


def _share_whole(values: np.ndarray) -> float:
    return float(np.isclose(values, np.rint(values), rtol=1e-9, atol=0).mean())
