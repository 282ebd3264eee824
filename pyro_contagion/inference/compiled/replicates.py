"""DiBNB at given values: the beta negative binomial, with a level for each strength.

Starts compete on a log-normal approximation, at a fifth of the cost.
The logarithm of an epoch's pooled rate is taken to be normal about log μ_tk. Its variance is the
theme's 1 / κ_tk and the gene's own, from its counts and its replicate precision.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from ...models.handlers import as_array
from ...models.parts.replicates import STRENGTHS
from ...models.priors import Values
from ..interface import Nodes
from ..kernels.runtime import CHUNK, kernel, reduction
from ..kernels.special import log
from . import count_kernels, odds_kernels
from .amplitude import stretched, through_power
from .likelihood import NegativeBinomialLikelihood, plain, poisson
from .m_step import Maximizer
from .natural_gradient import NaturalGradient


def profile_step(mu: np.ndarray, statistics: dict[str, Any], shapes: bool = False) -> np.ndarray:
    """Gauss-Newton's step in log μ, as epochs x themes, where genes have strengths.

    A weak gene follows a change of shape half as far as a change of scale, so no step that takes
    the epochs one by one suits both. With `shapes`, the step keeps each profile's sum.
    """
    powers, (a, b) = np.array(STRENGTHS), statistics["sums"][:2]
    shares = stretched(mu / mu.sum(axis=0), powers).transpose(1, 2, 0)
    through_sums = (mu / mu.sum(axis=0)).T[:, None] - powers[:, None] * shares
    jacobian = powers[:, None, None] * np.eye(len(mu)) + through_sums[:, :, None]
    information = statistics["by_power"].transpose(1, 2, 0)[..., None]
    gradient = (a - b * mu).T[..., None]
    # The gradient's own size bounds the step, where the information is scant.
    fisher = (jacobian.swapaxes(2, 3) @ (information * jacobian)).sum(axis=1)
    fisher += (np.abs(gradient) + 1e-3) * np.eye(len(mu))
    step = np.linalg.solve(fisher, gradient)[..., 0].T
    if shapes:
        along = np.linalg.solve(fisher, mu.T[..., None])[..., 0].T
        step -= along * (mu * step).sum(axis=0) / (mu * along).sum(axis=0)
    return step.clip(-1.0, 1.0)


def _in_pairs(sums: list[np.ndarray]) -> np.ndarray:
    """`odds_statistics` by level, as (μ, κ) x (gradient, curvature) x T x K x levels."""
    return np.array(sums).reshape(len(sums), 2, 2, *sums[0].shape[1:]).transpose(1, 2, 3, 4, 0)


class StrengthGradient(NaturalGradient):
    """SVI's natural gradient, with `profile_step` for the rates."""

    def _theme_steps(self, params: list[Tensor]) -> dict[Tensor, Tensor]:
        steps, named = super()._theme_steps(params), dict(pyro.get_param_store().named_parameters())
        if {"mu", "delta", "strength_shares"} <= named.keys():
            step = profile_step(np.exp(as_array(named["mu"])), self.loss.statistics)
            change = torch.as_tensor(step) - steps[named["mu"]]
            steps |= {named[name]: steps[named[name]] + change for name in ("mu", "delta")}
        return steps


class BetaNegativeBinomialLikelihood(NegativeBinomialLikelihood):
    @cached_property
    def _powers(self) -> np.ndarray:
        return np.array(STRENGTHS if "strength_shares" in self.values else [1.0])

    @cached_property
    def _replicated(self) -> bool:
        return not np.isinf(self.values["tau"][0])

    @cached_property
    def _themes(self) -> tuple[np.ndarray, np.ndarray]:
        """μ and κ at each strength, as levels x epochs x themes."""
        rates = np.moveaxis(stretched(self.mu, self._powers), -1, 0)
        return plain(rates), self._kappas[-1]

    def _precision(self) -> np.ndarray:
        return self.values["w"][:, None] * self.values["tau"]

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, ...]:
        """What the kernels take and no theme changes, with genes last.

        That is each epoch's total, its size, the odds at μ = 1 and the terms of its split; or,
        without replicates, the counts and exposures.
        """
        if not self._replicated:
            return self.cells[:2]
        precision, y = self._precision(), self.cells.y
        sizes = plain(precision[:, None] * self.cells.depth())
        splits = odds_kernels.split_terms(y, sizes)
        return y.sum(axis=1), sizes.sum(axis=1), self.cells.omega / precision, splits

    def prepare(self) -> None:
        assert self._themes
        assert self._pooled

    def inherit(self, earlier: Any) -> None:
        same = (np.array_equal(earlier.values[name], self.values[name]) for name in ("tau", "w"))
        if earlier.cells is self.cells and all(same):
            self._pooled = earlier._pooled

    @property
    def log_shares(self) -> np.ndarray:
        return np.log(self.values.get("strength_shares", np.ones(1)))[None]

    def table(self, genes: slice) -> np.ndarray:
        cells = self._columns(genes)
        table = np.empty((len(self._powers), *self.mu.shape, genes.stop - genes.start))
        for level, out in enumerate(table):
            self._fill(cells, level, out, 0)
        return table

    def table_at(self, nodes: Nodes) -> np.ndarray:
        table = np.empty((*self.mu.shape, len(nodes.rows)))
        for level, (first, cells) in enumerate(self._by_level(nodes)):
            self._fill(cells, level, table, first)
        return table

    def statistics(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        cells, in_omega = self._columns(genes), np.zeros(phi.shape[-1] * self.omega_moves)
        sums = [self._sums(cells, level, part, 0, in_omega) for level, part in enumerate(phi)]
        by_gene = {"by_gene": [in_omega[None]]} if self.omega_moves else {}
        return self._through_levels(sums) | by_gene

    def statistics_at(self, nodes: Nodes, phi: np.ndarray) -> dict[str, Any]:
        parts, none = enumerate(self._by_level(nodes)), np.empty(0)
        sums = [self._sums(cells, level, phi, first, none) for level, (first, cells) in parts]
        return self._through_levels(sums)

    def _through_levels(self, sums: list[np.ndarray]) -> dict[str, Any]:
        """The statistics in μ and κ, from those in each level's rates and sizes."""
        (gradient, information), by_level = _in_pairs(sums)
        rates = self._themes[0].transpose(1, 2, 0)
        in_mu = through_power(self.mu, self._powers, rates, gradient, information)
        in_kappa, of_terms = self._through_terms(by_level)
        return {"sums": np.concatenate([in_mu, in_kappa]), "by_power": information} | of_terms

    def _columns(self, genes: slice) -> list[np.ndarray]:
        return [np.ascontiguousarray(array[..., genes]) for array in self._pooled]

    def _by_level(self, nodes: Nodes) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Where each level's nodes begin, and their `_columns`."""
        edges = np.searchsorted(nodes.levels, np.arange(len(self._powers) + 1))
        for first, last in pairwise(edges):
            rows = nodes.rows[first:last]
            cells = [array.take(rows, axis=-1) for array in self._pooled]
            change = nodes.omega[first:last] / np.maximum(self.cells.omega[rows], 1e-300)
            cells[2 if self._replicated else 1] *= change
            yield first, cells

    def _fill(self, cells: list[np.ndarray], level: int, table: np.ndarray, first: int) -> None:
        """Write one level's log-likelihoods to the table's columns from `first`."""
        theme, size = [array[level] for array in self._themes], cells[0].shape[-1]
        if self._replicated:
            odds_kernels.odds_table(*cells, *theme, table, first)
        else:
            (y, x), (mu, kappa) = cells, theme
            found = count_kernels.negative_binomial_table(y, x, 0, size, mu, kappa, np.ones(size))
            table[..., first : first + size] = found

    def _sums(
        self, cells: list[np.ndarray], level: int, phi: np.ndarray, first: int, in_omega: np.ndarray
    ) -> np.ndarray:
        """`odds_statistics` of one level, whose φ is in the columns from `first`."""
        theme, size = [array[level] for array in self._themes], cells[0].shape[-1]
        if self._replicated:
            return odds_kernels.odds_statistics(*cells[:3], phi, first, *theme, in_omega)
        arguments = plain(phi[..., first : first + size]), *theme, np.ones(size), len(in_omega) > 0
        found, by_gene = count_kernels.negative_binomial_statistics(*cells, 0, size, *arguments)
        in_omega += by_gene[2, : len(in_omega)]
        expected = found[1] * theme[0]
        return np.stack([found[0] - expected, expected, *found[2:]])

    def _maximize(self, step: Maximizer, statistics: dict[str, Any]) -> Values:
        update = super()._maximize(step, statistics)
        if len(self._powers) > 1 and {"mu", "delta"} <= update.keys():
            mu = self.mu * np.exp(profile_step(self.mu, statistics, step.shapes))
            update |= {"mu": mu, "delta": update["delta"] * mu / update["mu"]}
        return update

    def rates(self) -> np.ndarray:
        return np.concatenate(self._themes[0], axis=1)[..., None]

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self._replicated:
            return super().draw(states, rng)
        precision, kappa = self._precision()[:, None], self._by_state(self._sizes(), states)
        mean = self.cells.omega * self._by_state(self.rates(), states) / precision
        mean = mean.clip(1e-15, 1e15)
        odds = rng.standard_gamma(kappa * (1 + mean))
        odds /= rng.standard_gamma(kappa * (1 + 1 / mean) + 1)
        return poisson(rng.standard_gamma(precision * self.cells.depth()) * odds, rng)


class LogNormalLikelihood(BetaNegativeBinomialLikelihood):
    # Its kernels are so quick that threads would wait on the Python between them.
    chunk_size = 2 * CHUNK

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, ...]:
        """The log rate, the gene's own variance, and whether it is seen; each epochs x genes."""
        y, x = self.cells.y.sum(axis=1) + 0.5, self.cells.x.sum(axis=1)
        seen = x > 0
        sizes = self._precision() * np.where(seen, self.cells.depth().sum(axis=1), 1.0)
        return np.log(y / np.where(seen, x, 1.0)), 1 / y + 1 / sizes, seen.astype(float)

    def _fill(self, cells: list[np.ndarray], level: int, table: np.ndarray, first: int) -> None:
        _table(*cells, *(array[level] for array in self._themes), table)

    def _sums(
        self, cells: list[np.ndarray], level: int, phi: np.ndarray, first: int, in_omega: np.ndarray
    ) -> np.ndarray:
        return _statistics(*cells, *(array[level] for array in self._themes), phi)


@kernel
def _table(
    logs: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    table: np.ndarray,
) -> None:
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            centre, spread, out = log(mu[t, k]), 1.0 / kappa[t, k], table[t, k]
            for n in range(len(out)):
                variance = noise[t, n] + spread
                out[n] = -0.5 * seen[t, n] * ((logs[t, n] - centre) ** 2 / variance + log(variance))


@reduction
def _statistics(
    logs: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    phi: np.ndarray,
) -> np.ndarray:
    """As `odds_statistics`."""
    sums = np.empty((4, len(mu), mu.shape[1]))
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            centre, spread = log(mu[t, k]), 1.0 / kappa[t, k]
            in_mu = information = in_kappa = curvature = 0.0
            for n in range(phi.shape[2]):
                precision, miss = 1.0 / (noise[t, n] + spread), logs[t, n] - centre
                weight = phi[t, k, n] * seen[t, n] * precision
                in_mu += weight * miss
                information += weight
                in_kappa += weight * (1.0 - miss * miss * precision)
                curvature += weight * precision
            sums[0, t, k], sums[1, t, k] = in_mu, information
            sums[2, t, k], sums[3, t, k] = 0.5 * spread * in_kappa, 0.5 * spread**2 * curvature
    return sums
