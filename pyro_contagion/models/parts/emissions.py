"""How a count follows from its mean: the paper's conditional emission probabilities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..distributions import MeanNegativeBinomial
from ..guess import Guess
from ..kinds import BY_THEME, Kind, Values
from ..sites import Sites
from .gene_effects import GeneAmplitude, GeneDispersion
from .part import Part
from .rates import SPLIT, flat_ratios, rates_of
from .terms import Term


class Emission(Part, ABC):
    """The distribution p(y_nj | β_tk) of a count under one theme. Subclass it to add one.

    Attributes:
        parameters: β_tk beyond the rate, as `{name: (starting value, constraint)}`. Each has one
            value an epoch and theme, and is a site that takes a prior under its name.
    """

    _dims = _allowed = BY_THEME

    @abstractmethod
    def distribution(self, mean: Tensor, *args: Any, **parameters: Any) -> dist.Distribution:
        """The Pyro distribution of counts with this `mean`, ω_n s_j μ_tk.

        Each parameter arrives by name, as a tensor that broadcasts against `mean`.
        """

    def _options(self) -> dict[str, str]:
        """The named model's settings, where they depart from its defaults."""
        return {}

    def _terms(self, flavor: str) -> tuple[Term, ...]:
        """The terms that come with the emission."""
        return ()

    def _arguments(self, sites: Sites, mu: Tensor) -> dict[str, Tensor]:
        """The arguments of `distribution`, each epochs x themes."""
        shapes = {BY_THEME: (...,), ("epoch",): (..., None), ("theme",): (..., None, slice(None))}
        return {
            name: value[shapes.get(sites.kinds[name].dims, (..., None, None))] * torch.ones_like(mu)
            for name, value in self._draw(sites).items()
        }

    def _defaults(self, sites: Sites) -> dict[str, Any]:
        """Further arguments of `distribution`, for terms to multiply."""
        return {}

    def _counts(
        self, level: Tensor, depth: Tensor, observed: Tensor, arguments: dict[str, Tensor]
    ) -> dist.Distribution:
        """The distribution of the cells, from the gene's ω_n μ_tk and the library's s_j."""
        return self.distribution(level * depth, **arguments)


class Poisson(Emission):
    def distribution(self, mean: Tensor) -> dist.Distribution:
        return dist.Poisson(mean)


def dispersion_of(values: Mapping[str, Any]) -> Any:
    """δ, from whichever sites the model has. The values may be arrays or tensors."""
    if "kappa" in values:
        return rates_of(values) / values["kappa"][..., None]
    return values["xi"][..., None] * values["eta"] if "xi" in values else values["delta"]


def split_dispersion(delta: np.ndarray) -> Values:
    """ξ and η for this δ."""
    return {"xi": delta.sum(axis=1), "eta": delta / delta.sum(axis=1, keepdims=True)}


class NegativeBinomial(Emission):
    """Variance m + m² / κ, with κ_tk = μ_tk / δ_tk, or one κ_t for all of an epoch's themes."""

    def __init__(self, dispersion: str = "theme", amplitude: str = "theme") -> None:
        self.dispersion, self.amplitude = dispersion, amplitude

    def distribution(self, mean: Tensor, kappa: Tensor) -> dist.Distribution:
        return MeanNegativeBinomial(mean, kappa)

    def _options(self) -> dict[str, str]:
        options = {"dispersion": self.dispersion, "amplitude": self.amplitude}
        return {name: value for name, value in options.items() if value != "theme"}

    def _terms(self, flavor: str) -> tuple[Term, ...]:
        terms = (GeneDispersion(), self.dispersion), (GeneAmplitude(), self.amplitude)
        return tuple(term for term, owner in terms if owner == "gene")

    def _declare(self, flavor: str) -> dict[str, Kind]:
        derived = {"delta": Kind(BY_THEME, role="derived")}
        if self.dispersion != "theme":
            return {"kappa": Kind(("epoch",))} | derived
        if flavor in SPLIT:
            return {"xi": Kind(("epoch",)), "eta": Kind(BY_THEME, constraints.simplex)} | derived
        return {"delta": Kind(BY_THEME), "zeta": Kind(BY_THEME)}

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        return flat_ratios("eta", flavor, n_themes) if self.dispersion == "theme" else {}

    def _start(self, sites: Sites, guess: Guess, values: Values) -> Values:
        if "kappa" in sites.kinds:
            return {"kappa": guess.kappa.mean(axis=1)}
        if "zeta" in sites.fixed:
            return {"delta": np.expm1(sites.fixed["zeta"])}
        delta = rates_of(values) / guess.kappa
        return split_dispersion(delta) if "xi" in sites.kinds else {"delta": delta}

    def _arguments(self, sites: Sites, mu: Tensor) -> dict[str, Tensor]:
        if "zeta" in sites.priors:
            delta = sites.record("delta", sites.draw("zeta").expm1())
        elif "delta" in sites.names:
            delta = sites.draw("delta")
        else:
            drawn = {n: sites.draw(n) for n in ("kappa", "xi", "eta") if n in sites.kinds}
            delta = sites.record("delta", dispersion_of(drawn | {"mu": mu}))
        return {"kappa": mu / delta}


def widened(values: Values, factors: Any) -> Values:
    """The sites that hold δ, with δ times these factors."""
    delta = dispersion_of(values) * factors
    return split_dispersion(delta) if "xi" in values else {"delta": delta}
