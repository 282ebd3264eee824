"""Read a sample sheet, and match it to the libraries of a count table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from ..times import is_time_column, parse_times, standard_unit
from ..wording import option, plural
from . import names
from .files import Source, reading
from .grid import Grid, read_grids
from .numerals import BLANK, MISSING, NUMBER, Numerals

_NOT_CONDITIONS = re.compile(r"rep|batch|lane|donor|subject|patient|run|unit|flow.?cell|plate")


@dataclass
class Sheet:
    """A sample sheet's cells as text, one row a library."""

    cells: pd.DataFrame
    delimiter: str = ","
    name_column: str | None = None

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
        return next((name for name in self.cells if _fold(name) == _fold(wanted)), None)

    def match(self, libraries: pd.Index, notes: list[str]) -> dict[str, str]:
        """Index the sheet by library, and map the table's names to the sheet's."""
        options = [(column, _pair(column, libraries)) for column in self._name_columns()]
        column, pairs = max(options, key=lambda candidate: len(candidate[1]))
        if (column == "").any():
            row = self.cells[column == ""].iloc[0]
            raise InputError(f"A row of the sample sheet has no {column.name}: {listing(row)}.")
        if not column.is_unique:
            repeated = column[column.duplicated()].unique()
            raise InputError(f"The sample sheet lists {listing(repeated)} more than once.")
        unlisted = [name for name in libraries if name not in pairs]
        absent = column[~column.isin(list(pairs.values()))].tolist()
        if absent:
            hints = "".join(
                f" For {name!r}:{hint}" for name in absent[:5] if (hint := suggest(name, unlisted))
            )
            raise InputError(
                f"The sample sheet lists {plural(len(absent), 'library')} that the counts lack: "
                f"{listing(absent)}." + (hints or f" The counts have {listing(libraries)}.")
            )
        if unlisted:
            notes.append(
                f"Left out {plural(len(unlisted), 'library')} not in the sample sheet: "
                f"{listing(unlisted)}."
            )
        renamed = [f"{old!r} is {new!r}" for old, new in pairs.items() if old != new]
        if renamed:
            notes.append(f"Libraries took their names from the sample sheet: {renamed[0]}.")
        self.cells = self.cells.set_axis(pd.Index(column.tolist()))
        self.name_column = str(column.name)
        return pairs

    def samples(self, decimal: str | None) -> pd.DataFrame:
        """Every column but the libraries' names, as numbers where that loses nothing."""
        columns = {}
        for name in self.cells.columns.drop(self.name_column):
            words = self._words(name)
            try:
                values = self._labels(name, decimal)
            except InputError:  # 1.234 can be read both ways, and nothing may depend on it
                values = words.mask(words == "")
            lossless = values.nunique() == words[values.notna()].nunique()
            columns[name] = values if lossless else words.where(values.notna())
        return pd.DataFrame(columns, self.cells.index)

    def epochs(
        self, wanted: list[str], decimal: str | None, notes: list[str]
    ) -> tuple[pd.DataFrame | None, str | None]:
        """The columns that make the epochs, if any, and the sheet's unit of time."""
        columns = list(dict.fromkeys(map(self._require, wanted))) or [self._time_column()]
        labels = pd.DataFrame({name: self._labels(name, decimal) for name in columns})
        if not wanted and labels.isna().all(axis=None):
            notes.append(
                f"The sheet's {columns[0]!r} column is empty, so each library is its own epoch."
            )
            self._suggest_conditions([], notes)
            return None, None
        self._suggest_conditions(columns, notes)
        for name, column in labels.items():
            spellings = pd.Series(column.dropna().astype(str).unique())
            alike = (
                spellings[spellings.str.casefold().duplicated(keep=False)] if len(spellings) else []
            )
            if len(alike) and parse_times(spellings.tolist()) is None:
                notes.append(f"In {name!r}, {listing(alike)} differ only in case, and stay apart.")
        clock = next((name for name in columns if is_time_column(name)), None)
        unit_column = self.find("time_unit")
        if clock is None or unit_column is None:
            return labels, None
        units = self._words(unit_column).map(standard_unit)
        if units.nunique() > 1:
            known = labels[clock].notna()
            labels[clock] = (self.cells[clock] + units.fillna("")).where(known)
            return labels, None
        return labels, next(iter(units.dropna()), None)

    def _require(self, wanted: str) -> str:
        name = self.find(wanted)
        if name is None and _fold(wanted) == "time":
            return self._time_column()
        if name is None:
            raise InputError(
                f"The sample sheet has no column {wanted!r}, only {listing(self.cells, 20)}."
                + suggest(wanted, self.cells)
            )
        return name

    def _time_column(self) -> str:
        exact = self.find("time")
        found = [exact] if exact else [name for name in self.cells if is_time_column(name)]
        if len(found) != 1:
            raise InputError(
                f"The sample sheet has no column 'time', only {listing(self.cells, 20)}. Name the "
                f"column of epochs, as in {option('epoch', (found or self.cells.columns)[-1])}."
            )
        return found[0]

    def _labels(self, name: str, decimal: str | None) -> pd.Series:
        """A column's values: numbers if they all are, with None where one is missing."""
        words = self.cells[name].tolist()
        numerals = Numerals(words, self.delimiter)
        # "none" is a fine name for a treatment.
        absent = np.isin(numerals.kinds, (BLANK, MISSING)) & (np.char.lower(words) != "none")
        if (absent | (numerals.kinds == NUMBER)).all():
            values = numerals.values(np.arange(len(words)), decimal)[0]
            whole = (values == np.floor(values)).all() and np.abs(values).max() < 2**53
            return pd.Series(values.astype(np.int64) if whole else values, index=self.cells.index)
        return self._words(name).mask(absent)

    def _words(self, name: str) -> pd.Series:
        """A column in which labels that look alike are alike, however their accents are stored."""
        return self.cells[name].str.normalize("NFC")

    def _suggest_conditions(self, used: list[str], notes: list[str]) -> None:
        """Point out a column that splits the replicates of an epoch into replicated groups."""
        epochs = [tuple(row) for row in self.cells[used].to_numpy()]
        for name, column in self.cells.items():
            if name in used or _NOT_CONDITIONS.match(_fold(name)) or _fold(name) == "timeunit":
                continue
            groups = Counter(zip(epochs, column, strict=True))
            replicated = Counter(epoch for (epoch, _), size in groups.items() if size > 1)
            if max(replicated.values(), default=0) > 1:
                fact = "Libraries of one epoch differ in" if used else "The libraries group by"
                notes.append(
                    f"{fact} {name!r} ({listing(column.unique(), 4)}). To give each group its own "
                    f"epoch, pass {option('epoch', [str(name), *used])}."
                )


def read_sheet(samples: Any, encoding: str | None, wanted: list[str], notes: list[str]) -> Sheet:
    """Read a sample sheet from a file, or take it from a DataFrame."""
    if isinstance(samples, pd.DataFrame):
        frame = samples if isinstance(samples.index, pd.RangeIndex) else _with_index(samples)
        cells = frame.astype(object).where(frame.notna(), "").map(lambda cell: str(cell).strip())
        return _checked(Sheet(cells.rename(columns=str)))
    path = Path(samples).expanduser()
    keys = {_fold(name) for name in wanted}

    def is_key(cell: str) -> bool:
        return _fold(cell) in keys or is_time_column(cell)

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
        filled = (grid.codes != 0).sum(axis=1)
        wide = np.flatnonzero(filled[:50] >= min(2, filled.max())).tolist()
        keyed = [row for row in wide if any(map(is_key, grid.row(row)))]
        header = max(keyed or wide or [0], key=lambda row: filled[row])
        return _checked(_below(grid, header))


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if frame.index.name in frame.columns else frame.reset_index()


def _below(grid: Grid, header: int) -> Sheet:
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
    cells = pd.DataFrame(grid.words[grid.codes[rows]], columns=headings)
    return Sheet(cells, grid.numerals.delimiter)


def _checked(sheet: Sheet) -> Sheet:
    headings = sheet.cells.columns
    if sheet.cells.empty:
        raise InputError("The sample sheet lists no libraries.")
    if not headings.is_unique:
        repeated = headings[headings.duplicated()].unique()
        raise InputError(f"The sample sheet has more than one column named {listing(repeated)}.")
    return sheet


def _fold(name: object) -> str:
    return re.sub(r"[\W_]+", "", str(name).casefold())


def _pair(listed: Iterable[str], libraries: pd.Index) -> dict[str, str]:
    """Match names exactly, then loosely where that leaves no doubt."""
    wanted = set(listed)
    pairs = {name: name for name in libraries if name in wanted}

    def unique_by_key(group: Iterable[str]) -> dict[str, str]:
        keyed = [(names.loose(name), name) for name in group if name not in pairs]
        repeats = Counter(key for key, _ in keyed)
        return {key: name for key, name in keyed if key and repeats[key] == 1}

    ours, theirs = unique_by_key(libraries), unique_by_key(wanted)
    return pairs | {name: theirs[key] for key, name in ours.items() if key in theirs}
