"""Names for themes, and the labelled forms that fits and simulations share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

#: The sites that `Fit` and `Simulation` also give as attributes, with a value for each gene.
GENE_ATTRIBUTES = ("gene_dispersion", "gene_amplitude")


def theme_names(n_themes: int) -> pd.Index:
    return pd.Index([f"theme_{k + 1}" for k in range(n_themes)], name="theme")


def label_genes(memberships: pd.DataFrame, informative: np.ndarray | bool = True) -> pd.Series:
    """Each gene's top theme, or None where its counts say nothing."""
    names = memberships.columns.to_numpy(object)[memberships.to_numpy().argmax(axis=1)]
    return pd.Series(np.where(informative, names, None), memberships.index, object, "label")


def label_alpha(
    alpha: np.ndarray | None, genes: pd.Index, themes: pd.Index
) -> pd.Series | pd.DataFrame | None:
    if alpha is None:
        return None
    if alpha.ndim == 2:
        return pd.DataFrame(alpha, genes, themes)
    return pd.Series(np.broadcast_to(alpha, len(themes)).copy(), themes, name="alpha")


def label_effects(values: Mapping[str, np.ndarray], genes: pd.Index) -> dict[str, Any]:
    """A Series for each of `GENE_ATTRIBUTES`, or None where `values` lacks it."""
    return {
        name: pd.Series(values[name], genes, name=name) if name in values else None
        for name in GENE_ATTRIBUTES
    }
