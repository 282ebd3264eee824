"""A labelled count table with its epochs and size factors."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest
from .epochs import arrange_epochs
from .gene_names import resolve_gene_names, symbols_in, symbols_within
from .normalization import (
    SPIKE_INS,
    control_size_factors,
    find_controls,
    find_spike_ins,
    resolve_offsets,
    resolve_size_factors,
    spike_in_trend,
)
from .tables import (
    anndata_counts,
    as_frame,
    by_library,
    checked_table,
    is_anndata,
    merge_spellings,
    sign_of_rounded_tpm,
)
from .wording import caution, plural


class Counts:
    """Counts y_nj of genes n in libraries j, with each library's epoch t(j) and size factor s_j.

    The input is copied. Treat the result as immutable: `filter` and `take` return new objects.

    Args:
        table: whole counts, with NaN where one is missing: a DataFrame or array of genes by
            libraries, or an AnnData, whose rows are the libraries. If its `X` is not counts, a
            layer or `.raw` that holds them is used.
        epochs: each library's epoch: a list in column order, a Series or mapping by library name,
            an ordered Categorical, or a DataFrame whose columns are combined. Also the name of one
            or several columns of `samples`. By default each library is its own epoch.
        size_factors: "median-ratio" to estimate them, one value a library, or None for all ones.
            "spike-ins" takes them from rows such as ERCC-00002, and sets those rows aside.
        samples: the sample sheet, a DataFrame indexed by library. For AnnData, `obs` by default.
        offsets: positive factors on the mean, genes by libraries, such as tximport's lengths. A
            DataFrame is matched by label. Size factors are then estimated from the counts over
            the offsets, as in DESeq2.
        gene_names: symbols: a Series or mapping by gene id, or a list in row order. For AnnData, a
            column of symbols in `var` by default.
        control_genes: ids or symbols of genes that are known not to change, to estimate the size
            factors from.

    Attributes:
        table: genes by libraries: int64, or float64 if counts are missing.
        epochs: each library's epoch, as a Series.
        size_factors: each library's s_j, as a Series.
        timeline: the epochs in the model's order, with their `time` (NaN if unknown) and
            `condition`.
        time_unit: the unit of `timeline["time"]`, if known.
        size_factors_estimated: whether the size factors came from the counts of all genes, and not
            from controls.
        samples: the sheet, libraries by its columns; no columns if there was none.
        offsets: None, or genes by libraries, with each gene's row scaled to a geometric mean of 1.
        gene_names: None, or a Series with the table's index: each gene's symbol, NaN if it has
            none.
        dropped: the reason for each gene or row that was left out.
        notes: sentences on what was done to the input.

    Examples:
        >>> table = pd.DataFrame([[5, 7, 20, 26], [90, 80, 30, 35]], columns=list("abcd"))
        >>> pc.Counts(table, epochs=["0 h", "0 h", "2 h", "2 h"]).timeline["time"].tolist()
        [0.0, 2.0]
    """

    table: pd.DataFrame
    epochs: pd.Series
    timeline: pd.DataFrame
    time_unit: str | None
    size_factors: pd.Series
    size_factors_estimated: bool
    samples: pd.DataFrame
    offsets: pd.DataFrame | None
    gene_names: pd.Series | None
    dropped: pd.Series
    notes: tuple[str, ...]

    def __init__(
        self,
        table: Any,
        epochs: Any = None,
        size_factors: Any = "median-ratio",
        samples: pd.DataFrame | None = None,
        offsets: Any = None,
        gene_names: Any = None,
        control_genes: Any = None,
    ) -> None:
        doubt = self._build(
            table, epochs, size_factors, samples, offsets, gene_names, control_genes
        )
        check_libraries(self)
        # Plain words are in the order that the caller chose; times among them may mislead.
        if doubt and self.timeline["time"].notna().any():
            order = f"The epochs are {listing(self.timeline.index, 30)}"
            self.notes += (caution(f"{doubt} {order}; an ordered Categorical sets another order."),)
        if reason := sign_of_rounded_tpm(self.table.to_numpy()):
            self.notes += (caution(f"The values may not be counts: {reason}."),)

    def _build(
        self,
        table: Any,
        epochs: Any,
        size_factors: Any,
        samples: Any,
        offsets: Any,
        names: Any,
        controls: Any,
        unit: str | None = None,
        keep_rows: bool = True,
    ) -> str:
        """Set every attribute, and return any doubt about the order of the epochs."""
        notes: list[str] = []
        if is_anndata(table):
            samples = table.obs if samples is None else samples
            table, var, notes = anndata_counts(table)
            names = symbols_in(var) if names is None else names
        self.table = checked_table(as_frame(table))
        genes, libraries = self.table.index, self.table.columns
        sheet = _checked_sheet(samples, libraries)
        if samples is not None:
            epochs = _from_sheet(sheet, epochs)
        design = arrange_epochs(epochs, libraries, unit)
        self.epochs, self.timeline, self.time_unit = design[:3]
        for name in sheet:
            used = isinstance(epochs, pd.DataFrame) and name in epochs  # and so remarked on already
            sheet[name] = merge_spellings(sheet[name], [] if used else notes, warn=False)
        self.samples = sheet.reindex(libraries)
        self.gene_names = resolve_gene_names(
            symbols_within(genes) if names is None else names, genes
        )
        self.notes = (*notes, *self._normalize(size_factors, offsets, controls, keep_rows))
        self.notes += tuple(design.notes)
        # A list, and not a look at the table, because a subset of genes may well be all zero.
        empty = self.table.columns[~(self.table.to_numpy() > 0).any(axis=0)]
        self._empty_libraries = empty.tolist() if self.size_factors_estimated else []
        return design.doubt

    def _normalize(self, how: Any, offsets: Any, controls: Any, keep_rows: bool) -> list[str]:
        """Set the spike-ins aside, set the offsets and size factors, and return notes."""
        whole, symbols, notes = self.table, self.gene_names, []
        spiked = find_spike_ins(whole.index, symbols)
        found = f"{plural(spiked.sum(), 'spike-in')} ({listing(whole.index[spiked], 3)})"
        by_spike_ins = isinstance(how, str) and how == SPIKE_INS
        if controls is not None and not (isinstance(how, str) and how == "median-ratio"):
            raise InputError(
                "control_genes (--control-genes) and size_factors (--size-factors) both set the "
                "size factors. Keep one."
            )
        if by_spike_ins and not spiked.any():
            raise InputError(
                "No row is named like a spike-in, such as ERCC-00002. Name those that are with "
                "control_genes (--control-genes)."
            )
        # A table in memory keeps its rows unless asked, since the caller may rely on their places.
        aside = spiked & (by_spike_ins or not keep_rows)
        self.dropped = reasons(whole.index[aside], ["spike-in"] * aside.sum())
        if aside.any():
            self.table = whole[~aside]
            self.gene_names = None if symbols is None else symbols[~aside]
            notes.append(f"Set aside {found}.")
        elif spiked.any():
            advice = "Remove them, or pass size_factors='spike-ins' to normalise by them."
            notes.append(caution(f"The table's {found} will be fitted as genes. {advice}"))
        labelled = isinstance(offsets, pd.DataFrame)  # and then it need not list the spike-ins
        self.offsets = resolve_offsets(offsets, self.table if labelled else whole)
        if self.offsets is not None and not labelled:
            self.offsets = self.offsets[~aside]

        self.size_factors_estimated = isinstance(how, str) and not by_spike_ins and controls is None
        if by_spike_ins or controls is not None:
            what = "spike-in" if by_spike_ins else "control gene"
            rows = whole[spiked if by_spike_ins else find_controls(controls, whole.index, symbols)]
            if self.offsets is not None:
                rows = rows / self.offsets.reindex(rows.index, fill_value=1.0)
            self.size_factors = control_size_factors(rows, f"{what}s")
            return [*notes, f"The size factors come from {plural(len(rows), what)}."]
        self.size_factors, sizing = resolve_size_factors(self.table, how, self.offsets)
        if spiked.any() and self.size_factors_estimated:
            epoch = self.timeline.index.get_indexer(self.epochs.to_numpy())
            if trend := spike_in_trend(whole[spiked], self.size_factors, epoch):
                sizing.append(caution(trend))
        return notes + sizing

    def take(self, rows: Any) -> Counts:
        """Keep the genes at these positions, which may repeat, with the same size factors."""
        return revised(self, **_genes_at(self, [rows] if np.isscalar(rows) else rows))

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
        return revised(self, **_genes_at(self, keep), dropped=dropped)

    def equals(self, other: object) -> bool:
        """Whether both hold the same counts, epochs, size factors and offsets.

        `samples`, `gene_names`, `notes` and `dropped` describe the data, and are not compared.
        """
        return (
            isinstance(other, Counts)
            and self.table.equals(other.table)
            and self.epochs.equals(other.epochs)
            and self.timeline.equals(other.timeline)
            and self.time_unit == other.time_unit
            and self.size_factors.equals(other.size_factors)
            and (self.offsets is None) == (other.offsets is None)
            and (self.offsets is None or self.offsets.equals(other.offsets))
        )

    def __repr__(self) -> str:
        n_genes, n_libraries = self.table.shape
        unit = f" ({self.time_unit})" if self.time_unit else ""
        lines = [
            f"Counts: {plural(n_genes, 'gene')} x {plural(n_libraries, 'library')}",
            f"{plural(len(self.timeline), 'epoch')}{unit}: {listing(self.timeline.index, 12)}",
            f"size factors: {self.size_factors.min():.3g} to {self.size_factors.max():.3g}",
        ]
        if len(self.samples.columns):
            lines.append(f"samples: {listing(self.samples, 8)}")
        if self.offsets is not None:
            lines.append("offsets: one for each gene and library")
        if len(self.dropped):
            lines.append(f"dropped: {plural(len(self.dropped), 'row')}")
        return "\n  ".join([*lines, *(f"note: {note}" for note in self.notes)])


def check_libraries(data: Counts) -> None:
    """Refuse libraries that had no counts to estimate a size factor from."""
    if data._empty_libraries:
        raise InputError(
            f"No counts in {plural(len(data._empty_libraries), 'library')}: "
            f"{listing(data._empty_libraries)}. An empty library has no size factor; "
            "leave it out (--drop), or give size_factors."
        )


def draft_counts(*arguments: Any, unit: str | None) -> tuple[Counts, list[Any], str]:
    """Counts without spike-ins, with their empty libraries and any doubt about their order."""
    data = Counts.__new__(Counts)
    doubt = data._build(*arguments, unit=unit, keep_rows=False)  # type: ignore[misc]
    return data, data._empty_libraries, doubt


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
    samples: pd.DataFrame | None = None,
    offsets: pd.DataFrame | None = None,
    gene_names: pd.Series | None = None,
) -> Counts:
    """Rebuild a Counts from its public attributes, without checks or copies."""
    data = Counts.__new__(Counts)
    data.table, data.epochs, data.timeline = table, epochs, timeline
    data.time_unit, data.dropped, data.notes = time_unit, dropped, tuple(notes)
    data.size_factors, data.size_factors_estimated = size_factors, bool(size_factors_estimated)
    data.samples = pd.DataFrame(index=table.columns) if samples is None else samples
    data.offsets, data.gene_names = offsets, gene_names
    data._empty_libraries = []
    return data


def content_order(data: Counts) -> np.ndarray:
    """An order of the genes that depends on their counts alone."""
    return np.lexsort(data.table.to_numpy().T)


def revised(data: Counts, **changes: Any) -> Counts:
    """A copy with some attributes changed. They aren't checked."""
    copy = type(data).__new__(type(data))
    vars(copy).update(vars(data), **changes)
    return copy


def reasons(genes: Iterable[Any], why: Iterable[str]) -> pd.Series:
    """Make the Series that `Counts.dropped` holds."""
    index = pd.Index(list(genes), dtype=object, name="gene")
    return pd.Series(list(why), index=index, dtype=object, name="reason")


def _genes_at(data: Counts, rows: Any) -> dict[str, Any]:
    """Every attribute that has a row for each gene, at these positions."""
    parts = {name: getattr(data, name) for name in ("table", "offsets", "gene_names")}
    return {name: part.iloc[rows] for name, part in parts.items() if part is not None}


def _checked_sheet(samples: Any, libraries: pd.Index) -> pd.DataFrame:
    """The rows for these libraries, in the sheet's own order."""
    if samples is None:
        return pd.DataFrame(index=libraries)
    if not isinstance(samples, pd.DataFrame):
        raise InputError(
            f"samples must be a DataFrame indexed by library, not a {type(samples).__name__}."
        )
    if not samples.columns.is_unique:
        repeated = samples.columns[samples.columns.duplicated()]
        raise InputError(f"samples has more than one column named {listing(repeated)}.")
    if not libraries.isin(samples.index).any():
        # Names in a column outrank the order of the rows.
        for name, column in samples.items():
            if column.dtype.kind == "O" and libraries.isin(column).all():
                samples = samples.set_index(name)
                break
    return by_library(samples, libraries, "samples").copy()


def _from_sheet(sheet: pd.DataFrame, epochs: Any) -> Any:
    """Look up epochs that are given as names of the sheet's columns."""
    names = [epochs] if isinstance(epochs, str) else epochs
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return epochs
    unknown = [name for name in names if name not in sheet]
    if not unknown:
        return sheet[list(names)]
    if not isinstance(epochs, str) and len(names) == len(sheet):
        return epochs
    raise InputError(
        f"epochs names {unknown[0]!r}, which is not a column of obs or samples."
        + suggest(unknown[0], sheet)
    )
