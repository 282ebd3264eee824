"""Cut a file down to its one table of counts, where it holds more than that."""

from __future__ import annotations

import numpy as np

from ..cautions import caution
from ..wording import plural
from . import names
from .grid import Grid
from .numerals import BLANK, NUMBER, TEXT

_TOP = 200  # rows in which a block of run attributes can end


def without_run_block(grid: Grid, listed: frozenset[str], notes: list[str]) -> Grid:
    """Skip an instrument's rows of run attributes, which end where the genes' headings are.

    The libraries' names may stand in the block, with only "Class, Name" over the genes.
    """
    height = len(grid.codes)
    numeric = (grid.kinds[height // 2 :] == NUMBER).mean(axis=0) > 0.5
    numeric[0] = False
    if not numeric.any():
        return grid
    kinds = grid.kinds[:_TOP, numeric]
    filled = (kinds != BLANK).all(axis=1)
    headed = (
        row
        for row in range(min(_TOP, height - 1))
        if any(map(names.is_id_column, grid.words[grid.codes[row, ~numeric]]))
        and not (kinds[row] == NUMBER).any()
        and (grid.kinds[row + 1, numeric] == NUMBER).all()
        and filled[:row].any()
    )
    end = next(headed, None)
    if end is None:
        return grid
    block = np.flatnonzero(filled[:end])
    labels = [next(filter(None, grid.words[grid.codes[row, ~numeric]]), "") for row in block]
    has_numbers = (kinds[block] == NUMBER).any()
    if any(map(names.is_id_column, labels)) or (filled[end] and not has_numbers):
        return grid  # a table of its own, or titles
    if len(block) > 1 and not any(map(names.describes_libraries, labels)):
        return grid

    def merit(at: int) -> tuple[int, bool, bool, bool]:
        cells = grid.words[grid.codes[block[at], numeric]]
        matched = sum(names.loose(cell) in listed for cell in cells)
        is_text = bool((kinds[block[at]] == TEXT).all())
        return matched, len(set(cells)) == len(cells), names.is_library_column(labels[at]), is_text

    table = grid.rows(np.arange(end, height))
    notes.append(f"Skipped {plural(end, 'line')} about the run, above line {grid.lines[end]}.")
    if not kinds[end].any():
        row = block[max(range(len(block)), key=merit)]
        table.codes[0, numeric], table.kinds[0, numeric] = grid.codes[row, numeric], kinds[row]
        table.lengths[0] = grid.lengths[row]
        notes.append(f"The libraries' names are those on line {grid.lines[row]}.")
    return table


def first_table(grid: Grid, notes: list[str]) -> Grid:
    """Stop where the header of another table begins."""
    numbers = grid.kinds[:, 1:] == NUMBER
    valued = numbers.any(axis=1)
    if not valued.any():
        return grid
    first = int(valued.argmax())
    top = grid.codes[: first + 1]
    worded = ~valued & (grid.kinds[:, 1:] == TEXT).any(axis=1)
    repeats = np.isin(grid.codes[:, 0], top[:, 0]) & np.isin(grid.codes[:, -1], top[:, -1])
    for row in np.flatnonzero((worded | repeats)[:-1] & valued[1:]).tolist():
        above = np.flatnonzero(valued[:row])
        if len(above) < 2:
            continue
        if (top[:first] == grid.codes[row]).all(axis=1).any() or not worded[row]:
            # Pasted pieces of one table repeat its header too, but not its genes.
            if not (top == grid.codes[row]).all(axis=1).any():
                continue
            again = np.isin(grid.codes[row + 1 :, 0], grid.codes[above, 0]).mean() > 0.5
            starts = again and names.is_corner(grid.row(row)[0])
        else:
            starts = _is_header(grid, row, above)
        if starts:
            notes.append(
                caution(
                    f"A second table starts on line {grid.lines[row]}. Only the first was read; "
                    "to read another, save it as a file of its own."
                )
            )
            return grid.rows(np.arange(above[-1] + 1))
    return grid


def _is_header(grid: Grid, row: int, above: np.ndarray) -> bool:
    """Whether a row of words heads new columns, and is not a gene whose counts are spoilt."""
    counted = (grid.kinds[above[-20:]] == NUMBER).mean(axis=0) > 0.5
    counted[0] = False
    cells = grid.words[grid.codes[row, counted & (grid.kinds[row] == TEXT)]]
    if not len(cells) or any(map(names.is_failed_number, cells)) or len(set(cells)) < len(cells):
        return False
    # Rows about the libraries can have numbers too, but the counts don't end within a few.
    if all(names.describes_libraries(label) for label in grid.words[grid.codes[above, 0]]):
        return False
    apart = grid.lines[row] > grid.lines[above[-1]] + 1
    reshaped = grid.lengths[row + 1] != grid.lengths[above[-1]]
    is_corner = names.is_corner(grid.row(row)[0])
    if len(above) < 5 and not apart:
        return False
    return (is_corner and len(cells) > 1) or (apart and (is_corner or reshaped or len(cells) > 1))
