"""Which libraries to use and in which epochs, from the sheet and the caller's options."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from ...errors import InputError, listing, suggest
from ..epochs import time_column
from ..times import same_time
from ..wording import as_text, plural
from .sample_sheet import Sheet


def choose_libraries(
    libraries: pd.Index, sheet: Sheet | None, drop: Any, skip_absent: bool, notes: list[str]
) -> dict[str, str]:
    """The table's libraries that are used, each with the name that it takes."""
    pairs = {name: name for name in libraries} if sheet is None else sheet.pair(libraries, notes)
    known = [*libraries, *([] if sheet is None else sheet.listed)]
    unwanted = _names(drop, known)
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


def in_order(epochs: pd.DataFrame, order: Any) -> pd.DataFrame:
    """The columns of epochs, with the one that `order` lists the labels of fixed in that order."""
    texts = {name: [as_text(label) for label in epochs[name].dropna().unique()] for name in epochs}
    given = _names(order, [text for column in texts.values() for text in column])
    if len(set(given)) < len(given):
        raise InputError(f"epoch_order (--epoch-order) repeats a label: {listing(given, 30)}.")

    def place(label: Any) -> int | None:
        if as_text(label) in given:
            return given.index(as_text(label))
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
