"""Choose the matrix of an AnnData that holds the counts."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from . import limits
from .tables import as_frame
from .wording import option

X, RAW = "X", "raw"
_COUNTS = re.compile(r"(raw|umis?|read)?[ _.]?counts?([ _.]?raw)?|raw|umis?", re.IGNORECASE)
# Whole numbers, but not all of a gene's reads.
_OTHER = re.compile(r"spliced|ambiguous|nascent|mature|len|mask|bin|rank|tpm|cpm|pkm", re.I)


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
