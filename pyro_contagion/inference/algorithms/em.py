"""EM with θ and z integrated out: by a sum over partitions, or by sampling."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...models.kinds import Values, is_positive
from .. import alpha as alpha_steps
from ..interface import Backend
from ..kernels.mixture import SLIGHT
from .cavi import Ascent
from .e_steps import EStep, summed
from .loop import WINDOW
from .sampling import FINAL_EFFORT, Sampler, can_sum
from .sweep import Sweep

# The sweeps of a pass, which grow each time that the objective stops rising above its noise.
_EFFORTS = (4, 16)
# The relative step at which a value that keeps moving one way has not yet arrived.
_DRIFT = 0.003
# The most that one sampled step may multiply a value by. Momentum gathered where the objective is
# flat, as it is for a δ near 0, would otherwise carry the value far past its optimum.
_STRIDE = 3.0
#: The least Σ α at which EM begins.
LEAST_START = 0.02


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
            if is_positive(self._support(name)):
                moved[name] = moved[name].clip(values[name] / _STRIDE, values[name] * _STRIDE)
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


def _change(new: np.ndarray, old: np.ndarray) -> float:
    """The relative size of a step. It fades for a value on its way to 0."""
    return float(np.abs(new - old).sum() / (np.abs(new) + 0.005).sum())


def lifted(alpha: np.ndarray, usage: np.ndarray, least: float) -> np.ndarray:
    """α with a sum of at least this. From near 0, the first steps up gain too little to go on."""
    n_themes = usage.shape[1]
    if alpha.mean() * n_themes >= least:
        return alpha
    return alpha_steps.from_shares(np.full_like(alpha, least / n_themes), usage)
