"""Memberships of genes that weren't in the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import InputError
from ..models.scope import isolated
from .held import Held
from .likelihood import Likelihood
from .options import Options
from .result import Fit
from .solve import Solution, by_ascent, by_svi
from .traces import match_start


def transform(fit: Fit, data: Counts | pd.DataFrame) -> pd.DataFrame:
    """E[θ] of each gene in `data`, as genes x themes, with the fit's themes and α held.

    `data` is Counts with the fit's epochs, or a DataFrame whose columns are the fit's libraries.
    Libraries of the fit keep their size factors, unless `data` was given its own.
    """
    held = Held(fit, data)
    theta = solve_genes(held).estimates["theta"]
    return pd.DataFrame(theta, held.data.table.index, fit.memberships.columns)


def with_effects(held: Held) -> Likelihood:
    """`held.likelihood`, with dispersions and amplitudes fitted to any new genes."""
    if held.own:
        return held.likelihood
    found = solve_genes(Held(held.fit, held.data)).estimates  # solving spends a Held
    return replace(held.likelihood, effects={name: found[name] for name in held.sites.effects})


def solve_genes(held: Held) -> Solution:
    """Fit whatever belongs to single genes, by the fit's own kind of posterior."""
    fit, sites = held.fit, held.sites
    guide = fit.settings.get("guide", "mean-field")
    if not isinstance(guide, str):
        raise InputError("This fit has a guide of your own, which covers only the fitted genes.")
    latent_omega = "omega" in sites.priors and "omega" not in sites.fixed
    with isolated(fit.seed % 2**63):
        if guide == "collapsed" or latent_omega or "alpha" not in held.values:
            held.load_params()
            match_start(held.model, held.data, local_only=True)
            return by_svi(held.model, held.data, Options(guide=guide), local_only=True)
        values = held.values | {"usage": np.zeros((len(held.data.table), fit.model.n_themes))}
        if "kappa" in sites.names:
            values["kappa"] = (values["mu"] / values["delta"])[:, 0]
        sites.design.cells, sites.start, sites.priors = held.cells, values, {}
        method = "exact" if fit.method == "exact" else "cavi"
        options = Options(method, max_iter=200 if sites.effects else 1, tol=1e-8)
        return by_ascent(sites, options, held=frozenset(values) - set(sites.effects))
