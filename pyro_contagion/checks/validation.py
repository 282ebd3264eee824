"""Cross-validation over genes, for `cross_validate` and for the choice of K."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import FitWarning, InputError, check_integer
from ..inference.algorithms.svi import refit_settings
from ..inference.fit import fit as fit_model
from ..inference.posterior import posterior_of
from ..inference.predict import log_likelihood
from ..inference.result import Fit, training_fit
from . import arviz_compat
from .genes import shuffled


def cross_validate(fit: Fit, n_folds: int = 5, *, seed: int = 0) -> Any:
    """Each gene's marginal log-likelihood under a fit to other genes, for `arviz.compare`.

    `arviz.loo` reweights posterior draws, which point estimates lack. This fits the model again
    without each fold, with the fit's method and settings and from fresh starts. Of a fit with
    `genes`, only those take part.

    ω_n comes from the held-out gene's own total. That favours every flavor but the basic one
    alike, so don't compare the basic flavor with the others.

    Args:
        n_folds: the parts into which the genes are split, and so the number of new fits.
        seed: fixes the folds. Use one seed, and one order of genes, for all models compared.

    Returns:
        ArviZ's `ELPDData`, with a value for each gene. ArviZ 0.23 prints it as `elpd_loo`.

    Examples:
        >>> pc.cross_validate(fit, n_folds=2).n_data_points
        300
    """
    fit = training_fit(fit)
    fitted, seed = posterior_of(fit), check_integer("seed", seed, 0)
    genes = fit.labels.index
    if check_integer("n_folds", n_folds, 2) > len(genes):
        raise InputError(f"n_folds is {n_folds}, but there are only {len(genes)} genes.")
    if "omega" in fit.model.priors:
        raise InputError("cross_validate takes ω from each gene's total, not a prior on 'omega'.")
    fitted.backend.require_other_genes("cross_validate")
    in_sample = float(log_likelihood(fit, seed=seed).sum())

    def train(others: Counts) -> Fit:
        return fit_model(fit.model, others, fit.method, fit.seed, **refit_settings(fit.settings))

    folds = assign_folds(shuffled(genes, seed), len(genes), n_folds)
    scores, score = np.empty(len(genes)), partial(log_likelihood, seed=seed)
    for fold in range(n_folds):
        trained, scores[folds == fold] = hold_out(fit.data, folds, fold, train, score)
        if not trained.converged:
            message = f"The fit without fold {fold + 1} did not converge, so its score is low."
            warnings.warn(message, FitWarning, stacklevel=2)
    return arviz_compat.elpd(pd.Series(scores, genes), in_sample, n_folds)


def assign_folds(order: np.ndarray, n_genes: int, n_folds: int) -> np.ndarray:
    """Each gene's fold, dealt in turn to the positions in `order`; -1 for a gene not among them."""
    folds = np.full(n_genes, -1)
    folds[order] = np.arange(len(order)) % n_folds
    return folds


def hold_out(
    data: Counts,
    folds: np.ndarray,
    fold: int,
    train: Callable[[Counts], Any],
    score: Callable[[Any, Counts], pd.Series],
) -> tuple[Any, np.ndarray]:
    """A fit to the other folds' genes, and the scores under it of this fold's, in their order."""
    training = data.take(np.flatnonzero((folds != fold) & (folds >= 0)))
    held_out = data.take(np.flatnonzero(folds == fold))
    # Every fold would give the same warnings, so the caller sums them up.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        trained = train(training)
    return trained, score(trained, held_out).to_numpy()
