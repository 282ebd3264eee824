"""Each gene's marginal likelihood, with θ and z integrated out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..data.counts import Counts
from ..errors import InputError, check_choice, check_integer
from ..models.effects import AMPLITUDE, DISPERSION
from .held import Held
from .kernels.particles import estimate_evidence
from .kernels.runtime import map_chunks
from .likelihood import Likelihood
from .options import MAX_EXACT_EPOCHS
from .result import Fit
from .sweep import exact, known_theta, rows_of, single_theme, sweep
from .transform import with_effects

_RUNS = 8
# A gene's log dispersion is integrated on this grid, against its standard normal prior.
_LOG_NOISE = np.linspace(-5.0, 7.0, 49)


def log_likelihood(
    fit: Fit,
    data: Counts | pd.DataFrame | None = None,
    *,
    method: str = "auto",
    n_particles: int = 256,
    seed: int = 0,
) -> pd.Series:
    """log p(y_n) in nats for each gene of `data` (by default the fit's), at the fit's estimates.

    ω_n is taken as given, as in the paper. A gene's own dispersion is integrated out on a grid or,
    where genes have amplitudes, together with its amplitude by Laplace's approximation.

    Args:
        method: "exact" sums over partitions of the epochs, for up to 12 of them. "smc" is
            sequential Monte Carlo. "auto" is exact where it can be.
        n_particles: particles in each of sequential Monte Carlo's eight independent runs.

    Returns:
        A Series. Its `attrs["method"]` is the method used, and `attrs["standard_error"]` is the
        Monte Carlo error of its sum, which is 0 when exact.
    """
    check_choice("method", method, ("auto", "exact", "smc"))
    check_integer("n_particles", n_particles)
    check_integer("seed", seed, 0)
    held = Held(fit, data)
    too_long = len(fit.profiles) > MAX_EXACT_EPOCHS
    if method == "exact" and too_long:
        raise InputError(f"method='exact' takes up to {MAX_EXACT_EPOCHS} epochs; use 'smc'.")
    sampled = (method == "smc" or too_long) and "theta" not in held.sites.fixed
    particles = n_particles if sampled else 0
    if AMPLITUDE in held.sites.effects:
        likelihood = with_effects(held)
        runs = _runs(held, likelihood, particles, [seed]) + _log_volume(held, likelihood)
    elif held.sites.effects:
        runs = _over_dispersions(held, particles, seed)
    else:
        runs = _runs(held, held.likelihood, particles, [seed])
    values = logsumexp(runs, axis=0) - np.log(len(runs))
    variance = np.exp(runs - values).var(axis=0, ddof=1).sum() / len(runs) if sampled else 0.0
    result = pd.Series(values, held.data.table.index, name="log_likelihood")
    result.attrs = {"method": "smc" if sampled else "exact", "standard_error": float(variance**0.5)}
    return result


def _over_dispersions(held: Held, n_particles: int, seed: int) -> np.ndarray:
    ones, log_weights = np.ones(len(held.data.table)), -0.5 * _LOG_NOISE**2
    nodes = (replace(held.likelihood, effects={DISPERSION: g * ones}) for g in np.exp(_LOG_NOISE))
    grid = [_runs(held, node, n_particles, [seed, i]) for i, node in enumerate(nodes)]
    return logsumexp(grid + (log_weights - logsumexp(log_weights))[:, None, None], axis=0)


def _log_volume(held: Held, likelihood: Likelihood) -> np.ndarray:
    """What Laplace's approximation adds to each gene's likelihood at the mode of its effects."""
    blank = np.empty((len(held.data.table), held.model.n_themes))
    found = sweep(likelihood, held.cells, _prior(held), blank, single_theme, likelihood.statistics)
    slope, fisher = np.concatenate(found.statistics["by_amplitude"], axis=2).sum(axis=1)
    information = {
        DISPERSION: np.abs(np.concatenate(found.statistics["by_gene"], axis=1)[1]),
        AMPLITUDE: np.maximum(fisher - slope, 0),  # in log a_n, the slope adds to the curvature
    }
    terms = [np.log(v) ** 2 + np.log1p(information[name]) for name, v in likelihood.effects.items()]
    return -0.5 * np.sum(terms, axis=0)


def _prior(held: Held) -> np.ndarray:
    """α, or θ where that is fixed."""
    theta = held.sites.fixed.get("theta")
    return held.alpha("log_likelihood") if theta is None else theta


def _runs(held: Held, likelihood: Likelihood, n_particles: int, seed: list[int]) -> np.ndarray:
    """Estimates of log p(y_n) as runs x genes; with no particles, the one exact value."""
    n_genes, n_themes = len(held.data.table), held.model.n_themes
    alpha = _prior(held)
    if not n_particles:
        local = known_theta if "theta" in held.sites.fixed else exact
        blank = np.empty((n_genes, n_themes))
        return sweep(likelihood, held.cells, alpha, blank, local).bounds[None]

    def work(genes: slice) -> np.ndarray:
        rng = np.random.default_rng([*seed, genes.start])
        table = likelihood.table(held.cells, genes)
        return estimate_evidence(table, rows_of(alpha, n_themes, genes), _RUNS, n_particles, rng)

    return np.concatenate(map_chunks(work, n_genes), axis=1)
