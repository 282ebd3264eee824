"""Check that a file's values are counts of genes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ..raw_values import sign_of_normalising, sign_of_rounded_tpm, sums_to_reads
from ..wording import option
from .file_counts import Part

_RESCALED_FILE = re.compile(
    r"len(gth)?.?scaled|scaled.?tpm|counts.?scaled|from.?abundance", re.IGNORECASE
)
_TRANSCRIPT_ID = re.compile(
    r"ENS[A-Z]*T\d{6}|[NX][MR]_\d{6}|FBtr\d|AT[1-5CM]G\d{5}\.\d|TRINITY_\w+_i\d|uc\d{3}[a-z]{3}\."
)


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
        raise _refusal(f"the header says they are normalised ({listing(part.table.columns, 3)})")
    if not sign_of_normalising(values):
        return
    by_name = _RESCALED_FILE.search(part.path.name) is not None
    if reason := sign_of_normalising(values, rescaled=by_name or sums_to_reads(values)):
        raise _refusal(reason)
    part.rescaled = True
    part.notes.append(
        "Took the values for tximport's length-scaled counts, because "
        + ("the file's name says so." if by_name else "every library sums to a whole number.")
    )


def check_not_per_million(table: pd.DataFrame, parts: list[Part], assume_counts: bool) -> None:
    """Refuse TPM that were rounded. Only several libraries together show it."""
    declared = all(part.declared == "counts" for part in parts)
    if not (assume_counts or declared) and (reason := sign_of_rounded_tpm(table.to_numpy())):
        raise _refusal(reason)


def _refusal(reason: str) -> InputError:
    exception = (
        "If these are tximport's scaled counts, or to" if "fractions, as" in reason else "To"
    )
    return InputError(
        f"The values are not counts: {reason}. The models need raw or estimated counts. "
        f"{exception} round them and use them anyway, pass {option('assume_counts')}."
    )


def note_transcripts(part: Part) -> None:
    """Point out that the rows are transcripts, which share their reads and are not genes."""
    ids = part.table.index[:: max(1, len(part.table) // 500)]
    by_ids = np.mean([_TRANSCRIPT_ID.match(str(name)) is not None for name in ids]) > 0.5
    if by_ids or part.of_transcripts:
        part.notes.append(
            "The rows are transcripts, not genes, and will be fitted as they are. For genes, sum "
            "them first, as tximport does."
        )
