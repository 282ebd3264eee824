"""Draws from a fit's posterior. A point estimate has no draws."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import torch

from ..errors import InputError, check_integer
from ..models.distributions import LogSpaceDirichlet, log_of
from ..models.kinds import Values
from ..models.model import draw_factors
from ..models.scope import isolated
from .fitted import Fitted
from .result import Fit
from .under_guide import draw_values


def draw_sites(fit: Fit, n_draws: int, seed: int = 0, genes: np.ndarray | None = None) -> Values:
    """Draws from the guide of each site that varies under it, with draws on the first axis.

    That is `fit.latent` and what is derived from it, and θ too unless it has a Dirichlet factor.
    Sites with a row for each gene keep the rows `genes`.
    """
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
    """Equal-tailed credible intervals for μ_tk, where the rates have a prior.

    Mean-field factors ignore the doubt about each gene's theme, so the intervals are narrow.

    Returns:
        The columns `estimate`, `lower` and `upper`, indexed by epoch and theme.
    """
    if not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
    draws = draw_sites(fit, check_integer("n_draws", n_draws, 2), seed, np.arange(1))
    if "mu" not in draws:
        raise InputError(
            "This fit's profiles are point estimates, which have no intervals. Give 'mu' or 'rho' "
            "a prior and fit by SVI; CAVI gives intervals for a Gamma prior on Poisson rates."
        )
    lower, upper = np.quantile(draws["mu"], [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    columns = {"estimate": fit.profiles.to_numpy(), "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([fit.profiles.index, fit.profiles.columns])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
