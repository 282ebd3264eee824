"""An earlier fit as the start of another, whose model and genes may differ."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..models.initial import ALPHA, Values
from ..models.sites import LOCAL, Sites
from .likelihood import Likelihood
from .result import Fit
from .sweep import first_usage
from .traces import store_params


def resume(sites: Sites, start: Fit) -> Values:
    """The sites' values and the genes' usage. Only the epochs and number of themes must match."""
    data, cells = sites.design.data, sites.design.cells
    if not isinstance(start, Fit):
        raise InputError(f"start must be a Fit, not {type(start).__name__}.")
    mu, epochs = start.profiles.to_numpy(), data.timeline.index
    if not start.profiles.index.equals(epochs) or mu.shape[1] != sites.n_themes:
        raise InputError(
            f"start has {mu.shape[1]} themes at epochs {listing(start.profiles.index, 12)}; "
            f"this fit has {sites.n_themes} at {listing(epochs, 12)}."
        )
    delta = mu / 100 if start.dispersion is None else start.dispersion.to_numpy()
    learned = isinstance(start.alpha, pd.Series)
    alpha = np.asarray(start.alpha) if learned else np.full(sites.n_themes, ALPHA)
    values = sites.values_at(
        alpha.mean(keepdims=True) if sites.symmetric else alpha, mu, mu / delta
    )
    for name in (sites.emission.parameters.keys() & start.estimates.keys()) - sites.fixed.keys():
        values[name] = start.estimates[name]

    usage = first_usage(Likelihood.at(sites.emission, values), cells, values["alpha"])
    if start.memberships.index.is_unique:
        if start.concentration is not None and start.alpha is not None:
            known = (start.concentration - start.alpha).clip(lower=0).reindex(data.table.index)
        else:
            known = start.memberships.reindex(data.table.index).mul(cells.seen.sum(axis=1), axis=0)
        usage = np.where(known.isna(), usage, known)
        for name in sites.effects:
            if (effect := getattr(start, name)) is not None:
                values[name] = effect.reindex(known.index, fill_value=1).to_numpy()
    return values | {"usage": usage}


def resume_factors(sites: Sites, start: Fit) -> None:
    """Carry over the guide's factors and the parameters inside prior functions."""
    if start.method == "svi":
        same_rows = start.data.table.index.equals(sites.design.data.table.index)
        names = [name for name in start.params if same_rows or not name.startswith(LOCAL)]
        store_params({name: start.params[name] for name in names if name not in sites.names})
