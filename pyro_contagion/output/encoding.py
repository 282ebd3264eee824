"""Python values as the JSON of a saved fit, and back. docs/saved-fits.md lists the tags."""

from __future__ import annotations

import datetime
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

#: The key that marks a JSON object as a value of another type.
TAG = "$"


class Encoder:
    """Turns values into JSON, and sets their arrays aside to be stored as variables.

    Attributes:
        arrays: by variable name, where in the description the array belongs, and the array.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, tuple[str, np.ndarray]] = {}

    def encode(self, value: Any, where: str = "") -> Any:
        if isinstance(value, Mapping):
            items = {k: self.encode(v, f"{where}/{k}".lstrip("/")) for k, v in value.items()}
            return {TAG: "mapping", "items": list(items.items())} if TAG in items else items
        if isinstance(value, list):
            return [self.encode(item, where) for item in value]
        if isinstance(value, pd.Index):
            return _encode_index(value)
        if isinstance(value, pd.Series | pd.DataFrame):
            parts = {"index": value.index, "values": value.to_numpy()}
            return {TAG: "labelled", **self.encode(parts, where)}
        if isinstance(value, np.ndarray):
            name = f"array_{len(self.arrays)}"
            self.arrays[name] = where, value
            return {TAG: "array", "variable": name}
        return _encode_scalar(value)


def columns_of(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's columns as values that `Encoder` takes, with None for a missing one."""
    columns = []
    for name, column in frame.items():
        values = [None if pd.isna(value) is True else value for value in column.tolist()]
        columns.append({"name": name, "dtype": str(column.dtype), "values": values})
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[-1] |= {"categories": column.cat.categories, "ordered": column.cat.ordered}
    return columns


def frame_of(columns: list[dict[str, Any]], index: pd.Index) -> pd.DataFrame:
    """Undo `columns_of`."""
    frame = pd.DataFrame(index=index)
    for column in columns:
        dtype = column["dtype"]
        if "categories" in column:
            dtype = pd.CategoricalDtype(column["categories"], column["ordered"])
        try:
            values = pd.Series(column["values"], index, dtype)
        except (TypeError, ValueError, ImportError):  # a dtype that this pandas doesn't have
            values = pd.Series(column["values"], index, object)
        frame.insert(frame.shape[1], column["name"], values.array, allow_duplicates=True)
    return frame


def _encode_index(index: pd.Index) -> dict[str, Any]:
    head = {TAG: "index", "name": _encode_scalar(index.name)}
    if isinstance(index, pd.RangeIndex):
        return head | {"range": [index.start, index.stop, index.step]}
    values = index.tolist()
    if index.inferred_type not in ("string", "integer"):
        values = [_encode_scalar(value) for value in values]
    elif index.dtype == object:  # which may hold NumPy's integers
        values = [value if isinstance(value, str) else int(value) for value in values]
    return head | {"dtype": str(index.dtype), "values": values}


def _encode_scalar(value: Any) -> Any:
    if isinstance(value, datetime.datetime | np.datetime64):
        return {TAG: "timestamp", "value": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {TAG: "timedelta", "value": pd.Timedelta(value).isoformat()}
    if isinstance(value, datetime.date):
        return {TAG: "date", "value": value.isoformat()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {TAG: "float", "value": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return {TAG: "tuple", "value": [_encode_scalar(item) for item in value]}
    if isinstance(value, bytes):
        return {TAG: "bytes", "value": value.hex()}
    if isinstance(value, pd.Interval):
        parts = value.left, value.right, value.closed
        return {TAG: "interval", "value": [_encode_scalar(part) for part in parts]}
    # To refuse the label would lose the fit.
    warnings.warn(f"Labels of type {type(value).__name__} are saved as text.", stacklevel=2)
    return str(value)


_SCALARS: dict[str, Callable[[Any], Any]] = {
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "float": float,
    "interval": lambda parts: pd.Interval(*parts),
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
    "tuple": tuple,
}


def decode(node: dict[str, Any], array: Callable[[str], np.ndarray]) -> Any:
    """The `object_hook` that undoes `Encoder`. `array` reads a variable by name."""
    if TAG not in node:
        return node
    tag = node[TAG]
    if tag == "array":
        return array(node["variable"])
    if tag == "mapping":
        return dict(node["items"])
    if tag == "index":
        return _decode_index(node)
    if tag == "labelled":
        kind = pd.Series if node["values"].ndim == 1 else pd.DataFrame
        return kind(node["values"], node["index"])
    return _SCALARS[tag](node["value"])


def _decode_index(node: dict[str, Any]) -> pd.Index:
    if "range" in node:
        start, stop, step = node["range"]
        return pd.RangeIndex(start, stop, step, name=node["name"])
    try:
        return pd.Index(node["values"], node["dtype"], name=node["name"], tupleize_cols=False)
    except (TypeError, ValueError, ImportError):  # a dtype that this pandas doesn't have
        return pd.Index(node["values"], name=node["name"], tupleize_cols=False)
