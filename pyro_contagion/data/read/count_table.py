"""Read the counts of a text table or a worksheet."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..gene_names import symbols_in
from ..time_units import is_time_column
from ..wording import option, plural
from . import names
from .file_counts import Part
from .files import Source
from .gene_rows import gene_rows
from .grid import Grid, read_grids
from .layout import Layout, find_layout, holds_numbers, oriented
from .long_table import read_long
from .numerals import NUMBER, TEXT
from .sections import first_table, without_run_block
from .series_matrix import is_series_matrix
from .star import choose_strand, is_star

# Beside one of these, every other column is a statistic of the same library.
_TOOLS_COUNTS = ("expected_count", "NumReads", "est_counts")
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
    if is_series_matrix(grid) and not (grid.kinds[-2, 1:] == NUMBER).any():
        raise InputError(
            "This GEO series matrix describes the samples, and holds no counts. Pass it as "
            f"{option('samples', 'FILE')}, with the series' supplementary counts."
        )
    notes = grid.notes
    grid = first_table(without_run_block(grid, listed, notes), notes)
    if not dialect.transposed and (part := read_long(source.path, grid, dialect.decimal)):
        if dialect.strand is not None:
            raise InputError(f"{option('strand', dialect.strand)} doesn't apply to a long table.")
        return part
    layout = oriented(find_layout(grid, listed, notes), grid, listed, dialect.transposed, notes)
    if len(layout.columns) > limits.MAX_LIBRARIES + _SPARE_COLUMNS:
        limits.check_shape(*layout.codes.shape)
    kinds = grid.numerals.kinds[layout.codes]
    dropped, rows = gene_rows(layout, grid, kinds)
    if not rows.any():
        raise InputError("The table has no genes.")
    columns = _library_columns(layout, kinds[rows], listed, notes)
    if star := is_star(layout, columns, rows, dialect.strand):
        columns = [choose_strand(layout, grid, columns, rows, dialect.strand, notes)]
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
    headings = [""] if star else [layout.columns[j] for j in columns]
    part = _named_part(source.path, ids, values, headings, notes, dropped)
    part.of_transcripts = names.is_transcript_column(layout.corner)
    worded = np.flatnonzero(~holds_numbers(kinds[rows]))
    annotation = grid.words[layout.codes[:, worded][rows][: len(ids)]]
    symbols = symbols_in(pd.DataFrame(annotation, ids, [layout.columns[j] for j in worded]))
    # Beside ids that are symbols already, a "name" is a description.
    if symbols is not None and symbols.str.contains(" ").mean() < 0.5:
        part.symbols = symbols
        notes.append(f"Kept the column {symbols.name!r} as the genes' names.")
    return part


def _named_part(
    path: Path,
    ids: np.ndarray,
    values: np.ndarray,
    headings: list[str],
    notes: list[str],
    dropped: dict[str, str],
) -> Part:
    declared = names.declared_by(headings)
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
    tools = [j for j in columns if headings[j] in _TOOLS_COUNTS]
    if len(tools) == 1 and not any(wanted):
        columns = tools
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
