"""`profile_intervals`: credible intervals for the themes' profiles."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from ..errors import FitWarning, InputError, check_integer
from ..models.priors import Values
from .algorithms.laplace import (
    MAX_VALUES,
    Density,
    em_start,
    find_mode,
    has_em_start,
    laplace,
    n_values,
    require_room,
)
from .algorithms.loop import misjudged_scales
from .algorithms.nuts import draws_at
from .initialize import resume
from .interface import Backend
from .marginalize.plan import choose_marginalization, exact_z, why_not_marginal
from .options import Options
from .posterior import draw_sites, posterior_of
from .result import Fit, estimates_of, training_fit

# Operations in a pass over the genes, up to which intervals take about a second.
_QUICK = 2e6


def profile_intervals(
    fit: Fit, probability: float = 0.9, n_draws: int = 1000, seed: int = 0, progress: bool = False
) -> pd.DataFrame:
    """Equal-tailed credible intervals for μ_tk, which allow for each gene's θ, z and ω_n.

    NUTS and the marginal guide give them from all their draws. For any other fit, with or without
    priors, they come from `n_draws` draws of Laplace's approximation to the posterior that NUTS
    samples. They don't come from the fit's own factors, which take ω_n as known and so bias μ. In
    the normalized flavor, that posterior has each profile sum to the reference level. Its
    curvature takes a pass over the genes for each shared value, so a long series takes a minute or
    more; `progress` shows the time left.

    Returns:
        The columns `estimate`, `lower` and `upper`, indexed by epoch and theme. `estimate` is the
        mean of the same posterior, so it is `fit.profiles` only for a fit with `draws`.

    Warns:
        FitWarning: where the intervals can't be trusted, with the cause and the cure.

    Examples:
        >>> list(pc.profile_intervals(fit, n_draws=100))
        ['estimate', 'lower', 'upper']
    """
    if not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
    check_integer("n_draws", n_draws, 2)
    check_integer("seed", seed, 0)
    if (mu := shared_draws(fit, n_draws, seed, progress).get("mu")) is None:
        raise InputError("This fit's profiles are fixed, so they have no intervals.")
    if "sigma" in fit.estimates and "sigma" not in fit.model.priors:
        _warn(
            "σ_t came from the counts and is taken as known, so these intervals are too narrow "
            "and may be off. Give 'sigma' a prior, or use the normalized flavor."
        )
    lower, upper = np.quantile(mu, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    columns = {"estimate": mu.mean(axis=0), "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([fit.profiles.index, fit.profiles.columns])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def shared_draws(fit: Fit, n_draws: int, seed: int = 0, progress: bool = False) -> Values:
    """Draws of each shared site that varies, those inside prior functions too, on the first axis.

    They are all of the fit's own or else `n_draws` of Laplace's approximation.
    """
    fit = training_fit(fit)
    if isinstance(fit, Fit) and fit.draws is not None:
        return {name: np.concatenate(chains) for name, chains in fit.draws.items()}
    backend = posterior_of(fit).backend
    require_room(n_draws, n_values(backend))
    if reason := _why_not_laplace(backend):
        return _from_factors(fit, n_draws, seed, reason)
    with backend.running(seed):
        plan = choose_marginalization(backend, Options("nuts"))
        values = {**fit.params, **estimates_of(fit)}
        if has_em_start(backend) and fit.marginalization.omega != plan.omega:
            backend.sites.start = resume(backend, fit)
            values = em_start(backend, plan, progress)
        density = Density(backend, plan, values, rough=True)
        mode, _, settled = find_mode(density, Options(progress=progress))
        normal = laplace(density, mode, progress)
        noise = np.random.default_rng(seed).standard_normal((n_draws, len(normal.loc)))
        draws = draws_at(density, normal.at(noise))
    unsettled = ["The posterior's mode was not reached, so check these intervals by method='nuts'."]
    for message in misjudged_scales(backend, "Laplace's approximation") or unsettled * (
        not settled
    ):
        _warn(message)
    return draws


def has_quick_intervals(fit: Fit) -> bool:
    """Whether a plot should show intervals unasked: the rates have a prior, and they are cheap."""
    if "sigma" in fit.estimates and "sigma" not in fit.model.priors:
        return False
    if fit.draws is not None:
        return "mu" in fit.draws
    try:
        if not fit.latent or "mu" not in draw_sites(fit, 2, genes=np.arange(1)):
            return False
        backend = posterior_of(fit).backend
    except InputError:  # it was loaded without its code, and can still be plotted
        return False
    cells = backend.sites.design.panel.y.size * backend.sites.n_themes
    sound = not (_why_not_laplace(backend) or backend.learned_scales)
    return sound and exact_z(backend, repeatedly=True) != "sampled" and 30 * cells < _QUICK


def _why_not_laplace(backend: Backend) -> str | None:
    if not 0 < (size := n_values(backend)) <= MAX_VALUES:
        return f"it takes 1 to {MAX_VALUES:,} shared values, and this model has {size:,}"
    return why_not_marginal(backend)


def _from_factors(fit: Fit, n_draws: int, seed: int, reason: str) -> Values:
    draws = draw_sites(fit, n_draws, seed, np.arange(1))
    if "mu" not in draws:
        raise InputError(
            f"This fit's profiles are point estimates, and Laplace's approximation can't be had: "
            f"{reason}. Give 'mu' or 'rho' a prior and fit by SVI, for rough intervals."
        )
    _warn(
        "These intervals come from the fit's own factors, which take each gene's ω and themes "
        f"as known, so they cover the truth too seldom. They can't be corrected here: {reason}."
    )
    return draws


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)
