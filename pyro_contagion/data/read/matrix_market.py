"""Read 10x MatrixMarket folders."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..gene_names import symbols_in
from ..tables import as_frame
from ..wording import plural
from .file_counts import Part
from .files import Source

MATRIX_MARKET = b"%%MatrixMarket"


def matrix_in(folder: Path) -> Path:
    """The one matrix file of a 10x folder."""
    found = sorted(folder.glob("*matrix.mtx*"))
    if len(found) != 1:
        raise InputError(
            f"This folder has several matrices: {listing(path.name for path in found)}. Name one."
            if found
            else "This folder has no matrix.mtx. To join the files in it, name each of them."
        )
    return found[0]


def read_10x(source: Source) -> Part:
    """Read a matrix of features by barcodes, with the two lists that lie beside it."""
    from scipy.io import mmread

    lines = source.head.decode("latin-1").splitlines()
    size = next((line.split() for line in lines if line.strip() and line[0] != "%"), [])
    if len(size) < 2 or not all(map(str.isdecimal, size)):
        raise InputError("The MatrixMarket header gives no size.")
    shape = int(size[0]), int(size[1])
    limits.check_shape(*shape)
    if size[2:] and int(size[2]) > source.survey().lines:
        raise InputError(f"The matrix is cut short: its header promises {size[2]} entries.")
    features = _companion(source.path, ("features", "genes"), shape[0])
    barcodes = _companion(source.path, ("barcodes",), shape[1])
    try:
        with source.open() as stream:
            matrix: Any = mmread(stream, spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise InputError(f"The matrix is damaged ({error}).") from None

    table = as_frame(matrix).astype(float)
    table.index = pd.Index([row[0] for row in features], dtype=object)
    table.columns = pd.Index([row[0] for row in barcodes])
    part = Part(source.path, table)
    if all(row[1:] for row in features):
        part.symbols = symbols_in(pd.DataFrame({"symbol": [r[1] for r in features]}, table.index))
    other = {row[0]: row[2] for row in features if row[2:] and row[2] != "Gene Expression"}
    if 0 < len(other) < len(features):
        part.table = table.drop(index=list(other))
        part.dropped = {name: f"not a gene: {kind}" for name, kind in other.items()}
        part.notes.append(
            f"Set aside {plural(len(other), 'feature')}, not genes: {listing(other)}."
        )
    return part


def _companion(matrix: Path, kinds: tuple[str, ...], expected: int) -> list[list[str]]:
    prefix = matrix.name.rpartition("matrix.mtx")[0]
    choices = [
        matrix.with_name(f"{prefix}{kind}.tsv{end}") for kind in kinds for end in ("", ".gz")
    ]
    path = next((path for path in choices if path.is_file()), None)
    if path is None:
        raise InputError(f"The matrix needs {choices[0].name} beside it.")
    source = Source(path)
    source.survey(most_lines=limits.MAX_GENES)
    with source.text("utf-8-sig") as text:
        rows = [line.strip().split("\t") for line in text if line.strip()]
    if len(rows) != expected:
        raise InputError(f"{path.name} has {len(rows):,} lines, but the matrix needs {expected:,}.")
    return rows
