"""Read count tables and sample sheets from files."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .counts import Counts


def read_counts(
    paths: Any, samples: Any = None, epoch: Any = None, *, size_factors: Any = "median-ratio"
) -> Counts:
    """Read a count table, with the sample sheet that gives each library's epoch."""

    def read(path: Any) -> pd.DataFrame:
        return pd.read_csv(path, sep="," if ".csv" in str(path) else "\t", index_col=0)

    table = read(paths[0] if isinstance(paths, list | tuple) else paths)
    if samples is None:
        return Counts(table, None, size_factors)
    sheet = read(samples)
    epochs = sheet[[epoch] if isinstance(epoch, str) else list(epoch or ["time"])]
    table = table.loc[:, table.columns.isin(sheet.index)]
    data = Counts(table, None if epochs.isna().all(axis=None) else epochs, size_factors)
    return data._replace(time_unit=sheet["time_unit"].iloc[0]) if "time_unit" in sheet else data
