"""How a count follows from its mean: the paper's conditional emission probabilities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .distributions import MeanNegativeBinomial

if TYPE_CHECKING:
    from .sites import Sites


class Emission(ABC):
    """The distribution p(y_nj | β_tk) of a count under one theme. Subclass it to add one.

    Attributes:
        parameters: β_tk beyond the rate, as `{name: (starting value, constraint)}`. Each has one
            value an epoch and theme, and is a site that takes a prior under its name.
    """

    parameters: Mapping[str, tuple[float, Constraint]] = {}

    @abstractmethod
    def distribution(self, mean: Tensor, *args: Any, **parameters: Any) -> dist.Distribution:
        """The Pyro distribution of counts with this `mean`, ω_n s_j μ_tk.

        Each parameter arrives by name, as a tensor that broadcasts against `mean`.
        """

    def _options(self) -> dict[str, str]:
        """`DiNB`'s settings, where they depart from the paper's."""
        return {}

    def _site_names(self, split: bool) -> tuple[str, ...]:
        """The emission's sites; `split` says that the flavor uses sums and ratios."""
        return tuple(self.parameters)

    def _draw(self, sites: Sites, mu: Tensor) -> dict[str, Tensor]:
        """The arguments of `distribution`, each epochs x themes."""
        return {name: sites.draw(name) for name in self.parameters}


class Poisson(Emission):
    def distribution(self, mean: Tensor) -> dist.Distribution:
        return dist.Poisson(mean)


class NegativeBinomial(Emission):
    """Variance m + m² / κ, with κ_tk = μ_tk / δ_tk, or one κ_t for all of an epoch's themes."""

    def __init__(self, dispersion: str = "theme", amplitude: str = "theme") -> None:
        self.dispersion, self.amplitude = dispersion, amplitude

    def distribution(self, mean: Tensor, kappa: Tensor) -> dist.Distribution:
        return MeanNegativeBinomial(mean, kappa)

    def _options(self) -> dict[str, str]:
        options = {"dispersion": self.dispersion, "amplitude": self.amplitude}
        return {name: value for name, value in options.items() if value != "theme"}

    def _site_names(self, split: bool) -> tuple[str, ...]:
        if self.dispersion != "theme":
            return ("kappa",)
        return ("xi", "eta") if split else ("delta", "zeta")

    def _draw(self, sites: Sites, mu: Tensor) -> dict[str, Tensor]:
        if "kappa" in sites.names:
            kappa, mu = torch.broadcast_tensors(sites.draw("kappa")[..., None], mu)
            sites.record("delta", mu / kappa)
            return {"kappa": kappa}
        if "xi" in sites.names:
            delta = sites.record("delta", sites.draw("xi")[..., None] * sites.draw("eta"))
        elif "zeta" in sites.priors:
            delta = sites.record("delta", sites.draw("zeta").expm1())
        else:
            delta = sites.draw("delta")
        return {"kappa": mu / delta}
