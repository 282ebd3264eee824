"""A labelled count table with its epochs and size factors."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from .size_factors import median_of_ratios


class Counts:
    """Counts y_nj of genes n in libraries j, with each library's epoch t(j) and size factor s_j."""

    def __init__(self, table: Any, epochs: Any = None, size_factors: Any = "median-ratio") -> None:
        self.table = pd.DataFrame(table).rename_axis(index="gene", columns="library")
        libraries = self.table.columns
        labels = pd.Index(list(libraries if epochs is None else epochs))
        order = labels.unique()
        numeric = pd.api.types.is_numeric_dtype(order)
        if numeric and epochs is not None:
            order = order.sort_values()
        self.epochs = pd.Series(labels, index=libraries, name="epoch")
        self.timeline = pd.DataFrame(
            {"time": order.astype(float) if numeric else np.nan, "condition": ""},
            index=order.rename("epoch"),
        )
        self.size_factors_estimated = isinstance(size_factors, str)
        if self.size_factors_estimated:
            size_factors = median_of_ratios(self.table.to_numpy(float))
        self.size_factors = pd.Series(
            1.0 if size_factors is None else size_factors, index=libraries, name="size_factor"
        )
        self.dropped = pd.Series([], dtype=object, name="reason").rename_axis("gene")
        self.notes: tuple[str, ...] = ()

    def take(self, rows: Any) -> Counts:
        """Keep the genes at these positions, with the same epochs and size factors."""
        taken = copy.copy(self)
        taken.table = self.table.iloc[rows]
        return taken

    def filter(self, min_count: float = 20) -> Counts:
        """Keep the genes with at least `min_count` in some library."""
        return self.take(np.flatnonzero((self.table >= min_count).any(axis=1)))
