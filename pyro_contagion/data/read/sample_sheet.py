"""Match the rows of a sample sheet to the libraries of a count table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from ..wording import option, plural
from . import names
from .library_names import pair_names

TURNED = "The sample sheet was turned, because its libraries stand side by side."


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

    def index_by_library(self, fixed: list[str], notes: list[str]) -> None:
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


def turned(cells: pd.DataFrame) -> pd.DataFrame:
    """A sheet whose libraries were its columns, with them as its rows."""
    corner, headings = cells.columns[0], cells.iloc[:, 0].tolist()
    corner = "sample" if corner in ("column 1", "index") else corner
    rows = np.column_stack([cells.columns[1:], cells.iloc[:, 1:].to_numpy().T])
    return pd.DataFrame(rows, columns=[corner, *headings])
