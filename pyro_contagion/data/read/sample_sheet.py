"""Find a sample sheet's cells, and match its rows to the libraries of a count table."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from ..tables import merge_spellings
from ..times import SECONDS, heading, is_time_column, read_moment
from ..wording import option, plural
from . import names
from .files import InputFile, reading
from .grid import NUMBER, CellGrid, read_grids
from .names import pair_names

TURNED = "The sample sheet was turned, because its libraries stand side by side."

_FIELDS = ("title", "geo_accession", "source_name_ch1", "description")


@dataclass
class Sheet:
    """A sheet's cells as text, one row a library. `typed` is the DataFrame, if it was one."""

    cells: pd.DataFrame
    delimiter: str = ","
    typed: pd.DataFrame | None = None
    name_column: str | None = None
    units: dict[str, str] = field(default_factory=dict)  # of columns that were worked out

    def __post_init__(self) -> None:
        if self.cells.empty:
            raise InputError("The sample sheet lists no libraries.")
        self.cells = _numbered(self.cells)

    def loose_names(self) -> frozenset[str]:
        """The names that the sheet most likely gives its libraries."""
        return frozenset(names.loose(name) for name in self._name_columns()[0] if name)

    def _name_columns(self) -> list[pd.Series]:
        columns = [column for _, column in self.cells.items()]
        return sorted(
            columns, key=lambda c: (not names.is_library_column(str(c.name)), not c.is_unique)
        )

    def find(self, wanted: str) -> str | None:
        """The column of this name, in any letter case."""
        if wanted in self.cells:
            return wanted
        found = [name for name in self.cells if names.fold(name) == names.fold(wanted)]
        within = [name for name in self.cells if names.fold(heading(name)) == names.fold(wanted)]
        return next(iter(found or sorted(within, key=lambda name: not names.is_factor(name))), None)

    def require(self, wanted: str) -> str:
        """The column of this name, or a refusal."""
        if (name := self.find(wanted)) is None:
            raise InputError(
                f"The sample sheet has no column {wanted!r}, only {listing(self.cells, 20)}."
                + suggest(wanted, self.cells)
            )
        return name

    def pair(self, libraries: pd.Index, notes: list[str]) -> dict[str, str]:
        """Choose the column that names the libraries, and map the table's names to the sheet's."""
        options = self._pairings(libraries)
        across = len(pair_names(self.cells.columns[1:], libraries, False))
        if across > max(1, *(len(pairs) for _, pairs in options)):
            self.cells, self.typed = turned(self.cells), None
            self.__post_init__()
            notes.append(TURNED)
            options = self._pairings(libraries)
        column, pairs = max(options, key=lambda candidate: len(candidate[1]))
        usual, usual_pairs = options[0]
        is_named = names.is_library_column(str(usual.name))
        if column is not usual and is_named and not names.is_library_column(str(column.name)):
            tried = (
                f"The sample sheet's column {usual.name!r} matches "
                f"{len(usual_pairs) or 'none'} of the counts' columns, so {column.name!r} was"
            )
            if not column.is_unique:
                raise InputError(
                    f"{tried} tried instead, but it lists "
                    f"{listing(column[column.duplicated()].unique())} more than once. "
                    f"{usual.name!r} has {listing(usual, 3)}; the counts have {listing(libraries)}."
                )
            notes.append(f"{tried} used instead.")
        self.name_column = str(column.name)
        return pairs

    def _pairings(self, libraries: pd.Index) -> list[tuple[pd.Series, dict[str, str]]]:
        columns = self._name_columns()
        options = [(column, pair_names(column, libraries, False)) for column in columns]
        if any(0 < len(pairs) == column.nunique() for column, pairs in options if column.is_unique):
            return options
        # Names within longer ones, for the likeliest column and for accessions such as GSM1234.
        return [
            (column, pair_names(column, libraries, True))
            if column is columns[0] or column.str.fullmatch(r"[A-Za-z]+\d{4,}").all()
            else (column, pairs)
            for column, pairs in options
        ]

    @property
    def listed(self) -> pd.Series:
        """The library of each row, once `pair` has found them."""
        return self.cells[self.name_column]

    def keep(self, rows: pd.Series) -> None:
        """Leave out the other rows."""
        self.cells = self.cells[rows.to_numpy()]
        self.typed = None if self.typed is None else self.typed[rows.to_numpy()]

    def select(
        self, pairs: dict[str, str], libraries: pd.Index, skip_absent: bool, notes: list[str]
    ) -> None:
        """Keep the rows of the libraries that were paired, and say what that leaves out."""
        if (self.listed == "").any():
            row = self.cells[self.listed == ""].iloc[0]
            raise InputError(
                f"A row of the sample sheet has no {self.name_column}: {listing(row)}."
            )
        unlisted = [name for name in libraries if name not in pairs]
        present = self.listed.isin(list(pairs.values()))
        absent = self.listed[~present].unique().tolist()
        lacking = f"{plural(len(absent), 'library')} that the counts lack: {listing(absent)}."
        if absent and not (skip_absent and pairs):
            hints = "".join(
                f" For {name!r}:{hint}" for name in absent[:5] if (hint := suggest(name, unlisted))
            )
            rest = f" To use the {len(pairs):,} that match, pass {option('skip_absent')}."
            raise InputError(
                f"The sample sheet lists {lacking}"
                + (hints or f" The counts have {listing(libraries)}.")
                + (rest if pairs else "")
            )
        if absent:
            notes.append(f"Skipped the sheet's {lacking}")
            self.keep(present)
        if unlisted:
            notes.append(
                f"Left out {plural(len(unlisted), 'library')} not in the sample sheet: "
                f"{listing(unlisted)}."
            )
        renamed = [f"{old!r} is {new!r}" for old, new in pairs.items() if old != new]
        if renamed:
            notes.append(f"Libraries took their names from the sample sheet: {renamed[0]}.")

    def merge_rows(self, libraries: list[str]) -> list[str]:
        """Make one row of those with one name in `libraries`; return the columns that differed."""
        spelled = self.cells.apply(merge_spellings, args=([], False))
        rows = spelled.groupby(np.array(libraries), sort=False)
        differing = self.cells.columns[(rows.nunique() > 1).any()].tolist()
        joined = rows.agg(lambda cells: "+".join(dict.fromkeys(filter(None, cells))))
        self.keep(~pd.Series(libraries).duplicated())
        changes = {name: joined[name].to_numpy() for name in differing}
        changes[str(self.name_column)] = joined.index.to_numpy()
        self.cells = self.cells.assign(**changes)
        self.typed = None if self.typed is None else self.typed.assign(**changes)
        return differing

    def index_by_library(self, fixed: list[str], notes: list[str]) -> None:
        """Rows of one library, such as its lanes, become one. They must agree on `fixed`."""
        if not self.listed.is_unique:
            for name in fixed:
                rows = merge_spellings(self.cells[name], [], False).groupby(self.listed.to_numpy())
                if (differ := rows.nunique() > 1).any():
                    values = rows.get_group(differ.idxmax()).unique()
                    raise InputError(
                        f"The sample sheet lists {differ.idxmax()!r} more than once, with "
                        f"different values of {name!r}: {listing(values)}."
                    )
            repeated = self.listed[self.listed.duplicated()].unique()
            notes.append(f"Several rows of the sheet are one library for {listing(repeated)}.")
            self.merge_rows(self.listed.tolist())
        libraries = pd.Index(self.listed.tolist())
        self.cells = self.cells.set_axis(libraries)
        self.typed = None if self.typed is None else self.typed.set_axis(libraries)


def _numbered(cells: pd.DataFrame) -> pd.DataFrame:
    """Number the columns that share a name, as SDRF's do. Of exact copies, one is enough."""
    headings = cells.columns.tolist()
    kept = np.ones(len(headings), bool)
    for name in cells.columns[cells.columns.duplicated()].unique():
        places = np.flatnonzero(cells.columns == name)
        # A unit belongs to the column before it, so each is needed in its place.
        if len(cells[name].T.drop_duplicates()) == 1 and "unit" not in names.fold(name):
            kept[places[1:]] = False
        elif names.fold(name) == "time":
            raise InputError(f"The sample sheet has more than one column named {name!r}.")
        else:
            for number, j in enumerate(places, 1):
                headings[j] = f"{name} ({number})"
    return cells.set_axis(headings, axis=1).loc[:, kept]


def turned(cells: pd.DataFrame) -> pd.DataFrame:
    """A sheet whose libraries were its columns, with them as its rows."""
    corner, headings = cells.columns[0], cells.iloc[:, 0].tolist()
    corner = "sample" if corner in ("column 1", "index") else corner
    rows = np.column_stack([cells.columns[1:], cells.iloc[:, 1:].to_numpy().T])
    return pd.DataFrame(rows, columns=[corner, *headings])


def read_sheet(samples: Any, encoding: str | None, wanted: list[str], notes: list[str]) -> Sheet:
    """Read a sample sheet from a file, or take it from a DataFrame."""
    if isinstance(samples, pd.DataFrame):
        frame = samples if isinstance(samples.index, pd.RangeIndex) else _with_index(samples)
        frame = frame.rename(columns=str)
        cells = frame.astype(object).where(frame.notna(), "").map(lambda cell: str(cell).strip())
        return Sheet(cells, typed=frame if frame.columns.is_unique else None)
    path = Path(samples).expanduser()
    keys = {names.fold(name) for name in wanted}

    def is_key(cell: str) -> bool:
        return names.fold(cell) in keys or is_time_column(cell)

    with reading(path):
        grids = read_grids(InputFile(path), encoding)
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
        keyed = [row for row in wide if any(map(is_key, _possible_headings(grid, row)))]
        header = max(keyed or wide or [0], key=lambda row: filled[row])
        if keyed and len(wide) > 1 and is_key(grid.row(header)[0]) and _holds_values(grid, header):
            top = next(row for row in wide if filled[row] >= filled[header] - 1)
            notes.append(TURNED)
            return Sheet(turned(_below(grid, top)), grid.numerals.delimiter)
        return Sheet(_below(grid, header), grid.numerals.delimiter)


def _possible_headings(grid: CellGrid, row: int) -> list[str]:
    """A row's cells that could name something. The unit "hour" in a library's row does not."""
    cells, others = grid.row(row), grid.codes[:50][(grid.codes[:50] != grid.codes[row]).any(axis=1)]
    if (grid.kinds[row] == NUMBER).any():
        return cells[:1]
    recurs = (others == grid.codes[row]).any(axis=0)
    return [cell for cell, again in zip(cells, recurs, strict=True) if not again]


def _holds_values(grid: CellGrid, row: int) -> bool:
    """Whether the cells after a row's first are epochs, and so not the names of columns."""
    cells = [cell for cell in grid.row(row)[1:] if cell]
    with_units = sum(bool((m := read_moment(cell)) and m.unit in SECONDS) for cell in cells)
    times = with_units + (grid.kinds[row, 1:] == NUMBER).sum()
    return len(cells) > 1 and (2 * times > len(cells) or 2 * len(set(cells)) <= len(cells))


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if frame.index.name in frame.columns else frame.reset_index()


def _below(grid: CellGrid, header: int) -> pd.DataFrame:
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


def is_series_matrix(grid: CellGrid) -> bool:
    """Whether a file has GEO's rows about its samples."""
    return any(word.startswith("!Sample_") for word in grid.words[grid.codes[:500, 0]])


def series_sheet(grid: CellGrid) -> pd.DataFrame:
    """A row for each sample: its title, its accession, and each of its characteristics.

    A characteristic that a sample has twice gives a column of both values, and one for each.
    """
    values: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    columns: dict[str, dict[int, str]] = defaultdict(dict)
    spellings: dict[str, str] = {}
    for row in range(min(500, len(grid.codes))):
        field, *cells = grid.row(row)
        field = field.removeprefix("!Sample_") if field.startswith("!Sample_") else ""
        if field.startswith("characteristics"):
            # Samples that lack a characteristic shift the rest, so each cell names its own.
            for sample, cell in enumerate(cells):
                name, colon, value = cell.partition(":")
                if not colon:
                    name, value = f"characteristics {grid.lines[row]}", cell
                name = spellings.setdefault(name.strip().casefold(), name.strip())
                if cell:
                    values[name][sample].append(value.strip())
        elif field in _FIELDS:
            name = field if field not in columns else f"{field} {grid.lines[row]}"
            columns[name] = {sample: cell for sample, cell in enumerate(cells) if cell}
    for name, samples in values.items():
        columns[name] = {
            j: "; ".join(dict.fromkeys(filter(None, own))) for j, own in samples.items()
        }
        if any(len(set(own)) > 1 for own in samples.values()):
            for sample, own in samples.items():
                for number, value in enumerate(own, 1):
                    columns[f"{name} ({number})"][sample] = value
    return pd.DataFrame(columns, dtype=object).sort_index().fillna("")
