"""Group libraries into epochs in the model's order, and find epochs under other spellings."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .tables import by_library, merge_spellings
from .times import (
    SECONDS,
    Times,
    hints_at_time,
    is_time_column,
    parse_times,
    plain,
    same_time,
    unit_in_name,
)
from .wording import as_text

# What spreadsheets leave where a formula failed, in any language.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_][\w/. ]*[!?]|#(n/a|nv|n/d|n/b|#+)|err:\d+")
_PLACEHOLDER = re.compile(r"[-?.]+|n[./ ]?[ad]\.?|nan|null|unknown|missing|tbd|[-+]?inf")

Units = tuple[str | None, str | None]


class EpochDesign(NamedTuple):
    """Each library's epoch, the epochs in order with their times and conditions, and the unit.

    `doubt` says why the order may not be that of time, and is empty if it is.
    """

    epochs: pd.Series
    timeline: pd.DataFrame
    time_unit: str | None
    notes: list[str]
    doubt: str


class _Factor(NamedTuple):
    """One column of labels: each library's level, and the levels in order."""

    codes: np.ndarray
    levels: list[Any]
    times: list[float]
    unit: str | None
    notes: list[str]
    doubt: str


def arrange_epochs(epochs: Any, libraries: pd.Index, unit: str | None = None) -> EpochDesign:
    """Work out the design from one label, or one row of labels, a library.

    `unit` is that of the times that name none.
    """
    if epochs is None:
        return _one_epoch_each(libraries)
    columns = pd.DataFrame(by_library(epochs, libraries, "epochs"))
    if columns.shape[1] == 0:
        raise InputError("epochs has no columns.")
    for _, column in columns.items():
        _check_labels(column)
    clock = time_column(columns)
    # Without a column of times, the last one is taken to give the order within a condition.
    course = columns.shape[1] - 1 if clock is None else clock
    notes: list[str] = []
    factors = [
        _course(column, unit) if i == course else _condition(merge_spellings(column, notes, True))
        for i, (_, column) in enumerate(columns.items())
    ]
    others = [i for i in range(len(factors)) if i != clock]
    priority = others if clock is None else [*others, clock]
    keys = np.column_stack([factors[i].codes for i in priority])
    _, firsts, epoch_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)

    def names(chosen: Any) -> list[str]:
        return [
            "_".join(as_text(factors[i].levels[factors[i].codes[row]]) for i in chosen)
            for row in firsts
        ]

    order = pd.Index(
        factors[0].levels if len(factors) == 1 else names(range(len(factors))),
        name="epoch",
        tupleize_cols=False,
    )
    if not order.is_unique:
        raise InputError(
            f"Different epochs combine to the same label, {order[order.duplicated()][0]!r}. "
            "Rename one of their values."
        )
    conditions, timed = names(others), factors[course]
    timeline = pd.DataFrame(
        {
            "time": np.take(timed.times, timed.codes[firsts]),
            "condition": conditions if len(set(conditions)) > 1 else "",
        },
        index=order,
    )
    labels = pd.Series(order[epoch_of.ravel()], index=columns.index, name="epoch")
    return EpochDesign(
        labels.reindex(libraries), timeline, timed.unit, notes + timed.notes, timed.doubt
    )


def time_column(columns: pd.DataFrame) -> int | None:
    """The column that holds time: the only one, or known by its name, or else by its values."""
    if columns.shape[1] == 1:
        return 0
    for is_named in (is_time_column, hints_at_time):
        if named := [i for i, name in enumerate(columns) if is_named(name)]:
            return min(named, key=lambda i: not plain(columns.columns[i]).startswith("time"))
    parsed = [parse_times(column.dropna().unique().tolist()) for _, column in columns.items()]
    ranked = [
        (not times.ordered, times.unit not in SECONDS, times.prefixed, -len(times.keys), i)
        for i, times in enumerate(parsed)
        if any(times.keys)
    ]
    return min(ranked)[-1] if ranked else None


def _one_epoch_each(libraries: pd.Index) -> EpochDesign:
    times = parse_times([] if isinstance(libraries, pd.RangeIndex) else libraries.tolist())
    # Names such as 0h, 2h are times; names such as S1, S2 only number the libraries.
    timed = bool(times.keys) and times.ordered and not times.prefixed
    rising = timed and all(a < b for a, b in zip(times.keys, times.keys[1:], strict=False))
    timeline = pd.DataFrame(
        {"time": times.values if rising else np.nan, "condition": ""},
        index=libraries.rename("epoch"),
    )
    epochs = pd.Series(libraries, index=libraries, name="epoch")
    if rising:
        return EpochDesign(epochs, timeline, times.unit, times.notes, "")
    doubt = "The libraries are named like times, but their columns are not in order of time."
    return EpochDesign(epochs, timeline, None, [], doubt if timed and times.unit in SECONDS else "")


def _check_labels(column: pd.Series) -> None:
    unusable = [
        library
        for library, label in column.items()
        if not isinstance(label, Hashable) or pd.isna(label) or label in ("", np.inf, -np.inf)
    ]
    if unusable:
        raise InputError(
            f"No {_what(column)} is given for {listing(unusable)}. Every library needs one."
        )
    _refuse(column, _ERROR, "a spreadsheet's error")


def _refuse(column: pd.Series, pattern: re.Pattern[str], what: str) -> None:
    bad = column[[pattern.fullmatch(plain(label)) is not None for label in column]]
    if len(bad):
        raise InputError(
            f"The {_what(column)} of {listing(bad.index)} is {bad.iloc[0]!r}, which is {what}. "
            "Every library needs a real one."
        )


def _what(column: pd.Series) -> str:
    return column.name if isinstance(column.name, str) else "epoch"


def _levels(column: pd.Series) -> tuple[list[Any], bool]:
    """The distinct labels, and whether the caller has fixed their order."""
    levels = list(dict.fromkeys(column.tolist()))
    if fixed := isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered):
        levels.sort(key=column.cat.categories.get_loc)
    return levels, fixed


def _condition(column: pd.Series) -> _Factor:
    """Numbered conditions go by number, and others as they appear. None are merged."""
    levels, fixed = _levels(column)
    values = parse_times(levels).values
    if not fixed and not np.isnan(values).any():
        levels = [levels[i] for i in np.argsort(values, kind="stable")]
    codes = np.array([levels.index(label) for label in column.tolist()])
    return _Factor(codes, levels, [], None, [], "")


def _course(column: pd.Series, unit: str | None) -> _Factor:
    """The column of times. Spellings of one time, such as 2h and 120min, are one level."""
    labels, fixed = _levels(column)
    notes: list[str] = []
    if not parse_times(labels).ordered:
        column = merge_spellings(column, notes, True)
        labels = _levels(column)[0]
    times = parse_times(labels, unit or unit_in_name(column.name))
    if any(times.keys):
        _refuse(column, _PLACEHOLDER, "not a time")
    groups = [[i] for i in range(len(labels))] if fixed else _in_order(times.keys)
    values = [times.values[group[0]] for group in groups]
    notes += [
        f"{listing(labels[i] for i in group)} are the same time, and make one epoch."
        for group in groups
        if len(group) > 1
    ]
    if not fixed or _in_order(times.keys) == groups:
        notes += times.notes
    position = {labels[i]: t for t, group in enumerate(groups) for i in group}
    return _Factor(
        np.array([position[label] for label in column.tolist()]),
        [labels[group[0]] for group in groups],
        values,
        None if np.isnan(values).all() else times.unit,
        notes,
        "" if fixed or len(groups) == 1 else _doubt(labels, times),
    )


def _in_order(keys: list[Any]) -> list[list[int]]:
    """The labels of each epoch. Those without a place stay put if they can, or else go last."""
    groups: dict[Any, list[int]] = {}
    for i, key in enumerate(keys):
        groups.setdefault(i if key is None else key, []).append(i)
    placed = [key for key in groups if isinstance(key, tuple)]
    if placed == sorted(placed):
        return list(groups.values())
    loose = [key for key in groups if isinstance(key, int)]
    leading = [i for i in loose if i < groups[placed[0]][0]]
    return [groups[key] for key in (*leading, *sorted(placed), *loose[len(leading) :])]


def _doubt(labels: list[Any], times: Times) -> str:
    if not any(times.keys):
        return f"The labels {listing(labels)} don't show the epochs' order in time."
    if not times.ordered:
        unknown = [label for label, key in zip(labels, times.keys, strict=True) if key is None]
        return f"It is unknown where {listing(unknown)} should go among the other times."
    if times.clock and times.values[0] and times.keys != sorted(times.keys):
        return "The times may be times of day, and then the order may be wrong past midnight."
    return ""


def match_epochs(
    labels: Iterable[Any], timeline: pd.DataFrame, units: Units = (None, None)
) -> np.ndarray:
    """The position in `timeline` of each label's epoch, as integers of shape (labels,).

    A label matches an epoch that is the same beyond doubt: "4" and 4, "2h" and "120 min", or
    "wt_4.0", ("wt", 4) and "wt_4". `units` are the `time_unit` of the labels and of the timeline;
    they give a meaning to bare numbers, so that 4 in minutes is not taken for 4 in hours.
    """
    labels = list(labels)
    epochs = list(zip(timeline.index, timeline["condition"], strict=True))
    found = {}
    for label in dict.fromkeys(labels):
        matches = [t for t, (epoch, _) in enumerate(epochs) if _identical(label, epoch, units)]
        found[label] = matches or [
            t for t, epoch in enumerate(epochs) if _equivalent(label, *epoch, units)
        ]
    ours, theirs = (f" (in {unit})" if unit else "" for unit in units)
    if unknown := [label for label, matches in found.items() if not matches]:
        raise InputError(
            f"The fit has no epoch {listing(unknown)}{ours}. Its epochs are "
            f"{listing(timeline.index, 12)}{theirs}."
        )
    for label, matches in found.items():
        if len(matches) > 1:
            raise InputError(
                f"Epoch {label!r} could be any of the fit's {listing(timeline.index[matches])}. "
                "Spell it as the fit does."
            )
    return np.array([found[label][0] for label in labels], int)


def _identical(label: Any, epoch: Any, units: Units) -> bool:
    comparable = None in units or units[0] == units[1]
    return comparable and isinstance(label, str) == isinstance(epoch, str) and label == epoch


def _equivalent(label: Any, epoch: Any, condition: str, units: Units) -> bool:
    def same(time: Any, other: Any) -> bool:
        # A bare number beside one with a known unit is taken to have that unit.
        both = (units[0] or units[1], units[1] or units[0])
        if as_text(time) == as_text(other) and not same_time(other, other):
            return True  # a word
        return same_time(time, other, both)

    if not condition and same(label, epoch):
        return True
    parts = [as_text(part) for part in label] if isinstance(label, tuple) else [as_text(label)]
    text = "_".join(parts)
    for before, time, after in _splits(as_text(epoch), condition):
        if isinstance(label, tuple) and "_".join(parts[:-1]) == (before + after).strip("_"):
            middle = parts[-1]
        elif text.startswith(before) and text.endswith(after):
            middle = text[len(before) : len(text) - len(after)]
        else:
            continue
        if same(middle, time):
            return True
    return False


def _splits(epoch: str, condition: str) -> Iterator[tuple[str, str, str]]:
    """The ways to cut a combined label into the text before its time, the time, and the rest."""
    words = epoch.split("_")
    for start in range(len(words)):
        for stop in range(start + 1, len(words) + 1):
            rest = words[:start] + words[stop:]
            # A timeline of one condition doesn't record it.
            if rest and ("_".join(rest) == condition or not condition):
                before = "".join(f"{word}_" for word in words[:start])
                after = "".join(f"_{word}" for word in words[stop:])
                yield before, "_".join(words[start:stop]), after
