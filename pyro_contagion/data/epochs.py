"""Group libraries into epochs, and put the epochs in the model's order."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .tables import by_library
from .times import is_time_column, parse_times, unit_of_column


class Design(NamedTuple):
    """Each library's epoch, the epochs in order with their times and conditions, and the unit."""

    epochs: pd.Series
    timeline: pd.DataFrame
    time_unit: str | None


class _Factor(NamedTuple):
    """One column of labels: each library's level, and the levels in order."""

    codes: np.ndarray
    levels: list[Any]
    times: list[float]
    unit: str | None


def arrange_epochs(epochs: Any, libraries: pd.Index) -> Design:
    """Work out the design from one label, or one row of labels, a library."""
    if epochs is None:
        return _one_epoch_each(libraries)
    columns = pd.DataFrame(by_library(epochs, libraries, "epochs"))
    if columns.shape[1] == 0:
        raise InputError("epochs has no columns.")
    factors = [_factor(column) for _, column in columns.items()]
    clock = 0 if len(factors) == 1 else _time_column(columns)
    others = [i for i in range(len(factors)) if i != clock]
    priority = others if clock is None else [*others, clock]
    keys = np.column_stack([factors[i].codes for i in priority])
    _, firsts, epoch_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)

    def names(chosen: Any) -> list[str]:
        return [
            "_".join(_text(factors[i].levels[factors[i].codes[row]]) for i in chosen)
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
    conditions = names(others)
    timeline = pd.DataFrame(
        {"time": np.nan, "condition": conditions if len(set(conditions)) > 1 else ""}, index=order
    )
    unit = None
    if clock is not None:
        timeline["time"] = np.take(factors[clock].times, factors[clock].codes[firsts])
        unit = factors[clock].unit
    labels = pd.Series(order[epoch_of.ravel()], index=columns.index, name="epoch")
    return Design(labels.reindex(libraries), timeline, unit)


def _one_epoch_each(libraries: pd.Index) -> Design:
    times = None if isinstance(libraries, pd.RangeIndex) else parse_times(libraries.tolist())
    # Names such as 0h, 2h are times; names such as S1, S2 only number the libraries.
    if times and ((times.prefixed and not times.unit) or (np.diff(times.values) <= 0).any()):
        times = None
    timeline = pd.DataFrame(
        {"time": times.values if times else np.nan, "condition": ""},
        index=libraries.rename("epoch"),
    )
    epochs = pd.Series(libraries, index=libraries, name="epoch")
    return Design(epochs, timeline, times.unit if times else None)


def _factor(column: pd.Series) -> _Factor:
    labels = column.tolist()
    unusable = [
        library
        for library, label in zip(column.index, labels, strict=True)
        if not isinstance(label, Hashable) or pd.isna(label) or label in ("", np.inf, -np.inf)
    ]
    if unusable:
        what = column.name if isinstance(column.name, str) else "epoch"
        raise InputError(f"No {what} is given for {listing(unusable)}. Every library needs one.")

    levels = list(dict.fromkeys(labels))
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if ordered:
        levels.sort(key=column.cat.categories.get_loc)
    times = parse_times(levels)
    if times is None or ordered:
        position = {level: i for i, level in enumerate(levels)}
        values = times.values if times else [np.nan] * len(levels)
    else:
        # Spellings of one time, such as 2h and 120min, are one level.
        distinct, firsts, rank = np.unique(times.values, return_index=True, return_inverse=True)
        position = dict(zip(levels, rank.tolist(), strict=True))
        levels, values = [levels[i] for i in firsts], distinct.tolist()
    unit = (times.unit or unit_of_column(column.name)) if times else None
    return _Factor(np.array([position[label] for label in labels]), levels, values, unit)


def _time_column(columns: pd.DataFrame) -> int | None:
    """The column that holds time: known by its name, or else by its values."""
    for i, name in enumerate(columns):
        if is_time_column(name):
            return i
    parsed = [parse_times(column.tolist()) for _, column in columns.items()]
    ranked = [
        (times.unit is None, times.prefixed, -len(set(times.values)), i)
        for i, times in enumerate(parsed)
        if times
    ]
    return min(ranked)[-1] if ranked else None


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
