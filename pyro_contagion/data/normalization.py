"""Factors on the mean: size factors s_j, from all genes or from controls, and offsets."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, check_choice, listing, suggest
from .gene_names import unversioned
from .tables import by_library
from .wording import caution, option, plural

ENOUGH_GENES = 50  # a median over fewer genes is noisier than a total over all of them
DOMINANT_SHARE = 0.05
SPIKE_INS = "spike-ins"
# ERCC's and Lexogen's controls, and rows that say what they are. ERCC1 to ERCC8 are genes.
_SPIKE_IN = re.compile(
    r"(?<![a-z0-9])(?:ERCC[-_. ]?\d{5}|SIRV[-_]?\d|[gt]?spike[-_. ]?ins?(?![a-z]))", re.IGNORECASE
)
_TRENDING_FOLD = 1.5


def resolve_size_factors(
    table: pd.DataFrame, given: Any, offsets: pd.DataFrame | None = None
) -> tuple[pd.Series, list[str]]:
    """Return each library's size factor, and notes on how they were found."""
    notes = []
    if given is None:
        factors = np.ones(table.shape[1])
    elif isinstance(given, str):
        check_choice("size_factors", given, ["median-ratio", SPIKE_INS])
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


def find_spike_ins(genes: pd.Index, symbols: pd.Series | None) -> np.ndarray:
    """Which rows are spike-ins, by their ids or symbols. A table of nothing else has none."""
    found = np.asarray(genes.astype(str).str.contains(_SPIKE_IN), bool)
    if symbols is not None:
        found = found | symbols.astype(str).str.contains(_SPIKE_IN).to_numpy(bool)
    return found & ~found.all()


def find_controls(given: Any, genes: pd.Index, symbols: pd.Series | None) -> np.ndarray:
    """Which rows are the control genes, given as ids or symbols."""
    wanted = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given]).astype(str)
    labels = [genes.astype(str), unversioned(genes)]
    labels += [] if symbols is None else [pd.Index(symbols.to_numpy())]
    known = [wanted.isin(label) | unversioned(wanted).isin(label) for label in labels]
    absent = wanted[~np.any(known, axis=0)]
    if len(absent) == len(wanted):
        raise InputError(
            f"None of the control genes ({listing(wanted, 3)}) is among the counts' genes, whose "
            f"ids look like {str(genes[0])!r}."
        )
    if len(absent):
        caution(f"The counts lack {plural(len(absent), 'control gene')}: {listing(absent)}.")
    return np.any([label.isin(wanted.append(unversioned(wanted))) for label in labels], axis=0)


def control_size_factors(controls: pd.DataFrame, what: str) -> pd.Series:
    """Size factors under which these rows, controls x libraries, stay constant."""
    if len(empty := controls.columns[~(controls > 0).any()]):
        raise InputError(
            f"The {what} have no counts in {listing(empty)}, so they can't give size factors."
        )
    return resolve_size_factors(controls, "median-ratio")[0]


def spike_in_trend(spike_ins: pd.DataFrame, factors: pd.Series, epoch: np.ndarray) -> str | None:
    """A warning if the spike-ins, over these size factors, follow the epochs (given by position).

    Pipetting moves them too, so the change must pass an F test of the epochs or of a steady drift.
    """
    from scipy.special import fdtrc

    if not (spike_ins > 0).any().all():
        return None
    logs = np.log(control_size_factors(spike_ins, SPIKE_INS) / factors).to_numpy()
    means = pd.Series(logs).groupby(epoch).transform("mean").to_numpy()
    if (fold := np.exp(np.ptp(means))) < _TRENDING_FOLD:
        return None

    def p_value(fitted: np.ndarray, freedom: int) -> float:
        left = len(logs) - freedom - 1
        noise = max(np.sum((logs - fitted) ** 2), 1e-300) / max(left, 1)
        return fdtrc(freedom, left, fitted.var() * len(logs) / freedom / noise) if left else 1.0

    drift = np.polyval(np.polyfit(epoch, logs, 1), epoch)
    # Without replicates only a drift can be tested, so a large change is reported as it is.
    untestable = epoch.max() + 1 == len(logs) and fold > 2 * _TRENDING_FOLD
    if min(p_value(means, epoch.max()), p_value(drift, 1)) > 0.025 and not untestable:
        return None
    return (
        f"Against the size factors, the spike-ins change {fold:.1f}-fold between epochs. If each "
        "library got the same amount of them for each cell, then most genes change together, and "
        "these size factors hide that. To normalise by the spike-ins, pass "
        f"{option('size_factors', SPIKE_INS)}."
    )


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


def resolve_offsets(given: Any, table: pd.DataFrame) -> pd.DataFrame | None:
    """Offsets with the table's genes x libraries, each row with a geometric mean of 1."""
    if given is None:
        return None
    frame = _aligned(given, table)
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    # RSEM gives a length of 0 where it counted nothing. Those cells take the gene's usual offset.
    unused = ((values == 0) | frame.isna().to_numpy()) & ~(table.to_numpy() > 0)
    bad = ~((values > 0) & np.isfinite(values)) & ~unused
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), values.shape)
        raise InputError(
            "offsets must be positive and finite wherever there are counts, but gene "
            f"{str(table.index[row])!r} has {frame.iloc[row, column]} in library "
            f"{str(table.columns[column])!r}. They are factors on the mean, not logarithms; 1 "
            "leaves a mean as it is."
        )
    values = np.where(unused, 1.0, values)
    centres = sum(np.log(column) for column in values.T) / np.maximum((~unused).sum(axis=1), 1)
    # Rows that are centred already stay the same to the last digit.
    centres = np.where(np.abs(centres) < 1e-12, 0.0, centres)
    return pd.DataFrame(
        np.where(unused, 1.0, values / np.exp(centres)[:, None]), table.index, table.columns
    )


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
