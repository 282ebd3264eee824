"""Turn what the caller has into a checked table of genes by libraries."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest
from . import limits
from .raw_values import sign_of_normalising


def is_anndata(table: Any) -> bool:
    """Recognise AnnData without importing it."""
    return all(hasattr(type(table), name) for name in ("obs_names", "var_names", "X"))


def as_frame(table: Any) -> pd.DataFrame:
    """Label a DataFrame, array or sparse matrix as genes by libraries, unchecked."""
    if isinstance(table, str | os.PathLike):
        raise InputError(f"Counts takes a table. To read {str(table)!r}, use read_counts.")
    if len(getattr(table, "shape", ())) == 2:
        limits.check_shape(*table.shape)
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(table, "toarray"):
        table = table.toarray()
    try:
        if isinstance(table, Mapping | np.ma.MaskedArray):
            return pd.DataFrame(table)
        values = np.asarray(table)
    except (ValueError, TypeError) as error:
        raise InputError(f"The counts are not a table of genes by libraries: {error}") from None
    if values.ndim != 2:
        raise InputError(
            f"The counts must have two dimensions, genes by libraries, not {values.ndim}."
        )
    return pd.DataFrame(values)


def checked_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy the counts as int64, or as float64 if some are missing; refuse anything else."""
    limits.check_shape(*frame.shape)
    genes = _checked_labels(frame.index, "gene", "genes")
    libraries = _checked_labels(frame.columns, "library", "libraries")
    if all(dtype.kind == "f" for dtype in frame.dtypes):
        floats = frame.to_numpy(float, na_value=np.nan)
        if not np.isinf(floats).any() and (reason := sign_of_normalising(floats)):
            raise InputError(
                f"The values are not counts: {reason}. The models need the raw counts. Only "
                "estimated counts, such as tximport's, should be rounded."
            )
    values = np.empty(frame.shape, np.int64, order="F")
    for j, (_, column) in enumerate(frame.items()):
        counts = _checked_column(column)
        if values.dtype.kind == "i" and np.isnan(counts).any():
            values = values.astype(float)
        values[:, j] = counts
    return pd.DataFrame(values, index=genes, columns=libraries, copy=False)


def _checked_labels(labels: pd.Index, name: str, names: str) -> pd.Index:
    if len(labels) == 0:
        raise InputError(f"The table has no {names}.")
    if isinstance(labels, pd.MultiIndex):
        raise InputError(f"The {names} have {labels.nlevels} levels of labels; give each one name.")
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist())
    if labels.hasnans:
        raise InputError(f"The {name} at position {labels.isna().argmax()} has no name.")
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(f"Duplicate {names}: {listing(repeated)}. Each must appear once.")
    return labels.copy(name=name, deep=True)


def _checked_column(column: pd.Series) -> np.ndarray:
    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"Gene {str(column.index[row])!r} has {str(column.iloc[row])!r} in library "
                f"{str(column.name)!r}, which is {problem}."
            )

    numbers = column
    if column.dtype.kind not in "iuf":
        # Through text, so that dates, booleans and complex values don't pass as numbers.
        numbers = pd.to_numeric(column.astype(str), errors="coerce")
        refuse((numbers.isna() & column.notna()).to_numpy(bool), "not a number")
    counts = numbers.to_numpy(float, na_value=np.nan)
    refuse(np.isinf(counts), "not finite")
    refuse(counts < 0, "negative; the models need raw counts")
    refuse(counts > limits.MAX_COUNT, f"over the limit of {limits.MAX_COUNT:.0e}")
    refuse(counts > np.floor(counts), "not a whole number; round estimated counts first")
    return counts


def by_library(values: Any, libraries: pd.Index, what: str) -> Any:
    """Index one value (or row) a library by library name, keeping the order they were given in."""
    if isinstance(values, Mapping):
        values = pd.Series(dict(values))
    if isinstance(values, pd.Series | pd.DataFrame):
        # A default index carries no names, unless the libraries are numbered too.
        unnamed = values.index.equals(pd.RangeIndex(len(values)))
        if not unnamed or libraries.isin(values.index).all():
            return _by_name(values, libraries, what)
    elif isinstance(values, set | frozenset) or not pd.api.types.is_list_like(values):
        raise InputError(f"{what} must give one value for each library, not {values!r}.")
    elif getattr(values, "ndim", 1) != 1:
        raise InputError(f"{what} must have one dimension, not {values.ndim}.")
    elif isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Series(values)
    else:
        values = pd.Series(values.tolist() if hasattr(values, "tolist") else list(values))
    if len(values) != len(libraries):
        raise InputError(f"{what} has {len(values)} values for {len(libraries)} libraries.")
    return values.set_axis(libraries)


def _by_name(values: Any, libraries: pd.Index, what: str) -> Any:
    absent = libraries[~libraries.isin(values.index)]
    if len(absent):
        raise InputError(
            f"{what} has no value for {listing(absent)}."
            + suggest(absent[0], values.index[~values.index.isin(libraries)])
        )
    values = values.loc[values.index.isin(libraries)]
    if not values.index.is_unique:
        repeated = values.index[values.index.duplicated()].unique()
        raise InputError(f"{what} lists {listing(repeated)} more than once.")
    return values
