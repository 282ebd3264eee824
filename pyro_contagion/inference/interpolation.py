"""`predict_profiles`: the themes at times that weren't sampled, under a prior that knows time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError, check_integer
from ..models.handlers import isolated
from ..models.priors import prior_title
from ..models.stock_priors import GaussianPrior, Points
from .intervals import shared_draws
from .result import Fit, training_fit

_BLOCK = 64  # the draws, and the new points, whose covariances are held at once


def predict_profiles(
    fit: Fit, times: Any, probability: float = 0.9, n_draws: int = 1000, seed: int = 0
) -> pd.DataFrame:
    """μ at any times, under a `RandomWalk` or `GaussianProcess` prior, with credible intervals.

    Each draw of `profile_intervals`'s posterior is extended by the prior's conditional normal, so
    the result is on its scale, and is the same at a sampled time. The arguments are its too.

    Args:
        times: numbers, in the unit of `fit.data.timeline["time"]`.

    Returns:
        The columns `estimate`, `lower` and `upper`, indexed by "time" and "theme", and first by
        "condition" if there are several.

    Examples:
        >>> model = pc.DiNB(3, priors={"mu": pc.priors.RandomWalk(scale=1.0)})
        >>> pc.predict_profiles(pc.fit(model, data), times=[0.5, 2.5], n_draws=50).shape
        (6, 3)
    """
    prior, fit = _prior_of(fit), training_fit(fit)
    try:
        times = np.atleast_1d(np.array(times, float))
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise InputError(
            "times must be one or more finite numbers, in the unit of the fit's times."
        )
    if not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
    draws = shared_draws(fit, check_integer("n_draws", n_draws, 2), check_integer("seed", seed, 0))

    sampled, names = Points.of(fit.data), fit.data.timeline["condition"].unique()
    origin = -1 if sampled.origin is None else int(sampled.courses[sampled.origin])
    courses = [c for c in range(len(names)) if c != origin] or [origin]
    new = torch.cartesian_prod(torch.tensor(courses).double(), torch.tensor(times))
    with isolated(seed % 2**63):
        parts = [_extend(prior, sampled, draws, block) for block in new.split(_BLOCK)]
    mu = torch.cat(parts, 1).numpy()
    lower, upper = np.quantile(mu, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    columns = {"estimate": mu.mean(axis=0), "lower": lower, "upper": upper}
    levels = {"condition": names[courses], "time": times, "theme": fit.profiles.columns}
    index = pd.MultiIndex.from_product(list(map(list, levels.values())), names=list(levels))
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    return table if len(courses) > 1 else table.droplevel("condition")


def _prior_of(fit: Fit) -> GaussianPrior:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
    prior = fit.model.priors.get("mu")
    if not (isinstance(prior, GaussianPrior) and prior.knows_time):
        has = "has no prior" if prior is None else f"has the prior {prior_title(prior)}"
        raise InputError(
            f"predict_profiles needs a prior that knows time, and this fit's 'mu' {has}. Fit with "
            "priors={'mu': pc.priors.GaussianProcess()} or pc.priors.RandomWalk()."
        )
    if fit.data.timeline["time"].isna().any():
        raise InputError("predict_profiles needs each epoch's time, and these counts lack some.")
    return prior


def _extend(prior: GaussianPrior, sampled: Points, draws: dict, new: Tensor) -> Tensor:
    """μ as draws x points x themes, at the rows (course, time) of `new`. Each is drawn alone."""
    n, (courses, times) = sampled.n_epochs, new.T
    points = Points(torch.cat([sampled.times, times]), torch.cat([sampled.courses, courses]), n)
    log_mu, priors, found = torch.tensor(draws["mu"]).log(), prior.hyperpriors(sampled), []
    for rows in torch.arange(len(log_mu)).split(_BLOCK):
        values = {
            name: draws[f"mu_{name}"][rows.numpy()] if f"mu_{name}" in draws else held
            for name, held in priors.items()
        }
        covariance, level = prior.covariance(points, values), log_mu[rows].mean(1, keepdim=True)
        across = covariance[..., :n, n:]
        weights = torch.linalg.solve(covariance[..., :n, :n], across)
        variance = covariance.diagonal(0, -2, -1)[..., n:] - (weights * across).sum(-2)
        mean = level + weights.mT @ (log_mu[rows] - level)
        found.append(mean + variance.clamp(min=0).sqrt()[..., None] * torch.randn(mean.shape))
    # At a sampled time the epoch's own departure from the course is known.
    at_origin = torch.arange(n) == (-1 if sampled.origin is None else sampled.origin)
    same = (times[:, None] == sampled.times) & ((courses[:, None] == sampled.courses) | at_origin)
    return log_mu[:, same.int().argmax(1)].where(same.any(1)[:, None], torch.cat(found)).exp()
