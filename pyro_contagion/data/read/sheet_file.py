"""Find a sample sheet's cells in a file or a DataFrame."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..time_labels import read_moment
from ..time_units import SECONDS, is_time_column
from . import names
from .files import Source, reading
from .grid import Grid, read_grids
from .numerals import NUMBER
from .sample_sheet import TURNED, Sheet, turned
from .series_matrix import is_series_matrix, series_sheet


def read_sheet(samples: Any, encoding: str | None, wanted: list[str], notes: list[str]) -> Sheet:
    """Read a sample sheet from a file, or take it from a DataFrame."""
    if isinstance(samples, pd.DataFrame):
        frame = samples if isinstance(samples.index, pd.RangeIndex) else _with_index(samples)
        frame = frame.rename(columns=str)
        cells = frame.astype(object).where(frame.notna(), "").map(lambda cell: str(cell).strip())
        return Sheet(cells, typed=frame)
    path = Path(samples).expanduser()
    keys = {names.fold(name) for name in wanted}

    def is_key(cell: str) -> bool:
        return names.fold(cell) in keys or is_time_column(cell)

    with reading(path):
        grids = read_grids(Source(path), encoding)
        if len(grids) > 1:
            grids = [grid for grid in grids if any(map(is_key, grid.words[grid.codes[:5]].ravel()))]
            if len(grids) != 1:
                raise InputError(
                    f"{len(grids)} worksheets have the column of epochs. Save the sample sheet "
                    "as a file of its own."
                )
        grid = grids[0]
        notes += [f"Sample sheet: {note}" for note in grid.notes]
        if is_series_matrix(grid):
            notes.append("Read the samples and their characteristics from a GEO series matrix.")
            return Sheet(series_sheet(grid), grid.numerals.delimiter)
        filled = (grid.codes != 0).sum(axis=1)
        wide = np.flatnonzero(filled[:50] >= min(2, filled.max())).tolist()
        keyed = [row for row in wide if any(map(is_key, grid.row(row)))]
        header = max(keyed or wide or [0], key=lambda row: filled[row])
        if keyed and len(wide) > 1 and is_key(grid.row(header)[0]) and _holds_values(grid, header):
            top = next(row for row in wide if filled[row] >= filled[header] - 1)
            notes.append(TURNED)
            return Sheet(turned(_below(grid, top)), grid.numerals.delimiter)
        return Sheet(_below(grid, header), grid.numerals.delimiter)


def _holds_values(grid: Grid, row: int) -> bool:
    """Whether the cells after a row's first are epochs, and so not the names of columns."""
    cells = [cell for cell in grid.row(row)[1:] if cell]
    with_units = sum(bool((m := read_moment(cell)) and m.unit in SECONDS) for cell in cells)
    times = with_units + (grid.kinds[row, 1:] == NUMBER).sum()
    return len(cells) > 1 and (2 * times > len(cells) or 2 * len(set(cells)) <= len(cells))


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if frame.index.name in frame.columns else frame.reset_index()


def _below(grid: Grid, header: int) -> pd.DataFrame:
    headings = grid.row(header)

    def is_entry(row: int) -> bool:
        cells = grid.row(row)
        is_rule = not any(letter.isalnum() for letter in "".join(cells))
        return not (
            is_rule or grid.is_comment(row) or cells == headings or names.is_summary_row(cells[0])
        )

    rows = list(filter(is_entry, range(header + 1, len(grid.codes))))
    # A remark under the table stands alone in its row, apart from the rest or in several words.
    while len(rows) > 1 and np.count_nonzero(grid.codes[rows[-1]]) == 1 < len(headings):
        apart = grid.lines[rows[-1]] > grid.lines[rows[-2]] + 1
        if not apart and "".join(grid.row(rows[-1])).count(" ") < 2:
            break
        rows = rows[:-1]
    if rows and (grid.lengths[rows] == grid.lengths[header] + 1).all():  # R's row names
        headings = ["", *headings[:-1]]
    headings = [name.lstrip("# ") or f"column {j + 1}" for j, name in enumerate(headings)]
    return pd.DataFrame(grid.words[grid.codes[rows]], columns=headings)
