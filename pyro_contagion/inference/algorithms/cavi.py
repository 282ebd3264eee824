"""Coordinate ascent: the paper's variational EM. With another E-step, it refines the starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit
from torch.distributions import constraints

from ...models.priors import Values, is_chance, is_positive, is_simplex
from .. import dirichlet
from ..interface import Backend, Likelihood
from ..marginalize.e_step import (
    EStep,
    Expectations,
    known_theta,
    mean_field,
    run_e_step,
    settle,
    single_theme,
)


@dataclass(frozen=True)
class Point:
    values: Values
    likelihood: Likelihood
    expectations: Expectations
    objective: float


class VariationalEM:
    """Alternates an M-step and an E-step, and keeps only steps that climb.

    Args:
        start: the sites' values and the genes' "theme_counts". Whatever belongs to genes has a
            row for each gene of the table, but "theme_counts" only for `genes`.
        moments: estimate δ by moments. That isn't a maximisation, so the bound may fall.
        genes: the rows to use, if not all.
        held: sites to leave as they start, beyond the model's fixed ones.
    """

    noisy = False

    def __init__(
        self,
        backend: Backend,
        start: Values,
        moments: bool = False,
        genes: np.ndarray | None = None,
        held: frozenset[str] = frozenset(),
    ) -> None:
        self.sites, self.moments = backend.sites, moments
        sites, self.theta = backend.sites, backend.known_theta
        self.held = {*held, *sites.fixed, *(["delta"] if "zeta" in sites.fixed else [])}
        values = {name: value for name, value in start.items() if name != "theme_counts"}
        if "mu" in backend.conjugate and "mu" not in self.held:
            values.setdefault("mu_shape", backend.conjugate["mu"][0] + 1.0)
        alpha = values["alpha"] if self.theta is None else self.theta
        if alpha.ndim == 2 or sites.n_themes == 1:
            self.held.add("alpha")
        self.likelihood = backend.at(values)
        if genes is not None:
            self.likelihood = self.likelihood.take(genes)
            alpha = alpha[genes] if alpha.ndim == 2 else alpha
        self.n_passes, self.streak = 0, 0
        self.previous: Values = {}
        values = self.likelihood.values | {"alpha": alpha}
        self.point = self._expect(values, start["theme_counts"], self._e_step())

    def _e_step(self) -> EStep:
        return mean_field(self.n_passes)

    def _last_e_step(self) -> EStep | None:
        return settle

    def _next_values(self, last: Point) -> Values:
        return last.likelihood.maximize(last.expectations.statistics, self.held)

    def _next_alpha(self, alpha: np.ndarray, last: Expectations) -> np.ndarray:
        return alpha * np.exp(dirichlet.newton_step(alpha, last.theme_counts))

    def step(self) -> float:
        self.n_passes += 1
        e_step, update = self._e_step(), self._maximize()
        for values in self._proposals(update):
            trial = self._expect(values, self.point.expectations.theme_counts, e_step)
            if trial.objective >= self.point.objective or self.moments:
                self.point = trial
                break
            self.streak = 0
        self.previous, self.streak = update, self.streak + 1
        return self.point.objective

    def jump(self, update: Values) -> bool:
        """Take these values if they are better, and say whether they were."""
        trial = self._expect(
            self.point.values | update, self.point.expectations.theme_counts, self._e_step()
        )
        if better := bool(trial.objective > self.point.objective):
            self.point, self.streak = trial, 0
        return better

    def refine(self) -> bool:
        return False

    def finish(self) -> Point:
        """Settle every gene at the last values."""
        point = self.point
        if (e_step := self._last_e_step()) is not None:
            last = self._expect(point.values, point.expectations.theme_counts, e_step)
            return last if self.noisy or last.objective >= point.objective else point
        return point

    def _at(self, values: Values) -> Likelihood:
        return self.likelihood.given({name: v for name, v in values.items() if name != "alpha"})

    def _expect(self, values: Values, theme_counts: np.ndarray, e_step: EStep) -> Point:
        likelihood, e_step = self._at(values), e_step if self.theta is None else known_theta
        result = self._sweep(likelihood, values["alpha"], theme_counts, e_step)
        return Point(values, likelihood, result, result.bounds.sum() + likelihood.log_prior())

    def _sweep(
        self, likelihood: Likelihood, alpha: np.ndarray, theme_counts: np.ndarray, e_step: EStep
    ) -> Expectations:
        collect = likelihood.moments if self.moments else likelihood.statistics
        return run_e_step(likelihood, alpha, theme_counts, e_step, collect)

    def _maximize(self) -> Values:
        point = self.point
        update = self._next_values(point)
        if "alpha" not in self.held:
            update["alpha"] = self._next_alpha(point.values["alpha"], point.expectations)
        return update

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
        """Move values this fraction of the way to `other`, in logarithms or log-odds."""
        blended = dict(update)
        for name, value in update.items():
            support = self._support(name)
            if is_positive(support) or is_simplex(support):
                value = value * (other[name] / value) ** fraction
            if is_simplex(support):
                value = value / value.sum(axis=-1, keepdims=True)
            if is_chance(support):
                ours, theirs = (logit(np.clip(v, 1e-12, 1 - 1e-12)) for v in (value, other[name]))
                value = expit(np.clip(ours + fraction * (theirs - ours), -27, 27))
            blended[name] = dirichlet.limited(value) if name == "alpha" else value
        return {name: np.asarray(value) for name, value in blended.items()}

    def _support(self, name: str) -> constraints.Constraint:
        if name in self.sites.specs:
            return self.sites.specs[name].support
        return constraints.positive if name == "mu_shape" else constraints.real


class MixtureEM(VariationalEM):
    """EM for the mixture that holds each gene to one theme, from which an epoch may stray."""

    def _e_step(self) -> EStep:
        return single_theme

    def _last_e_step(self) -> None:
        return None

    def _next_alpha(self, alpha: np.ndarray, last: Expectations) -> np.ndarray:
        return dirichlet.from_shares(alpha, last.theme_counts)
