"""Exact EM for DiBNB on a short series, whose later stages integrate ω out too."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ...models.kinds import Values
from ...models.parts.emissions import dispersion_of, widened
from ...models.parts.rates import rates_of
from ..ordering import themes_are_exchangeable
from .cavi import Point
from .e_steps import EStep, summed
from .em import LEAST_START, ExactEM, lifted
from .loop import climb
from .moves import relocations, worth
from .scales import COARSE, FINE, Lattice, place, sweep_scales

# EM's step in δ takes ω and the themes as known, so it falls short by about this factor.
_REACH = 1.8
# The least factor by which one step may narrow a spread.
_LEAST_FACTOR = 0.2
# The share of genes that must mix themes before the profiles are fitted with ω integrated out.
_MANY = 0.2
# A theme is weak under this share of the median's worth. To be kept, a move must gain these nats
# a gene, which is more than two sets of nodes differ by.
_WEAK, _GAIN = 0.25, 2e-3
_TRIALS, _TRIAL_STEPS = 3, 100


class ScaleEM(ExactEM):
    """Exact EM, and then EM with ω integrated out for what decides how sure a membership is.

    That is α, δ and the strengths' shares. The total misleads only for a gene that changes theme,
    so the profiles stay as the totals gave them unless many genes do. Freeing them always would
    cost more than it gains: real genes miss alike at nearby epochs, and with ω and μ both free,
    the themes come to write off a series' most distinct epoch as noise.
    """

    lattices: list[Lattice] | None = None
    #: The log height of ω's flat prior, over all genes. It is set to keep the objective unbroken.
    height = 0.0
    alpha_sum = 0.0
    frees_rates = False
    n_moves = 0

    def refine(self) -> bool:
        given, design = self.point, self.sites.design
        if self.lattices:  # from near 0, α gains too little at first to show in the objective
            risen = given.values["alpha"].sum() > 2 * self.alpha_sum
            self.alpha_sum = given.values["alpha"].sum()
            return risen or self._free_rates() or self._relocate()
        # The total took one of a gene's degrees of freedom, so each epoch gets a share of it back.
        known = self.sites.observed | self.sites.fixed | given.values
        spread = dispersion_of(known) / rates_of(known)
        values = given.values | self._widened(1 + np.median(spread, 0) / design.n_epochs / spread)
        widest, self.alpha_sum = values["alpha"], values["alpha"].sum()
        if "alpha" not in self.held:  # it may now rise, so the nodes allow for more mixing
            widest = lifted(widest, given.sweep.usage, 10 * LEAST_START)
        self._place(values, widest)
        return True

    def _free_rates(self) -> bool:
        """Let the profiles move from now on, if they haven't yet and enough genes mix themes."""
        values, epochs = self.point.values, np.arange(1, self.sites.design.n_epochs)
        alpha_sum = values["alpha"].mean() * self.sites.n_themes
        mixing = 1 - np.prod(epochs / (epochs + alpha_sum))  # the chance of a second draw from θ
        free = "rho" not in values and not self.held & {"mu", "delta"}
        if self.frees_rates or not free or mixing < _MANY:
            return False
        self.frees_rates = True
        self._place(values, values["alpha"])
        return True

    def _relocate(self) -> bool:
        """Try moving a theme that is worth little to where another should be two.

        The starts hold each gene to one theme. Where many genes mix, some can win a theme of their
        own there, and two true themes then share one.
        """
        if not self.frees_rates or self.n_moves == self.sites.n_themes:
            return False
        losses, n_genes = worth(self.point), len(self.point.sweep.usage)
        if losses.min() > _WEAK * np.median(losses) or not themes_are_exchangeable(self.sites):
            return False
        starts = relocations(self.likelihood.backend, self.point, int(losses.argmin()))
        for start in islice(starts, _TRIALS):
            trial = copy(self)
            trial._place(self.point.values | start, start["alpha"])
            climb(trial, _TRIAL_STEPS, _GAIN / 20 * n_genes)
            gain = (trial.point.objective - trial.height) - (self.point.objective - self.height)
            if gain > _GAIN * n_genes:
                self.point = replace(trial.point, objective=self.point.objective + gain)
                self._place(self.point.values, self.point.values["alpha"])
                self.n_moves += 1
                return True
        return False

    def _place(self, values: Values, alpha: np.ndarray) -> None:
        """Go on from these values, with nodes that suit them and this α."""
        given, self.lattices = self.point, place(self._at(values), alpha, COARSE)
        point = self._expect(values, given.sweep.usage, summed)
        self.height += given.objective - point.objective
        self.point, self.streak, self.stuck = replace(point, objective=given.objective), 0, False

    def _expect(self, values: Values, usage: np.ndarray, e_step: EStep) -> Point:
        if not self.lattices:
            return super()._expect(values, usage, e_step)
        likelihood = self._at(values)
        collect = partial(likelihood.slopes_at, rates=self.frees_rates)
        result = sweep_scales(likelihood, values["alpha"], self.lattices, collect)
        objective = result.bounds.sum() + likelihood.log_prior() + self.height
        return Point(values, likelihood, result, objective)

    def _maximize(self) -> Values:
        values, last = self.point.values, self.point.sweep
        if not self.lattices:
            return _hastened(super()._maximize(), values)
        slopes, bends = last.statistics["slopes"].swapaxes(0, 1)
        bends = np.abs(bends) + np.abs(slopes) + 1e-3  # which bounds the step
        update = self._widened(np.exp(_REACH * slopes[0] / bends[0]))
        if self.frees_rates:
            factors = _reshaped(values["mu"], slopes[1], bends[1])
            update = {"mu": values["mu"] * factors, "delta": update["delta"] * factors}
        if "strength_shares" in values.keys() - self.held:
            genes = last.statistics["levels"] + 1e-9
            update["strength_shares"] = genes / genes.sum()
        if "alpha" not in self.held:
            update["alpha"] = self._next_alpha(values["alpha"], last)
        return update

    def _widened(self, factors: Any) -> Values:
        return {} if self.held & {"delta", "xi", "eta"} else widened(self.point.values, factors)

    def finish(self) -> Point:
        """The usage by the fine rule. The bounds are at the totals' ω, like any method's."""
        likelihood, alpha = self.point.likelihood, self.point.values["alpha"]
        lattices = place(likelihood, alpha, FINE)
        last = sweep_scales(likelihood, alpha, lattices)
        bounds = np.concatenate([lattice.at_totals for lattice in lattices])
        return replace(self.point, sweep=last._replace(bounds=bounds))


def _hastened(update: Values, values: Values) -> Values:
    """The M-step, with each fall in a spread 1 / κ taken by Newton's step in the spread itself.

    Where replicate noise is all that a theme needs, the optimum is 0, and a step in the logarithm
    only halves the way there. The objective is flat so near to 0, so a rise is bounded.
    """
    if not {"mu", "delta"} <= update.keys():
        return update
    rise = (update["delta"] / update["mu"]) / (values["delta"] / values["mu"])
    newton = np.maximum(1 - (1 - rise) / np.maximum(2 * rise - 1, 1e-9), _LEAST_FACTOR)
    factors = np.where(rise < 1, np.minimum(newton, rise), np.exp(1 - 1 / rise))
    return update | {"delta": update["delta"] * factors / rise}


def _reshaped(mu: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """Newton's factors on μ. They keep each theme's sum, which would trade off against ω."""
    pull = (mu * slope / bend).sum(axis=0) / (mu**2 / bend).sum(axis=0)
    factors = np.exp(np.clip((slope - pull * mu) / bend, -1.0, 1.0))
    return factors * mu.sum(axis=0) / (mu * factors).sum(axis=0)
