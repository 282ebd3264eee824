"""Read the counts of a text table or a worksheet."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..gene_names import symbols_in
from ..times import is_time_column
from ..wording import option, plural
from . import names
from .file_counts import Part
from .files import Source
from .grid import COMMENT_MARKS, Grid, read_grids
from .layout import Layout, find_layout, holds_numbers, oriented
from .numerals import BLANK, NUMBER, TEXT

STRANDS = ("unstranded", "forward", "reverse")
_SPARE_COLUMNS = 100  # annotation


@dataclass(frozen=True)
class Dialect:
    """What the caller says about the files, where they don't say it themselves."""

    decimal: str | None
    encoding: str | None
    strand: str | None
    transposed: bool | None
    worksheet: str | None


def read_table(source: Source, dialect: Dialect, listed: frozenset[str]) -> Part:
    """Read one file. `listed` holds the loose names of a sample sheet's libraries."""
    grid = _choose_worksheet(read_grids(source, dialect.encoding, dialect.worksheet))
    if dialect.worksheet is not None and not grid.name:
        raise InputError(f"{option('worksheet', dialect.worksheet)} needs a workbook, not text.")
    notes = grid.notes
    layout = oriented(find_layout(grid, listed, notes), grid, listed, dialect.transposed, notes)
    if len(layout.columns) > limits.MAX_LIBRARIES + _SPARE_COLUMNS:
        limits.check_shape(*layout.codes.shape)
    kinds = grid.numerals.kinds[layout.codes]
    dropped, rows = _gene_rows(layout, kinds)
    if not rows.any():
        raise InputError("The table has no genes.")
    columns = _library_columns(layout, kinds[rows], listed, notes)
    columns = _choose_strand(layout, grid, columns, rows, dialect.strand, notes)
    _check_cells(layout, grid, kinds, rows, columns)

    values, number_notes = grid.numerals.values(layout.codes[:, columns][rows], dialect.decimal)
    notes += number_notes
    ids = layout.ids[rows]
    if (ids == "").any():
        # A spreadsheet's row of totals often has no label.
        if (ids[:-1] == "").any() or not np.allclose(values[-1], np.nansum(values[:-1], axis=0)):
            line = layout.lines[rows][(ids == "").argmax()]
            raise InputError(f"Line {line} has counts but no gene id.")
        dropped[f"(line {layout.lines[rows][-1]})"] = "summary row"
        ids, values = ids[:-1], values[:-1]
    if dropped:
        notes.append(f"Set aside rows that are not genes: {listing(dropped, 8)}.")
    headings = [layout.columns[j] for j in columns]
    part = _named_part(source.path, ids, values, headings, notes, dropped)
    worded = np.flatnonzero(~holds_numbers(kinds[rows]))
    annotation = grid.words[layout.codes[:, worded][rows][: len(ids)]]
    symbols = symbols_in(pd.DataFrame(annotation, ids, [layout.columns[j] for j in worded]))
    # Beside ids that are symbols already, a "name" is a description.
    if symbols is not None and symbols.str.contains(" ").mean() < 0.5:
        part.symbols = symbols
    return part


def _named_part(
    path: Path,
    ids: np.ndarray,
    values: np.ndarray,
    headings: list[str],
    notes: list[str],
    dropped: dict[str, str],
) -> Part:
    declared = None
    if all(map(names.is_normalised, headings)):
        declared = "normalised"
    elif all(map(names.is_count_column, headings)):
        declared = "counts"
    anonymous = len(headings) == 1 and (not headings[0] or declared == "counts")
    libraries = [names.library_of_file(path)] if anonymous else headings
    table = pd.DataFrame(values, index=pd.Index(ids, dtype=object), columns=libraries)
    return Part(path, table, notes, dropped, anonymous, declared)


def _choose_worksheet(grids: list[Grid]) -> Grid:
    if len(grids) == 1:
        return grids[0]

    def may_hold_counts(grid: Grid) -> bool:
        top = grid.words[grid.codes[:5, :50]].ravel()
        numbers = (grid.kinds[:, 1:] == NUMBER).any(axis=1).sum()
        return numbers >= max(2, len(grid.kinds) / 2) and not any(map(is_time_column, top))

    tables = [grid for grid in grids if may_hold_counts(grid)]
    if len(tables) != 1:
        choices = [grid.name for grid in tables or grids]
        raise InputError(
            f"The workbook has several worksheets: {listing(choices, 20)}. Choose one, as in "
            f"{option('worksheet', choices[0])}."
        )
    tables[0].notes.append(f"Read the worksheet {tables[0].name!r}; no other holds counts.")
    return tables[0]


def _gene_rows(layout: Layout, kinds: np.ndarray) -> tuple[dict[str, str], np.ndarray]:
    """The rows that are set aside, with reasons, and a mask of the others."""
    ids = layout.ids
    rows = np.array([not names.is_summary_row(name) for name in ids], bool)
    dropped = dict.fromkeys(ids[~rows], "summary row")
    if len(ids) and ids[0].casefold() in ("time", "timepoint", "time point", "replicate"):
        rows[0], dropped[ids[0]] = False, "describes the libraries"
    valued = (kinds == NUMBER).any(axis=1)
    last = np.flatnonzero(valued).max(initial=0)
    for row in np.flatnonzero(~valued & rows):
        # Any other row without numbers is a gene whose counts are missing, or a mistake.
        blank = (kinds[row] == BLANK).all()
        apart = row > last and layout.lines[row] - layout.lines[last] > row - last
        remark = ids[row].startswith(COMMENT_MARKS) or (blank and row > last and " " in ids[row])
        if apart or remark or not ids[row]:
            rows[row] = False
            dropped[ids[row] or f"(line {layout.lines[row]})"] = "text without counts"
    return dropped, rows


def _library_columns(
    layout: Layout, kinds: np.ndarray, listed: frozenset[str], notes: list[str]
) -> list[int]:
    """The columns that hold counts. A name on the sample sheet outranks every other rule."""
    numeric = holds_numbers(kinds)
    headings = layout.columns
    wanted = [bool(name) and names.loose(name) in listed for name in headings]
    columns = [
        j
        for j, name in enumerate(headings)
        if wanted[j] or (numeric[j] and not names.is_annotation(name))
    ]
    raw = [j for j in columns if wanted[j] or not names.is_normalised(headings[j])]
    columns = raw or columns
    kept = set(columns)
    aside = [name or f"column {j + 2}" for j, name in enumerate(headings) if j not in kept]
    if not columns:
        raise InputError(
            f"No column holds counts; {listing(aside, 10)} look like annotation. "
            "A sample sheet can name a column as a library."
        )
    unfilled = ~((kinds == NUMBER) | (kinds == TEXT)).any(axis=0)
    empty = [headings[j] for j in np.flatnonzero(unfilled) if headings[j] and j not in kept]
    if empty:
        notes.append(f"Set aside columns without any values: {listing(empty, 12)}.")
    if aside := [name for name in aside if name not in empty]:
        notes.append(f"Set aside columns that are not libraries: {listing(aside, 12)}.")
    return columns


def _choose_strand(
    layout: Layout,
    grid: Grid,
    columns: list[int],
    rows: np.ndarray,
    strand: str | None,
    notes: list[str],
) -> list[int]:
    """STAR counts one library in three ways, without a header."""
    has_tallies = any(name.upper().startswith("N_") for name in layout.ids[~rows])
    if layout.has_header or len(columns) != len(STRANDS) or not (has_tallies or strand):
        if strand is not None:
            raise InputError(
                f"{option('strand', strand)} is for STAR's ReadsPerGene files, which have three "
                "columns of counts and no header."
            )
        return columns
    if strand is None:
        strand = STRANDS[0]
        totals = np.nansum(grid.numerals.point[layout.codes[:, columns[1:]][rows]], axis=0)
        likely = STRANDS[1 + totals.argmax()]
        advice = "The reads look stranded" if totals.max() > 4 * totals.min() else "If stranded"
        notes.append(f"Read STAR's unstranded column. {advice}: pass {option('strand', likely)}.")
    return [columns[STRANDS.index(strand)]]


def _check_cells(
    layout: Layout, grid: Grid, kinds: np.ndarray, rows: np.ndarray, columns: list[int]
) -> None:
    """Refuse unnamed libraries, rows of the wrong length and text among the counts."""
    unnamed = [j for j in columns if not layout.columns[j]]
    if unnamed and not layout.has_header and len(columns) > 1:
        raise InputError(
            f"The table has {len(columns)} columns of numbers and no header to name the "
            f"libraries. If line {layout.lines[0]} is the header, write 'gene' in its first cell."
        )
    if unnamed and layout.has_header:
        line = layout.lines[(kinds[:, unnamed[0]] == NUMBER).argmax()]
        raise InputError(
            f"Line {line} has a number in column {unnamed[0] + 2}, which has no name in the header."
        )
    short = rows & (layout.lengths <= max(columns))
    if short.any():
        row = short.argmax()
        raise InputError(
            f"Line {layout.lines[row]} ({layout.ids[row]!r}) has "
            f"{plural(layout.lengths[row] + 1, 'field')}, and the table needs {max(columns) + 2}. "
            "Is the file cut short?"
        )
    text = (kinds[:, columns] == TEXT) & rows[:, None]
    if text.any():
        row, j = divmod(int(text.argmax()), len(columns))
        library = layout.columns[columns[j]]
        raise InputError(
            f"Gene {layout.ids[row]!r} has {grid.words[layout.codes[row, columns[j]]]!r} "
            f"{f'in library {library!r} ' if library else ''}(line {layout.lines[row]}), which is "
            "not a number. A missing count is an empty cell or NA."
        )
