"""Known factors on each gene's mean in each library, such as tximport's lengths."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest


def resolve_offsets(given: Any, table: pd.DataFrame) -> pd.DataFrame | None:
    """Offsets with the table's genes x libraries, each row with a geometric mean of 1."""
    if given is None:
        return None
    frame = _aligned(given, table)
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), values.shape)
        raise InputError(
            f"offsets must be positive and finite, but gene {str(table.index[row])!r} has "
            f"{frame.iloc[row, column]} in library {str(table.columns[column])!r}. They are "
            "factors on the mean, not logarithms; 1 leaves a mean as it is."
        )
    centres = sum(np.log(column) for column in values.T) / values.shape[1]
    # Rows that are centred already stay the same to the last digit.
    centres = np.where(np.abs(centres) < 1e-12, 0.0, centres)
    return pd.DataFrame(values / np.exp(centres)[:, None], table.index, table.columns)


def _aligned(given: Any, table: pd.DataFrame) -> pd.DataFrame:
    if isinstance(given, str | os.PathLike):
        raise InputError(f"offsets must be a table. To read {str(given)!r}, use read_counts.")
    if not isinstance(given, pd.DataFrame):
        values = np.asarray(given, object if isinstance(given, list) else None)
        if values.shape != table.shape:
            raise InputError(
                f"offsets must have the counts' shape, {table.shape[0]:,} genes by "
                f"{table.shape[1]:,} libraries, not {values.shape}."
            )
        return pd.DataFrame(values)
    if table.columns.isin(given.index).all() and not table.columns.isin(given.columns).any():
        raise InputError("offsets has the libraries as its rows. Genes must be the rows.")
    genes = _positions(given.index, table.index, "genes")
    return given.iloc[genes, _positions(given.columns, table.columns, "libraries")]


def _positions(labels: pd.Index, wanted: pd.Index, what: str) -> np.ndarray:
    absent = wanted[~wanted.isin(labels)]
    if len(absent):
        raise InputError(
            f"offsets lacks {len(absent):,} of the {what}: {listing(absent)}."
            + suggest(absent[0], labels[~labels.isin(wanted)][:1000])
        )
    used = np.flatnonzero(labels.isin(wanted))
    if not (found := labels[used]).is_unique:
        raise InputError(f"offsets lists {listing(found[found.duplicated()])} more than once.")
    return used[found.get_indexer(wanted)]
