"""The signs of a fit that ran but shouldn't be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..errors import listing
from ..models.parts.emissions import NegativeBinomial, Poisson
from .mixing import MAX_R_HAT, MIN_ESS, bulk_ess, r_hat
from .result import Fit

#: A fit has collapsed when its top memberships are less than this far from uniform to certain.
COLLAPSED = 0.3

#: The epochs of a long series. On shorter real tables, the cure did no better than the default.
LONG = 12


def diagnose(fit: Fit) -> Iterator[str]:
    yield from _noise_themes(fit)
    if fit.method == "nuts":
        yield from _poor_chains(fit)
    elif not fit.converged:
        yield (
            f"The fit did not converge in {len(fit.history)} iterations. Raise max_iter "
            "(--max-iter)."
        )
    n_themes, labelled = fit.model.n_themes, fit.labels.notna().to_numpy()
    if empty := list(fit.profiles.columns.difference(fit.labels.dropna().unique(), sort=False)):
        yield (
            f"Empty themes, which are no gene's top theme: {listing(empty)}. The counts may hold "
            f"fewer than {n_themes} themes; try fewer."
        )
    top = fit.memberships.to_numpy().max(axis=1)[labelled].mean()
    # With few epochs even sharp genes stay near their prior, and a given prior is the user's say.
    learned = not fit.model.priors.keys() & {"alpha", "theta"}
    if learned and n_themes > 1 and (top * n_themes - 1) / (n_themes - 1) < COLLAPSED:
        cure = "Try another number of themes (select_themes), or filter out genes with low counts."
        if "carry" in fit.estimates and fit.method != "exact":
            cure = "Mean-field can mistake θ for stickiness; use method='exact'."
        elif isinstance(fit.model.emission, Poisson):
            cure = (
                "The usual cause is overdispersion, which turns Poisson themes into noise levels. "
                "Use the negative binomial: DiNB, or --emission nb."
            )
        elif fit.model.flavor == "basic":
            cure = "The basic flavor spends its themes on abundance; try the normalized flavor."
        yield f"Memberships collapsed: the mean top membership is {top:.2f}. {cure}"


def _poor_chains(fit: Fit) -> Iterator[str]:
    assert fit.draws is not None
    assert fit.sample_stats is not None
    if (diverging := fit.sample_stats["diverging"]).any():
        yield (
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the draws may be "
            "biased. Raise target_accept, or give the sites tighter priors."
        )
    if fit.converged:
        return
    if high := {n: r for n, v in fit.draws.items() if not (r := r_hat(v)) <= MAX_R_HAT}:
        shown = ", ".join(f"{name} ({value:.3f})" for name, value in high.items())
        yield f"R-hat is over {MAX_R_HAT} for {shown}: the chains differ. Raise n_draws."
    if low := {n: size for n, v in fit.draws.items() if not (size := bulk_ess(v)) >= MIN_ESS}:
        shown = ", ".join(f"{name} ({value:.0f})" for name, value in low.items())
        yield f"The bulk ESS is under {MIN_ESS} for {shown}. Raise n_draws."
    if not high and not low:  # only the draws before thinning show it
        yield "The chains have not mixed. Raise n_draws."


def _noise_themes(fit: Fit) -> Iterator[str]:
    """Where most genes barely move, several themes end up flat and differ only in their noise."""
    emission = fit.model.emission
    if type(emission) is not NegativeBinomial or emission.dispersion != "theme":
        return
    if fit.model.flavor == "basic" or fit.dispersion is None or len(fit.profiles) < LONG:
        return
    # A flat theme's variance over epochs is under half of one library's noise.
    mu = fit.profiles
    noise = (fit.dispersion + 1 / fit.omega[fit.omega > 0].median()) / mu
    flat = mu.columns[np.log(mu).var() < noise.mean() / 2]
    share = fit.labels.dropna().isin(flat).mean()
    if len(flat) >= 2 and share > 0.5:
        yield (
            f"Themes {listing(flat)} are flat and hold {share:.0%} of the genes, so they sort "
            "genes by noise and not by shape. Give each gene its own dispersion and amplitude: "
            "dispersion='gene', amplitude='gene' (--dispersion gene --amplitude gene), in the "
            "normalized flavor."
        )
