"""Turn what the caller has, in memory, into a checked table of raw counts, genes by libraries."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest
from . import limits
from .wording import caution, option

# Case is how geneticists tell alleles apart: A and a, Aa and aa, AaBb, A/a.
_GENOTYPE = re.compile(r"[a-z]|(([a-z])/?\2[;,]?)+")

X, RAW = "X", "raw"
_COUNTS = re.compile(r"(raw|umis?|read)?[ _.]?counts?([ _.]?raw)?|raw|umis?", re.IGNORECASE)
# Whole numbers, but not all of a gene's reads.
_OTHER = re.compile(r"spliced|ambiguous|nascent|mature|len|mask|bin|rank|tpm|cpm|pkm", re.I)

_ENOUGH = 30  # positive values; fewer can't show how a table was made
_LARGEST_LOG = 25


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


def merge_spellings(column: pd.Series, notes: list[str], warn: bool) -> pd.Series:
    """Give labels that differ only in case or spaces their commonest spelling, with a note.

    An ordered Categorical keeps its levels. With `warn`, a choice about case gives a warning.
    """
    if column.dtype.kind != "O" or getattr(column.dtype, "ordered", False):
        return column
    spellings: dict[str, dict[str, str]] = {}
    labels = Counter(label for label in column if isinstance(label, str))
    for label, _ in labels.most_common():
        bare = "".join(normalize("NFC", label).split())
        spellings.setdefault(bare.casefold(), {})[label] = bare
    where = f"In {column.name!r}, " if isinstance(column.name, str) else "The labels "
    merged: dict[str, str] = {}
    for folded, group in spellings.items():
        cased, apart = len(set(group.values())) > 1, _GENOTYPE.fullmatch(folded)
        usual: dict[str, str] = {}
        for label, bare in group.items():
            if label != (spelling := usual.setdefault(bare if apart else folded, label)):
                merged[label] = spelling
        if cased and apart:
            note = (
                f"{where}{listing(usual.values())} differ only in case. They could be genotypes, "
                "and stay apart; if they are the same, spell them alike."
            )
        elif len(group) > 1:
            note = (
                f"{where}{listing(group)} differ only in case or spaces, and were read as "
                f"{next(iter(group))!r}. If they are not the same, rename one."
            )
        else:
            continue
        notes.append(caution(note) if warn and cased else note)
    if not merged:
        return column
    labelled = [merged.get(label, label) if isinstance(label, str) else label for label in column]
    return pd.Series(labelled, column.index, object, column.name)


def choose_counts(names: Sequence[str], load: Callable[[str], Any]) -> tuple[str, Any, list[str]]:
    """The name and matrix to use, and notes: X if it is counts, or else a layer or `.raw` that is.

    `names` are "X", "raw" and "layers/NAME", as far as they exist.
    """
    given = load(X) if X in names else None
    if given is not None and _is_counts(given):
        return X, given, []
    layers = [name for name in names if name not in (X, RAW)]
    named = [name for name in layers if _COUNTS.fullmatch(name.removeprefix("layers/"))]
    others = [name for name in layers if name not in named and not _OTHER.search(name)]
    for group in (named, [RAW] if RAW in names else [], others):
        found = {name: matrix for name in group if _is_counts(matrix := load(name))}
        if len(found) > 1 and "layers/counts" not in found:
            choices = [name.removeprefix("layers/") for name in found]
            raise InputError(
                f"X is not counts, and the layers {listing(choices)} all could be. Set X to one, "
                f"or for a file pass {option('layer', choices[0])}."
            )
        if found:
            name = "layers/counts" if "layers/counts" in found else next(iter(found))
            return name, found[name], [f"X is not counts, so they come from {place(name)}."]
    if given is None:
        raise InputError("The AnnData has no X, and no layer or .raw that holds counts.")
    return X, given, []


def place(name: str) -> str:
    """Say where a matrix is: "the layer 'counts'"."""
    return {X: "X", RAW: ".raw"}.get(name) or f"the layer {name.removeprefix('layers/')!r}"


def anndata_counts(adata: Any) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The counts of an AnnData in memory as genes x libraries, its genes' `var`, and notes."""
    limits.check_shape(*adata.shape[::-1])
    matrices = {f"layers/{name}": layer for name, layer in adata.layers.items() if name}
    matrices |= {X: adata.X, RAW: None if adata.raw is None else adata.raw.X}

    def load(name: str) -> Any:
        matrix = matrices[name]
        limits.check_shape(*matrix.shape[::-1])
        matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
        return matrix if hasattr(matrix, "toarray") else np.asarray(matrix)

    present = [name for name, matrix in matrices.items() if matrix is not None]
    name, matrix, notes = choose_counts(present, load)
    var = adata.raw.var if name == RAW else adata.var
    table = as_frame(matrix.T).set_axis(var.index).set_axis(adata.obs_names, axis=1)
    return table, var, notes


def _is_counts(matrix: Any) -> bool:
    values = matrix.data if hasattr(matrix, "toarray") else np.asarray(matrix)
    if values.dtype.kind not in "iuf":
        return False
    return not ((values < 0) | (values > np.floor(values))).any()


def sign_of_normalising(values: np.ndarray, rescaled: bool = False) -> str:
    """Why genes x libraries with fractions can't be counts, or "" if they can.

    `rescaled` counts, such as tximport's length-scaled ones, have no whole numbers left.
    """
    if not (values > np.floor(values)).any():
        return ""
    totals = np.nansum(values, axis=0)
    if np.allclose(totals, 1e6, rtol=1e-3):
        return "every library sums to a million, as TPM and CPM do"
    positive = values[values > 0]
    if len(positive) < _ENOUGH:
        return ""
    if len(totals) > 2 and np.allclose(totals, totals[0], rtol=1e-4):
        return f"every library is scaled to the same total, {totals[0]:,.6g}"
    whole = _share_whole(positive)
    if whole < 0.5 and positive.max() < _LARGEST_LOG:
        return f"most are fractions and the largest is {positive.max():.3g}, as with logarithms"
    # Estimated counts are whole for every gene whose reads map only to it. Other values are
    # whole by chance: one in ten, if they were printed with one decimal.
    chance = 0.1 if _share_whole(positive * 10) == 1 else 0.01
    if whole < chance + 0.04 and not rescaled:
        return (
            f"{1 - whole:.0%} of the positive ones are fractions, as in FPKM, TPM and other "
            "normalised values"
        )
    return ""


def sums_to_reads(values: np.ndarray) -> bool:
    """Whether fractions add up to a whole number in every library, too nearly to be chance."""
    totals = np.nansum(values, axis=0)
    # Printed decimals make a sum whole more often, and a fixed total is whole by design.
    nearest = max(np.abs(totals - np.rint(totals)).max(), 0.05)
    return len(set(np.rint(totals))) * np.log10(2 * nearest) <= -4


def sign_of_rounded_tpm(values: np.ndarray) -> str:
    """Why whole numbers seem to be TPM or CPM all the same, or ""."""
    off = np.abs(np.nansum(values, axis=0) - 1e6)
    # Rounding moves each value by less than 1. Subsampled reads would hit the million exactly.
    if len(off) < 2 or not 0 < off.max() <= min(len(values), 20_000):
        return ""
    return (
        f"every library sums to a million, give or take {off.max():,.0f}, as rounded TPM and CPM do"
    )


def _share_whole(values: np.ndarray) -> float:
    return float(np.isclose(values, np.rint(values), rtol=1e-9, atol=0).mean())
