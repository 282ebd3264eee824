"""Tell estimated counts, which can be rounded, from normalised values, which can't be modelled."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, listing
from ..wording import option
from .file_counts import Part

_ENOUGH = 30  # positive values; fewer can't show how a table was made
_LARGEST_LOG = 25


def check_raw(part: Part, assume_counts: bool) -> None:
    """Refuse values that are plainly not counts."""
    values = part.table.to_numpy()
    negative = values < 0
    if negative.any():
        row, column = np.unravel_index(negative.argmax(), values.shape)
        cause = (
            "The values look scaled or logged, and the models need the raw counts."
            if negative.mean() > 0.01 and (values % 1 > 0).any()
            else "Counts can't be negative."
        )
        raise InputError(
            f"Gene {part.table.index[row]!r} has the negative value {values[row, column]:g} in "
            f"library {part.table.columns[column]!r}. {cause}"
        )
    if assume_counts or part.declared == "counts" or np.isinf(values).any():
        return
    if part.declared == "normalised":
        reason = f"the header says they are normalised ({listing(part.table.columns, 3)})"
    else:
        reason = _sign_of_normalising(values)
    if reason:
        raise InputError(
            f"The values are not counts: {reason}. The models need raw or estimated counts. "
            f"To round these and use them anyway, pass {option('assume_counts')}."
        )


def _sign_of_normalising(values: np.ndarray) -> str:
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
    if whole < chance + 0.04:
        return (
            f"{1 - whole:.0%} of the positive ones are fractions, as in FPKM, TPM and other "
            "normalised values"
        )
    return ""


def _share_whole(values: np.ndarray) -> float:
    return float(np.isclose(values, np.rint(values), rtol=1e-9, atol=0).mean())
