"""Tables of log p(y_nt | theme k), from a kernel where one exists and from torch otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.special import digamma
from torch import Tensor

from ..models.design import Cells
from ..models.effects import AMPLITUDE, DISPERSION, EFFECTS
from ..models.emissions import Emission, NegativeBinomial, Poisson
from ..models.initial import Values
from ..models.model import emit
from . import amplitude
from .kernels import likelihoods


def is_compiled(emission: Emission) -> bool:
    return type(emission) in (Poisson, NegativeBinomial)


@dataclass(frozen=True)
class Likelihood:
    """An emission with values for its parameters.

    Attributes:
        mu: epochs x themes.
        parameters: the emission's other arguments, each epochs x themes.
        effects: by name, the genes' own dispersions and amplitudes, if they have them.
        log_gap: E[log μ] - log E[μ], where a Poisson μ has a Gamma factor.
    """

    emission: Emission
    mu: np.ndarray
    parameters: Mapping[str, np.ndarray]
    effects: Mapping[str, np.ndarray] = field(default_factory=dict)
    log_gap: np.ndarray | None = None

    @classmethod
    def at(cls, emission: Emission, values: Values) -> Likelihood:
        """From the values of sites."""
        mu = rates_of(values)
        parameters = {name: values[name] for name in emission.parameters}
        if isinstance(emission, NegativeBinomial):
            parameters = {"kappa": mu / dispersion_of(values)}
        shape = values.get("mu_shape")
        log_gap = None if shape is None else digamma(shape) - np.log(shape)
        parameters = {name: _plain(value) for name, value in parameters.items()}
        effects = {name: values[name] for name in EFFECTS if name in values}
        return cls(emission, _plain(mu), parameters, effects, log_gap)

    def take(self, genes: np.ndarray) -> Likelihood:
        return replace(self, effects={name: value[genes] for name, value in self.effects.items()})

    def rates(self, genes: Any = slice(None)) -> np.ndarray:
        """These genes' rates at ω = 1, as an array that broadcasts to epochs x themes x genes."""
        if AMPLITUDE in self.effects:
            return amplitude.stretched(self.mu, self.effects[AMPLITUDE][genes])
        return self.mu[..., None]

    def table(self, cells: Cells, genes: slice) -> np.ndarray:
        """Epochs x themes x genes, summed over each epoch's libraries."""
        chunk = cells.y, cells.x, genes.start, genes.stop
        if type(self.emission) is Poisson:
            log_gap = np.zeros_like(self.mu) if self.log_gap is None else self.log_gap
            return likelihoods.poisson_table(*chunk, self.mu, log_gap)
        if AMPLITUDE in self.effects:
            return amplitude.table(cells, genes, *self._negative_binomial(genes))
        if type(self.emission) is NegativeBinomial:
            return likelihoods.negative_binomial_table(*chunk, *self._negative_binomial(genes))
        parameters = {name: torch.from_numpy(value) for name, value in self.parameters.items()}
        table = torch_table(self.emission, cells, genes, torch.from_numpy(self.mu), parameters)
        return table.detach().contiguous().numpy()

    def statistics(self, cells: Cells, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        """What the M-step needs of these genes' φ."""
        chunk = cells.y, cells.x, genes.start, genes.stop, phi
        if type(self.emission) is Poisson:
            return {"sums": likelihoods.poisson_statistics(*chunk)}
        if AMPLITUDE in self.effects:
            return amplitude.statistics(cells, genes, phi, *self._negative_binomial(genes))
        if type(self.emission) is NegativeBinomial:
            arguments = *self._negative_binomial(genes), bool(self.effects)
            sums, by_gene = likelihoods.negative_binomial_statistics(*chunk, *arguments)
            return {"sums": sums, "by_gene": [by_gene]} if self.effects else {"sums": sums}
        return {"phi": [(genes, phi)]}

    def _negative_binomial(self, genes: slice) -> tuple[np.ndarray, ...]:
        """μ, κ, the chunk's multiples of 1 / κ and, if it has them, its amplitudes."""
        effects = {name: _plain(value[genes]) for name, value in self.effects.items()}
        noise = effects.pop(DISPERSION, np.ones(genes.stop - genes.start))
        return self.mu, self.parameters["kappa"], noise, *effects.values()


def as_array(tensor: Any) -> np.ndarray:
    """A copy of a tensor that kernels can read."""
    return np.array(tensor.detach().cpu().numpy(), order="C")


def _plain(array: np.ndarray) -> np.ndarray:
    """In the one layout that kernels are compiled for."""
    return np.require(array, float, ["C", "W"])


def rates_of(values: Values) -> np.ndarray:
    """μ, from whichever sites the flavor has."""
    return values["sigma"][:, None] * values["rho"] if "rho" in values else values["mu"]


def dispersion_of(values: Values) -> np.ndarray:
    """δ, from whichever sites the flavor has."""
    if "kappa" in values:
        return rates_of(values) / values["kappa"][:, None]
    return values["xi"][:, None] * values["eta"] if "xi" in values else values["delta"]


def torch_table(
    emission: Emission, cells: Cells, genes: slice, mu: Tensor, parameters: Mapping[str, Tensor]
) -> Tensor:
    """`Likelihood.table` for any emission, with gradients."""
    y, x = (torch.from_numpy(array[..., genes]).transpose(1, 2) for array in cells[:2])
    each_theme = torch.arange(mu.shape[1])[:, None, None]
    counts = emit(emission, x.where(x > 0, 1.0), mu, parameters, {}, each_theme)
    return counts.log_prob(y).where(x > 0, 0.0).sum(-1).transpose(0, 1)
