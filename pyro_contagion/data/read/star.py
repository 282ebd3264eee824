"""Choose among the three columns in which STAR counts one library."""

from __future__ import annotations

import re

import numpy as np

from ...errors import InputError
from ..wording import option
from . import names
from .grid import Grid
from .layout import Layout

STRANDS = ("unstranded", "forward", "reverse")
# STAR's three counts, as GDC and others head them.
_STRAND_HEADINGS = re.compile(
    r"unstranded,(strandedfirst,strandedsecond|(stranded)?(forward|fwd),(stranded)?rev(erse)?"
    r"|firststrand,secondstrand|sense,antisense)"
)


def is_star(layout: Layout, columns: list[int], rows: np.ndarray, strand: str | None) -> bool:
    """STAR counts one library in three ways. Its own files have no header."""
    if layout.has_header:
        headings = ",".join(names.fold(layout.columns[j]) for j in columns)
        found = _STRAND_HEADINGS.fullmatch(headings) is not None
    else:
        has_tallies = any(name.upper().startswith("N_") for name in layout.ids[~rows])
        found = len(columns) == len(STRANDS) and bool(has_tallies or strand)
    if strand is not None and not found:
        raise InputError(
            f"{option('strand', strand)} is for STAR's ReadsPerGene files and GDC's copies of "
            "them, which have three columns of counts."
        )
    return found


def choose_strand(
    layout: Layout,
    grid: Grid,
    columns: list[int],
    rows: np.ndarray,
    strand: str | None,
    notes: list[str],
) -> int:
    if strand is None:
        strand = STRANDS[0]
        totals = np.nansum(grid.numerals.point[layout.codes[:, columns[1:]][rows]], axis=0)
        likely = STRANDS[1 + totals.argmax()]
        advice = "The reads look stranded" if totals.max() > 4 * totals.min() else "If stranded"
        notes.append(f"Read STAR's unstranded column. {advice}: pass {option('strand', likely)}.")
    return columns[STRANDS.index(strand)]
