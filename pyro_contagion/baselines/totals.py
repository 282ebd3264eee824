"""A gene's likelihood given its total, which is what the independence model's likelihood is.

Plugging in ω_n uses the gene's total twice, and so rewards spare themes that only predict it.
Under either emission, counts are Poisson given rates that scale with ω. For any such model
∫ p(total = N | ω) dω / ω = 1 / N, so

    p(y | N) = N ∫ p(y | ω) d log ω

sums to one over the ways to spread N counts over the libraries.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import InputError, check_integer
from ..inference.compiled.backend import why_not_compiled
from ..inference.marginalize.marginal import log_marginal
from ..inference.marginalize.omega import Rule
from ..inference.posterior import conform, posterior_of
from ..inference.result import Fit
from ..models.model import MixedMembership
from ..models.parts.emissions import NegativeBinomial, Poisson
from .lda import log_evidence
from .result import Baseline

# It searches far, since overdispersed counts give a Poisson model modes in ω with deep valleys
# between them. To miss one only lowers a score.
_RULE = Rule(spacing=1.1, depth=11.0, search=300.0, reach=100)


def can_condition(model: MixedMembership) -> bool:
    """Whether ω is each gene's free scale, in an emission for which the identity holds."""
    stock = type(model.emission) in (Poisson, NegativeBinomial) and why_not_compiled(model) is None
    return model.flavor != "basic" and "omega" not in model.priors and stock


def log_likelihood_given_totals(
    fit: Fit | Baseline, data: Counts | pd.DataFrame | None = None, *, seed: int = 0
) -> pd.Series:
    """log p(y_n | Σ_j y_nj) in nats for each gene of `data`, by default the fit's own.

    This is the scale on which our models and the independence model can be compared. Both scores
    err a little low: the grid in ω is finite, and the log of a Monte Carlo estimate is biased.

    Args:
        fit: a `Fit` of DiP or DiNB in any flavor but basic, for which θ, z and ω are integrated
            out, or the result of `independence`, for which θ is.
        seed: for sequential Monte Carlo, which scores the independence model and fits of more
            than 12 epochs.

    Returns:
        A Series by gene.

    Examples:
        >>> ours = pc.fit(pc.DiNB(3), data.take(range(200)), "cavi")
        >>> pc.baselines.log_likelihood_given_totals(ours, data.take(range(200, 300))).shape
        (100,)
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
    posterior = posterior_of(replace(fit, backend="compiled"), data)
    likelihood, alpha = posterior.likelihood, fit.alpha.to_numpy()
    effort: dict[str, Any] = {"n_particles": 16, "seed": seed, "rough": True, "rule": _RULE}
    scores, _ = log_marginal(likelihood, alpha, integrate_omega=True, **effort)
    return np.where(totals > 0, np.log(np.maximum(totals, 1)) + scores, 0.0)
