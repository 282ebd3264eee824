"""The stock emissions at given values: their tables, derivatives and draws, without Pyro."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from scipy.special import digamma
from torch import Tensor

from ...models.design import Cells
from ...models.handlers import tensors_in
from ...models.parts.emissions import AMPLITUDE, DISPERSION, dispersion_of
from ...models.parts.rates import rates_of
from ...models.priors import BY_THEME, Values
from ..dirichlet import conjugate_terms
from ..interface import Backend, Likelihood, Nodes
from ..kernels.runtime import chunks
from . import amplitude, count_kernels
from .m_step import Maximizer, moment_sums
from .updates import maximize_each, size_terms


def plain(array: np.ndarray) -> np.ndarray:
    """In the one layout that kernels are compiled for."""
    return np.require(array, float, ["C", "W"])


class CompiledLikelihood(Likelihood):
    """What the emissions share. Each adds `table`, `statistics`, `draw` and its own gradients.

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
        specs = self.sites.specs
        by_gene = {name for name, spec in specs.items() if "gene" in spec.dims} - {"alpha"}
        values = {n: v[rows] if n in by_gene else v for n, v in self.values.items()}
        return type(self)(self.backend, values, self.cells.take(rows), self.rows[rows])

    def given(self, values: Values) -> Likelihood:
        other = type(self)(self.backend, self.values | values, self.cells, self.rows)
        other.inherit(self)
        return other

    def inherit(self, earlier: Any) -> None:
        """Take from the same genes' likelihood at other values whatever those leave unchanged."""

    def table_at(self, nodes: Nodes) -> np.ndarray:
        return self._at_nodes(nodes).table(slice(0, len(nodes.rows)))[0]

    def statistics_at(self, nodes: Nodes, phi: np.ndarray) -> dict[str, Any]:
        return self._at_nodes(nodes).statistics(slice(0, len(nodes.rows)), phi[None])

    def _at_nodes(self, nodes: Nodes) -> Likelihood:
        return self.take(nodes.rows).given({"omega": nodes.omega})

    def maximize(self, statistics: dict[str, Any], held: set[str], shapes: bool = False) -> Values:
        step = Maximizer(held, self.backend.conjugate, shapes)
        update = self._maximize(step, statistics) | maximize_each(self.values, statistics, held)
        if not shapes:
            return update
        # With the gradient's own size, since that is how far `matched` lets a step go.
        in_kappa = np.abs(statistics["sums"][2:])
        curvature = {"kappa": in_kappa[1] + in_kappa[0] / 2 + 1e-9} if len(in_kappa) else {}
        return self.sites.constrained(update, curvature)

    @abstractmethod
    def _maximize(self, step: Maximizer, statistics: dict[str, Any]) -> Values:
        """The emission's part of the M-step."""

    def surrogate(self, trace: poutine.Trace, statistics: dict[str, Any]) -> Tensor:
        terms = self._gradients(tensors_in(trace), statistics)
        return sum(
            ((torch.as_tensor(gradient) * log).sum() for log, gradient in terms), torch.zeros(())
        )

    def _gradients(
        self, tensors: dict[str, Tensor], found: dict[str, Any]
    ) -> list[tuple[Tensor, Any]]:
        """Logarithms of the values that the kernels take, with the kernels' gradient in each."""
        terms = [(tensors["mu"].log(), found["sums"][0] - found["sums"][1] * self.mu)]
        if self.omega_moves:
            gradient = np.concatenate(found["by_gene"], axis=1)[-1]
            terms.append((tensors["omega"].clamp(min=1e-300).log(), gradient))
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

    def _maximize(self, step: Maximizer, statistics: dict[str, Any]) -> Values:
        return step.poisson(self.values, statistics["sums"])

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return poisson(self.cells.x * self._by_state(self.rates(), states), rng)


class NegativeBinomialLikelihood(CompiledLikelihood):
    """The last two "sums" are the gradient and minus the curvature in log κ."""

    #: The theme-free terms of each chunk, by its ends, if an earlier likelihood handed them on.
    _inherited: Mapping[tuple[int, int], np.ndarray] = {}

    def inherit(self, earlier: Any) -> None:
        if earlier.cells is self.cells and AMPLITUDE not in self.values:
            self._inherited = earlier._theme_free

    @cached_property
    def _theme_free(self) -> Mapping[tuple[int, int], np.ndarray]:
        if self._inherited:
            return self._inherited
        ends = [(genes.start, genes.stop) for genes in chunks(len(self.rows))]
        work = partial(count_kernels.theme_free_terms, *self.cells[:2])
        return dict(zip(ends, self.backend.map(lambda pair: work(*pair), ends), strict=True))

    @cached_property
    def _powers(self) -> np.ndarray:
        """The strength at each level."""
        return np.ones(1)

    @cached_property
    def _kappas(self) -> list[np.ndarray]:
        """κ as levels x epochs x themes: the model's own, and then after each size term."""
        found = [plain(self.mu / dispersion_of(self.values)) / self._powers[:, None, None] ** 2]
        for name, term in size_terms(self.values):
            found.append(term.apply(self._by_theme(name), found[-1]))
        return found

    def _by_theme(self, name: str) -> np.ndarray:
        """A site's value, with an axis for epochs and one for themes."""
        return np.expand_dims(self.values[name], self._absent_axes(name))

    def _absent_axes(self, name: str) -> tuple[int, ...]:
        return tuple(i for i, dim in enumerate(BY_THEME) if dim not in self.sites.specs[name].dims)

    def _through_terms(self, in_kappa: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The chain rule back through the size terms, to the model's own κ and to their sites.

        `in_kappa` is (gradient, curvature) x epochs x themes x levels, in the log of the last κ.
        Each takes the curvature by its elasticity and not by the square of that, so that their
        steps together don't overshoot.
        """

        def times(elasticity: np.ndarray) -> np.ndarray:
            by_level = np.broadcast_to(elasticity, self._kappas[0].shape).transpose(1, 2, 0)
            return in_kappa * np.stack([by_level, np.abs(by_level)])

        found = {}
        for (name, term), kappa in [*zip(size_terms(self.values), self._kappas, strict=False)][
            ::-1
        ]:
            to_kappa, to_site = term.elasticities(self._by_theme(name), kappa)
            found[name] = times(to_site).sum(axis=(*(i + 1 for i in self._absent_axes(name)), 3))
            in_kappa = times(to_kappa)
        return in_kappa.sum(axis=-1), found

    def _own(self, name: str, genes: slice) -> np.ndarray:
        """A chunk's values of a gene's site, which are 1 in a model without it."""
        ones = np.ones(genes.stop - genes.start)
        return plain(self.values[name][genes]) if name in self.values else ones

    def table(self, genes: slice) -> np.ndarray:
        themes = self.mu, self._kappas[-1][0], self._own(DISPERSION, genes)
        if AMPLITUDE in self.values:
            return amplitude.table(self.cells, genes, *themes, self._own(AMPLITUDE, genes))[None]
        chunk = *self.cells[:2], genes.start, genes.stop
        terms = self._inherited.get((genes.start, genes.stop))
        return count_kernels.negative_binomial_table(*chunk, *themes, terms)[None]

    def statistics(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        themes = phi[0], self.mu, self._kappas[-1][0], self._own(DISPERSION, genes)
        if AMPLITUDE in self.values:
            found = amplitude.statistics(self.cells, genes, *themes, self._own(AMPLITUDE, genes))
        else:
            chunk = *self.cells[:2], genes.start, genes.stop
            each_gene = DISPERSION in self.values or self.omega_moves
            sums, by_gene = count_kernels.negative_binomial_statistics(*chunk, *themes, each_gene)
            found = {"sums": sums, "by_gene": [by_gene]} if each_gene else {"sums": sums}
        found["sums"][2:], of_terms = self._through_terms(found["sums"][2:, ..., None])
        return found | of_terms

    def moments(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        return moment_sums(self.cells, genes, phi[0])

    def _maximize(self, step: Maximizer, statistics: dict[str, Any]) -> Values:
        if "moments" in statistics:
            return step.moments(self.values, statistics["moments"])
        return step.negative_binomial(self.values, statistics)

    def _gradients(
        self, tensors: dict[str, Tensor], found: dict[str, Any]
    ) -> list[tuple[Tensor, Any]]:
        terms = super()._gradients(tensors, found)
        terms.append(((tensors["mu"] / tensors["delta"]).log(), found["sums"][2]))
        terms += [(tensors[name].log(), found[name][0]) for name, _ in size_terms(tensors)]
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
        return np.concatenate(self._kappas[-1], axis=1)[..., None] / self.values.get(
            DISPERSION, 1.0
        )

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self.cells.x * self._by_state(self.rates(), states)
        size = self._by_state(self._sizes(), states)
        return poisson(rng.standard_gamma(size, mean.shape) * (mean / size), rng)


def poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """NumPy refuses a mean near 1e19, where sampling noise is below rounding anyway."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)
