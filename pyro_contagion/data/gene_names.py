"""Gene symbols that go with the ids of a table."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError

# In order of preference: beside a symbol, a "gene name" is often the long description.
_HEADINGS = (
    re.compile(r"(gene|feature|hgnc|mgi|official|approved)*symbols?"),
    re.compile(r"(external|associated)?(gene|feature)(short)?names?"),
    re.compile(r"names?|gene"),
)
_APPENDED = re.compile(r"^(ENS[A-Z]*\d{11}(?:\.\d+)?)_(?!PAR_Y|\d+$)")
_ACCESSION = re.compile(r"^(?:[\d.]+$|ENS[A-Z]*\d|[NX][MR]_\d|M?STRG\.|FBgn|WBGene|gene[-:])")
_NO_NAME = ("", "?", "-", "--", "---", ".", "NA", "N/A", "#N/A", "NaN", "<NA>", "NULL")


def symbol_column(headings: Iterable[object]) -> int | None:
    """The position of the column that holds symbols, going by its name."""
    folded = [re.sub(r"[\W_]+", "", str(name).casefold()) for name in headings]
    found = (j for rule in _HEADINGS for j, name in enumerate(folded) if rule.fullmatch(name))
    return next(found, None)


def symbols_in(annotation: pd.DataFrame) -> pd.Series | None:
    """The symbols among the columns that describe genes, if there are any."""
    at = symbol_column(annotation.columns)
    if at is None:
        return None
    symbols = _cleaned(annotation.iloc[:, at]).dropna()
    return symbols if len(symbols) else None


def symbols_within(genes: pd.Index) -> pd.Series | None:
    """The symbols in ids such as ENSG00000075624.17|ACTB, ACTB|60 or ENSG00000075624_ACTB."""
    sample = genes[:: len(genes) // 1000 + 1]
    if not any("|" in str(gene) or _APPENDED.match(str(gene)) for gene in sample):
        return None
    ids = genes.astype(str).str.replace(_APPENDED, r"\1|", regex=True)
    fields = ids.to_series(genes)[ids.str.contains("|", regex=False)].str.split("|", expand=True)
    if fields.shape[1] >= 8:  # a GENCODE transcript's header
        return symbols_in(pd.DataFrame({"symbol": fields[5]}))
    # A symbol is no accession, and tells genes apart as a biotype does not. A tie goes to the last.
    words = [field.mask(field.str.contains(_ACCESSION, na=True)) for _, field in fields.items()]
    shares = [round(field.nunique() / len(field), 1) for field in words]
    at = max(reversed(range(len(words))), key=shares.__getitem__)
    return symbols_in(pd.DataFrame({"symbol": fields[at]})) if shares[at] else None


def resolve_gene_names(given: Any, genes: pd.Index) -> pd.Series | None:
    """A symbol for each of `genes`, and NaN where there is none."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        raise InputError(f"gene_names must hold symbols. To read {str(given)!r}, use read_counts.")
    if isinstance(given, Mapping):
        given = pd.Series(dict(given), dtype=object)
    elif not isinstance(given, pd.Series):
        if np.ndim(given) != 1:
            raise InputError("gene_names must be a Series or mapping by gene id, or a list.")
        if len(given) != len(genes):
            raise InputError(f"gene_names has {len(given):,} names for {len(genes):,} genes.")
        given = pd.Series(list(given), genes, object)
    symbols = _cleaned(given).dropna()
    found = _look_up(symbols, symbols.index.astype(str), genes.astype(str))
    if (lost := pd.isna(found)).any():
        found[lost] = _look_up(symbols, unversioned(symbols.index), unversioned(genes[lost]))
    if pd.isna(found).all():
        theirs = f", and its own like {str(symbols.index[0])!r}" if len(symbols) else ""
        raise InputError(
            f"gene_names names none of the genes. Their ids look like {str(genes[0])!r}{theirs}."
        )
    return pd.Series(found, genes, object, "gene_name")


def unversioned(ids: pd.Index) -> pd.Index:
    """Accessions without their versions. In other ids, such as F52B5.1, the ending tells genes."""
    accession = r"^(ENS[A-Z]*\d{6,}|[NX][MR]_\d+)(?:\.\d+(?:_\d+)?)?(?:\|.*)?$"
    return ids.astype(str).str.replace(accession, r"\1", regex=True)


def _look_up(symbols: pd.Series, ids: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The first symbol listed for each wanted id."""
    return symbols.set_axis(ids)[~ids.duplicated()].reindex(wanted).to_numpy(object, copy=True)


def _cleaned(symbols: pd.Series) -> pd.Series:
    words = [name.decode() if isinstance(name, bytes) else str(name).strip() for name in symbols]
    text = pd.Series(words, symbols.index, object, symbols.name)
    return text.mask(symbols.isna().to_numpy() | text.isin(_NO_NAME).to_numpy())
