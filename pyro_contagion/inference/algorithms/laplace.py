"""The posterior density of the sites that all genes share, and Laplace's approximation to it.

`GaussianVI` goes on from there to the normal with the best ELBO, which is the marginal guide.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import Normal
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ...errors import InputError
from ...models.handlers import (
    is_derived,
    log_prob_of,
    plates_of,
    tensors_in,
    values_in,
)
from ...models.priors import Values
from ..interface import Backend
from ..marginalize.marginal import Marginal, substituted, trace_genes
from ..marginalize.omega import MEDIUM, rule_for_draws
from ..marginalize.plan import Marginalization, why_not_marginal
from ..options import Options
from ..parameters import centred, jacobian_of, joined, match_start, prior_curvature, stored_params
from .em import exact_em
from .loop import progress_bar, run

#: A site without a prior gets Normal(0, WEAK) on each unconstrained value, such as log δ_tk.
WEAK = 3.0
#: The methods hold dense matrices over the shared values.
MAX_VALUES = 2500
_MAX_DRAWN = 50_000_000


def n_values(backend: Backend) -> int:
    structure = backend.structure
    return sum(structure.defaults[name].size for name in (*structure.parameters, *structure.latent))


def require_density(backend: Backend, purpose: str) -> None:
    """Refuse a model that has no such density, or too large a one."""
    if reason := why_not_marginal(backend):
        raise InputError(
            f"{purpose} integrates out everything that belongs to single genes, and can't for this "
            f"model: {reason}. Use method='svi' with the mean-field guide."
        )
    if not 0 < (size := n_values(backend)) <= MAX_VALUES:
        cure = "fewer themes, or method='svi'" if size else "method='exact'"
        raise InputError(
            f"{purpose} takes 1 to {MAX_VALUES:,} values that all genes share, and this model has "
            f"{size:,}. Use {cure}."
        )


def require_room(n_draws: int, size: int) -> None:
    if n_draws * size > _MAX_DRAWN:
        raise InputError(
            f"{n_draws:,} draws of {size:,} values each are too many to hold; the limit is "
            f"{_MAX_DRAWN:,} values. Lower n_draws."
        )


class Shapes(Messenger):
    """Rescales each theme's profile to sum to the reference level, in the normalized flavor.

    A prior on μ then acts on shapes. Enter it before any trace that is to see it.
    """

    def __init__(self, backend: Backend, applies: bool) -> None:
        super().__init__()
        self.sites, self.applies = backend.sites, applies

    def _postprocess_message(self, msg: Any) -> None:
        if self.applies and msg["name"] == "mu":
            msg["value"] = self.sites.constrained({"mu": msg["value"]})["mu"]


class Density:
    """log p(y, shared sites), with θ, z and ω integrated out. Use it inside `backend.running`.

    Args:
        values: the sites' values at a fit, near which the nodes in ω are placed.
        rough: serve only points near `values`, which is quicker and enough to find the mode.

    Attributes:
        names: the sites in the vector: those with a prior, and those that get the weak one.
        start: the vector at `values`.
    """

    def __init__(
        self, backend: Backend, plan: Marginalization, values: Values, rough: bool = False
    ) -> None:
        self.backend, self.plan, self.rough = backend, plan, rough
        structure = backend.structure
        self.names = (*structure.latent, *structure.parameters)
        self._shapes = Shapes(backend, plan.omega == "integrated")
        with substituted(values, backend), torch.no_grad():
            nodes = trace_genes(backend, np.arange(1)).nodes
        supports = structure.parameters | {
            name: nodes[name]["fn"].support for name in structure.latent
        }
        parts = [biject_to(supports[name]).inv(nodes[name]["value"]) for name in self.names]
        self.shapes = [part.shape for part in parts]
        self.start = torch.cat([part.flatten() for part in parts]).numpy()
        self.follow(self.start)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        vector = torch.tensor(point, requires_grad=True)
        trace, log_prior = self._trace(vector, self.marginal.rows)
        total = self.marginal.log_likelihood(trace) + log_prior
        return total.item(), torch.autograd.grad(total, vector)[0].numpy()

    def _trace(self, vector: Tensor, rows: np.ndarray) -> tuple[poutine.Trace, Tensor]:
        with self._shapes, _AtPoint(self, vector) as at_point:
            trace = trace_genes(self.backend, rows)
        integrated = self.plan.omega == "integrated"
        bounds = self.backend.sites.log_bounds(tensors_in(trace)) if integrated else []
        return trace, sum(bounds, at_point.log_prior)

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Minus the Hessian, near enough to steer a search by.

        The outer products of the genes' gradients give the likelihood's part in one pass, if the
        model is true. On real counts they can be off severalfold, so no interval may rest on them.
        With few genes for each value they are too noisy, and `hessian` is then cheap.
        """
        vector, n_genes = torch.tensor(point, requires_grad=True), len(self.marginal.rows)
        trace, log_prior = self._trace(vector, self.marginal.rows)
        inputs = self.marginal.inputs(trace)
        size = sum(value.numel() for value in inputs.values())
        if not 0 < size < n_genes / 3:
            return -self.hessian(point)
        # As a Wishart's does, the sum's inverse comes out too large by n / (n - size).
        information = self.marginal.information(trace) * n_genes / (n_genes - size)
        jacobian = jacobian_of(joined(inputs.values()), [vector]).numpy()
        return jacobian.T @ information @ jacobian + prior_curvature(log_prior, [vector]).numpy()

    def prior_derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior's gradient, and its `prior_curvature`."""
        vector = torch.tensor(point, requires_grad=True)
        log_prior = self._trace(vector, np.arange(1))[1] + 0 * vector.sum()
        curvature = prior_curvature(log_prior, [vector])
        return torch.autograd.grad(log_prior, vector)[0].numpy(), curvature.numpy()

    def hessian(self, point: np.ndarray, label: str | None = None) -> np.ndarray:
        """By differences, at the cost of a gradient for each value. A `label` shows progress."""
        gradient, steps = self(point)[1], _DIFFERENCE * np.eye(len(point))
        each = progress_bar(label, len(steps), "gradients", steps)
        return np.stack([self(point + step)[1] - gradient for step in each]) / _DIFFERENCE

    @torch.no_grad()
    def read(self, point: np.ndarray) -> tuple[Values, float]:
        """Every shared site's value at a point, and the point's log prior density."""
        with self._shapes, _AtPoint(self, torch.tensor(point)) as sites:
            values = values_in(trace_genes(self.backend, np.arange(1)))
        shared = values.keys() - self.backend.gene_axes.keys() - {"theta"}
        return {name: values[name] for name in sorted(shared)}, float(sites.log_prior)

    def follow(self, point: np.ndarray) -> None:
        """Place the nodes in ω afresh to suit this point, and draw any fixed sample there."""
        sites, values = self.backend.sites, self.read(point)[0]
        rule = MEDIUM if self.rough else rule_for_draws(sites.design.n_genes / sites.n_themes)
        self.marginal = Marginal(self.backend, self.plan, values, None, rule, self.rough)


class _AtPoint(Messenger):
    """Gives the shared sites their values at a point, and adds up its log prior density."""

    def __init__(self, density: Density, vector: Tensor) -> None:
        super().__init__()
        parts = vector.split([shape.numel() for shape in density.shapes])
        self.free = {
            name: part.reshape(shape)
            for name, part, shape in zip(density.names, parts, density.shapes, strict=True)
        }
        self.supports = density.backend.structure.parameters
        weak = [self.free[name].flatten() for name in self.supports]
        self.log_prior = Normal(0.0, WEAK).log_prob(torch.cat([vector[:0], *weak])).sum()

    def _pyro_param(self, msg: Any) -> None:
        if (name := msg["name"]) in self.supports and msg["value"] is None:
            msg["value"] = biject_to(self.supports[name])(self.free[name])

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) or "gene" in plates_of(msg):
            return
        if not msg["is_observed"] and (free := self.free.get(msg["name"])) is not None:
            transform = biject_to(msg["fn"].support)
            msg["value"] = transform(free)
            volume = transform.log_abs_det_jacobian(free, msg["value"]).sum()
            self.log_prior = self.log_prior + volume
        if msg["value"] is not None and not is_derived(msg):
            self.log_prior = self.log_prior + log_prob_of(msg).sum()


_DIFFERENCE, _DEFAULTS = 1e-4, Options()
# A round is the steps between two placings of the nodes.
_MAX_ROUNDS, _STEPS = 12, 30
# Moves, in standard deviations a value, after which the nodes and then the curvature are stale.
_NEAR, _FAR = 0.4, 2.0
# A gain in nats that is not worth a pass over the genes.
_NEGLIGIBLE = 1e-3
_PAIRS, _CUTS = 4, (1.0, 0.3, 0.1)


class Gaussian(NamedTuple):
    """The distribution of `loc + scale @ noise`, where the noise is standard normal."""

    loc: np.ndarray
    scale: np.ndarray

    def at(self, noise: np.ndarray) -> np.ndarray:
        return self.loc + noise @ self.scale.T

    def log_prob(self, noise: np.ndarray) -> np.ndarray:
        """The log density at `self.at(noise)`."""
        return -0.5 * (noise**2 + np.log(2 * np.pi)).sum(-1) - np.linalg.slogdet(self.scale)[1]


def _is_finite(height: float, gradient: np.ndarray) -> bool:
    return bool(np.isfinite([height, *gradient]).all())


def drawn_in(
    density: Density, normal: Gaussian, noise: np.ndarray, accepts: Callable[..., bool]
) -> tuple[np.ndarray, float, np.ndarray]:
    """The noise, shrunk until `accepts` takes the log density and gradient there; and those two."""
    while True:
        with np.errstate(all="ignore"):
            height, gradient = density(normal.at(noise))
        if accepts(height, gradient) or not noise @ noise > 1e-6:
            return noise, height, gradient
        noise = 0.7 * noise


class Mode(NamedTuple):
    """A density's mode, the log density after each step of the search, and whether it settled."""

    point: np.ndarray
    history: list[float]
    settled: bool


def has_em_start(backend: Backend) -> bool:
    """Whether EM is quick, and its values of the sites settle those inside the prior functions."""
    own = backend.structure.parameters.keys() - backend.sites.specs.keys()
    return backend.name == "compiled" and not own and not backend.learned_scales


def em_start(backend: Backend, plan: Marginalization, progress: bool = False) -> Values:
    """Values near the mode, from `sites.start`. Call it inside `backend.running`.

    EM overlooks the priors, but covers the long way from a mean-field optimum far sooner than
    `QuasiNewton` does.
    """
    sites = backend.sites
    observed = {name: sites.observed[name] for name in sites.priors.keys() & sites.observed.keys()}
    em = exact_em(backend, observed | sites.start, 0)
    stages = [em.integrate_omega] * (plan.omega == "integrated") + [em.warm_up]
    for stage in progress_bar("Its start" if progress else None, len(stages), "stages", stages):
        stage(_STEPS)
    found = em.point.values | {"theme_counts": em.point.expectations.theme_counts}
    sites.start = {name: found.get(name, value) for name, value in sites.start.items()}
    pyro.clear_param_store()
    match_start(backend.model, sites)
    estimates = values_in(centred(backend.model, sites)[1])
    return stored_params() | estimates


class QuasiNewton:
    """Climbs a density by structured BFGS: only the likelihood's curvature is learned from steps.

    The prior's is cheap, and is taken afresh at each point. It changes at once at a bound, where
    plain BFGS crawls.

    Args:
        held: sites to leave as they start.
    """

    noisy = False

    def __init__(self, density: Density, held: Collection[str] = ()) -> None:
        sizes = [shape.numel() for shape in density.shapes]
        self.free = np.repeat([name not in held for name in density.names], sizes)
        self.density, self.point, self.length = density, density.start, 1.0
        self.moves: list[np.ndarray] = []
        self.stale = False
        self._begin()
        if not np.isfinite(self.height):
            raise InputError("A prior or the emission gives the fit's estimates no probability.")
        self.curvature = density.curvature(self.point)

    def _begin(self) -> None:
        self.placed, self.n_steps = self.point, 0
        self.height, self.gradient = self.density(self.point)
        self.prior = self.density.prior_derivatives(self.point)

    def _scale(self) -> np.ndarray:
        """Of the normal with the present curvature, as all values x the free ones."""
        scale = np.zeros((len(self.free), self.free.sum()))
        scale[self.free] = normal_at(self.point, self.curvature[self.free][:, self.free]).scale
        return scale

    @property
    def pull(self) -> float:
        """The root mean square of the whitened gradient. At a typical draw it is 1."""
        return float(np.sqrt(np.mean((self.gradient @ self._scale()) ** 2)))

    def step(self) -> float:
        if self.n_steps >= _STEPS:
            self.refine()
        self.n_steps += 1
        while True:
            scale = self._scale()
            step = self.length * scale @ (self.gradient @ scale)
            if not step @ self.gradient > _NEGLIGIBLE:
                break
            with np.errstate(all="ignore"):  # a long step may overflow
                height, gradient = self.density(self.point + step)
            finite = _is_finite(height, gradient)
            if finite and height > self.height:
                self._move(step, height, gradient)
                break
            # A short step that fails shows curvature that was missed, as of a theme with one gene.
            if finite and np.abs(step).max() < 1:
                self._learn(step, self.gradient - gradient)
                self.length /= 2
            else:
                self.length /= 4
        self.length = min(2 * self.length, 1.0)
        return self.height

    def _move(self, step: np.ndarray, height: float, gradient: np.ndarray) -> None:
        prior = self.density.prior_derivatives(self.point + step)
        self.curvature = self.curvature - self.prior[1] + prior[1]
        self._learn(step, self.gradient - self.prior[0] - gradient + prior[0] + prior[1] @ step)
        self.point, self.height, self.gradient = self.point + step, height, gradient
        self.prior = prior

    def _learn(self, step: np.ndarray, seen: np.ndarray) -> None:
        """BFGS's update, from the fall in the gradient that was seen over a step."""
        expected = self.curvature @ step
        if min(step @ seen, step @ expected) > 0:
            self.curvature += np.outer(seen, seen) / (step @ seen)
            self.curvature -= np.outer(expected, expected) / (step @ expected)

    def refine(self) -> bool:
        """Move the nodes in ω and any sample of z here, if that is still of use."""
        move = self.point - self.placed
        pushed = self.curvature @ move
        distance = np.sqrt(abs(move @ pushed) / self.free.sum())
        # Each new sample shifts the mode a little. Moves that undo each other are that noise.
        onward = not self.moves or self.moves[-1] @ pushed > 0
        self.stale = bool(distance > (_NEAR if onward else _FAR))
        if not self.stale or len(self.moves) == _MAX_ROUNDS:
            return False
        self.moves.append(move)
        self.density.follow(self.point)
        self._begin()
        if distance > _FAR:
            self.curvature = self.density.curvature(self.point)
        return True


def find_mode(density: Density, options: Options = _DEFAULTS, held: Collection[str] = ()) -> Mode:
    search, n_genes = QuasiNewton(density, held), density.backend.sites.design.n_genes
    label = "The mode" if options.progress else None
    history, converged = run(search, n_genes, options.max_iter, options.tol, label)
    # A search that is stuck stops moving too.
    return Mode(search.point, history, converged and not search.stale and search.pull < 1)


def laplace(density: Density, mode: np.ndarray, progress: bool = False) -> Gaussian:
    """Laplace's approximation: the normal at the mode with the density's own curvature."""
    return normal_at(mode, -density.hessian(mode, "Its curvature" if progress else None))


def normal_at(point: np.ndarray, curvature: np.ndarray) -> Gaussian:
    eigenvalues, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    # Where the density isn't concave, its curvature's size still gives a scale.
    return Gaussian(point, directions / np.sqrt(np.maximum(np.abs(eigenvalues), 0.25 / WEAK**2)))


class GaussianVI:
    """Natural-gradient steps on the ELBO of a `Gaussian`, from mirrored pairs of draws.

    They use the path derivative alone, whose noise vanishes as the posterior becomes normal.
    """

    noisy = True

    def __init__(self, density: Density, guide: Gaussian, rng: np.random.Generator) -> None:
        self.density, self.guide, self.rng = density, guide, rng
        # A few draws in many dimensions amplify the guide's error, unless steps are this short.
        self.rates = [cut * _PAIRS / (_PAIRS + len(guide.loc)) for cut in _CUTS]

    def step(self) -> float:
        loc, scale = self.guide
        noise = self.rng.standard_normal((_PAIRS, len(loc)))
        noise = np.concatenate([noise, -noise])
        # A guide that is too wide can overflow.
        draws = [drawn_in(self.density, self.guide, one, _is_finite) for one in noise]
        noise, log_densities, gradients = map(np.array, zip(*draws, strict=True))
        elbo = np.mean(log_densities - self.guide.log_prob(noise))
        # A draw against a wall, such as that of a large α, mustn't throw the guide off.
        residuals = np.clip(gradients @ scale + noise, -10.0, 10.0)
        moments = residuals.T @ noise / len(noise)
        growth, directions = np.linalg.eigh(self.rates[0] * (moments + moments.T) / 4)
        stretch = (directions * np.exp(np.clip(growth, -0.5, 0.5))) @ directions.T
        self.guide = Gaussian(loc + self.rates[0] * scale @ residuals.mean(axis=0), scale @ stretch)
        return float(elbo)

    def refine(self) -> bool:
        if finer := len(self.rates) > 1:
            del self.rates[0]
        return finer
