"""Each gene's marginal likelihood, with θ and z integrated out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..data.counts import Counts
from ..errors import InputError, check_choice, check_integer
from .held import Held
from .kernels.particles import estimate_evidence
from .kernels.runtime import map_chunks
from .likelihood import Likelihood
from .options import MAX_EXACT_EPOCHS
from .result import Fit
from .sweep import exact, known_theta, rows_of, sweep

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

    ω_n is taken as given, as in the paper. A gene's own dispersion is integrated out.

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
    if held.likelihood.noise is None:
        runs = _runs(held, held.likelihood, particles, [seed])
    else:
        ones, log_weights = np.ones(len(held.data.table)), -0.5 * _LOG_NOISE**2
        grid = [
            _runs(held, replace(held.likelihood, noise=np.exp(x) * ones), particles, [seed, i])
            for i, x in enumerate(_LOG_NOISE)
        ]
        runs = logsumexp(grid + (log_weights - logsumexp(log_weights))[:, None, None], axis=0)
    values = logsumexp(runs, axis=0) - np.log(len(runs))
    variance = np.exp(runs - values).var(axis=0, ddof=1).sum() / len(runs) if sampled else 0.0
    result = pd.Series(values, held.data.table.index, name="log_likelihood")
    result.attrs = {"method": "smc" if sampled else "exact", "standard_error": float(variance**0.5)}
    return result


def _runs(held: Held, likelihood: Likelihood, n_particles: int, seed: list[int]) -> np.ndarray:
    """Estimates of log p(y_n) as runs x genes; with no particles, the one exact value."""
    n_genes, n_themes = len(held.data.table), held.model.n_themes
    theta = held.sites.fixed.get("theta")
    alpha = held.alpha("log_likelihood") if theta is None else theta
    if not n_particles:
        local = exact if theta is None else known_theta
        return sweep(likelihood, held.cells, alpha, np.empty((n_genes, n_themes)), local).bounds[
            None
        ]

    def work(genes: slice) -> np.ndarray:
        rng, table = (
            np.random.default_rng([*seed, genes.start]),
            likelihood.table(held.cells, genes),
        )
        return estimate_evidence(table, rows_of(alpha, n_themes, genes), _RUNS, n_particles, rng)

    return np.concatenate(map_chunks(work, n_genes), axis=1)
