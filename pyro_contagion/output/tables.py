"""A fit's results as tab-separated tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..analysis.contrasts import Contrast
from ..analysis.placement import place_genes
from ..inference.result import Fit
from .files import atomic

# Leading apostrophes count too, so that taking one off always gives the original back.
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[\t\r\n"]')
_ROWS = 10_000  # at a time, which bounds the memory


def fit_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    """The tables of every fit, by file name. Each gene read is in the first or the last."""
    top = fit.memberships.max(axis=1).where(fit.labels.notna())
    labels = fit.labels.to_frame("label").assign(membership=top.to_numpy())
    for effect in (fit.gene_dispersion, fit.gene_amplitude):
        if effect is not None:
            labels[effect.name] = effect.where(fit.labels.notna()).to_numpy()
    for name, column in place_genes(fit).items():
        labels[name] = column.array
    return {
        "memberships.tsv": fit.memberships,
        "labels.tsv": _with_names(labels, fit),
        "profiles.tsv": fit.profiles,
        "dropped_genes.tsv": fit.data.dropped.to_frame("reason"),
    }


def contrast_table(fit: Fit, contrast: Contrast) -> pd.DataFrame:
    """`contrast.genes`, with the reference and each gene's label."""
    table = contrast.genes.assign(reference=contrast.reference, label=fit.labels.to_numpy())
    return _with_names(table, fit)


def _with_names(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Names go last, so that the other columns keep their places."""
    names = fit.data.gene_names
    return table if names is None else table.assign(gene_name=names.to_numpy())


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
