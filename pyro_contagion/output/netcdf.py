"""The container of a saved fit: a NetCDF-4 file of checksummed arrays and one JSON description.

Python values go to that JSON and back by the tags that docs/saved-fits.md lists.
"""

from __future__ import annotations

import datetime
import io
import json
import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np
import pandas as pd

from .. import __version__
from ..data import limits
from ..errors import InputError
from .files import atomic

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


FORMAT = "pyro_contagion fit"
FORMAT_VERSION = 4

Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray]]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_MAX_VALUES = limits.MAX_GENES * limits.MAX_THEMES


def write(
    path: Path,
    coordinates: Mapping[str, pd.Index],
    variables: Variables,
    description: Mapping[str, Any],
    attributes: Mapping[str, str],
) -> None:
    """Write the file. `coordinates` and `attributes` are for other programs; `read` needs none."""
    encoder = Encoder()
    text = json.dumps(encoder.encode(description), allow_nan=False).encode("ascii")
    stored = {**variables, "description": (("byte",), np.frombuffer(text, np.uint8))}
    for name, (_, array) in encoder.arrays.items():
        stored[name] = tuple(f"{name}_{i}" for i in range(array.ndim)), array
    # Through memory, because HDF5 can crash the process when it meets a full disk. Not through
    # xarray, which spends longer importing Dask than this takes.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION, **attributes)
        file.dimensions = {
            dim: size
            for dims, array in stored.values()
            for dim, size in zip(dims, array.shape, strict=True)
        }
        for name, (dims, array) in stored.items():
            packing = _COMPRESSED if array.nbytes > 4096 else {}
            variable = file.create_variable(name, dims, data=array, **packing)
            variable.attrs["crc32"] = _checksum(array)
            if name in encoder.arrays:
                variable.attrs["long_name"] = encoder.arrays[name][0]
        for name, index in coordinates.items():
            labels = _coordinate(index)
            kind = h5py.string_dtype() if labels.dtype == object else labels.dtype
            file.create_variable(name, (name,), kind, labels)
    with atomic(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def _checksum(array: np.ndarray) -> int:
    """HDF5's own checksums miss damage to the index that says where an array is."""
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)


def _coordinate(index: pd.Index) -> np.ndarray:
    if index.to_numpy().dtype.kind in "iuf":
        return index.to_numpy()
    texts = (str(label).replace("\0", "").encode(errors="replace").decode() for label in index)
    return np.array(list(texts), object)


class Contents:
    """An open saved fit.

    Attributes:
        version: that of the format.
        description: the decoded JSON, with its arrays in place.
    """

    def __init__(self, file: h5py.File, version: int) -> None:
        self._file, self.version = file, version
        hook = partial(decode, array=self.array)
        self.description = json.loads(self.array("description").tobytes(), object_hook=hook)

    def array(self, name: str) -> np.ndarray:
        if not isinstance(self._file.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"the variable {name} is missing")
        stored = self._file[name]
        if stored.dtype.kind not in "iuf" or stored.external or stored.is_virtual:
            raise ValueError(f"{name} is not an array of numbers held in the file")
        if stored.size > _MAX_VALUES:
            raise ValueError(f"{name} has {stored.size:,} values")
        array = np.asarray(stored[...])
        if _checksum(array) != stored.attrs["crc32"]:
            raise ValueError(f"{name} doesn't match its checksum")
        return array


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a saved fit. Whatever shows it to be damaged, then or later, raises InputError."""
    with _open(path) as stream:
        if stream.read(len(_HDF5)) != _HDF5:
            problem = "is not a saved fit" if stream.tell() else "is empty"
            raise InputError(f"{path} {problem}. Expected the NetCDF file that `save` writes.")
        try:
            with h5py.File(stream, "r") as file:
                yield Contents(file, _checked_version(path, file.attrs))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # h5py, json and pandas each have errors of their own
            raise InputError(
                f"{path} is truncated or damaged, and can't be loaded "
                f"({type(error).__name__}: {error})."
            ) from error


def _open(path: Path) -> BinaryIO:
    if path.is_dir():
        hint = f" Did you mean {path / 'fit.nc'}?" if (path / "fit.nc").exists() else ""
        raise InputError(f"{path} is a folder, not a saved fit.{hint}")
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from None


def _checked_version(path: Path, attributes: Mapping[str, Any]) -> int:
    name = attributes.get("format")
    if (name.decode(errors="replace") if isinstance(name, bytes) else str(name)) != FORMAT:
        raise InputError(f"{path} is a NetCDF or HDF5 file, but not a fit that `save` wrote.")
    version = int(np.asarray(attributes["format_version"]).item())
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that pyro-contagion {__version__} reads. Upgrade pyro-contagion."
        )
    if version < 1:
        raise ValueError(f"format_version is {version}")
    return version
