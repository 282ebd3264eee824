"""Read the counts of a grid of cells: a wide table, STAR's three columns, or a long table."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..gene_names import symbols_in
from ..times import hints_at_time, is_time_column
from ..wording import option, plural
from . import names
from .count_file import CountFile
from .files import InputFile
from .grid import NUMBER, TEXT, CellGrid, read_grids
from .layout import (
    TableLayout,
    find_layout,
    first_table,
    gene_rows,
    holds_numbers,
    oriented,
    without_run_block,
)
from .sample_sheet import is_series_matrix
from .workbook import WORKBOOKS

# Beside one of these, every other column is a statistic of the same library.
_TOOLS_COUNTS = ("expected_count", "NumReads", "est_counts")
_SPARE_COLUMNS = 100  # annotation

STRANDS = ("unstranded", "forward", "reverse")
# STAR's three counts, as GDC and others head them.
_STRAND_HEADINGS = re.compile(
    r"unstranded,(strandedfirst,strandedsecond|(stranded)?(forward|fwd),(stranded)?rev(erse)?"
    r"|firststrand,secondstrand|sense,antisense)"
)


@dataclass(frozen=True)
class Dialect:
    """What the caller says about the files, where they don't say it themselves."""

    decimal: str | None
    encoding: str | None
    strand: str | None
    transposed: bool | None
    worksheet: str | None


def read_table(source: InputFile, dialect: Dialect, listed: frozenset[str]) -> CountFile:
    """Read one file. `listed` holds the loose names of a sample sheet's libraries."""
    grid = _choose_worksheet(source, dialect)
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
) -> CountFile:
    declared = names.declared_by(headings)
    anonymous = len(headings) == 1 and (not headings[0] or declared == "counts")
    libraries = [names.library_of_file(path)] if anonymous else headings
    table = pd.DataFrame(values, index=pd.Index(ids, dtype=object), columns=libraries)
    return CountFile(path, table, notes, dropped, anonymous, declared)


def _choose_worksheet(source: InputFile, dialect: Dialect) -> CellGrid:
    grids = read_grids(source, dialect.encoding, dialect.worksheet)
    if len(grids) == 1:
        return grids[0]

    def may_hold_counts(grid: CellGrid) -> bool:
        top = grid.words[grid.codes[:5, :50]].ravel()
        numbers = (grid.kinds[:, 1:] == NUMBER).any(axis=1).sum()
        return numbers >= max(2, len(grid.kinds) / 2) and not any(map(is_time_column, top))

    tables = [grid for grid in grids if may_hold_counts(grid)]
    if len(tables) != 1:
        choices = [grid.name for grid in tables or grids]
        kind = "worksheets" if source.head.startswith(WORKBOOKS) else "tables"
        raise InputError(
            f"The file has several {kind}: {listing(choices, 20)}. Choose one, as in "
            f"{option('worksheet', choices[0])}."
        )
    tables[0].notes.append(f"Read the table {tables[0].name!r}; no other holds counts.")
    return tables[0]


def _library_columns(
    layout: TableLayout, kinds: np.ndarray, listed: frozenset[str], notes: list[str]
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
    layout: TableLayout, grid: CellGrid, kinds: np.ndarray, rows: np.ndarray, columns: list[int]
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


def is_star(layout: TableLayout, columns: list[int], rows: np.ndarray, strand: str | None) -> bool:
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
    layout: TableLayout,
    grid: CellGrid,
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


def read_long(path: Path, grid: CellGrid, decimal: str | None) -> CountFile | None:
    """The counts of a long table, with its other columns as `obs`; None for any other table."""
    width = grid.codes.shape[1]
    if not 3 <= width <= 60 or len(grid.codes) < 4:
        return None
    numeric = holds_numbers(grid.kinds[1:])
    first = int((grid.kinds[:, numeric] == NUMBER).any(axis=1).argmax())
    above = [grid.row(row) for row in reversed(range(min(first, 50)))]
    header = max(above, key=lambda row: sum(map(_is_heading, row)), default=[""] * width)
    # A remark or a total under the table lacks either a gene or a library.
    last = len(grid.codes)
    while last > first + 1 and _is_footer(grid, last - 1):
        last -= 1
    grid = grid.rows(np.arange(last))
    body = pd.DataFrame(grid.codes[first:], copy=False)
    found = _key_columns(body, header, numeric)
    if found is None:
        return None
    gene, keys = found
    rows, genes = pd.factorize(body[gene])
    columns = body.groupby(keys, sort=False).ngroup().to_numpy()
    limits.check_shape(len(genes), columns.max() + 1)
    rest = [j for j in range(width) if j != gene and j not in keys]
    of_library = [j for j in rest if _is_constant(body[j], columns)]
    of_gene = [j for j in rest if j not in of_library and _is_constant(body[j], rows)]
    choices = _count_columns(header, [j for j in rest if numeric[j]], of_library + of_gene)
    if len(choices) > 1 and any(names.is_library_column(header[j]) for j in keys):
        raise InputError(
            "This is a long table, with a row for each gene and library, but any of "
            f"{listing(header[j] for j in choices)} could hold the counts. Name that one 'count', "
            "and the others otherwise."
        )
    if len(choices) != 1:
        return None
    at = choices[0]
    lines = grid.lines[first:]
    for bad, what in (
        ((body[[gene, *keys]] == 0).any(axis=1).to_numpy(), "names no gene or no library"),
        (grid.kinds[first:, at] == TEXT, "has a count that is not a number"),
        (body.duplicated([gene, *keys]).to_numpy(), "repeats an earlier gene and library"),
    ):
        if bad.any():
            cells = listing(filter(None, grid.row(first + bad.argmax())))
            raise InputError(f"Line {lines[bad.argmax()]} of this long table {what}: {cells}.")

    def described(by: np.ndarray, chosen: list[int]) -> pd.DataFrame:
        codes = body[chosen].to_numpy(np.int32)[np.unique(by, return_index=True)[1]]
        return pd.DataFrame(grid.words[codes], columns=[header[j] for j in chosen])

    values, notes = grid.numerals.values(body[at].to_numpy(), decimal)
    libraries = pd.Index(described(columns, keys).agg("_".join, axis=1).tolist())
    ids = pd.Index(grid.words[genes], dtype=object)
    # A table that goes down to 1 but never to 0 lists only what it saw.
    fill = 0.0 if np.nanmin(values) == 1 else np.nan
    table = np.full((len(ids), len(libraries)), fill)
    table[rows, columns] = values
    gene_name, library_name, count_name = (
        listing(header[j] or f"column {j + 1}" for j in group) for group in ([gene], keys, [at])
    )
    notes = [
        *grid.notes,
        f"Read a long table: genes from {gene_name}, libraries from {library_name} and counts "
        f"from {count_name}.",
        *notes,
    ]
    if absent := table.size - len(values):
        meaning = "count 0" if fill == 0 else "are missing, not 0"
        notes.append(f"Genes without a row in a library {meaning}: {plural(absent, 'cell')}.")
    part = CountFile(path, pd.DataFrame(table, ids, libraries), notes)
    part.dropped = dict.fromkeys(filter(names.is_summary_row, ids), "summary row")
    if part.dropped:
        part.table = part.table.drop(index=list(part.dropped))
        notes.append(f"Set aside rows that are not genes: {listing(part.dropped, 8)}.")
    part.declared = names.declared_by([header[at]])
    design = [j for j in keys if len(keys) > 1 or not names.is_library_column(header[j])]
    part.obs = described(columns, [j for j in design + of_library if header[j]]).set_axis(libraries)
    part.symbols = symbols_in(described(rows, of_gene).set_axis(ids))
    part.is_long = True
    return part


def _key_columns(
    body: pd.DataFrame, header: list[str], numeric: np.ndarray
) -> tuple[int, list[int]] | None:
    """The column of genes, and the columns that together name a library."""
    named = [j for j, name in enumerate(header) if names.is_id_column(name)]
    design = [j for j, name in enumerate(header) if _names_design(name)]
    distinct = {j: body[j].nunique() for j in {*named, *design, *np.flatnonzero(~numeric).tolist()}}
    repeating = [j for j, n in distinct.items() if 1 < n <= len(body) / 1.2]
    genes = [j for j in repeating if j in named] or [j for j in repeating if j not in design]
    # A column that tells every row apart holds the ids of an ordinary table.
    if not genes or any(distinct[j] == len(body) for j in named):
        return None
    gene = max(genes, key=distinct.__getitem__)
    by_gene = body[gene].to_numpy()
    varying = [j for j in sorted(repeating) if j != gene and not _is_constant(body[j], by_gene)]
    labelled = [j for j in varying if j in design]
    libraries = [j for j in labelled if names.is_library_column(header[j])]
    for keys in (*([j] for j in (*libraries, *varying)), labelled):
        if not keys or body.duplicated([gene, *keys]).any():
            continue
        # Without a telling name, only a full grid is proof.
        full = distinct[gene] * len(body[keys].drop_duplicates()) == len(body)
        if full or (keys[0] in labelled and (libraries or any(map(names.is_count_column, header)))):
            return gene, keys
    return (gene, libraries[:1]) if libraries else None


def _is_heading(name: str) -> bool:
    return names.is_id_column(name) or names.is_library_column(name) or names.is_count_column(name)


def _is_footer(grid: CellGrid, row: int) -> bool:
    cells = [cell for cell in grid.row(row) if cell]
    return len(cells) == 1 or (names.is_summary_row(cells[0]) and not grid.codes[row].all())


def _names_design(name: str) -> bool:
    timed = is_time_column(name) or hints_at_time(name)
    return timed or names.is_library_column(name) or names.is_design_column(name)


def _is_constant(column: pd.Series, groups: np.ndarray) -> bool:
    return bool((column.groupby(groups).transform("first") == column).all())


def _count_columns(header: list[str], numeric: list[int], constant: list[int]) -> list[int]:
    named = [j for j in numeric if names.is_count_column(header[j])]
    varying = [j for j in numeric if j not in constant and not names.is_annotation(header[j])]
    raw = [j for j in varying if not names.is_normalised(header[j])]
    return named or raw or varying
