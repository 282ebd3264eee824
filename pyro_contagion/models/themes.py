"""The themes' names and order, and the labelled forms that fits and simulations share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from .priors import LOCAL, Values, base_of, is_function
from .sites import Sites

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


def peak_order(mu: np.ndarray) -> np.ndarray:
    """Themes by the epoch of their peak, then by their centre of mass."""
    return np.lexsort((np.arange(len(mu)) @ mu / mu.sum(axis=0), mu.argmax(axis=0)))


def themes_are_exchangeable(sites: Sites, functions: bool = False, apart_from: str = "") -> bool:
    """Whether no prior tells one theme from another. `functions` is the answer for a function."""
    return all(
        functions if is_function(prior) else _same_for_all_themes(base_of(prior))
        for name, prior in sites.priors.items()
        if "theme" in sites.specs[name].dims and name != apart_from
    )


def _same_for_all_themes(prior: Any) -> bool:
    if not isinstance(prior, Distribution):
        values = np.atleast_1d(prior)
        return bool((values == values[..., :1]).all())
    if prior.event_shape and not isinstance(prior, torch.distributions.Dirichlet):
        return False
    parts = [getattr(prior, name).detach().numpy() for name in prior.arg_constraints]
    return bool(parts) and all(map(_same_for_all_themes, parts))


def permute(sites: Sites, values: Values, order: np.ndarray) -> Values:
    """Reorder the themes of sites' values, or of Pyro parameters, which are named after sites."""

    def reordered(name: str, value: np.ndarray) -> np.ndarray:
        site = name.removeprefix(LOCAL).split(".")[0].removesuffix("_shape")
        dims = sites.specs[site].dims if site in sites.specs else ()
        for axis, dim in enumerate(
            ("theme",) if site in ("theme_counts", "nu", "prior") else dims[::-1]
        ):
            if dim.endswith("theme") and value.shape[-1 - axis] == len(order):
                value = value.take(order, axis=-1 - axis)
        return value

    return {name: reordered(name, value) for name, value in values.items()}
