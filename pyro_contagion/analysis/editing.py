"""Merging and splitting themes by hand. Each edits a fit's themes, and refits from there."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks.alignment import best_pairing, contingency, label_positions
from ..data.limits import MAX_THEMES
from ..errors import FitWarning, InputError, check_choice, listing
from ..inference.backend import choose_backend, open_backend
from ..inference.fit import fit as fit_model
from ..inference.posterior import posterior_of
from ..inference.result import Fit, training_fit
from ..models.model import MixedMembership, changed, stock_twin
from ..models.themes import theme_names, themes_are_exchangeable

#: How the warning on themes that a refit has scattered begins.
DRIFT = "The refit moved most genes of the earlier"


def merge_themes(fit: Fit, themes: Iterable[str]) -> Fit:
    """Pool two or more themes into one, and refit from there with its method, settings and genes.

    The other themes begin where they stand, and keep their shapes and most of their genes. Like any
    fit's, the new themes are numbered by their peaks, so
    `pd.crosstab(fit.labels, merged.labels)` shows which is which.

    Warns:
        FitWarning: as `fit` does, and if the refit parts a theme from most of its genes.

    Returns:
        A new `Fit`, with fewer themes.

    Examples:
        >>> pc.merge_themes(fit, ["theme_1", "theme_2"]).profiles.shape
        (6, 2)
    """
    listed = isinstance(themes, Iterable) and not isinstance(themes, str)
    places = _places(fit, list(themes) if listed else [themes])
    if len(places) < 2:
        raise InputError("Name two or more different themes, such as ['theme_1', 'theme_2'].")
    groups = np.arange(fit.model.n_themes)
    groups[places] = places[0]
    shares = (groups[:, None] == np.unique(groups)).astype(float)
    model, theta = _resized(fit, shares.shape[1]), training_fit(fit).memberships.to_numpy()

    weights = shares * (theta.sum(axis=0)[:, None] + 1e-9)
    weights /= weights.sum(axis=0)
    old = fit.profiles.to_numpy()
    mu, delta = old @ weights, None
    if fit.dispersion is not None:  # a level's variance μ δ gains the themes' distance apart
        apart = (old - mu @ shares.T) ** 2
        delta = (old * fit.dispersion.to_numpy() + apart) @ weights / mu
    return _refit(fit, model, shares, mu, delta, theta @ shares)


def split_theme(fit: Fit, theme: str) -> Fit:
    """Part a theme in two, and refit from there with its method, settings and genes.

    The halves begin as two themes fitted to this theme's genes alone. Any theme can be halved, so
    a split is no evidence of two shapes. The other themes fare as in `merge_themes`.

    Warns:
        FitWarning: as `fit` does, and if the refit parts a theme from most of its genes.

    Returns:
        A new `Fit`, with one theme more.

    Examples:
        >>> pc.split_theme(fit, "theme_1").profiles.shape
        (6, 4)
    """
    (k,), n_themes, own = _places(fit, [theme]), fit.model.n_themes, training_fit(fit)
    model, rows = _resized(fit, n_themes + 1), np.flatnonzero(own.labels == theme)
    if len(rows) < 2:
        raise InputError(f"A split needs two genes or more, and {theme} has {len(rows)}.")
    flavor = "basic" if model.flavor == "basic" else "normalized"
    plain = changed(stock_twin(model), n_themes=2, flavor=flavor, priors={}, subsample_size=None)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # it is only a start
        halves = fit_model(plain, own.data.take(rows), "cavi", fit.seed)

    order, pair = np.insert(np.arange(n_themes), k, k), slice(k, k + 2)
    shares = np.eye(n_themes)[:, order]
    shares[k, pair] = (halves.memberships.sum() + 1) / (len(rows) + 2)
    theta = own.memberships.to_numpy() @ shares
    theta[rows, pair] = halves.memberships.to_numpy() * theta[rows, pair].sum(axis=1)[:, None]
    mu, found = fit.profiles.to_numpy()[:, order], halves.profiles.to_numpy()
    scale = 1.0 if flavor == "basic" else mu[:, pair].sum(axis=0) / found.sum(axis=0)
    mu[:, pair] = found * scale
    delta = None if fit.dispersion is None else fit.dispersion.to_numpy()[:, order]
    if delta is not None and halves.dispersion is not None:
        delta[:, pair] = halves.dispersion.to_numpy() * scale
    return _refit(fit, model, shares, mu, delta, theta)


def drift_warning(themes: Iterable[str]) -> str:
    return (
        f"{DRIFT} {listing(themes, 10)} to other themes than the edit gave them. Compare the "
        "labels before and after."
    )


def _places(fit: Any, themes: list[Any]) -> np.ndarray:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
    for theme in themes:
        check_choice("A theme", theme, fit.profiles.columns)
    return np.flatnonzero(fit.profiles.columns.isin(themes))


def _resized(fit: Fit, n_themes: int) -> MixedMembership:
    """The fit's model with this many themes, unless something in it is tied to the present ones."""
    if n_themes > MAX_THEMES:
        raise InputError(f"The fit has {MAX_THEMES} themes, which is the limit.")
    refusal = f"These themes can't be merged or split, so fit a model with {n_themes} afresh."
    if callable(fit.settings.get("guide")):
        raise InputError(f"{refusal} The guide is your own, and was made for the present themes.")
    sites, model = posterior_of(fit).sites, changed(fit.model, n_themes=n_themes, _bound=None)
    if isinstance(fit.alpha, pd.DataFrame) or not themes_are_exchangeable(sites, functions=True):
        by_theme = [name for name in model.priors if "theme" in sites.specs[name].dims]
        raise InputError(f"{refusal} The priors have a value for each theme: {listing(by_theme)}.")
    try:
        _ = open_backend(choose_backend(model), model, fit.data, known=sites.observed).structure
    except InputError as error:
        raise InputError(f"{refusal} This one has a value for each theme: {error}") from None
    return model


def _refit(
    fit: Fit,
    model: MixedMembership,
    shares: np.ndarray,
    mu: np.ndarray,
    delta: np.ndarray | None,
    theta: np.ndarray,
) -> Fit:
    """Resume from these μ and δ, and this θ of the genes that the themes were learned from.

    `shares`, old x new themes, says where each theme's α goes.
    """
    themes, epochs, own = theme_names(model.n_themes), fit.profiles.index, training_fit(fit)
    start = replace(
        own,
        profiles=pd.DataFrame(mu, epochs, themes),
        dispersion=None if delta is None else pd.DataFrame(delta, epochs, themes),
        memberships=pd.DataFrame(theta, own.memberships.index, themes),
        alpha=None if fit.alpha is None else pd.Series(fit.alpha.to_numpy() @ shares, themes),
        concentration=None,
        params={},
    )
    edited = fit_model(
        model, fit.data, fit.method, fit.seed, genes=fit.genes, start=start, **fit.settings
    )

    # Each old theme should have most of its genes in the new themes that stand for it.
    meant, found = theta.argmax(axis=1), label_positions(training_fit(edited))
    counted, old = own.labels.notna().to_numpy(), label_positions(own)
    flow = contingency(meant[counted], found[counted], len(themes), len(themes))
    kept = (shares[:, np.argsort(best_pairing(flow))] > 0)[old, found]
    share = pd.Series(kept[counted]).groupby(own.labels[counted].to_numpy()).mean()
    if len(lost := share.index[share < 0.5]):
        message = drift_warning(lost)
        warnings.warn(message, FitWarning, stacklevel=3)
        edited = replace(edited, warnings=(*edited.warnings, message))
    return edited
