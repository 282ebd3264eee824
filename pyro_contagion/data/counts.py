"""A labelled count table with its epochs and size factors."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest
from .epochs import arrange_epochs
from .size_factors import resolve_size_factors
from .tables import as_frame, checked_table, is_anndata
from .wording import plural


class Counts:
    """Counts y_nj of genes n in libraries j, with each library's epoch t(j) and size factor s_j.

    The input is copied. Treat the result as immutable: `filter` and `take` return new objects.

    Parameters
    ----------
    table
        Whole counts, with NaN where one is missing: a DataFrame or array of genes by libraries,
        or an AnnData, whose rows are the libraries.
    epochs
        Each library's epoch: a list in column order, a Series or mapping by library name, an
        ordered Categorical, or a DataFrame whose columns are combined. For AnnData, also the name
        of one or several `obs` columns. By default each library is its own epoch.
    size_factors
        "median-ratio" to estimate them, one value a library, or None for all ones.

    Attributes
    ----------
    table
        Genes by libraries: int64, or float64 if counts are missing.
    epochs, size_factors
        Series by library.
    timeline
        The epochs in the model's order, with their `time` (NaN if unknown) and `condition`.
    time_unit
        The unit of `timeline["time"]`, if known.
    size_factors_estimated
        Whether the size factors came from the counts.
    dropped
        The reason for each gene or row that was left out.
    notes
        Sentences on what was done to the input.
    """

    table: pd.DataFrame
    epochs: pd.Series
    timeline: pd.DataFrame
    time_unit: str | None
    size_factors: pd.Series
    size_factors_estimated: bool
    dropped: pd.Series
    notes: tuple[str, ...]

    def __init__(self, table: Any, epochs: Any = None, size_factors: Any = "median-ratio") -> None:
        self._build(table, epochs, size_factors)
        check_libraries(self)

    def _build(self, table: Any, epochs: Any, size_factors: Any) -> None:
        self.table = checked_table(as_frame(table))
        if is_anndata(table):
            epochs = _from_obs(table.obs, epochs)
        self.epochs, self.timeline, self.time_unit = arrange_epochs(epochs, self.table.columns)
        self.size_factors, notes = resolve_size_factors(self.table, size_factors)
        self.size_factors_estimated = isinstance(size_factors, str)
        self.dropped = reasons([], [])
        self.notes = tuple(notes)
        # A list, and not a look at the table, because a subset of genes may well be all zero.
        empty = self.table.columns[~(self.table.to_numpy() > 0).any(axis=0)]
        self._empty_libraries = empty.tolist() if self.size_factors_estimated else []

    def take(self, rows: Any) -> Counts:
        """Keep the genes at these positions, which may repeat, with the same size factors."""
        return revised(self, table=self.table.iloc[[rows] if np.isscalar(rows) else rows])

    def filter(self, min_count: float = 20) -> Counts:
        """Keep the genes with at least `min_count` in some library; list the rest in `dropped`.

        The size factors stay those of the whole table.
        """
        if isinstance(min_count, bool) or not isinstance(min_count, Real) or not min_count >= 0:
            raise InputError(f"min_count must be a number of at least 0, not {min_count!r}.")
        check_libraries(self)
        largest = np.fmax.reduce(self.table.to_numpy(), axis=1)
        keep = largest >= min_count
        if not keep.any():
            raise InputError(
                f"No gene has a count of at least {min_count:g}; the largest is "
                f"{np.nan_to_num(largest).max(initial=0):.0f}. Lower min_count (--min-count)."
            )
        causes = np.array(
            [f"below {min_count:g} in every library", "no counts", "every count is missing"], object
        )
        lost = largest[~keep]
        why = causes[(lost == 0) + 2 * np.isnan(lost)]
        dropped = reasons(
            [*self.dropped.index, *self.table.index[~keep]], [*self.dropped.to_numpy(), *why]
        )
        return revised(self, table=self.table.loc[keep], dropped=dropped)

    def equals(self, other: object) -> bool:
        """Whether both hold the same counts, epochs and size factors.

        `notes` and `dropped` tell how the data came about, and are not compared.
        """
        return (
            isinstance(other, Counts)
            and self.table.equals(other.table)
            and self.epochs.equals(other.epochs)
            and self.timeline.equals(other.timeline)
            and self.time_unit == other.time_unit
            and self.size_factors.equals(other.size_factors)
        )

    def __repr__(self) -> str:
        n_genes, n_libraries = self.table.shape
        unit = f" ({self.time_unit})" if self.time_unit else ""
        lines = [
            f"Counts: {plural(n_genes, 'gene')} x {plural(n_libraries, 'library')}",
            f"{plural(len(self.timeline), 'epoch')}{unit}: {listing(self.timeline.index, 12)}",
            f"size factors: {self.size_factors.min():.3g} to {self.size_factors.max():.3g}",
        ]
        if len(self.dropped):
            lines.append(f"dropped: {plural(len(self.dropped), 'row')}")
        return "\n  ".join([*lines, *(f"note: {note}" for note in self.notes)])


def check_libraries(data: Counts) -> None:
    """Refuse libraries that had no counts to estimate a size factor from."""
    if data._empty_libraries:
        raise InputError(
            f"No counts in {plural(len(data._empty_libraries), 'library')}: "
            f"{listing(data._empty_libraries)}. An empty library has no size factor; "
            "leave it out of the table or the sample sheet, or give size_factors."
        )


def draft_counts(*arguments: Any) -> tuple[Counts, list[Any]]:
    """Like `Counts(*arguments)`, but return the empty libraries instead of refusing them."""
    data = Counts.__new__(Counts)
    data._build(*arguments)
    return data, data._empty_libraries


def restore_counts(
    *,
    table: pd.DataFrame,
    epochs: pd.Series,
    timeline: pd.DataFrame,
    time_unit: str | None,
    size_factors: pd.Series,
    size_factors_estimated: bool,
    dropped: pd.Series,
    notes: Iterable[str],
) -> Counts:
    """Rebuild a Counts from its public attributes, without checks or copies."""
    data = Counts.__new__(Counts)
    data.table, data.epochs, data.timeline = table, epochs, timeline
    data.time_unit, data.dropped, data.notes = time_unit, dropped, tuple(notes)
    data.size_factors, data.size_factors_estimated = size_factors, bool(size_factors_estimated)
    data._empty_libraries = []
    return data


def revised(data: Counts, **changes: Any) -> Counts:
    """A copy with some attributes changed. They aren't checked."""
    copy = type(data).__new__(type(data))
    vars(copy).update(vars(data), **changes)
    return copy


def reasons(genes: Iterable[Any], why: Iterable[str]) -> pd.Series:
    """Make the Series that `Counts.dropped` holds."""
    index = pd.Index(list(genes), dtype=object, name="gene")
    return pd.Series(list(why), index=index, dtype=object, name="reason")


def _from_obs(obs: pd.DataFrame, epochs: Any) -> Any:
    """Look up epochs that are given as names of obs columns."""
    names = [epochs] if isinstance(epochs, str) else epochs
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return epochs
    unknown = [name for name in names if name not in obs]
    if not unknown:
        return obs[list(names)]
    if not isinstance(epochs, str) and len(names) == len(obs):
        return epochs
    raise InputError(
        f"epochs names {unknown[0]!r}, which is not a column of obs." + suggest(unknown[0], obs)
    )
