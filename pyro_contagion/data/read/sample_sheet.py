"""A sample sheet: match it to the libraries of a count table, and take the epochs from it."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from ..epochs import time_column
from ..time_units import hints_at_time, is_time_column, standard_unit
from ..times import parse_times
from ..wording import option, plural
from . import names
from .library_names import pair_names
from .numerals import BLANK, MISSING, NUMBER, Numerals

TURNED = "The sample sheet was turned, because its libraries stand side by side."
_NOT_CONDITIONS = re.compile(
    r"rep|batch|lane|donor|subject|patient|run|unit|timeunit|flow.?cell|plate|r[iq]n(e|score|value)?$"
    r"|.*(quality|integrity)"
)


@dataclass
class Sheet:
    """A sheet's cells as text, one row a library. `typed` is the DataFrame, if it was one."""

    cells: pd.DataFrame
    delimiter: str = ","
    typed: pd.DataFrame | None = None
    name_column: str | None = None

    def __post_init__(self) -> None:
        headings = self.cells.columns
        if self.cells.empty:
            raise InputError("The sample sheet lists no libraries.")
        if not headings.is_unique:
            repeated = headings[headings.duplicated()].unique()
            raise InputError(
                f"The sample sheet has more than one column named {listing(repeated)}."
            )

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
        return next((name for name in self.cells if names.fold(name) == names.fold(wanted)), None)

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

    def epochs(
        self, wanted: list[str], decimal: str | None, notes: list[str]
    ) -> tuple[pd.DataFrame | None, str | None]:
        """The columns that make the epochs, if any, and the sheet's unit of time."""
        columns = list(dict.fromkeys(map(self._require, wanted))) or [self._time_column()]
        unit_column = self.find("time_unit") or self.find("time_units")
        self._index_by_library([*columns, *filter(None, [unit_column])], notes)
        labels = pd.DataFrame({name: self._labels(name, decimal) for name in columns})
        if not wanted and labels.isna().all(axis=None):
            notes.append(
                f"The sheet's {columns[0]!r} column is empty, so each library is its own epoch."
            )
            self._suggest_conditions([], notes)
            return None, None
        self._suggest_conditions(columns, notes)
        at = time_column(labels)
        clock = None if at is None else columns[at]
        for name in columns:
            labels[name] = self._spelled(name, labels[name], name == clock, notes)
        if clock is None or not (is_time_column(clock) or hints_at_time(clock)):
            return labels, None
        if unit_column is None:
            unit_column = self.find("unit") or self.find("units")
            # Snakemake's "unit" is a lane.
            if not unit_column or not names.are_time_units(self.cells[unit_column]):
                return labels, None
        units = self._words(unit_column).map(standard_unit)
        if units.nunique() > 1:
            bare = self.cells[clock].str.contains(r"\d$")
            words = self.cells[clock] + units.fillna("").where(bare, "")
            labels[clock] = words.where(labels[clock].notna())
            return labels, None
        return labels, next(iter(units.dropna()), None)

    def samples(self, decimal: str | None) -> pd.DataFrame:
        """Every column but the libraries' names, as numbers where that loses nothing."""
        if self.typed is not None:
            return self.typed.drop(columns=self.name_column)
        columns = {}
        for name in self.cells.columns.drop(self.name_column):
            try:
                columns[name] = self._spelled(name, self._labels(name, decimal), False, [])
            except InputError:  # 1.234 can be read both ways, and nothing may depend on it
                columns[name] = self._words(name).replace("", np.nan)
        return pd.DataFrame(columns, self.cells.index)

    def _index_by_library(self, fixed: list[str], notes: list[str]) -> None:
        """Rows of one library, such as its lanes, become one. They must agree on `fixed`."""
        if not self.listed.is_unique:
            rows = self.cells.groupby(self.listed.to_numpy(), sort=False)
            differ = rows.nunique() > 1
            for name in fixed:
                if differ[name].any():
                    library = differ[name].idxmax()
                    raise InputError(
                        f"The sample sheet lists {library!r} more than once, with different "
                        f"values of {name!r}: {listing(rows.get_group(library)[name].unique())}."
                    )
            repeated = self.listed[self.listed.duplicated()].unique()
            notes.append(f"Several rows of the sheet are one library for {listing(repeated)}.")
            joined = rows.agg(lambda cells: "+".join(dict.fromkeys(filter(None, cells))))
            self.keep(~self.listed.duplicated())
            varying = {name: joined[name].to_numpy() for name in differ.columns[differ.any()]}
            self.cells = self.cells.assign(**varying)
            self.typed = None if self.typed is None else self.typed.assign(**varying)
        libraries = pd.Index(self.listed.tolist())
        self.cells = self.cells.set_axis(libraries)
        self.typed = None if self.typed is None else self.typed.set_axis(libraries)

    def _require(self, wanted: str) -> str:
        name = self.find(wanted)
        if name is None and names.fold(wanted) == "time":
            return self._time_column()
        if name is None:
            raise InputError(
                f"The sample sheet has no column {wanted!r}, only {listing(self.cells, 20)}."
                + suggest(wanted, self.cells)
            )
        return name

    def time_columns(self) -> list[str]:
        """The columns whose names suggest most strongly that they hold times."""
        if exact := self.find("time"):
            return [exact]
        timed = [name for name in self.cells if is_time_column(name)]
        return (
            [name for name in timed if names.fold(name).startswith("time")]
            or timed
            or [n for n in self.cells if hints_at_time(n) and self.cells[n].nunique() > 1]
        )

    def _time_column(self) -> str:
        found = self.time_columns()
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

    def _spelled(self, name: str, labels: pd.Series, is_time: bool, notes: list[str]) -> pd.Series:
        """Keep labels apart that differ only as text, such as clones 1.1 and 1.10."""
        if self.typed is not None and getattr(self.typed[name].dtype, "ordered", False):
            return self.typed[name]
        words = self._words(name).where(labels.notna())
        if labels.nunique() < words.nunique():
            if not is_time:
                return words
            for _, group in words.groupby(labels):
                if group.nunique() > 1:
                    notes.append(
                        f"{listing(group.unique())} are the same time, and make one epoch."
                    )
        spellings = pd.Series(words.dropna().unique(), dtype=object)
        alike = spellings[spellings.map(str.casefold).duplicated(keep=False)]
        if len(alike) and (not is_time or np.isnan(parse_times(alike.tolist()).values).any()):
            notes.append(f"In {name!r}, {listing(alike)} differ only in case, and stay apart.")
        return labels

    def _words(self, name: str) -> pd.Series:
        """A column in which labels that look alike are alike, however their accents are stored."""
        return self.cells[name].str.normalize("NFC")

    def _suggest_conditions(self, used: list[str], notes: list[str]) -> None:
        """Point out a column that splits the replicates of an epoch into replicated groups."""
        epochs = [tuple(row) for row in self.cells[used].to_numpy()]
        for name, column in self.cells.items():
            if name in used or _NOT_CONDITIONS.match(names.fold(name)):
                continue
            groups = Counter(zip(epochs, column, strict=True))
            replicated = Counter(epoch for (epoch, _), size in groups.items() if size > 1)
            # A measurement ties here and there, but leaves many libraries on their own.
            alone = sum(size == 1 for size in groups.values())
            if max(replicated.values(), default=0) > 1 and alone <= len(column) / 5:
                fact = "Libraries of one epoch differ in" if used else "The libraries group by"
                notes.append(
                    f"{fact} {name!r} ({listing(column.unique(), 4)}). To give each group its own "
                    f"epoch, pass {option('epoch', [str(name), *used])}."
                )


def turned(cells: pd.DataFrame) -> pd.DataFrame:
    """A sheet whose libraries were its columns, with them as its rows."""
    corner, headings = cells.columns[0], cells.iloc[:, 0].tolist()
    corner = "sample" if corner in ("column 1", "index") else corner
    rows = np.column_stack([cells.columns[1:], cells.iloc[:, 1:].to_numpy().T])
    return pd.DataFrame(rows, columns=[corner, *headings])
