"""Tell the rows of a table that are genes from summaries, attributes and remarks."""

from __future__ import annotations

import numpy as np

from . import names
from .grid import COMMENT_MARKS, Grid
from .layout import Layout, holds_numbers
from .numerals import BLANK, NUMBER, TEXT

_CONTROLS = ("positive", "negative", "spikein", "ligation")  # NanoString's classes of probes
_DESIGN_ROWS = ("time", "timepoint", "replicate", "batch", "lane")


def gene_rows(layout: Layout, grid: Grid, kinds: np.ndarray) -> tuple[dict[str, str], np.ndarray]:
    """The rows that are set aside, with reasons, and a mask of the others."""
    ids = layout.ids
    rows = np.array([not names.is_summary_row(name) for name in ids], bool)
    dropped = dict.fromkeys(ids[~rows], "summary row")
    for row, why in (_attribute_rows(layout, grid, kinds) | _control_rows(layout, grid)).items():
        rows[row], dropped[ids[row]] = False, why
    valued = (kinds == NUMBER).any(axis=1)
    last = np.flatnonzero(valued).max(initial=0)
    for row in np.flatnonzero(~valued & rows).tolist():
        # Any other row without numbers is a gene whose counts are missing, or a mistake.
        blank = (kinds[row] == BLANK).all()
        apart = row > last and layout.lines[row] - layout.lines[last] > row - last
        remark = ids[row].startswith(COMMENT_MARKS) or (blank and row > last and " " in ids[row])
        if apart or remark or not ids[row]:
            rows[row] = False
            dropped[ids[row] or f"(line {layout.lines[row]})"] = "text without counts"
    return dropped, rows


def _attribute_rows(layout: Layout, grid: Grid, kinds: np.ndarray) -> dict[int, str]:
    """The rows under the header that describe the libraries, such as "Time" or "Run Date"."""
    numeric = holds_numbers(kinds)
    found: dict[int, str] = {}
    for row, name in enumerate(layout.ids):
        cells = grid.words[layout.codes[row, numeric]]
        worded = len(cells) > 1 and (kinds[row, numeric] == TEXT).all()
        worded = worded and not any(map(names.is_failed_number, cells))
        # It takes two signs, since the fly has a gene called "run".
        signs = (names.describes_libraries(name), worded, " " in name)
        if names.fold(name) not in _DESIGN_ROWS and sum(signs) + (signs[0] and bool(found)) < 2:
            break
        found[row] = "describes the libraries"
    return found


def _control_rows(layout: Layout, grid: Grid) -> dict[int, str]:
    """NanoString's control probes, which a column of classes tells from the endogenous ones."""
    for j, heading in enumerate(layout.columns):
        if names.fold(heading) in ("class", "codeclass", "classname"):
            classes = [names.fold(kind) for kind in grid.words[layout.codes[:, j]]]
            if any(kind.startswith("endogenous") for kind in classes):
                controls = ((row, kind) for row, kind in enumerate(classes) if kind in _CONTROLS)
                return {row: f"not a gene: {kind} control" for row, kind in controls}
    return {}
