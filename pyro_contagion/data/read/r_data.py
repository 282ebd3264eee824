"""Read the matrices and data frames of R's .rds and .RData files as rows of text."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, suggest
from .. import limits
from ..wording import as_text
from .files import InputFile
from .names import is_id_column, is_library_column

Rows = Iterator[tuple[int, list[str]]]

# An optional mark of save(), the encoding, and the version of the format.
_MAGIC = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6})")
# The R that gives the counts of an object `x`, by its class.
_COUNTS_OF = {
    "DESeqDataSet": "DESeq2::counts(x)",
    "SingleCellExperiment": "SummarizedExperiment::assay(x)",
    "RangedSummarizedExperiment": "SummarizedExperiment::assay(x)",
    "SummarizedExperiment": "SummarizedExperiment::assay(x)",
    "ExpressionSet": "Biobase::exprs(x)",
    "Seurat": 'SeuratObject::LayerData(x, "counts")',
    "DGEList": "x$counts",
    "list": "x$counts",
}


def is_r_data(source: InputFile) -> bool:
    """Whether R's saveRDS() or save() wrote a file."""
    return _MAGIC.match(source.head) is not None


def read_r_tables(source: InputFile, wanted: str | None) -> list[tuple[str, Rows]]:
    """The name and rows of each matrix and data frame, or of the wanted one. No R code is run."""
    try:
        import rdata
    except ImportError:
        raise InputError(
            "This is an R file. To read it, pip install 'pyro-contagion[r]'. Or export the table "
            f"in R: {_export(source)}"
        ) from None

    tables, others = {}, {}
    content = source.content()
    with warnings.catch_warnings(action="ignore"):  # rdata remarks on every class that it lacks
        try:
            parsed = rdata.parser.parse_data(content)
            converter = rdata.conversion.SimpleConverter(
                default_encoding=parsed.extra.encoding or "utf-8"
            )
            objects = _entries(parsed.object) if _is_workspace(source) else {"x": parsed.object}
            for name, stored in objects.items():
                attributes = _entries(stored.attributes)
                classes = (
                    list(converter.convert(attributes["class"])) if "class" in attributes else []
                )
                is_matrix = "dim" in attributes and len(attributes["dim"].value) == 2
                if is_matrix or "data.frame" in classes:
                    tables[name] = _frame(stored, attributes, converter)
                else:
                    others[name] = str(classes[0]) if classes else "list" * ("names" in attributes)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # the parser has no error type of its own
            kind = next(
                (kind for kind in _COUNTS_OF if kind[0].isupper() and kind.encode() in content), ""
            )
            raise InputError(
                f"This R file is damaged, or holds what only R can read ({error}). Export the "
                f"table in R: {_export(source, kind=kind)}"
            ) from None
    if wanted is not None and wanted not in objects:
        raise InputError(
            f"There is no R object {wanted!r}, only {listing(objects, 20)}."
            + suggest(wanted, objects)
        )
    # A workspace may hold unlabelled matrices beside the counts.
    tables = {
        name: t
        for name, t in tables.items()
        if name == wanted or (wanted is None and _is_labelled(t))
    } or tables
    if chosen := [(name, _rows(table)) for name, table in tables.items() if wanted in (None, name)]:
        return chosen
    name = wanted or max(others, key=lambda name: others[name] in _COUNTS_OF, default="NAME")
    kind = others.get(name, "")
    raise InputError(
        f"This R file holds {f'a {kind}, and ' * bool(kind)}no plain matrix or data frame. Export "
        f"the counts in R: {_export(source, name, kind)}"
    )


def _is_workspace(source: InputFile) -> bool:
    return source.head.startswith(b"RD")


def _export(source: InputFile, name: str = "NAME", kind: str = "") -> str:
    path = f'"{source.path.as_posix()}"'
    load = f"load({path}); x <- {name}" if _is_workspace(source) else f"x <- readRDS({path})"
    counts = f"as.matrix({_COUNTS_OF[kind]})" if kind in _COUNTS_OF else "as.matrix(x)"
    sparse = "library(Matrix); " * kind.endswith("Matrix")
    return f'{sparse}{load}; write.csv({counts}, "counts.csv")'


def _entries(pairs: Any) -> dict[str, Any]:
    """The parsed items of one of R's pair lists, such as an object's attributes, by name."""
    entries = {}
    while pairs is not None and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        entries[symbol.value.value.decode(errors="replace")], pairs = pairs.value
    return entries


def _frame(stored: Any, attributes: dict[str, Any], converter: Any) -> pd.DataFrame:
    """A matrix or data frame, with a RangeIndex if its rows have no names."""
    if "dim" in attributes:
        shape = tuple(attributes["dim"].value)
        limits.check_cells(*map(int, shape))
        labels = (
            [*map(converter.convert, attributes["dimnames"].value)]
            if "dimnames" in attributes
            else [None, None]
        )
        values = converter.convert(replace(stored, attributes=None))
        return pd.DataFrame(values.reshape(shape, order="F"), *labels)
    # Column by column, since tibbles and data.tables have attributes that can't be converted.
    columns = {}
    for j, column in enumerate(stored.value):
        values, own = converter.convert(column), _entries(column.attributes)
        classes = list(converter.convert(own["class"])) if "class" in own else []
        if "Date" in classes:
            values = pd.to_datetime(values, unit="D").strftime("%Y-%m-%d")
        elif "difftime" in classes:
            values = [f"{value:g} {converter.convert(own['units'])[0]}" for value in values]
        columns[j] = pd.Series(values)
    frame = pd.DataFrame(columns).set_axis(converter.convert(attributes["names"]), axis=1)
    names = converter.convert(attributes["row.names"])
    # Numbers are only the rows' places, unless nothing else could name them.
    has_words = any(dtype.kind == "O" for dtype in frame.dtypes)
    numbered = names.dtype.kind == "i" and (np.ma.is_masked(names) or has_words)
    return frame if numbered else frame.set_axis(names)


def _is_labelled(table: pd.DataFrame) -> bool:
    if isinstance(table.columns, pd.RangeIndex):
        return False
    has_ids = any(
        column.dtype.kind == "O" or is_id_column(str(name)) or is_library_column(str(name))
        for name, column in table.items()
    )
    return has_ids or not isinstance(table.index, pd.RangeIndex)


def _rows(table: pd.DataFrame) -> Rows:
    if not _is_labelled(table):
        raise InputError("The R table lacks names for its rows or its columns. Give them in R.")
    named = not isinstance(table.index, pd.RangeIndex)
    yield 1, [""] * named + [str(name) for name in table.columns]
    for line, row in enumerate(table.itertuples(index=named, name=None), 2):
        yield line, ["NA" if pd.isna(cell) else as_text(cell) for cell in row]
