"""EM with θ and z integrated out, by a sum over partitions or by sampling, and ω too if wanted."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...models.parts.emissions import NegativeBinomial, dispersion_of, widened
from ...models.parts.rates import rates_of
from ...models.priors import Values, is_positive
from .. import dirichlet
from ..interface import Backend, Likelihood
from ..kernels.mean_field import SLIGHT
from ..marginalize.e_step import EStep, Expectations, summed
from ..marginalize.monte_carlo import FINAL_EFFORT, Sampler
from ..marginalize.omega import COARSE, OmegaQuadrature
from ..marginalize.plan import exact_z
from .cavi import Point, VariationalEM
from .loop import WINDOW, optimize

# The sweeps of a pass, which grow each time that the objective stops rising above its noise.
_EFFORTS = (4, 16)
# The relative step at which a value that keeps moving one way has not yet arrived.
_DRIFT = 0.003
# The most that one sampled step may multiply a value by. Momentum gathered where the objective is
# flat, as it is for a δ near 0, would otherwise carry the value far past its optimum.
_STRIDE = 3.0
# The least Σ α at which EM begins.
_LEAST_START = 0.02
# The nodes in ω are placed afresh after a gain of these nats a gene, or when α has grown by this
# factor: a gene that may now change theme has modes that the old nodes miss.
_STALE_GAIN, _STALE_ALPHA = 0.05, 1.5
# The `tol` of a warm-up, which need only come near an optimum that it won't keep.
_WARM_TOL = 1e-2


def exact_em(backend: Backend, start: Values, seed: int, **options: Any) -> ExactEM:
    """EM at the totals' ω: by the sum where that is quick, and otherwise by sampling."""
    if "alpha" not in backend.sites.fixed:
        start = start | {"alpha": _lifted(start["alpha"], start["theme_counts"])}
    if exact_z(backend, repeatedly=True) == "sampled":
        return MonteCarloEM(backend, start, seed, **options)
    return ExactEM(backend, start, **options)


class ExactEM(VariationalEM):
    """Climbs log p(y | the shared sites), at the given ω until `integrate_omega` is called."""

    quadrature: OmegaQuadrature | None = None
    stuck = False

    def warm_up(self, max_iter: int) -> None:
        """Come near the optimum."""
        optimize(self, max_iter, _WARM_TOL * len(self.likelihood.rows))

    def integrate_omega(self, max_warm_up: int) -> None:
        """Warm up at the totals' ω, where a pass is quicker, and go on with ω integrated out.

        The values are `Sites.constrained` from then on.
        """
        self.warm_up(max_warm_up)
        point, sites, values = self.point, self.sites, dict(self.point.values)
        if "alpha" not in self.held:
            values["alpha"] = _lifted(values["alpha"], point.expectations.theme_counts)
        stock = isinstance(point.likelihood.backend.model.emission, NegativeBinomial)
        if stock and "kappa" not in values and not self.held & {"delta", "xi", "eta"}:
            # The total took a degree of freedom, which can leave an epoch with no spread at all.
            # The objective is flat there, so each epoch is given its share back.
            spread = dispersion_of(values) / rates_of(sites.fixed | values)
            values |= widened(values, 1 + np.median(spread, 0) / sites.design.n_epochs / spread)
        self.place_nodes(sites.constrained(values))

    def place_nodes(self, values: Values) -> None:
        """Go on from these values, with nodes in ω that suit them."""
        likelihood = self._at(values)
        z = exact_z(likelihood.backend, repeatedly=True)
        self.quadrature = OmegaQuadrature.place(likelihood, values["alpha"], z, COARSE)
        self.point = self._expect(values, self.point.expectations.theme_counts, self._e_step())
        self.placed, self.stuck = self.point, False

    def step(self) -> float:
        if self.quadrature and self._has_left(self.placed):
            self.place_nodes(self.point.values)
        return self._step()

    def _has_left(self, earlier: Point) -> bool:
        gain = (self.point.objective - earlier.objective) / len(self.likelihood.rows)
        growth = self.point.values["alpha"].sum() / earlier.values["alpha"].sum()
        return gain > _STALE_GAIN or growth > _STALE_ALPHA

    def _step(self) -> float:
        if not self.stuck:  # if no proposal climbed, the same ones won't next time
            values = self.point.values
            super().step()
            self.stuck = self.point.values is values
        return self.point.objective

    def finish(self) -> Point:
        """The last pass, by the fine rule where ω is integrated out."""
        if not self.quadrature:
            return super().finish()
        values, likelihood = self.point.values, self.point.likelihood
        fine = OmegaQuadrature.place(likelihood, values["alpha"], exact_z(likelihood.backend))
        last = fine.e_step(likelihood, values["alpha"], self._last_e_step())
        return Point(values, likelihood, last, last.bounds.sum() + likelihood.log_prior())

    def _e_step(self) -> EStep:
        return partial(summed, least=SLIGHT)

    def _last_e_step(self) -> EStep | None:
        return None

    def _sweep(
        self, likelihood: Likelihood, alpha: np.ndarray, theme_counts: np.ndarray, e_step: EStep
    ) -> Expectations:
        if not self.quadrature:
            return super()._sweep(likelihood, alpha, theme_counts, e_step)
        return self.quadrature.e_step(likelihood, alpha, e_step, SLIGHT)

    def _next_values(self, last: Point) -> Values:
        return last.likelihood.maximize(
            last.expectations.statistics, self.held, bool(self.quadrature)
        )

    def _next_alpha(self, alpha: np.ndarray, last: Expectations) -> np.ndarray:
        return dirichlet.from_blocks(alpha, last.statistics)

    def _blend(self, update: Values, other: Values, fraction: float) -> Values:
        return self._feasible(super()._blend(update, other, fraction))

    def _feasible(self, values: Values) -> Values:
        return self.sites.constrained(values) if self.quadrature else values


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
        if exact_z(self.likelihood.backend) == "sum":
            return summed
        self.sampler.effort = FINAL_EFFORT
        self.sampler.n_passes += 1
        return self.sampler

    def _step(self) -> float:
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
            earlier = {name: self.previous.get(name, value)}
            moved |= VariationalEM._blend(self, {name: value}, earlier, -momentum)
            if is_positive(self._support(name)):
                moved[name] = moved[name].clip(values[name] / _STRIDE, values[name] * _STRIDE)
        self.previous, self.before = update, values
        self.drifting = any(
            self.streaks[name] >= WINDOW and _change(value, values[name]) > _DRIFT
            for name, value in moved.items()
        )
        values = values | self._feasible(moved)
        self.point = self._expect(values, self.point.expectations.theme_counts, self._e_step())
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


def _lifted(alpha: np.ndarray, theme_counts: np.ndarray) -> np.ndarray:
    """α with a sum to begin at. From near 0, the first steps up gain too little to go on."""
    n_themes = theme_counts.shape[1]
    if alpha.mean() * n_themes >= _LEAST_START:
        return alpha
    return dirichlet.from_shares(np.full_like(alpha, _LEAST_START / n_themes), theme_counts)
