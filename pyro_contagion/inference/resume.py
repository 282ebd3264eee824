"""An earlier fit as the start of another, whose model and genes may differ."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..models.guess import ALPHA, Guess
from ..models.kinds import LOCAL, Values
from ..models.sites import Sites
from .algorithms.sweep import first_usage
from .fitted import estimates_of
from .interface import Backend
from .parameters import store_params
from .result import Fit


def resume(backend: Backend, start: Fit) -> Values:
    """The sites' values and the genes' usage. Only the epochs and number of themes must match."""
    sites, data = backend.sites, backend.data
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
    values = sites.values_at(Guess(alpha, mu, mu / delta))
    estimates, from_guess = (
        estimates_of(start),
        {"alpha", "mu", "rho", "delta", "xi", "eta", "kappa"},
    )
    for name in sorted(values.keys() & estimates.keys() - sites.fixed.keys() - from_guess):
        if name not in backend.gene_axes:
            same = values[name].shape == estimates[name].shape
            values[name] = estimates[name] if same else values[name]
        elif start.memberships.index.is_unique:
            rows = start.memberships.index.get_indexer(data.table.index)
            if values[name].shape[1:] == estimates[name].shape[1:]:
                values[name] = np.array(values[name])
                values[name][rows >= 0] = estimates[name][rows[rows >= 0]]

    usage = np.ones(sites.shape("theta"))
    if not backend.obstacle:
        usage = first_usage(backend.at(values), values["alpha"])
    if start.memberships.index.is_unique:
        if start.concentration is not None and start.alpha is not None:
            known = (start.concentration - start.alpha).clip(lower=0).reindex(data.table.index)
        else:
            n_seen = sites.design.cells.seen.sum(axis=1)
            known = start.memberships.reindex(data.table.index).mul(n_seen, axis=0)
        usage = np.where(known.isna(), usage, known)
    return values | {"usage": usage}


def resume_factors(sites: Sites, start: Fit) -> None:
    """Carry over the guide's factors and the parameters inside prior functions."""
    if start.method == "svi":
        same_rows = start.data.table.index.equals(sites.design.data.table.index)
        names = [name for name in start.params if same_rows or not name.startswith(LOCAL)]
        store_params({name: start.params[name] for name in names if name not in sites.names})
