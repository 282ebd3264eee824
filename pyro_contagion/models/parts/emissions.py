"""How a count follows from its mean: the paper's conditional emission probabilities.

DiNB may also give each gene a dispersion g_n and an amplitude a_n.
Each is a positive point estimate, shrunk towards 1 by a standard normal prior on its logarithm.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ...errors import InputError
from ..distributions import MeanNegativeBinomial
from ..initialization import InitialValues
from ..priors import BY_THEME, SiteSpec, Values
from ..sites import Sites
from .base import Layout, Part, Term
from .rates import SPLIT, flat_ratios, rates_of

DISPERSION, AMPLITUDE = "gene_dispersion", "gene_amplitude"

# A rate of 0 would mark its cell as missing.
LEAST_LOG_FACTOR = -100.0


class _Shrunk(Term):
    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        return {name: spec._replace(shrunk=True) for name, spec in super()._declare(flavor).items()}

    def _observe(self, sites: Sites, known: Values) -> None:
        sites.shrinkage |= dict.fromkeys(self.parameters, (0.0, 1.0))


class GeneDispersion(_Shrunk):
    """Gene n has the size κ_t / g_n."""

    parameters = {DISPERSION: (1.0, constraints.positive)}  # noqa: RUF012

    def factors(self, cells: Layout, gene_dispersion: Tensor) -> Mapping[str, Tensor]:
        return {"kappa": 1 / gene_dispersion}


class GeneAmplitude(_Shrunk):
    """Gene n follows its theme's profile raised to the power a_n."""

    parameters = {AMPLITUDE: (1.0, constraints.positive)}  # noqa: RUF012

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        if flavor != "normalized":
            raise InputError(
                f"amplitude='gene' (--amplitude gene) needs the normalized flavor, not {flavor!r}."
            )
        return super()._declare(flavor)

    def factors(self, cells: Layout, gene_amplitude: Tensor) -> Mapping[str, Tensor]:
        return {"rate": stretch(cells, gene_amplitude)}


def stretch(cells: Layout, power: Tensor) -> Tensor:
    """The factor that raises each cell's profile to a gene's power, and keeps its sum."""
    log_mu = cells.mu.log()
    log_factor = (power[..., None] * log_mu).log_softmax(-2) - log_mu.log_softmax(-2)
    return cells.lay_out(log_factor.clamp(min=LEAST_LOG_FACTOR).exp(), BY_THEME)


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
            name: value[shapes.get(sites.specs[name].dims, (..., None, None))] * torch.ones_like(mu)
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

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        derived = {"delta": SiteSpec(BY_THEME, role="derived")}
        if self.dispersion != "theme":
            return {"kappa": SiteSpec(("epoch",))} | derived
        if flavor in SPLIT:
            return {
                "xi": SiteSpec(("epoch",)),
                "eta": SiteSpec(BY_THEME, constraints.simplex),
            } | derived
        return {"delta": SiteSpec(BY_THEME), "zeta": SiteSpec(BY_THEME)}

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        return flat_ratios("eta", flavor, n_themes) if self.dispersion == "theme" else {}

    def _start(self, sites: Sites, initial: InitialValues, values: Values) -> Values:
        if "kappa" in sites.specs:
            return {"kappa": initial.kappa.mean(axis=1)}
        if "zeta" in sites.fixed:
            return {"delta": np.expm1(sites.fixed["zeta"])}
        delta = rates_of(values) / initial.kappa
        return split_dispersion(delta) if "xi" in sites.specs else {"delta": delta}

    def _arguments(self, sites: Sites, mu: Tensor) -> dict[str, Tensor]:
        if "zeta" in sites.priors:
            delta = sites.record("delta", sites.draw("zeta").expm1())
        elif "delta" in sites.names:
            delta = sites.draw("delta")
        else:
            drawn = {n: sites.draw(n) for n in ("kappa", "xi", "eta") if n in sites.specs}
            delta = sites.record("delta", dispersion_of(drawn | {"mu": mu}))
        return {"kappa": mu / delta}


def widened(values: Mapping[str, Any], factors: Any) -> dict[str, Any]:
    """The sites that hold δ, with δ times these factors."""
    delta = dispersion_of(values) * factors
    return split_dispersion(delta) if "xi" in values else {"delta": delta}
