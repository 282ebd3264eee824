"""The four flavors: how the themes' rates μ and the genes' scales ω come about."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..initialization import InitialValues
from ..priors import BY_THEME, SiteSpec, Values
from ..sites import Sites
from .base import Part

FLAVORS = ("basic", "normalized", "conditional", "smoothed")
#: The flavors that split an epoch's values into their sum and the themes' shares of it.
SPLIT = ("conditional", "smoothed")

_SINKHORN_STEPS = 50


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

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        specs = {"mu": SiteSpec(BY_THEME)}
        if flavor in SPLIT:
            specs = {
                "sigma": SiteSpec(("epoch",), role="observed"),
                "rho": SiteSpec(BY_THEME, constraints.simplex),
                "mu": SiteSpec(BY_THEME, role="derived"),
            }
        if flavor == "basic":
            return specs | {"omega": SiteSpec(("gene",), role="derived")}
        scales = {
            "omega": SiteSpec(("gene",), role="observed"),
            "reference": SiteSpec((), role="observed"),
        }
        return specs | scales

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        return flat_ratios("rho", flavor, n_themes)

    def _observe(self, sites: Sites, known: Values) -> None:
        design = sites.design
        sites.observed |= {"omega": design.omega, "reference": np.array(design.reference)}
        if "sigma" in sites.specs:  # it sums the rates of K themes: K times the pooled rate
            sigma = sites.n_themes * design.reference * design.shares
            sites.observed["sigma"] = known.get("sigma", sigma)

    def _start(self, sites: Sites, initial: InitialValues, values: Values) -> Values:
        if "rho" in sites.specs:
            return {"rho": initial.mu / initial.mu.sum(axis=1, keepdims=True)}
        return {"mu": initial.mu}

    def _constrain(
        self, sites: Sites, values: Mapping[str, Tensor], curvature: Mapping[str, np.ndarray]
    ) -> dict[str, Tensor]:
        """Each profile sums to the reference level, so ω stays near the gene's total over that."""
        free = (values.keys() & sites.names.keys()) - sites.fixed.keys()
        if "mu" in free:
            return {"mu": values["mu"] * (sites.design.reference / values["mu"].sum(0))}
        if "rho" not in free:
            return {}
        rho = values["rho"]
        for _ in range(_SINKHORN_STEPS):  # each epoch's shares must still sum to 1
            rho = rho / (values["sigma"] @ rho)
            rho = rho / rho.sum(1, keepdim=True)
        return {"rho": rho}

    def mu(self, sites: Sites) -> Tensor:
        """Epochs x themes."""
        if "rho" not in sites.specs:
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
