"""Memberships of genes that weren't in the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import InputError
from .algorithms.cavi import Ascent
from .algorithms.loop import run
from .algorithms.marginal import Marginal
from .algorithms.sampling import exact_posterior
from .algorithms.scales import FINE, place, sweep_scales
from .algorithms.solution import by_svi
from .algorithms.sweep import first_usage, sweep
from .fitted import Fitted
from .options import Options
from .parameters import match_start
from .result import Fit


def transform(fit: Fit, data: Counts | pd.DataFrame) -> pd.DataFrame:
    """E[θ] of each gene in `data`, as genes x themes, with the fit's themes and α held.

    `data` is Counts with the fit's epochs, or a DataFrame whose columns are the fit's libraries.
    Libraries of the fit keep their size factors, unless `data` was given its own.
    """
    fitted = Fitted(fit, data, "transform")
    guide, backend = fit.settings.get("guide", "mean-field"), fitted.backend
    if not isinstance(guide, str):
        raise InputError("This fit has a guide of your own, which covers only the fitted genes.")
    if backend.known_theta is not None:
        theta = backend.known_theta
    elif fit.draws is not None:
        theta = _integrated(fitted)
    elif guide == "collapsed" or fitted.alpha is None or backend.obstacle or _has_factors(fitted):
        with backend.running(fit.seed % 2**63):
            fitted.load_params()
            match_start(fit.model, fitted.sites, local_only=True)
            theta = by_svi(backend, Options(guide=guide), local_only=True).estimates["theta"]
    else:
        nu = fitted.alpha + _usage(fitted, fitted.alpha)
        theta = nu / nu.sum(axis=1, keepdims=True)
    return pd.DataFrame(theta, fitted.data.table.index, fit.memberships.columns)


def _integrated(fitted: Fitted) -> np.ndarray:
    """E[θ] with ω integrated out, as in the fit, at the shared sites' posterior means."""
    nu = np.array(np.broadcast_to(fitted.prior("transform"), fitted.sites.shape("theta")))
    with fitted.backend.running():
        marginal = Marginal(fitted.backend, fitted.values)
        if len(marginal.rows):
            nu[marginal.rows] = marginal.genes(fitted.values).concentration
    return nu / nu.sum(axis=1, keepdims=True)


def _has_factors(fitted: Fitted) -> bool:
    """Whether genes have latent sites of their own beside θ and z."""
    return any(name in fitted.backend.gene_axes for name in fitted.fit.latent)


def _usage(fitted: Fitted, alpha: np.ndarray) -> np.ndarray:
    """The genes' usage under the fit's kind of posterior, with their own point estimates fitted."""
    backend, n_genes = fitted.backend, len(fitted.data.table)
    free = {*backend.gene_points, *backend.integrated} - fitted.sites.fixed.keys()
    start = fitted.values | {"alpha": alpha, "usage": first_usage(fitted.likelihood, alpha)}
    ascent = Ascent(backend, start, held=frozenset({*start, *fitted.likelihood.values} - free))
    if free:
        run(ascent, n_genes, 200, 1e-8)
    point = ascent.finish()
    if not fitted.fit.is_exact:
        return point.sweep.usage
    if fitted.integrates_omega:
        return sweep_scales(point.likelihood, alpha, place(point.likelihood, alpha, FINE)).usage
    return sweep(point.likelihood, alpha, point.sweep.usage, exact_posterior).usage
