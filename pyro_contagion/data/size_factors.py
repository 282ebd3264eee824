"""Size factors s_j: estimated from the counts, or checked when they are given."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, check_choice
from .tables import by_library

ENOUGH_GENES = 50  # a median over fewer genes is noisier than a total over all of them
DOMINANT_SHARE = 0.05


def resolve_size_factors(
    table: pd.DataFrame, given: Any, offsets: pd.DataFrame | None = None
) -> tuple[pd.Series, list[str]]:
    """Return each library's size factor, and notes on how they were found."""
    notes = []
    if given is None:
        factors = np.ones(table.shape[1])
    elif isinstance(given, str):
        check_choice("size_factors", given, ["median-ratio"])
        # As in DESeq2, a size factor is what the offsets leave unexplained.
        counts = table.to_numpy() if offsets is None else table.to_numpy() / offsets.to_numpy()
        positive = counts > 0
        complete = positive.all(axis=1)
        if complete.sum() >= min(ENOUGH_GENES, max(1, positive.any(axis=1).sum() / 2)):
            factors = median_of_ratios(counts[complete])
        else:
            factors = relative_depths(counts)
            notes.append(
                f"Size factors come from library totals, because few genes ({complete.sum()}) "
                "have counts in every library."
            )
    else:
        factors = _checked(given, table.columns)
    return pd.Series(factors, index=table.columns, name="size_factor"), notes


def median_of_ratios(counts: np.ndarray) -> np.ndarray:
    """Each library's median ratio to the genes' geometric means, for positive counts."""
    # One library at a time, so that no gene's rounding depends on its row or on the memory layout.
    log_means = sum(np.log(column.astype(float)) for column in counts.T) / counts.shape[1]
    return np.exp([np.median(np.log(column.astype(float)) - log_means) for column in counts.T])


def relative_depths(counts: np.ndarray) -> np.ndarray:
    """Maximum-likelihood s_j of y_nj ~ Poisson(a_n s_j), scaled to a geometric mean of 1.

    Without missing counts these are the library totals. Ratios of small counts are biased
    towards 1 when zeros are left out; totals are not.
    """
    counts = _without_dominant_genes(counts)
    # Half a count keeps the factor of an empty library positive.
    totals = np.array([max(_ordered_sum(column), 0.5) for column in counts.T])
    factors = totals / np.exp(np.log(totals).mean())
    missing = np.isnan(counts)
    if not missing.any():
        return factors

    # Genes that miss the same libraries act as one, whatever their order.
    packed, group = np.unique(np.packbits(~missing, axis=1), axis=0, return_inverse=True)
    observed = np.unpackbits(packed, axis=1, count=counts.shape[1]).astype(float)
    gene_totals = sum(np.nan_to_num(column) for column in counts.T)
    order = np.argsort(gene_totals)
    group_totals = np.bincount(group.ravel()[order], np.take(gene_totals, order))
    for _ in range(200):
        levels = group_totals / np.maximum(observed @ factors, 1e-300)
        previous, factors = factors, totals / np.maximum(levels @ observed, 0.5)
        factors /= np.exp(np.log(factors).mean())
        if np.allclose(factors, previous, rtol=1e-10, atol=0):
            break
    return factors


def _ordered_sum(values: np.ndarray) -> float:
    return float(np.nansum(np.sort(values), dtype=float))


def _without_dominant_genes(counts: np.ndarray) -> np.ndarray:
    """Leave out the few genes that would set a library's total by themselves."""
    dominant = (counts > [DOMINANT_SHARE * _ordered_sum(column) for column in counts.T]).any(axis=1)
    positive = counts > 0
    few = 0 < dominant.sum() <= DOMINANT_SHARE * positive.any(axis=1).sum()
    return counts[~dominant] if few and positive[~dominant].any(axis=0).all() else counts


def _checked(given: Any, libraries: pd.Index) -> np.ndarray:
    values = by_library(given, libraries, "size_factors").reindex(libraries)
    factors = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    for library, value, factor in zip(libraries, values, factors, strict=True):
        if not 0 < factor < np.inf:
            raise InputError(
                f"size_factors must be positive and finite, but library {library!r} has {value!r}."
            )
    return factors
