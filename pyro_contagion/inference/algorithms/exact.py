"""Exact EM: θ and z are integrated out, by a sum where that is quick and otherwise by sampling."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.kinds import Values
from .. import alpha as alpha_steps
from ..interface import Backend
from .cavi import Ascent
from .e_steps import EStep, summed
from .loop import WINDOW
from .sampling import FINAL_EFFORT, Sampler, can_sum
from .sweep import Sweep

#: Past this many epochs, a pass by sampling is quicker than the sum.
QUICK_EPOCHS = 8

# The sweeps of a pass, which grow each time that the objective stops rising above its noise.
_EFFORTS = (4, 16)
# The relative step at which a value that keeps moving one way has not yet arrived.
_DRIFT = 0.003


class ExactEM(Ascent):
    def _e_step(self) -> EStep:
        return summed

    def _last_e_step(self) -> EStep | None:
        return None

    def _next_alpha(self, alpha: np.ndarray, last: Sweep) -> np.ndarray:
        return alpha_steps.from_blocks(alpha, last.statistics)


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
        self.drift: dict[str, float] = {}
        super().__init__(backend, start, **options)

    def _e_step(self) -> EStep:
        self.sampler.n_passes = self.n_passes
        return self.sampler

    def _last_e_step(self) -> EStep:
        if can_sum(self.sites.design.n_epochs, self.likelihood.carry):
            return summed
        self.sampler.effort, self.sampler.final = FINAL_EFFORT, True
        self.sampler.n_passes += 1
        return self.sampler

    def step(self) -> float:
        self.n_passes += 1
        values, update = self.point.values, self._maximize()
        moved: Values = {}
        for name, value in update.items():
            before = self.previous.get(name, value)
            with np.errstate(divide="ignore", invalid="ignore"):
                agreement = np.nansum((value - values[name]) * (value - before) / value**2)
            streak = self.streaks[name] = self.streaks.get(name, 0) + 1 if agreement > 0 else 0
            momentum = 0.0 if self.moments else min(max(streak - 1, 0) / (streak + 2), 0.9)
            moved |= self._blend({name: value}, {name: before}, -momentum)
        self.previous = update
        self.drift = {
            name: np.abs(value - values[name]).sum() / np.abs(value).sum()
            for name, value in moved.items()
            if self.streaks[name] >= WINDOW and np.size(value) <= self.sites.n_themes
        }
        self.point = self._expect(values | moved, self.point.sweep.usage, self._e_step())
        return self.point.objective

    def refine(self) -> bool:
        # EM crawls in α and its like, along ridges too flat for the objective's noise to show.
        if any(change > _DRIFT for change in self.drift.values()):
            return True
        if self.efforts:
            self.sampler.effort = self.efforts.pop(0)
            return True
        return False


def exact_em(backend: Backend, start: Values, seed: int, **options: Any) -> ExactEM:
    chain = "carry" in backend.sites.kinds
    if backend.known_theta is not None or (
        backend.sites.design.n_epochs <= QUICK_EPOCHS and not chain
    ):
        return ExactEM(backend, start, **options)
    return MonteCarloEM(backend, start, seed, **options)
