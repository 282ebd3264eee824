"""Read the matrices of single-cell tools: .h5ad files and 10x MatrixMarket folders."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_choice, listing
from .. import limits
from ..gene_names import symbols_in
from ..tables import RAW, X, as_frame, choose_counts, place
from ..wording import plural
from .count_file import CountFile
from .files import InputFile

HDF5 = b"\x89HDF\r\n\x1a\n"

MATRIX_MARKET = b"%%MatrixMarket"


def read_h5ad(path: Path, stream: Any, layer: str | None) -> CountFile:
    """Read `layer`, or the layer "counts", or else whatever holds counts; nothing else large."""
    import h5py

    try:
        from anndata.io import read_elem
    except ImportError:
        raise InputError(
            "Reading .h5ad files needs anndata: pip install 'pyro-contagion[anndata]'."
        ) from None

    with h5py.File(stream, "r") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # anndata remarks on older versions of its format
        raw = "raw/" if "raw/X" in file else "raw."
        keys = {X: "X", RAW: f"{raw}X"} | {
            f"layers/{n}": f"layers/{n}" for n in file.get("layers", ())
        }
        present = [name for name, key in keys.items() if key in file]
        if not present or "obs" not in file or "var" not in file:
            raise InputError("This HDF5 file is not AnnData with counts: it lacks X, obs or var.")

        def load(name: str) -> Any:
            node = file[keys[name]]
            shape = getattr(node, "shape", None) or node.attrs.get("h5sparse_shape")
            n_libraries, n_genes = map(int, node.attrs["shape"] if shape is None else shape)
            limits.check_shape(n_genes, n_libraries)
            return read_elem(node)

        try:
            if name := _named(layer, present):
                matrix, notes = load(name), [f"Read {place(name)}."]
            else:
                name, matrix, notes = choose_counts(present, load)
            obs = _frame(read_elem(file["obs"]))
            var = _frame(read_elem(file[f"{raw}var" if name == RAW else "var"]))
            values = as_frame(matrix.T).to_numpy(np.float64)
            table = pd.DataFrame(values, index=var.index, columns=obs.index)
        except InputError:
            raise
        except Exception as error:  # anndata raises its own private types
            raise InputError(f"anndata can't read this file ({error}).") from None
    return CountFile(path, table, notes, obs=obs, symbols=symbols_in(var))


def _named(layer: str | None, present: list[str]) -> str | None:
    if layer is None:
        return "layers/counts" if "layers/counts" in present else None
    choices = {name.removeprefix("layers/"): name for name in present}
    check_choice("layer", layer, choices)
    return choices[layer]


def _frame(stored: Any) -> pd.DataFrame:
    """Files from before anndata 0.7 hold record arrays, with the names first."""
    frame = pd.DataFrame(stored)
    if not isinstance(stored, pd.DataFrame):
        frame = frame.set_index(frame.columns[0])
    labels = [name.decode() if isinstance(name, bytes) else str(name) for name in frame.index]
    return frame.set_axis(pd.Index(labels, dtype=object))


def matrix_in(folder: Path) -> Path:
    """The one matrix file of a 10x folder."""
    found = sorted(folder.glob("*matrix.mtx*"))
    if len(found) != 1:
        raise InputError(
            f"This folder has several matrices: {listing(path.name for path in found)}. Name one."
            if found
            else "This folder has no matrix.mtx, and no results of salmon, kallisto, RSEM or "
            "STAR. To join the files in it, name each of them."
        )
    return found[0]


def read_10x(source: InputFile) -> CountFile:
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
    part = CountFile(source.path, table)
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
    source = InputFile(path)
    source.survey(most_lines=limits.MAX_GENES)
    with source.text("utf-8-sig") as text:
        rows = [line.strip().split("\t") for line in text if line.strip()]
    if len(rows) != expected:
        raise InputError(f"{path.name} has {len(rows):,} lines, but the matrix needs {expected:,}.")
    return rows
