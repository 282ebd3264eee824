"""`cross_validate`: a score by which ArviZ can compare models whose themes are point estimates."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FitWarning, InputError, check_integer
from ..inference.evidence import log_likelihood
from ..inference.fit import fit as fit_model
from ..inference.fitted import Fitted
from ..inference.own_guide import refit_settings
from ..inference.result import Fit
from . import arviz_compat
from .genes import shuffled


def cross_validate(fit: Fit, n_folds: int = 5, *, seed: int = 0) -> Any:
    """Each gene's marginal log-likelihood under a fit to other genes, for `arviz.compare`.

    `arviz.loo` reweights posterior draws, which point estimates lack. This fits the model again
    without each fold, with the fit's method and settings and from fresh starts.

    ω_n comes from the held-out gene's own total. That favours every flavor but the basic one
    alike, so don't compare the basic flavor with the others.

    Args:
        n_folds: the parts into which the genes are split, and so the number of new fits.
        seed: fixes the folds. Use one seed, and one order of genes, for all models compared.

    Returns:
        ArviZ's `ELPDData`, with a value for each gene. ArviZ 0.23 prints it as `elpd_loo`.
    """
    fitted, seed = Fitted(fit), check_integer("seed", seed, 0)
    genes = fit.labels.index
    if check_integer("n_folds", n_folds, 2) > len(genes):
        raise InputError(f"n_folds is {n_folds}, but there are only {len(genes)} genes.")
    if not fitted.has_marginal:
        raise InputError("cross_validate needs a Dirichlet prior on theta; this fit has another.")
    if "omega" in fit.model.priors:
        raise InputError("cross_validate takes ω from each gene's total, not a prior on 'omega'.")
    fitted.backend.require_other_genes("cross_validate")
    in_sample = float(log_likelihood(fit, seed=seed).sum())

    scores, order = np.empty(len(genes)), shuffled(genes, seed)
    for fold in range(n_folds):
        rows = np.sort(order[fold::n_folds])
        others = fit.data.take(np.setdiff1d(order, rows))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # `fit` has given the same ones
            trained = fit_model(
                fit.model, others, fit.method, fit.seed, **refit_settings(fit.settings)
            )
        if not trained.converged:
            message = f"The fit without fold {fold + 1} did not converge, so its score is low."
            warnings.warn(message, FitWarning, stacklevel=2)
        scores[rows] = log_likelihood(trained, fit.data.take(rows), seed=seed)
    return arviz_compat.elpd(pd.Series(scores, genes), in_sample, n_folds)
