"""Read .h5ad files."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from .. import limits
from ..gene_names import symbols_in
from ..tables import as_frame
from .file_counts import Part

HDF5 = b"\x89HDF\r\n\x1a\n"


def read_h5ad(path: Path, stream: Any) -> Part:
    """Read the layer "counts" if there is one, or else X, and nothing else that is large."""
    import h5py

    try:
        from anndata.io import read_elem
    except ImportError:
        raise InputError(
            "Reading .h5ad files needs anndata: pip install 'pyro-contagion[anndata]'."
        ) from None

    with h5py.File(stream, "r") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # anndata remarks on older versions of its format
        key = "layers/counts" if "layers/counts" in file else "X"
        if not all(name in file for name in (key, "obs", "var")):
            raise InputError("This HDF5 file is not AnnData with counts: it lacks X, obs or var.")
        node = file[key]
        try:
            shape = getattr(node, "shape", None) or node.attrs.get("h5sparse_shape")
            n_libraries, n_genes = map(int, node.attrs["shape"] if shape is None else shape)
            limits.check_shape(n_genes, n_libraries)
            matrix = read_elem(node)
            obs, var = (_frame(read_elem(file[name])) for name in ("obs", "var"))
            values = as_frame(matrix.T).to_numpy(np.float64)
            table = pd.DataFrame(values, index=var.index, columns=obs.index)
        except InputError:
            raise
        except Exception as error:  # anndata raises its own private types
            raise InputError(f"anndata can't read this file ({error}).") from None
    return Part(
        path,
        table,
        ["Read the layer 'counts'."] if key != "X" else [],
        obs=obs,
        symbols=symbols_in(var),
    )


def _frame(stored: Any) -> pd.DataFrame:
    """Files from before anndata 0.7 hold record arrays, with the names first."""
    frame = pd.DataFrame(stored)
    if not isinstance(stored, pd.DataFrame):
        frame = frame.set_index(frame.columns[0])
    labels = [name.decode() if isinstance(name, bytes) else str(name) for name in frame.index]
    return frame.set_axis(pd.Index(labels, dtype=object))
