"""Exact EM: θ and z are integrated out, by a sum where that is quick and otherwise by sampling."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...models.kinds import Values
from ...models.parts.emissions import dispersion_of, widened
from ...models.parts.rates import rates_of
from ...models.parts.replicates import BetaNegativeBinomial
from .. import alpha as alpha_steps
from ..interface import Backend
from ..kernels.mixture import SLIGHT
from .cavi import Ascent, Point
from .e_steps import EStep, summed
from .loop import WINDOW
from .marginal import estimates_omega, hindrance
from .sampling import FINAL_EFFORT, Sampler, can_sum
from .scales import COARSE, FINE, Lattice, place, sweep_scales
from .sweep import Sweep, sweep

#: Past this many epochs, a pass by sampling is quicker than the sum.
QUICK_EPOCHS = 8

# The sweeps of a pass, which grow each time that the objective stops rising above its noise.
_EFFORTS = (4, 16)
# The relative step at which a value that keeps moving one way has not yet arrived.
_DRIFT = 0.003
_LEAST_START = 0.02  # Σ α
# EM's step in δ takes ω and the themes as known, so it falls short by about this factor.
_REACH = 1.5
# The share of genes that must mix themes before the profiles are fitted with ω integrated out.
_MANY = 0.2


class ExactEM(Ascent):
    stuck = False

    def step(self) -> float:
        if not self.stuck:  # if no proposal climbed, the same ones won't next time
            values = self.point.values
            super().step()
            self.stuck = self.point.values is values
        return self.point.objective

    def _e_step(self) -> EStep:
        return partial(summed, least=SLIGHT)

    def _last_e_step(self) -> EStep | None:
        return None

    def _next_alpha(self, alpha: np.ndarray, last: Sweep) -> np.ndarray:
        return alpha_steps.from_blocks(alpha, last.statistics)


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

    def refine(self) -> bool:
        given, design = self.point, self.sites.design
        if self.lattices:  # from near 0, α gains too little at first to show in the objective
            risen = given.values["alpha"].sum() > 2 * self.alpha_sum
            self.alpha_sum = given.values["alpha"].sum()
            return risen or self._free_rates()
        # The total took one of a gene's degrees of freedom, so each epoch gets a share of it back.
        known = self.sites.observed | self.sites.fixed | given.values
        spread = dispersion_of(known) / rates_of(known)
        values = given.values | self._widened(1 + np.median(spread, 0) / design.n_epochs / spread)
        widest, self.alpha_sum = values["alpha"], values["alpha"].sum()
        if "alpha" not in self.held:  # it may now rise, so the nodes allow for more mixing
            widest = _lifted(widest, given.sweep.usage, 10 * _LEAST_START)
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
        if not self.lattices:
            return super()._maximize()
        values, last = self.point.values, self.point.sweep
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
        last = sweep_scales(likelihood, alpha, place(likelihood, alpha, FINE))
        bounds = sweep(likelihood, alpha, None, summed).bounds
        return replace(self.point, sweep=last._replace(bounds=bounds))


class MonteCarloEM(ExactEM):
    """The objective is noisy, so no step is refused for lowering it.

    Momentum is instead dropped when a step turns against the one before, which at the optimum is
    most of the time. The last pass is long, or is the sum itself.
    """

    noisy = True

    def __init__(self, backend: Backend, start: Values, seed: int, **options: Any) -> None:
        design, self.efforts = backend.sites.design, list(_EFFORTS)
        self.sampler = Sampler(design.n_genes, design.n_epochs, seed, self.efforts.pop(0))
        self.streaks: dict[str, int] = {}
        self.before: Values = {}
        self.drifting = False
        super().__init__(backend, start, **options)

    def _e_step(self) -> EStep:
        self.sampler.n_passes = self.n_passes
        return self.sampler

    def _last_e_step(self) -> EStep:
        if can_sum(self.sites.design.n_epochs, self.likelihood.carry):
            return summed
        self.sampler.effort = FINAL_EFFORT
        self.sampler.n_passes += 1
        return self.sampler

    def step(self) -> float:
        self.n_passes += 1
        values, update = self.point.values, self._maximize()
        moved: Values = {}
        for name, value in update.items():
            # The last move owes nothing to this pass's noise, so agreeing with it is signal.
            last = values[name] - self.before.get(name, values[name])
            with np.errstate(divide="ignore", invalid="ignore"):
                agreement = np.nansum((value - values[name]) * last / value**2)
            streak = self.streaks[name] = self.streaks.get(name, 0) + 1 if agreement > 0 else 0
            momentum = 0.0 if self.moments else min(streak / (streak + 3), 0.9)
            moved |= self._blend({name: value}, {name: self.previous.get(name, value)}, -momentum)
        self.previous, self.before = update, values
        self.drifting = any(
            self.streaks[name] >= WINDOW and _change(value, values[name]) > _DRIFT
            for name, value in moved.items()
        )
        self.point = self._expect(values | moved, self.point.sweep.usage, self._e_step())
        return self.point.objective

    def refine(self) -> bool:
        # EM crawls in α and its like, along ridges too flat for the objective's noise to show.
        if self.drifting:
            return True
        if self.efforts:
            self.sampler.effort = self.efforts.pop(0)
            return True
        return False


def _reshaped(mu: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """Newton's factors on μ. They keep each theme's sum, which would trade off against ω."""
    pull = (mu * slope / bend).sum(axis=0) / (mu**2 / bend).sum(axis=0)
    factors = np.exp(np.clip((slope - pull * mu) / bend, -1.0, 1.0))
    return factors * mu.sum(axis=0) / (mu * factors).sum(axis=0)


def _change(new: np.ndarray, old: np.ndarray) -> float:
    """The relative size of a step. It fades for a value on its way to 0."""
    return float(np.abs(new - old).sum() / (np.abs(new) + 0.005).sum())


def _lifted(alpha: np.ndarray, usage: np.ndarray, least: float) -> np.ndarray:
    """α with a sum of at least this. From near 0, the first steps up gain too little to go on."""
    n_themes = usage.shape[1]
    if alpha.mean() * n_themes >= least:
        return alpha
    return alpha_steps.from_shares(np.full_like(alpha, least / n_themes), usage)


def integrates_omega(backend: Backend) -> bool:
    """Whether exact inference integrates ω out of this model.

    The paper's models take it as given. On a longer series the total is a good enough guide.
    """
    return (
        isinstance(backend.model.emission, BetaNegativeBinomial)
        and backend.sites.design.n_epochs <= QUICK_EPOCHS
        and estimates_omega(backend)
        and backend.known_theta is None
        and hindrance(backend) is None
    )


def exact_em(
    backend: Backend, start: Values, seed: int, given_omega: bool = False, **options: Any
) -> ExactEM:
    if "alpha" not in backend.sites.fixed:
        start = start | {"alpha": _lifted(start["alpha"], start["usage"], _LEAST_START)}
    if not given_omega and integrates_omega(backend):
        return ScaleEM(backend, start, **options)
    chain = "carry" in backend.sites.kinds
    if backend.known_theta is not None or (
        backend.sites.design.n_epochs <= QUICK_EPOCHS and not chain
    ):
        return ExactEM(backend, start, **options)
    return MonteCarloEM(backend, start, seed, **options)
