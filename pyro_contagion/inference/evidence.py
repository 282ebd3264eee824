"""Each gene's marginal likelihood, with θ, z and the gene's own sites integrated out."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import InputError, check_choice, check_integer, listing
from .algorithms.e_steps import known_theta, summed
from .algorithms.sampling import MAX_SUMMED_EPOCHS, can_sum, evidence_runs, pooled_runs
from .algorithms.scales import Lattice, sweep_scales
from .algorithms.sweep import each_chunk, sweep
from .fitted import Fitted
from .interface import Likelihood
from .quadrature import Node, nodes
from .result import Fit

_RUNS = 8


def log_likelihood(
    fit: Fit,
    data: Counts | pd.DataFrame | None = None,
    *,
    method: str = "auto",
    n_particles: int = 256,
    seed: int = 0,
) -> pd.Series:
    """log p(y_n) in nats for each gene of `data` (by default the fit's), at the fit's estimates.

    ω_n is taken as given, as in the paper. A gene's other sites with a prior, such as its own
    dispersion, are integrated out by quadrature.

    Args:
        method: "exact" sums over partitions of the epochs, for up to 12 independent ones. "smc"
            is sequential Monte Carlo. "auto" is exact where it can be.
        n_particles: particles in each of sequential Monte Carlo's eight independent runs.

    Returns:
        A Series. Its `attrs["method"]` is the method used, and `attrs["standard_error"]` is the
        Monte Carlo error of its sum, which is 0 when exact.
    """
    check_choice("method", method, ("auto", "exact", "smc"))
    check_integer("n_particles", n_particles)
    check_integer("seed", seed, 0)
    fitted = Fitted(fit, data, "log_likelihood")
    prior, likelihood = fitted.prior("log_likelihood"), fitted.likelihood
    if not fitted.own and (points := fitted.backend.gene_points):
        raise InputError(
            f"Each gene has its own {listing(points)} with no prior, so a new gene has no "
            "likelihood: fitting that value to it would flatter the model. Give it a prior."
        )
    if method == "exact" and is_sampled(likelihood):
        raise InputError(
            f"method='exact' takes up to {MAX_SUMMED_EPOCHS} epochs, and only independent ones; "
            "use 'smc'."
        )
    sampled = is_sampled(likelihood, method == "smc")
    runs = evidence(likelihood, prior, nodes(likelihood, prior), n_particles * sampled, seed)
    values, variance = pooled_runs(runs)
    result = pd.Series(values, fitted.data.table.index, name="log_likelihood")
    error = float(variance.sum() ** 0.5)
    result.attrs = {"method": "smc" if sampled else "exact", "standard_error": error}
    return result


def is_sampled(likelihood: Likelihood, wanted: bool = False) -> bool:
    """Whether the evidence takes Monte Carlo. With θ given it never does."""
    exact = can_sum(likelihood.cells.seen.shape[1], likelihood.carry) and not wanted
    return not exact and likelihood.backend.known_theta is None


def evidence(
    likelihood: Likelihood,
    prior: np.ndarray,
    over: Iterable[Node],
    n_particles: int,
    seed: int,
    scales: list[Lattice] | None = None,
) -> np.ndarray:
    """Estimates of log p(y_n) as runs x genes; with no particles, the one exact value.

    Args:
        prior: α, or θ where that is given.
        over: the quadrature of the genes' own sites.
        scales: the quadrature of ω, if that isn't given.
    """
    total = np.array(-np.inf)
    e_step = summed if likelihood.backend.known_theta is None else known_theta
    for i, node in enumerate(over):
        at = likelihood.given(node.values) if node.values else likelihood
        if n_particles:
            work = partial(evidence_runs, n_runs=_RUNS, n_particles=n_particles, seed=(seed, i))
            runs = np.concatenate(each_chunk(work, at, prior), axis=1)
        elif scales:
            runs = sweep_scales(at, prior, scales).bounds[None]
        else:
            runs = sweep(at, prior, None, e_step).bounds[None]
        total = np.logaddexp(total, runs + node.log_weights)
    return total


def marginal(
    likelihood: Likelihood, prior: np.ndarray, seed: int = 0, rough: bool = False
) -> np.ndarray:
    """log p(y_n) of the likelihood's genes. `rough` takes fewer nodes and particles."""
    n_particles = (16 if rough else 256) * is_sampled(likelihood)
    over = nodes(likelihood, prior, rough)
    return pooled_runs(evidence(likelihood, prior, over, n_particles, seed))[0]
