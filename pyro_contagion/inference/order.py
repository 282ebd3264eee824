"""The order of genes during a fit, and of themes in its result."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from ..data.counts import Counts
from ..models.initial import Values
from ..models.model import MixedMembership
from ..models.priors import base_of, is_function, shape_of
from ..models.sites import Sites


def gene_order(model: MixedMembership, data: Counts) -> np.ndarray | None:
    """An order that depends on the counts alone, so that the order of rows can't affect a fit.

    None where a prior may refer to genes by their position.
    """
    priors = model._effective_priors()
    alpha = priors.get("alpha")
    if priors.keys() & {"theta", "omega"} or is_function(alpha) or len(shape_of(alpha)) > 1:
        return None
    return np.lexsort(data.table.to_numpy().T)


def peak_order(mu: np.ndarray) -> np.ndarray:
    """Themes by the epoch of their peak, then by their centre of mass."""
    return np.lexsort((np.arange(len(mu)) @ mu / mu.sum(axis=0), mu.argmax(axis=0)))


def themes_are_exchangeable(sites: Sites, functions: bool = False) -> bool:
    """Whether no prior tells one theme from another. `functions` is the answer for a function."""
    return all(
        functions if is_function(prior) else _same_for_all_themes(base_of(prior))
        for name, prior in sites.priors.items()
        if "theme" in sites.names[name].dims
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

    def by_theme(name: str, value: np.ndarray) -> bool:
        site = name.removeprefix("gene.").split(".")[0].removesuffix("_shape")
        themed = site in ("usage", "nu", "mu", "delta") or (
            site in sites.names and "theme" in sites.names[site].dims
        )
        return themed and value.shape[-1] == len(order)

    return {
        name: value.take(order, axis=-1) if by_theme(name, value) else value
        for name, value in values.items()
    }
