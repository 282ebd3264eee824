"""Draws from a fit's posterior. A point estimate has no draws."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch

from ..errors import FitWarning, InputError, check_integer
from ..models.distributions import LogSpaceDirichlet, log_of
from ..models.kinds import Values
from ..models.model import draw_factors
from ..models.scope import isolated
from .algorithms.density import MAX_VALUES, Density, n_values, require_room
from .algorithms.full_posterior import draws_at
from .algorithms.gaussian import laplace
from .algorithms.marginal import hindrance
from .fitted import Fitted, estimates_of
from .interface import Backend
from .result import Fit
from .under_guide import draw_values

# Operations in one curvature matrix at one node in ω: about a second's worth, and two minutes'.
_QUICK, _PATIENT = 2e8, 3e10


def draw_sites(fit: Fit, n_draws: int, seed: int = 0, genes: np.ndarray | None = None) -> Values:
    """Draws from the guide of each site that varies under it, with draws on the first axis.

    That is `fit.latent` and what is derived from it, and θ too unless it has a Dirichlet factor.
    Sites with a row for each gene keep the rows `genes`. A fit that has draws of its own gives
    evenly spaced ones, and repeats them if it has too few.
    """
    if isinstance(fit, Fit) and fit.draws is not None:
        pooled = {name: np.concatenate(chains) for name, chains in fit.draws.items()}
        return {name: v[np.arange(n_draws) * len(v) // n_draws] for name, v in pooled.items()}
    if not fit.latent and fit.concentration is not None:
        return {}
    fitted = Fitted(fit)
    with fitted.backend.running(seed):
        guide = fitted.load_params() or partial(draw_factors, fit.model)
        draws = [draw_values(fitted.backend, guide, genes) for _ in range(max(n_draws, 2))]
    modes = {name for name in ("rho", "eta") if fit.method != "svi"}
    stacked = {name: np.stack([draw[name] for draw in draws]) for name in draws[0].keys() - modes}
    if fit.concentration is not None:
        del stacked["theta"]
    return {
        name: value[:n_draws]
        for name, value in sorted(stacked.items())
        if np.ptp(value, axis=0).any()
    }


def draw_log_dirichlet(concentration: np.ndarray, n_draws: int, seed: int = 0) -> np.ndarray:
    """log θ for θ ~ Dirichlet(concentration), with draws on a new first axis."""
    with isolated(seed):
        return log_of(LogSpaceDirichlet(torch.tensor(concentration)).sample((n_draws,))).numpy()


def profile_intervals(
    fit: Fit, probability: float = 0.9, n_draws: int = 1000, seed: int = 0
) -> pd.DataFrame:
    """Equal-tailed credible intervals for μ_tk, which allow for each gene's θ, z and ω_n.

    NUTS and the marginal guide give them from all their draws. Any other fit needs a prior on the
    rates. It took ω_n as known, which biases μ, so its intervals come from `n_draws` draws of
    Laplace's approximation to the posterior that NUTS samples, and not from its own factors. In
    the normalized flavor, that posterior has each profile sum to the reference level.

    Returns:
        The columns `estimate`, `lower` and `upper`, indexed by epoch and theme. `estimate` is the
        mean of the same posterior, so it is `fit.profiles` only for a fit with `draws`.

    Warns:
        FitWarning: where that approximation is out of reach, and the fit's factors must serve.
    """
    if not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
    check_integer("n_draws", n_draws, 2)
    check_integer("seed", seed, 0)
    if not has_intervals(fit):
        raise InputError(
            "This fit's profiles are point estimates, which have no intervals. Fit with "
            "guide='marginal' or method='nuts', or give 'mu' or 'rho' a prior and fit by SVI."
        )
    mu = (
        _profile_draws(fit, n_draws, seed) if fit.draws is None else np.concatenate(fit.draws["mu"])
    )
    lower, upper = np.quantile(mu, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    columns = {"estimate": mu.mean(axis=0), "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([fit.profiles.index, fit.profiles.columns])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def has_intervals(fit: Fit) -> bool:
    return "mu" in draw_sites(fit, 2, genes=np.arange(1))


def has_quick_intervals(fit: Fit) -> bool:
    """Whether `profile_intervals` answers in seconds, and without a warning."""
    if fit.draws is not None:
        return "mu" in fit.draws
    try:
        quick = bool(fit.latent) and _out_of_reach(Fitted(fit).backend, _QUICK) is None
        return quick and has_intervals(fit)
    except InputError:  # it was loaded without its code, and can still be plotted
        return False


def _out_of_reach(backend: Backend, most: float) -> str | None:
    """Why Laplace's approximation can't be had within this many operations, if it can't."""
    if reason := hindrance(backend):
        return reason
    sites, size = backend.sites, n_values(backend)
    n_epochs, n_replicates, n_genes = sites.design.panel.y.shape
    a_gene = 3**n_epochs / 2 + sites.n_themes * (6 * 2**n_epochs + 30 * n_epochs * n_replicates)
    if size > MAX_VALUES or size * n_genes * a_gene > most:
        return f"it would take too long for {n_genes:,} genes and {size:,} shared values"
    return None


def _profile_draws(fit: Fit, n_draws: int, seed: int) -> np.ndarray:
    backend = Fitted(fit).backend
    require_room(n_draws, n_values(backend))
    if reason := _out_of_reach(backend, _PATIENT):
        message = (
            "These intervals come from the fit's own factors, which take each gene's ω and themes "
            f"as known, so they cover the truth too seldom. They can't be corrected here: {reason}."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
        return draw_sites(fit, n_draws, seed, np.arange(1))["mu"]
    with backend.running(seed):
        density = Density(backend, {**fit.params, **estimates_of(fit)})
        normal, settled = laplace(density)
        noise = np.random.default_rng(seed).standard_normal((n_draws, len(normal.loc)))
        mu = draws_at(density, normal.at(noise))["mu"]
    if not settled:
        message = "The posterior's mode was not reached, so check these intervals by method='nuts'."
        warnings.warn(message, FitWarning, stacklevel=3)
    return mu
