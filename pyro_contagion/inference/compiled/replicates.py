"""DiBNB at given values: the beta negative binomial, with a level for each strength."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from ...models.kinds import Values
from ...models.parts.floor import FLOOR
from ...models.parts.replicates import STRENGTHS
from ...models.tracing import as_array
from ..interface import Nodes
from . import count_kernels, odds_kernels
from .amplitude import stretched, through_power
from .likelihood import CompiledLikelihood, NegativeBinomialLikelihood, plain, poisson
from .m_step import KAPPA_LIMITS, floor_curvature
from .natural_gradient import NaturalGradient


def profile_step(mu: np.ndarray, statistics: dict[str, Any]) -> np.ndarray:
    """Gauss-Newton's step in log μ, as epochs x themes, where genes have strengths.

    A weak gene follows a change of shape half as far as a change of scale, so no step that takes
    the epochs one by one suits both.
    """
    powers, (a, b) = np.array(STRENGTHS), statistics["sums"][:2]
    shares = stretched(mu / mu.sum(axis=0), powers).transpose(1, 2, 0)
    through_sums = (mu / mu.sum(axis=0)).T[:, None] - powers[:, None] * shares
    jacobian = powers[:, None, None] * np.eye(len(mu)) + through_sums[:, :, None]
    information = statistics["by_power"].transpose(1, 2, 0)[..., None]
    slope = (a - b * mu).T[..., None]
    # The slope's own size bounds the step, where the information is scant.
    fisher = (jacobian.swapaxes(2, 3) @ (information * jacobian)).sum(axis=1)
    fisher += (np.abs(slope) + 1e-3) * np.eye(len(mu))
    return np.linalg.solve(fisher, slope)[..., 0].T.clip(-1.0, 1.0)


def _in_pairs(sums: list[np.ndarray]) -> np.ndarray:
    """Each level's `odds_statistics`, as (μ, κ) x (slope, bend) x epochs x themes x levels."""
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
        kappa = self.kappa / self._powers[:, None, None] ** 2
        return plain(rates), kappa / (1 + self._floor[:, None] * kappa)

    @property
    def _floor(self) -> np.ndarray:
        return self.values.get(FLOOR, np.zeros(1))

    def _through_floor(self, in_kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Part each level's slope and bend in log κ between the theme's log κ and the floor's log.

        Each takes the bend by its share of the variance and not by the square of that, so that
        their steps together don't overshoot.
        """
        if FLOOR not in self.values:
            return in_kappa.sum(axis=-1), np.zeros(0)
        share = (self._themes[1] * self._floor[:, None]).transpose(1, 2, 0)
        in_floor = (in_kappa * share).sum(axis=(2, 3)) * [[-1.0], [1.0]]
        return (in_kappa * (1 - share)).sum(axis=-1), in_floor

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

    def share_with(self, other: CompiledLikelihood) -> None:
        same = (np.array_equal(other.values[name], self.values[name]) for name in ("tau", "w"))
        if other.cells is self.cells and all(same):
            vars(other)["_pooled"] = self._pooled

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
        (slope, information), by_level = _in_pairs(sums)
        rates = self._themes[0].transpose(1, 2, 0)
        in_mu = through_power(self.mu, self._powers, rates, slope, information)
        in_kappa, in_floor = self._through_floor(by_level)
        found = {"sums": np.concatenate([in_mu, in_kappa]), FLOOR: in_floor}
        return found | {"by_power": information, "by_gene": [in_omega[None]]}

    def slopes_at(self, nodes: Nodes, phi: np.ndarray, rates: bool) -> np.ndarray:
        parts, none = enumerate(self._by_level(nodes)), np.empty(0)
        sums = [self._sums(cells, level, phi, first, none) for level, (first, cells) in parts]
        (slope, information), by_level = _in_pairs(sums)
        in_delta = self._through_floor(by_level)[0] * [[[-1.0]], [[1.0]]]  # κ falls as δ rises
        if not rates:
            return in_delta[None]
        by_power = self._themes[0].transpose(1, 2, 0)
        a, b = through_power(self.mu, self._powers, by_power, slope, information)
        return np.stack([in_delta, [a - b * self.mu, information @ self._powers**2]])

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

    def maximize(self, statistics: dict[str, Any], held: set[str]) -> Values:
        update = super().maximize(statistics, held)
        if len(self._powers) > 1 and {"mu", "delta"} <= update.keys():
            mu = self.mu * np.exp(profile_step(self.mu, statistics))
            update |= {"mu": mu, "delta": update["delta"] * mu / update["mu"]}
        if FLOOR in self.values.keys() - held:
            moved = self._floor * np.exp(statistics[FLOOR][0] / floor_curvature(statistics))
            update[FLOOR] = np.maximum(moved, 1 / KAPPA_LIMITS[1])
        return update

    def _slopes(
        self, tensors: dict[str, Tensor], found: dict[str, Any]
    ) -> list[tuple[Tensor, Any]]:
        floor = [(tensors[FLOOR].log(), found[FLOOR][0])] if FLOOR in tensors else []
        return super()._slopes(tensors, found) + floor

    def rates(self) -> np.ndarray:
        return np.concatenate(self._themes[0], axis=1)[..., None]

    def _sizes(self) -> np.ndarray:
        return np.concatenate(self._themes[1], axis=1)[..., None]

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self._replicated:
            return super().draw(states, rng)
        precision, kappa = self._precision()[:, None], self._by_state(self._sizes(), states)
        mean = self.cells.omega * self._by_state(self.rates(), states) / precision
        mean = mean.clip(1e-15, 1e15)
        odds = rng.standard_gamma(kappa * (1 + mean))
        odds /= rng.standard_gamma(kappa * (1 + 1 / mean) + 1)
        return poisson(rng.standard_gamma(precision * self.cells.depth()) * odds, rng)
