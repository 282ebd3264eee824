"""The order of the themes in a result."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from ..models.kinds import LOCAL, Values
from ..models.priors import base_of, is_function
from ..models.sites import Sites


def peak_order(mu: np.ndarray) -> np.ndarray:
    """Themes by the epoch of their peak, then by their centre of mass."""
    return np.lexsort((np.arange(len(mu)) @ mu / mu.sum(axis=0), mu.argmax(axis=0)))


def themes_are_exchangeable(sites: Sites, functions: bool = False) -> bool:
    """Whether no prior tells one theme from another. `functions` is the answer for a function."""
    return all(
        functions if is_function(prior) else _same_for_all_themes(base_of(prior))
        for name, prior in sites.priors.items()
        if "theme" in sites.kinds[name].dims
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
        dims = sites.kinds[site].dims if site in sites.kinds else ()
        for axis, dim in enumerate(("theme",) if site in ("usage", "nu", "prior") else dims[::-1]):
            if dim.endswith("theme") and value.shape[-1 - axis] == len(order):
                value = value.take(order, axis=-1 - axis)
        return value

    return {name: reordered(name, value) for name, value in values.items()}
