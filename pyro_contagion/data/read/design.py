"""Which libraries to use or add up, and their epochs and covariates, from a sample sheet."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from ..epochs import arrange_epochs, time_column
from ..tables import merge_spellings
from ..times import heading, same_time
from ..wording import as_text, caution, option, plural
from . import names
from .grid import BLANK, MISSING, NUMBER, Numerals
from .sample_sheet import Sheet
from .time_axis import epoch_columns, units_of, with_units

_EXPERIMENT = r"[SED]RX\d{4,}"  # one library in SRA, ENA or DDBJ, however many runs it had

_NOT_CONDITIONS = re.compile(
    r"rep|batch|lane|donor|subject|patient|run|unit|timeunit|flow.?cell|plate|r[iq]n(e|score|value)?$"
    r"|.*(quality|integrity)"
)


def choose_libraries(
    libraries: pd.Index,
    sheet: Sheet | None,
    drop: Any,
    skip_absent: bool,
    sum_by: str | None,
    notes: list[str],
) -> dict[str, str]:
    """The table's libraries that are used, each with the name that it takes."""
    pairs = {name: name for name in libraries} if sheet is None else sheet.pair(libraries, notes)
    known = [*libraries, *([] if sheet is None else sheet.listed)]
    # The name of a sum stands for all its runs.
    runs: dict[str, list[str]] = {}
    if sheet is not None and (column := summed_column(sheet, sum_by)):
        runs = sheet.listed.groupby(sheet.cells[column]).agg(list).to_dict()
    unwanted = [
        run
        for name in _names(drop, [*known, *runs])
        for run in ([name] if name in known else runs.get(name, [name]))
    ]
    for name in unwanted:
        if name not in known:
            raise InputError(f"There is no library {name!r} to drop." + suggest(name, known))
    gone = {pairs.get(name, name) for name in unwanted}
    left = libraries[[pairs.get(name, name) not in gone for name in libraries]]
    kept = {old: new for old, new in pairs.items() if new not in gone}
    if gone:
        if pairs and not kept:
            raise InputError("Every library is dropped.")
        notes.append(f"Dropped {plural(len(gone), 'library')}: {listing(sorted(gone), 12)}.")
    if sheet is not None:
        sheet.keep(~sheet.listed.isin(gone))
        sheet.select(kept, left, skip_absent, notes)
    return kept


def summed_column(sheet: Sheet, sum_by: str | None) -> str | None:
    """The column by which libraries are added up: the one asked for, or SRA's experiments."""
    if sum_by is not None:
        return None if sum_by == "none" and sheet.find(sum_by) is None else sheet.require(sum_by)
    found = (name for name, cells in sheet.cells.items() if cells.str.fullmatch(_EXPERIMENT).all())
    return next(found, None)


def sum_libraries(
    sheet: Sheet, epochs: pd.DataFrame | None, sum_by: str | None, notes: list[str]
) -> pd.Series | None:
    """Make one row of the libraries that share an epoch and a value of the summed column.

    Returns each library's new name, or None if nothing is added up. A sum whose value recurs in
    other epochs, as "rep1" does, is named after its first library.
    """
    column = summed_column(sheet, sum_by)
    if column is None:
        return None
    values = merge_spellings(sheet.cells[column], [], False)
    if sum_by is not None and len(blank := values.index[values.str.casefold().isin(("", "na"))]):
        raise InputError(f"To add up by {column!r}, it needs a value for {listing(blank)}.")
    epoch = pd.Series(0, values.index)
    if epochs is not None:
        with warnings.catch_warnings(action="ignore"):  # they are given once the sums are made
            epoch = arrange_epochs(epochs, values.index).epochs
    spans = epoch.groupby(values).nunique() > 1
    if 0 < spans.mean() <= 0.5 and epochs is not None and column not in epochs:
        mixed = listing(values.index[values == spans.idxmax()])
        conflict = f"{mixed} share the {column} {spans.idxmax()!r}, but not an epoch"
        if sum_by is not None:
            raise InputError(f"{conflict}, so they can't be added up. Check their labels.")
        notes.append(caution(f"{conflict}. Check their labels."))
    firsts = values.index.to_series().groupby([values, epoch]).transform("first")
    if firsts.is_unique:
        if sum_by is not None:
            notes.append(f"No libraries of one epoch share a {column!r}, so none were added up.")
        return None
    names = firsts if spans.any() else values
    differing = [name for name in sheet.merge_rows(names.tolist()) if name != sheet.name_column]
    sheet.index_by_library([], notes)
    notes.append(
        f"Added up the libraries of each epoch that share a value of {column!r}: "
        f"{len(names):,} became {names.nunique():,}."
        + (f" They differed in {listing(differing)}." if differing else "")
        + (f" To keep these runs apart, pass {option('sum_by', 'none')}." if sum_by is None else "")
    )
    return names


def in_order(epochs: pd.DataFrame, order: Any) -> pd.DataFrame:
    """The columns of epochs, with the one that `order` lists the labels of fixed in that order."""
    texts = {name: [as_text(label) for label in epochs[name].dropna().unique()] for name in epochs}
    given = _names(order, [text for column in texts.values() for text in column])
    if len(set(given)) < len(given):
        raise InputError(f"epoch_order (--epoch-order) repeats a label: {listing(given, 30)}.")

    loosely = ["".join(name.casefold().split()) for name in given]

    def place(label: Any) -> int | None:
        if as_text(label) in given:
            return given.index(as_text(label))
        if (folded := "".join(as_text(label).casefold().split())) in loosely:
            return loosely.index(folded)
        return next((i for i, other in enumerate(given) if same_time(label, other)), None)

    clock = time_column(epochs)
    candidates = sorted(epochs, key=lambda name: epochs.columns.get_loc(name) != clock)
    places = {
        name: {label: place(label) for label in epochs[name].dropna().unique().tolist()}
        for name in candidates
    }
    name = max(candidates, key=lambda name: len(set(places[name].values()) - {None}))
    if unplaced := [label for label, at in places[name].items() if at is None]:
        raise InputError(
            f"epoch_order (--epoch-order) must list every label of {name!r}, and lacks "
            f"{listing(unplaced)}." + suggest(unplaced[0], set(given) - set(texts[name]))
        )
    # Two spellings of one listed time are one epoch.
    firsts: dict[Any, Any] = {}
    merged = {label: firsts.setdefault(at, label) for label, at in places[name].items()}
    levels = [firsts[at] for at in sorted(firsts)]
    labels = [merged.get(label) for label in epochs[name].tolist()]
    return epochs.assign(**{name: pd.Categorical(labels, levels, ordered=True)})


def _names(given: Any, known: Collection[str]) -> list[str]:
    """One name or several. Commas separate them too, except within a name that is known."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = [as_text(item) for item in (given if several else [] if given is None else [given])]
    split = ([item] if item in known else item.split(",") for item in items)
    return [name.strip() for names in split for name in names if name.strip()]


def sheet_epochs(
    sheet: Sheet, wanted: list[str], decimal: str | None, notes: list[str]
) -> tuple[pd.DataFrame | None, str | None]:
    """The columns that make the epochs, if any, and the sheet's unit of time."""
    columns = epoch_columns(sheet, wanted, notes)
    labels = pd.DataFrame({name: _labels(sheet, name, decimal) for name in columns})
    if not wanted and labels.isna().all(axis=None):
        notes.append(
            f"The sheet's {columns[0]!r} column is empty, so each library is its own epoch."
        )
        return None, None
    at = time_column(labels)
    clock = None if at is None else columns[at]
    for name in columns:
        labels[name] = _spelled(sheet, name, labels[name], name == clock, notes)
    unit = None
    if clock is not None and (units := units_of(sheet, clock)) is not None:
        if units.nunique() > 1:
            labels[clock] = with_units(sheet, clock).where(labels[clock].notna())
        else:
            unit = next(iter(units.dropna()), None)
    return labels, unit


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
    return labels


def _words(sheet: Sheet, name: str) -> pd.Series:
    """A column in which labels that look alike are alike, however their accents are stored."""
    return sheet.cells[name].str.normalize("NFC")


def suggest_conditions(sheet: Sheet, used: list[str], notes: list[str]) -> None:
    """Point out a column that splits the replicates of an epoch into replicated groups."""
    cells = sheet.cells.apply(merge_spellings, args=([], False))
    units = [units_of(sheet, name) for name in used]
    epochs = list(
        zip(
            cells.index.notna(),
            *(cells[name] for name in used),
            *(u.fillna("") for u in units if u is not None),
            strict=True,
        )
    )
    seen = set()
    for name in sorted(cells, key=lambda name: not names.is_factor(name)):
        column = cells[name]
        split = tuple(pd.factorize(pd.Series(zip(epochs, column, strict=True)))[0])
        if name in used or split in seen or _NOT_CONDITIONS.match(names.fold(heading(name))):
            continue
        seen.add(split)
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
