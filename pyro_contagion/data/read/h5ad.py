"""Read .h5ad files."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_choice
from .. import limits
from ..gene_names import symbols_in
from ..layers import RAW, X, choose_counts, place
from ..tables import as_frame
from .file_counts import Part

HDF5 = b"\x89HDF\r\n\x1a\n"


def read_h5ad(path: Path, stream: Any, layer: str | None) -> Part:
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
    return Part(path, table, notes, obs=obs, symbols=symbols_in(var))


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
