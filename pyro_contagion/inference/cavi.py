"""Coordinate ascent: the paper's variational EM, and exact EM when the E-step is exact."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.distributions import constraints

from ..models.emissions import Poisson
from ..models.initial import Values
from ..models.sites import Sites
from . import alpha as alpha_steps
from .likelihood import Likelihood, is_compiled
from .maximize import Maximizer, conjugate_priors, log_prior, moment_sums
from .numerical import maximize_numerically
from .sweep import LocalStep, Sweep, exact, known_theta, mean_field, settle, single_theme, sweep

_LOCAL_STEPS: dict[str, Callable[[int], LocalStep]] = {
    "cavi": mean_field,
    "exact": lambda _: exact,
    "mixture": lambda _: single_theme,
}


@dataclass(frozen=True)
class _Point:
    values: Values
    sweep: Sweep
    objective: float


class Ascent:
    """Alternates an M-step and a sweep over the genes, and keeps only steps that climb.

    Args:
        start: the sites' values and the genes' "usage".
        method: the E-step: "cavi", "exact", or "mixture" for one theme a gene.
        moments: estimate δ by moments. That isn't a maximisation, so the bound may fall.
        genes: the rows to use, if not all.
        held: sites to leave as they start, beyond the model's fixed ones.
    """

    noisy = False

    def __init__(
        self,
        sites: Sites,
        start: Values,
        method: str = "cavi",
        moments: bool = False,
        genes: np.ndarray | None = None,
        held: frozenset[str] = frozenset(),
    ) -> None:
        self.sites, self.method, self.moments = sites, method, moments
        self.cells = sites.design.cells if genes is None else sites.design.cells.take(genes)
        self.n_seen = np.bincount(self.cells.seen.sum(axis=1).astype(int))
        self.held = {*held, *sites.fixed, *(["delta"] if "zeta" in sites.fixed else [])}
        self.priors = conjugate_priors(sites)
        self.maximizer = Maximizer(self.held, self.priors)
        self.local = _LOCAL_STEPS[method]
        values = {name: value for name, value in start.items() if name != "usage"}
        if "theta" in sites.fixed:
            self.local, values["alpha"] = lambda _: known_theta, sites.fixed["theta"]
        if values["alpha"].ndim == 2 and genes is not None:
            values["alpha"] = values["alpha"][genes]
        if values["alpha"].ndim == 2 or sites.n_themes == 1:
            self.held.add("alpha")
        for name in sites.effects:
            values.setdefault(name, np.ones(len(self.cells.seen)))
        if "mu" in self.priors and "mu" not in self.held:
            values.setdefault("mu_shape", self.priors["mu"][0] + 1.0)
        self.n_passes, self.streak = 0, 0
        self.previous: Values = {}
        self.point = self._expect(values, start["usage"], self.local(0))

    def step(self) -> float:
        self.n_passes += 1
        local, update = self.local(self.n_passes), self._maximize()
        for values in self._proposals(update):
            trial = self._expect(values, self.point.sweep.usage, local)
            if trial.objective >= self.point.objective or self.moments:
                self.point = trial
                break
            self.streak = 0
        self.previous, self.streak = update, self.streak + 1
        return self.point.objective

    def refine(self) -> bool:
        return False

    def finish(self) -> tuple[Values, Sweep, float]:
        """Settle every gene at the last values."""
        point = self.point
        if self.local is mean_field:
            settled = self._expect(point.values, point.sweep.usage, settle)
            point = settled if settled.objective >= point.objective else point
        return point.values, point.sweep, point.objective

    def _expect(self, values: Values, usage: np.ndarray, local: LocalStep) -> _Point:
        likelihood = Likelihood.at(self.sites.emission, values)
        collect = moment_sums if self.moments else likelihood.statistics
        result = sweep(likelihood, self.cells, values["alpha"], usage, local, collect)
        return _Point(values, result, result.bounds.sum() + log_prior(self.priors, values))

    def _maximize(self) -> Values:
        values, statistics = self.point.values, self.point.sweep.statistics
        if not is_compiled(self.sites.emission):
            arguments = values, statistics["phi"], self.held, self.priors
            update = maximize_numerically(self.sites, self.cells, *arguments)
        elif isinstance(self.sites.emission, Poisson):
            update = self.maximizer.poisson(values, statistics["sums"])
        elif self.moments:
            update = self.maximizer.moments(values, statistics["sums"])
        else:
            update = self.maximizer.negative_binomial(values, statistics)
        if "alpha" not in self.held:
            update["alpha"] = self._next_alpha(values["alpha"], self.point.sweep)
        return update

    def _next_alpha(self, alpha: np.ndarray, last: Sweep) -> np.ndarray:
        if self.method == "mixture":
            return alpha_steps.from_shares(alpha, last.usage)
        if self.method == "exact":
            n_genes, n_epochs = self.cells.seen.shape
            return alpha_steps.from_blocks(alpha, last.statistics["blocks"], n_genes, n_epochs)
        return alpha_steps.newton_raphson(alpha, last.usage, self.n_seen)

    def _proposals(self, update: Values) -> Iterator[Values]:
        """The update with Nesterov's momentum, then without, then ever shorter, then none."""
        values = self.point.values
        if self.streak >= 2 and not self.moments:
            momentum = (self.streak - 1) / (self.streak + 2)
            yield values | self._blend(update, self.previous, -momentum)
        yield values | update
        for fraction in (0.5, 0.9):
            yield values | self._blend(update, values, fraction)
        yield values

    def _blend(self, update: Values, other: Values, fraction: float) -> Values:
        """Move positive values this fraction of the way to `other`, in logarithms."""
        blended = dict(update)
        for name, value in update.items():
            support = self._support(name)
            if support is constraints.positive or support is constraints.simplex:
                value = value * (other[name] / value) ** fraction
            if support is constraints.simplex:
                value = value / value.sum(axis=-1, keepdims=True)
            blended[name] = np.clip(value, *alpha_steps.LIMITS) if name == "alpha" else value
        return blended

    def _support(self, name: str) -> Any:
        kind = self.sites.names.get(name)
        return constraints.positive if kind is None else kind.support
