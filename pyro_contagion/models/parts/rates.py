"""The four flavors: how the themes' rates μ and the genes' scales ω come about."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..guess import Guess
from ..kinds import BY_THEME, Kind, Values
from ..sites import Sites
from .part import Part

FLAVORS = ("basic", "normalized", "conditional", "smoothed")
#: The flavors that split an epoch's values into their sum and the themes' shares of it.
SPLIT = ("conditional", "smoothed")


def rates_of(values: Mapping[str, Any]) -> Any:
    """μ, from whichever sites the flavor has. The values may be arrays or tensors."""
    return values["sigma"][..., None] * values["rho"] if "rho" in values else values["mu"]


def flat_ratios(name: str, flavor: str, n_themes: int) -> dict[str, Any]:
    """The smoothed flavor's prior on the themes' shares."""
    if flavor != "smoothed":
        return {}
    with torch.inference_mode(False):
        return {name: dist.Dirichlet(torch.ones(n_themes, dtype=torch.float64))}


class Rates(Part):
    """μ_tk is free or is σ_t ρ_tk; ω_n is 1 or is the gene's total over the reference level."""

    def _declare(self, flavor: str) -> dict[str, Kind]:
        kinds = {"mu": Kind(BY_THEME)}
        if flavor in SPLIT:
            kinds = {
                "sigma": Kind(("epoch",), role="observed"),
                "rho": Kind(BY_THEME, constraints.simplex),
                "mu": Kind(BY_THEME, role="derived"),
            }
        if flavor == "basic":
            return kinds | {"omega": Kind(("gene",), role="derived")}
        scales = {"omega": Kind(("gene",), role="observed"), "reference": Kind((), role="observed")}
        return kinds | scales

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        return flat_ratios("rho", flavor, n_themes)

    def _observe(self, sites: Sites, known: Values) -> None:
        design = sites.design
        sites.observed |= {"omega": design.omega, "reference": np.array(design.reference)}
        if "sigma" in sites.kinds:  # it sums the rates of K themes: K times the pooled rate
            sigma = sites.n_themes * design.reference * design.shares
            sites.observed["sigma"] = known.get("sigma", sigma)

    def _start(self, sites: Sites, guess: Guess, values: Values) -> Values:
        if "rho" in sites.kinds:
            return {"rho": guess.mu / guess.mu.sum(axis=1, keepdims=True)}
        return {"mu": guess.mu}

    def mu(self, sites: Sites) -> Tensor:
        """Epochs x themes."""
        if "rho" not in sites.kinds:
            return sites.draw("mu")
        return sites.record("mu", rates_of({name: sites.draw(name) for name in ("sigma", "rho")}))

    def scale(self, sites: Sites) -> Tensor | float:
        """What multiplies every gene's ω, where the reference level has a prior."""
        known = "reference" not in sites.priors
        return 1.0 if known else sites.design.reference / sites.draw("reference")

    def omega(self, sites: Sites, scale: Tensor | float, genes: Tensor) -> Tensor:
        if "omega" in sites.priors:
            return sites.draw("omega", genes)
        return sites.record("omega", scale * torch.as_tensor(sites.design.omega)[genes])
