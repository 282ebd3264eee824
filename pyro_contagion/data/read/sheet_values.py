"""Read the columns of a sample sheet as epochs, numbers and labels."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from ..epochs import time_column
from ..time_units import hints_at_time, is_time_column, standard_unit
from ..times import parse_times
from ..wording import option
from . import names
from .numerals import BLANK, MISSING, NUMBER, Numerals
from .sample_sheet import Sheet

_NOT_CONDITIONS = re.compile(
    r"rep|batch|lane|donor|subject|patient|run|unit|timeunit|flow.?cell|plate|r[iq]n(e|score|value)?$"
    r"|.*(quality|integrity)"
)


def sheet_epochs(
    sheet: Sheet, wanted: list[str], decimal: str | None, notes: list[str]
) -> tuple[pd.DataFrame | None, str | None]:
    """The columns that make the epochs, if any, and the sheet's unit of time."""
    columns = list(dict.fromkeys(_require(sheet, name) for name in wanted)) or [_time_column(sheet)]
    unit_column = sheet.find("time_unit") or sheet.find("time_units")
    sheet.index_by_library([*columns, *filter(None, [unit_column])], notes)
    labels = pd.DataFrame({name: _labels(sheet, name, decimal) for name in columns})
    if not wanted and labels.isna().all(axis=None):
        notes.append(
            f"The sheet's {columns[0]!r} column is empty, so each library is its own epoch."
        )
        _suggest_conditions(sheet, [], notes)
        return None, None
    _suggest_conditions(sheet, columns, notes)
    at = time_column(labels)
    clock = None if at is None else columns[at]
    for name in columns:
        labels[name] = _spelled(sheet, name, labels[name], name == clock, notes)
    if clock is None or not (is_time_column(clock) or hints_at_time(clock)):
        return labels, None
    if unit_column is None:
        unit_column = sheet.find("unit") or sheet.find("units")
        # Snakemake's "unit" is a lane.
        if not unit_column or not names.are_time_units(sheet.cells[unit_column]):
            return labels, None
    units = _words(sheet, unit_column).map(standard_unit)
    if units.nunique() > 1:
        bare = sheet.cells[clock].str.contains(r"\d$")
        words = sheet.cells[clock] + units.fillna("").where(bare, "")
        labels[clock] = words.where(labels[clock].notna())
        return labels, None
    return labels, next(iter(units.dropna()), None)


def sheet_samples(sheet: Sheet, decimal: str | None) -> pd.DataFrame:
    """Every column but the libraries' names, as numbers where that loses nothing."""
    if sheet.typed is not None:
        return sheet.typed.drop(columns=sheet.name_column)
    columns = {}
    for name in sheet.cells.columns.drop(sheet.name_column):
        try:
            columns[name] = _spelled(sheet, name, _labels(sheet, name, decimal), False, [])
        except InputError:  # 1.234 can be read both ways, and nothing may depend on it
            columns[name] = _words(sheet, name).replace("", np.nan)
    return pd.DataFrame(columns, sheet.cells.index)


def _require(sheet: Sheet, wanted: str) -> str:
    name = sheet.find(wanted)
    if name is None and names.fold(wanted) == "time":
        return _time_column(sheet)
    if name is None:
        raise InputError(
            f"The sample sheet has no column {wanted!r}, only {listing(sheet.cells, 20)}."
            + suggest(wanted, sheet.cells)
        )
    return name


def time_columns(sheet: Sheet) -> list[str]:
    """The columns whose names suggest most strongly that they hold times."""
    if exact := sheet.find("time"):
        return [exact]
    timed = [name for name in sheet.cells if is_time_column(name)]
    return (
        [name for name in timed if names.fold(name).startswith("time")]
        or timed
        or [n for n in sheet.cells if hints_at_time(n) and sheet.cells[n].nunique() > 1]
    )


def _time_column(sheet: Sheet) -> str:
    found = time_columns(sheet)
    if len(found) != 1:
        raise InputError(
            f"The sample sheet has no column 'time', only {listing(sheet.cells, 20)}. Name the "
            f"column of epochs, as in {option('epoch', (found or sheet.cells.columns)[-1])}."
        )
    return found[0]


def _labels(sheet: Sheet, name: str, decimal: str | None) -> pd.Series:
    """A column's values: numbers if they all are, with None where one is missing."""
    words = sheet.cells[name].tolist()
    numerals = Numerals(words, sheet.delimiter)
    # "none" is a fine name for a treatment.
    absent = np.isin(numerals.kinds, (BLANK, MISSING)) & (np.char.lower(words) != "none")
    if (absent | (numerals.kinds == NUMBER)).all():
        values = numerals.values(np.arange(len(words)), decimal)[0]
        whole = (values == np.floor(values)).all() and np.abs(values).max() < 2**53
        return pd.Series(values.astype(np.int64) if whole else values, index=sheet.cells.index)
    return _words(sheet, name).mask(absent)


def _spelled(
    sheet: Sheet, name: str, labels: pd.Series, is_time: bool, notes: list[str]
) -> pd.Series:
    """Keep labels apart that differ only as text, such as clones 1.1 and 1.10."""
    if sheet.typed is not None and getattr(sheet.typed[name].dtype, "ordered", False):
        return sheet.typed[name]
    words = _words(sheet, name).where(labels.notna())
    if labels.nunique() < words.nunique():
        if not is_time:
            return words
        for _, group in words.groupby(labels):
            if group.nunique() > 1:
                notes.append(f"{listing(group.unique())} are the same time, and make one epoch.")
    spellings = pd.Series(words.dropna().unique(), dtype=object)
    alike = spellings[spellings.map(str.casefold).duplicated(keep=False)]
    if len(alike) and is_time:  # those with a place in time are merged
        keys = parse_times(spellings.tolist()).keys
        alike = alike[[keys[i] is None for i in alike.index]]
    if len(alike):
        notes.append(f"In {name!r}, {listing(alike)} differ only in case, and stay apart.")
    return labels


def _words(sheet: Sheet, name: str) -> pd.Series:
    """A column in which labels that look alike are alike, however their accents are stored."""
    return sheet.cells[name].str.normalize("NFC")


def _suggest_conditions(sheet: Sheet, used: list[str], notes: list[str]) -> None:
    """Point out a column that splits the replicates of an epoch into replicated groups."""
    epochs = [tuple(row) for row in sheet.cells[used].to_numpy()]
    for name, column in sheet.cells.items():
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
