"""A fit's results as tables: tab-separated files that are safe in a spreadsheet, and AnnData."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import pandas as pd

from ..inference.result import Fit
from .files import atomic, write_bytes

# Leading apostrophes count too, so that taking one off always gives the original back.
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_ESCAPE = re.compile(f"^'(?={_FORMULA.pattern})")
_NEEDS_QUOTES = re.compile(r'[\t\r\n"]')
_ROWS = 10_000  # at a time, which bounds the memory


def fit_tables(
    fit: Fit, placed: pd.DataFrame, names: Mapping[str, str] | None = None
) -> dict[str, pd.DataFrame]:
    """The tables of every fit, by name. Each gene read is in the first or the last.

    Args:
        placed: the result of `place_genes`.
        names: the user's names for themes.
    """
    top = fit.memberships.max(axis=1).where(fit.labels.notna())
    labels = fit.labels.to_frame("label").assign(membership=top.to_numpy())
    for effect in (fit.gene_dispersion, fit.gene_amplitude):
        if effect is not None:
            labels[effect.name] = effect.where(fit.labels.notna()).to_numpy()
    for name, column in placed.items():
        labels[name] = column.array
    return {
        "memberships": fit.memberships,
        "labels": _with_names(labels, fit, names),
        "profiles": fit.profiles,
        "dropped_genes": fit.data.dropped.to_frame("reason"),
    }


def analysis_tables(fit: Fit, found: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """The tables of those analyses that ran or were kept. `found` is as for `report.render`."""
    names, labels = found["names"], fit.labels.to_numpy()
    results = {**found["kept"], **found}
    tables = {n: results[n].table for n in ("selection", "enrichment", "stability") if n in results}
    if names and "enrichment" in tables:
        table = tables["enrichment"]
        tables["enrichment"] = table.assign(theme_name=table["theme"].map(names.get))
    if courses := found.get("courses"):
        tables["courses"] = _with_names(courses.to_frame().assign(label=labels), fit, names)
    if contrast := found.get("contrast"):
        table = contrast.genes.assign(reference=contrast.reference, label=labels)
        tables["contrast"] = _with_names(table, fit, names)
    return {name: table for name, table in tables.items() if table is not None}


def _with_names(table: pd.DataFrame, fit: Fit, themes: Mapping[str, str] | None) -> pd.DataFrame:
    """Names go last, so that the other columns keep their places."""
    if themes:
        table = table.assign(theme_name=list(map(themes.get, fit.labels)))
    names = fit.data.gene_names
    return table if names is None else table.assign(gene_name=names.to_numpy())


def read_table(path: Path, texts: Collection[str], n_rows: int | None = None) -> pd.DataFrame:
    """A table that `write_table` wrote, with these columns as text and the index as a column."""
    as_text = dict.fromkeys(texts, partial(_ESCAPE.sub, ""))
    return pd.read_csv(
        path, sep="\t", converters=as_text, nrows=n_rows, float_precision="round_trip"
    )


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table atomically as UTF-8, with its index as the first columns if that is named."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        stream.write("\t".join(map(_cell, table.columns)) + "\n")
        for start in range(0, len(table), _ROWS):
            columns = [_cells(column) for _, column in table.iloc[start : start + _ROWS].items()]
            stream.writelines("\t".join(row) + "\n" for row in zip(*columns, strict=True))


def _cells(column: pd.Series) -> Iterable[str]:
    if column.dtype == float and not column.hasnans:  # most cells, which need no test each
        return [f"{value:.10g}" for value in column.tolist()]
    return map(_cell, column.tolist())


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}" if value == value else ""
    if isinstance(value, int):
        return str(value)
    if value is None or value is pd.NA:
        return ""
    text = ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def write_h5ad(fit: Fit, tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write libraries x fitted genes, with the results where `Fit.to_anndata` puts them.

    Args:
        tables: those of `fit_tables`, and any more for `uns["themes"]`, by name.
    """
    import anndata  # optional

    data = fit.data
    obs = pd.DataFrame({"epoch": data.epochs.astype(str), "size_factor": data.size_factors})
    obs["epoch"] = pd.Categorical(obs["epoch"], data.timeline.index.astype(str), ordered=True)
    if data.samples is not None:
        obs = pd.concat([obs, data.samples.set_axis(obs.index)], axis=1)
    var = tables["labels"].drop(columns="label")
    adata = anndata.AnnData(data.table.to_numpy().T.copy(), _storable(obs), _storable(var))
    if data.offsets is not None:
        adata.layers["offsets"] = data.offsets.to_numpy().T.copy()
    fit.to_anndata(adata)
    adata.var, adata.varm["themes"] = _storable(adata.var), _storable(adata.varm["themes"])
    stored = ("memberships", "labels", "profiles")
    results = adata.uns["themes"] | {name: tables[name] for name in tables if name not in stored}
    adata.uns["themes"] = {name: _storable(table) for name, table in results.items()}

    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        anndata.io.write_elem(file, "/", adata, dataset_kwargs={"compression": "gzip"})
        file.pop("raw", None)  # anndata 0.12 stores its absence as a null, which 0.11 can't read
    write_bytes(path, stream.getbuffer())


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """With text as categories, and with distinct column names that HDF5 allows."""
    index = pd.Index(list(map(str, table.index)), dtype=object)
    columns: dict[str, object] = {}
    for label, column in table.items():
        name = str(label).replace("/", "_")
        while name in ("", ".", "_index", *columns):
            name += "_"
        if pd.api.types.is_numeric_dtype(column):
            columns[name] = column.array
            continue
        values = pd.Categorical(
            column if column.dtype == "category" else column.map(str, na_action="ignore")
        )
        texts = pd.Index(list(map(str, values.categories)), dtype=object)
        columns[name] = pd.Categorical.from_codes(values.codes, texts, values.ordered)
    return pd.DataFrame(columns, index)
