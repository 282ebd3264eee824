"""Find the table of counts in a grid of cells: its extent, header, gene ids and libraries."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, listing
from .. import limits
from ..times import is_time_column
from ..wording import caution, option, plural
from . import names
from .grid import BLANK, COMMENT_MARKS, NUMBER, TEXT, CellGrid

_TOP = 200  # rows in which to look for the header, or for the end of a block of run attributes


_CONTROLS = ("positive", "negative", "spikein", "ligation")  # NanoString's classes of probes
_DESIGN_ROWS = ("time", "timepoint", "replicate", "batch", "lane")


@dataclass(frozen=True)
class TableLayout:
    """A table's body: `codes` has a row for each of `ids` and a column for each of `columns`."""

    ids: np.ndarray
    columns: list[str]
    codes: np.ndarray
    lines: np.ndarray
    lengths: np.ndarray  # how many of the columns each row reaches
    corner: str  # the heading of the ids
    has_header: bool


def find_layout(grid: CellGrid, listed: frozenset[str], notes: list[str]) -> TableLayout:
    """Separate titles, header and ids from the body. `listed` are a sheet's loose library names."""
    if grid.codes.shape[1] < 2:
        raise InputError(
            "The file has one column. A count table needs gene ids and counts, separated by "
            "tabs, commas or semicolons."
        )
    position, first = _find_header(grid, listed)
    titles = first if position is None else position
    if titles:
        opening = " ".join(grid.row(0)).strip()[:24]
        notes.append(f"Skipped {plural(titles, 'line')} above the table, from {opening!r}.")
    if first == len(grid.codes):
        raise InputError("The table has a header but no genes.")
    codes = grid.codes[first:]
    header = [""] * codes.shape[1] if position is None else _aligned_header(grid, position)
    at = _id_column(header, grid, first)
    corner = header[at]
    if corner and not (names.is_id_column(corner) or names.is_library_column(corner)):
        notes.append(f"Line {grid.lines[first - 1]} is the header, and {corner!r} the gene ids.")
    # A title can reach columns that the table doesn't have.
    used = codes.any(axis=0) | np.array([bool(name) for name in header])
    used[at] = False
    if _is_row_number(header, grid, first):
        used[0] = False
    rows: np.ndarray | slice = slice(None)
    if position is not None:  # files that were pasted together repeat their header
        rows = (codes != grid.codes[position]).any(axis=1)
    return TableLayout(
        ids=grid.words[codes[rows, at]],
        columns=[name for name, keep in zip(header, used, strict=True) if keep],
        codes=codes[rows][:, used],
        lines=grid.lines[first:][rows],
        lengths=np.append(0, np.cumsum(used))[grid.lengths[first:][rows]],
        corner=corner,
        has_header=position is not None,
    )


def holds_numbers(kinds: np.ndarray) -> np.ndarray:
    """Which columns are numeric. Some text doesn't excuse a column: it is refused later."""
    numbers = (kinds == NUMBER).sum(axis=0)
    return (numbers > 0) & (4 * numbers >= (kinds == TEXT).sum(axis=0))


def _find_header(grid: CellGrid, listed: frozenset[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of the body."""
    # Titles are few and narrow, so the lower rows show which columns hold numbers.
    numeric = holds_numbers(grid.kinds[min(_TOP, len(grid.kinds) // 3) :])
    if numeric[1:].any():
        numeric[0] = False
    if not numeric.any():
        raise InputError("No column holds numbers, so the file has no rows of counts.")
    kinds = grid.kinds[:_TOP, numeric]
    text, numbers = (kinds == TEXT).sum(axis=1), (kinds == NUMBER).sum(axis=1)
    half = numeric.sum() / 2
    plain = np.array([not grid.is_comment(row) for row in range(len(kinds))])
    numeric_rows = np.flatnonzero((text == 0) & (numbers > half) & plain)
    start = int(numeric_rows[0]) if len(numeric_rows) else len(kinds)

    def merit(row: int) -> tuple[int, int, bool, int]:
        distinct = len(set(grid.codes[row, numeric].tolist()) - {0})
        return distinct, text[row], plain[row], row

    filled = (kinds != BLANK).sum(axis=1)
    wide = [row for row in range(start) if filled[row] >= half]
    # A comment is a header only if it has just the fields of the table: "#gene a b".
    fits = grid.lengths == np.median(grid.lengths)
    candidates = [row for row in wide if text[row] and (plain[row] or fits[row])]
    if len(numeric_rows) and _names_libraries(grid, start, numeric, listed, bool(candidates)):
        return start, start + 1
    if candidates:
        header = max(candidates, key=merit)
        # "Exported: | today" above a list of genes and counts is a title.
        is_title = grid.row(header)[0].endswith(":")
        if all(map(names.is_failed_number, grid.words[grid.codes[header, numeric]])):
            return None, header
        if not is_title:
            return header, header + 1
    # With no header, the body starts at the first row that has more than a title.
    body = np.flatnonzero((text == 0) & (filled > 0) & plain)
    first = int(body[0]) if len(body) else 0
    # Just above it, a word with an empty cell is a gene whose count is missing.
    while first and fits[first - 1] and not filled[first - 1] and plain[first - 1]:
        if " " in grid.row(first - 1)[0] or grid.lines[first] > grid.lines[first - 1] + 1:
            break
        first -= 1
    return None, first


def _names_libraries(
    grid: CellGrid, row: int, numeric: np.ndarray, listed: frozenset[str], has_rival: bool
) -> bool:
    """Whether a row of numbers is a header, as in "gene, 0, 15, 30"."""
    cells = np.array(grid.row(row), object)
    if has_rival:
        # A gene may be called "tag" or "id"; a title is not headed like a table.
        above = (grid.row(other)[0] for other in range(row))
        headed = any(map(names.is_corner, above))
        return cells[0].casefold() in ("gene", "gene_id", "geneid") and not headed
    if names.is_corner(cells[0]) or names.is_library_column(cells[0]):
        return True
    below = grid.lengths[row + 1 :]
    if len(below) and (below == grid.lengths[row] + 1).all():
        return True
    return numeric.sum() > 1 and all(names.loose(cell) in listed for cell in cells[numeric])


def _aligned_header(grid: CellGrid, position: int) -> list[str]:
    """R writes no heading over the row names, which leaves its header one field short."""
    header = [" ".join(cell.split("\n")) for cell in grid.row(position)]
    last = np.flatnonzero(grid.codes[position + 1 :].any(axis=0))[-1]
    if header[0] and header[last - 1] and not any(header[last:]):
        short = (grid.lengths[position + 1 :] > grid.lengths[position]).mean() > 0.5
        # A spreadsheet pads that header with an empty cell.
        usual = (grid.kinds[position + 1 :, last] == NUMBER).mean() > 0.5
        ids_follow = not holds_numbers(grid.kinds[position + 1 :, 1:2])[0]
        if (short or usual) and (ids_follow or not names.is_id_column(header[0])):
            return ["", *header[:-1]]
    return header


def _is_row_number(header: list[str], grid: CellGrid, first: int) -> bool:
    """Whether the first column is the index that pandas and R write before the ids."""
    if header[0].casefold() not in ("", "#", "x", "no", "no.", "index", "unnamed: 0", "row"):
        return False
    numbers = grid.numerals.point[grid.codes[first:, 0]]
    steps = np.diff(numbers)
    # Rows that were filtered leave gaps, but so do Entrez ids beside their symbols.
    beside_symbols = re.search("symbol|name", header[1], re.IGNORECASE)
    rising = ((steps == 1) if beside_symbols else (steps > 0)).all() and numbers[0] >= 0
    return bool(rising) and names.is_id_column(header[1])


def _id_column(header: list[str], grid: CellGrid, first: int) -> int:
    """The first column, unless it plainly holds something else."""
    if _is_row_number(header, grid, first):
        return 1
    if not header[0] or names.is_id_column(header[0]):
        return 0

    def distinct(j: int) -> int:
        return len(np.unique(grid.codes[first:, j]))

    numeric = holds_numbers(grid.kinds[first:])
    # Numeric ids are distinct, and stand before any text.
    is_library = numeric[0] and (numeric[1] or distinct(0) < len(grid.codes) - first)
    if not is_library and not names.is_annotation(header[0]):
        return 0
    named = [j for j, name in enumerate(header) if names.is_id_column(name)]
    worded = np.flatnonzero(~numeric & grid.codes[first:].any(axis=0)).tolist()
    # Ids rather than names, which repeat.
    at = max(named or worded or [0], key=distinct)
    if at == 0 and is_library and distinct(0) < len(grid.codes) - first:
        raise InputError(
            f"The table has no gene ids: its first column, {header[0]!r}, holds numbers that "
            "repeat. If these are the ids, name that column 'gene'."
        )
    return at


def oriented(
    layout: TableLayout,
    grid: CellGrid,
    listed: frozenset[str],
    transposed: bool | None,
    notes: list[str],
) -> TableLayout:
    """Turn a table whose rows are libraries, if the caller or the sample sheet says they are."""
    n_rows, n_columns = layout.codes.shape
    if transposed is None and layout.has_header and n_rows <= limits.MAX_LIBRARIES:
        in_columns = sum(names.loose(name) in listed for name in layout.columns) if listed else 0
        wide = n_columns > max(100, 5 * n_rows)
        in_rows = 0 if in_columns else sum(names.loose(name) in listed for name in layout.ids)
        if in_rows > max(1, len(listed) / 10) and n_columns > 1:
            transposed = True
            notes.append("The table was transposed, because its rows are the sheet's libraries.")
        elif not in_columns and (
            wide or (n_columns > n_rows and names.is_library_column(layout.corner))
        ):
            otherwise = f"if not, {option('transposed', False)}"
            if n_columns > limits.MAX_LIBRARIES:
                otherwise = f"if not, it is over the limit of {limits.MAX_LIBRARIES:,} libraries"
            raise InputError(
                f"The table looks transposed: it has {plural(n_rows, 'row')} and "
                f"{plural(n_columns, 'column')}, and genes must be the rows. If its rows are "
                f"libraries, pass {option('transposed')}; {otherwise}."
            )
    if not transposed:
        return layout
    if not layout.has_header:
        raise InputError("A transposed table needs a header that names the genes.")
    genes = np.array(layout.columns, object)
    keep = ~(grid.numerals.kinds[layout.codes] == TEXT).all(axis=0)
    keep &= [not (is_time_column(name) or name.casefold() == "replicate") for name in genes]
    if not keep.all():
        notes.append(f"Set aside columns that describe the libraries: {listing(genes[~keep])}.")
    return replace(
        layout,
        ids=genes[keep],
        columns=layout.ids.tolist(),
        codes=layout.codes.T[keep],
        lines=np.full(keep.sum(), layout.lines[0] - 1),
        lengths=np.full(keep.sum(), n_rows),
    )


def without_run_block(grid: CellGrid, listed: frozenset[str], notes: list[str]) -> CellGrid:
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


def first_table(grid: CellGrid, notes: list[str]) -> CellGrid:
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


def _is_header(grid: CellGrid, row: int, above: np.ndarray) -> bool:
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


def gene_rows(
    layout: TableLayout, grid: CellGrid, kinds: np.ndarray
) -> tuple[dict[str, str], np.ndarray]:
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


def _attribute_rows(layout: TableLayout, grid: CellGrid, kinds: np.ndarray) -> dict[int, str]:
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


def _control_rows(layout: TableLayout, grid: CellGrid) -> dict[int, str]:
    """NanoString's control probes, which a column of classes tells from the endogenous ones."""
    for j, heading in enumerate(layout.columns):
        if names.fold(heading) in ("class", "codeclass", "classname"):
            classes = [names.fold(kind) for kind in grid.words[layout.codes[:, j]]]
            if any(kind.startswith("endogenous") for kind in classes):
                controls = ((row, kind) for row, kind in enumerate(classes) if kind in _CONTROLS)
                return {row: f"not a gene: {kind} control" for row, kind in controls}
    return {}
