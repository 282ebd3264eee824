"""The stock emissions at given values: their tables, derivatives and draws, without Pyro."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from scipy.special import digamma
from torch import Tensor

from ...models.design import Cells
from ...models.kinds import Values
from ...models.parts.emissions import dispersion_of
from ...models.parts.gene_effects import AMPLITUDE, DISPERSION
from ...models.parts.rates import rates_of
from ...models.tracing import tensors_in
from ..conjugate import conjugate_terms
from ..interface import Backend, Likelihood
from . import amplitude, count_kernels
from .m_step import Maximizer, moment_sums


def plain(array: np.ndarray) -> np.ndarray:
    """In the one layout that kernels are compiled for."""
    return np.require(array, float, ["C", "W"])


class CompiledLikelihood(Likelihood):
    """What the emissions share. Each adds `table`, `statistics`, `draw` and its own slopes.

    Its statistics hold "sums", whose first two are the numerator and denominator of μ's update.
    """

    def __init__(self, backend: Backend, values: Values, cells: Cells, rows: np.ndarray) -> None:
        self.backend, self.values, self.rows, self.sites = backend, values, rows, backend.sites
        self.cells = cells.at(values["omega"]) if "omega" in values else cells
        self.mu = plain(rates_of(values))
        drawn = self.sites.priors.keys() - self.sites.fixed.keys()
        self.omega_moves = bool(drawn & {"omega", "reference"})

    @property
    def log_shares(self) -> np.ndarray:
        return np.zeros((1, 1))

    @cached_property
    def carry(self) -> np.ndarray | None:
        if "stickiness" not in self.values:
            return None
        continues = ~np.isnan(self.sites.design.gaps)[:, None, None]
        return self.values["stickiness"] * continues * np.eye(self.sites.n_themes)

    def take(self, rows: np.ndarray) -> Likelihood:
        kinds = self.sites.kinds
        by_gene = {name for name, kind in kinds.items() if "gene" in kind.dims} - {"alpha"}
        values = {n: v[rows] if n in by_gene else v for n, v in self.values.items()}
        return type(self)(self.backend, values, self.cells.take(rows), self.rows[rows])

    def given(self, values: Values) -> Likelihood:
        other = type(self)(self.backend, self.values | values, self.cells, self.rows)
        self.share_with(other)
        return other

    def share_with(self, other: CompiledLikelihood) -> None:
        """Give the same genes' likelihood at other values whatever those leave unchanged."""

    def surrogate(self, trace: poutine.Trace, statistics: dict[str, Any]) -> Tensor:
        terms = self._slopes(tensors_in(trace), statistics)
        return sum(((torch.as_tensor(slope) * log).sum() for log, slope in terms), torch.zeros(()))

    def _slopes(
        self, tensors: dict[str, Tensor], found: dict[str, Any]
    ) -> list[tuple[Tensor, Any]]:
        """Logarithms of the values that the kernels take, with the kernels' slope in each."""
        terms = [(tensors["mu"].log(), found["sums"][0] - found["sums"][1] * self.mu)]
        if self.omega_moves:
            slope = np.concatenate(found["by_gene"], axis=1)[-1]
            terms.append((tensors["omega"].clamp(min=1e-300).log(), slope))
        return terms

    def log_prior(self) -> float:
        return conjugate_terms(self.backend.conjugate, self.values) + self.gene_log_prior().sum()

    def gene_log_prior(self) -> np.ndarray:
        total = np.zeros(len(self.rows))
        for name, (centre, spread) in self.sites.shrinkage.items():
            residual = np.log(self.values[name]) - (
                centre[self.rows] if np.ndim(centre) else centre
            )
            total -= 0.5 * (residual / spread) ** 2 + np.log(spread * np.sqrt(2 * np.pi))
        return total

    def rates(self) -> np.ndarray:
        return self.mu[..., None]

    def _by_state(self, array: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Epochs x states x (genes or 1) at each gene's states, as epochs x 1 x genes."""
        return np.take_along_axis(array, states.T[:, None].astype(np.intp), axis=1)


class PoissonLikelihood(CompiledLikelihood):
    def table(self, genes: slice) -> np.ndarray:
        shape = self.values.get("mu_shape")  # with a Gamma factor, E[log μ] lies below log E[μ]
        gap = np.zeros_like(self.mu) if shape is None else digamma(shape) - np.log(shape)
        y, x = self.cells[:2]
        return count_kernels.poisson_table(y, x, genes.start, genes.stop, self.mu, gap)[None]

    def statistics(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        y, x = self.cells[:2]
        found = {"sums": count_kernels.poisson_statistics(y, x, genes.start, genes.stop, phi[0])}
        if self.omega_moves:
            expected = np.einsum("tkn,tk,trn->n", phi[0], self.mu, x[..., genes])
            found["by_gene"] = [(y[..., genes].sum(axis=(0, 1)) - expected)[None]]
        return found

    def maximize(self, statistics: dict[str, Any], held: set[str]) -> Values:
        step = Maximizer(held, self.backend.conjugate)
        return step.poisson(self.values, statistics["sums"]) | step.shares(self.values, statistics)

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return poisson(self.cells.x * self._by_state(self.rates(), states), rng)


class NegativeBinomialLikelihood(CompiledLikelihood):
    """The last two "sums" are the slope and minus the curvature in log κ."""

    #: Each chunk's theme-free terms. They are kept once `share_with` shows that they recur.
    _terms: dict[tuple[int, int], np.ndarray] | None = None

    def share_with(self, other: CompiledLikelihood) -> None:
        if other.cells is self.cells:
            vars(other)["_terms"] = vars(self).setdefault("_terms", {})

    @cached_property
    def kappa(self) -> np.ndarray:
        return plain(self.mu / dispersion_of(self.values))

    def _own(self, name: str, genes: slice) -> np.ndarray:
        """A chunk's values of a gene's site, which are 1 in a model without it."""
        ones = np.ones(genes.stop - genes.start)
        return plain(self.values[name][genes]) if name in self.values else ones

    def table(self, genes: slice) -> np.ndarray:
        themes = self.mu, self.kappa, self._own(DISPERSION, genes)
        if AMPLITUDE in self.values:
            return amplitude.table(self.cells, genes, *themes, self._own(AMPLITUDE, genes))[None]
        chunk = *self.cells[:2], genes.start, genes.stop
        kept = {} if self._terms is None else self._terms
        if (ends := (genes.start, genes.stop)) not in kept:
            kept[ends] = count_kernels.theme_free_terms(*chunk)
        return count_kernels.negative_binomial_table(*chunk, *themes, kept[ends])[None]

    def statistics(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        themes = phi[0], self.mu, self.kappa, self._own(DISPERSION, genes)
        if AMPLITUDE in self.values:
            return amplitude.statistics(self.cells, genes, *themes, self._own(AMPLITUDE, genes))
        chunk = *self.cells[:2], genes.start, genes.stop
        each_gene = DISPERSION in self.values or self.omega_moves
        sums, by_gene = count_kernels.negative_binomial_statistics(*chunk, *themes, each_gene)
        return {"sums": sums, "by_gene": [by_gene]} if each_gene else {"sums": sums}

    def moments(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        return moment_sums(self.cells, genes, phi[0])

    def maximize(self, statistics: dict[str, Any], held: set[str]) -> Values:
        step = Maximizer(held, self.backend.conjugate)
        if "moments" in statistics:
            update = step.moments(self.values, statistics["moments"])
        else:
            update = step.negative_binomial(self.values, statistics)
        return update | step.shares(self.values, statistics)

    def _slopes(
        self, tensors: dict[str, Tensor], found: dict[str, Any]
    ) -> list[tuple[Tensor, Any]]:
        terms = super()._slopes(tensors, found)
        terms.append(((tensors["mu"] / tensors["delta"]).log(), found["sums"][2]))
        if DISPERSION in tensors:
            terms.append((tensors[DISPERSION].log(), -np.concatenate(found["by_gene"], axis=1)[0]))
        if AMPLITUDE in tensors:
            by_theme = np.concatenate(found["by_amplitude"], axis=2)[0]
            terms.append((tensors[AMPLITUDE].log(), by_theme.sum(axis=0)))
        return terms

    def rates(self) -> np.ndarray:
        if AMPLITUDE in self.values:
            return amplitude.stretched(self.mu, self.values[AMPLITUDE])
        return super().rates()

    def _sizes(self) -> np.ndarray:
        """κ, laid out like `rates`."""
        return self.kappa[..., None] / self.values.get(DISPERSION, 1.0)

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self.cells.x * self._by_state(self.rates(), states)
        size = self._by_state(self._sizes(), states)
        return poisson(rng.standard_gamma(size, mean.shape) * (mean / size), rng)


def poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """NumPy refuses a mean near 1e19, where sampling noise is below rounding anyway."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)
