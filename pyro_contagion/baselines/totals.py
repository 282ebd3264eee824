"""A gene's likelihood given its total, which is what the independence model's likelihood is.

Plugging in ω_n uses the gene's total twice, and so rewards spare themes that only predict it.
Under either emission, counts are Poisson given rates that scale with ω. For any such model
∫ p(total = N | ω) dω / ω = 1 / N, so

    p(y | N) = N ∫ p(y | ω) d log ω

sums to one over the ways to spread N counts over the libraries.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import InputError, check_integer
from ..inference.algorithms.sampling import pooled_runs
from ..inference.compiled.backend import lacks
from ..inference.evidence import evidence, is_sampled
from ..inference.fitted import Fitted, conform
from ..inference.quadrature import Node, nodes
from ..inference.result import Fit
from ..models.model import MixedMembership
from ..models.parts.emissions import NegativeBinomial, Poisson
from .evidence import log_evidence
from .result import Baseline

# The grid in log ω: its step and reach in standard deviations of the integrand's narrowest peak,
# and the least reach, which covers the peaks of other themes. Cutting it short only lowers a score.
_STEP, _REACH, _LEAST_REACH, _MOST_STEPS = 1.25, 6.0, 1.0, 100
_GENES_AT_ONCE = 1024


def can_condition(model: MixedMembership) -> bool:
    """Whether ω is each gene's free scale, in an emission for which the identity holds."""
    stock = type(model.emission) in (Poisson, NegativeBinomial) and lacks(model) is None
    return model.flavor != "basic" and "omega" not in model.priors and stock


def log_likelihood_given_totals(
    fit: Fit | Baseline, data: Counts | pd.DataFrame | None = None, *, seed: int = 0
) -> pd.Series:
    """log p(y_n | Σ_j y_nj) in nats for each gene of `data`, by default the fit's own.

    This is the scale on which our models and the independence model can be compared.

    Args:
        fit: a `Fit` of DiP or DiNB in any flavor but basic, for which θ, z and ω are integrated
            out, or the result of `independence`, for which θ is.
        seed: for sequential Monte Carlo, which scores the independence model and fits of more
            than 12 epochs.
    """
    check_integer("seed", seed, 0)
    ours = isinstance(fit, Fit) and can_condition(fit.model)
    if not ours and not (isinstance(fit, Baseline) and fit.method == "independence"):
        raise InputError(
            "A likelihood given totals needs the result of independence, or a Fit of DiP or DiNB "
            "that is not of the basic flavor and has no prior on omega."
        )
    counts = fit.data if data is None else conform(cast(Fit, fit), data)
    scores = _of_fit(fit, counts, seed) if isinstance(fit, Fit) else log_evidence(fit, counts, seed)
    return pd.Series(scores, counts.table.index, name="log_likelihood")


def _of_fit(fit: Fit, data: Counts, seed: int) -> np.ndarray:
    if not isinstance(fit.alpha, pd.Series):
        raise InputError("A likelihood given totals needs one Dirichlet prior for every gene's θ.")
    totals = np.nansum(data.table.to_numpy(), axis=1)
    scores, counted = np.zeros(len(totals)), np.flatnonzero(totals)
    compiled = replace(fit, backend="compiled")  # which alone can hold a gene many times over
    for first in range(0, len(counted), _GENES_AT_ONCE):
        genes = counted[first : first + _GENES_AT_ONCE]
        scores[genes] = np.log(totals[genes]) + _integrate(Fitted(compiled, data.take(genes)), seed)
    return scores


def _integrate(fitted: Fitted, seed: int) -> np.ndarray:
    """log ∫ p(y_n | ω) d log ω by the trapezoid rule, with a row of counts for each node."""
    width = _precision(fitted) ** -0.5
    step = np.minimum(_STEP * width, 0.7)
    reach = np.maximum(_REACH * width, _LEAST_REACH)
    half = np.minimum(np.ceil(reach / step), _MOST_STEPS).astype(int)
    rows = np.repeat(np.arange(len(half)), 2 * half + 1)
    firsts = np.searchsorted(rows, np.arange(len(half)))
    offsets = (np.arange(len(rows)) - (firsts + half)[rows]) * step[rows]

    likelihood, alpha = fitted.likelihood, fitted.prior("A likelihood given totals")
    grid = likelihood.take(rows).given({"omega": likelihood.cells.omega[rows] * np.exp(offsets)})
    over = (
        Node({name: value[rows] for name, value in node.values.items()}, node.log_weights[rows])
        for node in nodes(likelihood, alpha, rough=True)
    )
    values = pooled_runs(evidence(grid, alpha, over, 16 * is_sampled(likelihood), seed))[0]
    return np.logaddexp.reduceat(values, firsts) + np.log(step)


def _precision(fitted: Fitted) -> np.ndarray:
    """Each gene's information about log ω, under the least noisy theme of each epoch."""
    fit, y = fitted.fit, fitted.likelihood.cells.y
    if fit.dispersion is None:
        return y.sum(axis=(0, 1))
    kappa = (fit.profiles / fit.dispersion).to_numpy().max(axis=1)[:, None, None]
    if fit.gene_dispersion is not None:
        kappa = kappa * np.exp(2.0)  # a quiet gene, two prior standard deviations out
    return (y * kappa / (y + kappa)).sum(axis=(0, 1))
