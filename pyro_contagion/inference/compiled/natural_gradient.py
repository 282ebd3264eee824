"""Natural-gradient and Gauss-Newton steps for SVI, under any prior on the shared sites.

The kernels give the counts' curvature in log μ, log κ and their like. Torch carries it to the
guide's parameters, through whatever a prior function does, and adds the prior's own curvature.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.optim import PyroOptim
from torch import Tensor
from torch.distributions import TransformedDistribution

from ...models.guides import LOG_NU, MeanField
from ...models.handlers import alpha_in, as_array, log_prob_of
from ...models.model import MixedMembership, draw_rates
from ...models.parts.emissions import AMPLITUDE, DISPERSION
from ...models.priors import base_of
from ...models.sites import Sites
from ..dirichlet import Conjugate, newton_step
from ..interface import Backend
from ..kernels.mean_field import polygamma_sums
from ..parameters import centred, jacobian_of, joined, prior_curvature
from . import amplitude
from .m_step import dispersion_step
from .updates import UPDATES

#: Added to each curvature, so that a parameter on which the bound hardly depends hardly moves.
DAMPING = 1e-3
# Momentum may overshoot once or twice. After more falls than this, the steps themselves do, and
# with no line search they could swing for ever.
_FALLS = 2


class NaturalGradient(PyroOptim):
    """Divides Pyro's gradients by the bound's curvature, and adds Nesterov's momentum.

    The loss knows the curvature in log μ and log κ. The chain rule carries it to whichever
    parameters the flavor has, one epoch at a time, so no flavor needs an update of its own.

    Attributes:
        rate: the length of a step; at 1 it is Newton's.
        noisy_steps: the steps in an iteration, where sites are drawn.
        noise: a part of the last step's loss that is known to have mean 0.
    """

    noisy_steps, noise = 3, 0.0

    def __init__(self, model: MixedMembership, sites: Sites, priors: Conjugate, loss: Any) -> None:
        self.model, self.sites, self.loss = model, sites, loss
        self.priors = {name: torch.tensor(p[0]) for name, p in priors.items()}
        self.rate, self.streak, self.previous, self.falls = 1.0, 0, -np.inf, 0
        self.targets: dict[Tensor, Tensor] = {}
        self.gains: dict[Tensor, tuple[Tensor, Tensor]] = {}

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        named = {n: p for n, p in pyro.get_param_store().named_parameters() if p.grad is not None}
        scales = {name: named.pop(f"{name}.scale") for name in self.loss.backend.structure.latent}
        modes = self.sites.shrinkage.keys() - self.sites.fixed.keys()
        effects = {name: named.pop(self.sites.parameter_of(name)) for name in sorted(modes)}
        steps = {}
        if (log_alpha := named.pop("alpha", None)) is not None:
            steps[log_alpha] = self._alpha_step(log_alpha)
        for name in UPDATES.keys() & named.keys():
            param, value = named.pop(name), as_array(pyro.param(name))
            curvature = UPDATES[name].curvature(value, self.loss.statistics) + DAMPING
            steps[param] = (-param.grad / torch.as_tensor(curvature)).clamp(-1.0, 1.0)
        if named:
            steps |= self._theme_steps(list(named.values()))
        if (log_g := effects.get(DISPERSION)) is not None:
            steps[log_g] = self._dispersion_step(log_g)
        if (log_a := effects.get(AMPLITUDE)) is not None:
            steps |= self._amplitude_steps(log_a, named.get("mu"), steps)
        shrinkage = sum(log.detach().square().sum().item() for log in effects.values()) / 2
        log_density = self.loss.at_centres - shrinkage
        self.falls += log_density < self.previous and not scales  # draws make it fall by chance
        if log_a is not None or self.falls > _FALLS:
            steps = {param: self._steadied(param, step) for param, step in steps.items()}
        climbing = log_density >= self.previous and self.rate == 1
        self.streak, self.previous = self.streak + 1 if climbing else 0, log_density
        momentum = max(self.streak - 2, 0) / (self.streak + 1)
        with torch.no_grad():
            for param, step in steps.items():
                target = param + self.rate * step
                param.copy_(target + momentum * (target - self.targets.get(param, target)))
                self.targets[param] = target
            for name, param in scales.items():
                # The log of a spread has a Fisher information of 2 for each dimension it covers.
                loc = named[f"{name}.loc"]
                covered = max(loc.numel() // param.numel() - 1, 1)
                param -= self.rate * (param.grad / (4 * covered)).clamp(-0.5, 0.5)

    def _steadied(self, param: Tensor, step: Tensor) -> Tensor:
        """Shorten the steps that keep turning back, whose curvature must be understated."""
        gain, last = self.gains.get(param, (torch.ones_like(step), step))
        gain = torch.where(step * last < 0, 0.6 * gain, 1.2 * gain).clamp(0.01, 1.0)
        self.gains[param] = gain, step
        return gain * step

    def _alpha_step(self, log_alpha: Tensor) -> Tensor:
        alpha, nu = np.exp(as_array(log_alpha)), np.exp(as_array(pyro.param(LOG_NU)))
        theme_counts = np.maximum(nu - alpha, 0.0)
        return torch.as_tensor(newton_step(alpha, theme_counts, -as_array(log_alpha.grad)))

    def _dispersion_step(self, log_g: Tensor) -> Tensor:
        step = torch.as_tensor(dispersion_step(-as_array(log_g.grad), self.loss.statistics))
        # κ's own step serves what all genes share, and the prior then puts their mean at 0.
        return step if "kappa" in self.sites.fixed else step - (log_g.detach() + step).mean()

    def _amplitude_steps(
        self, log_a: Tensor, log_mu: Tensor | None, steps: dict[Tensor, Tensor]
    ) -> dict[Tensor, Tensor]:
        """The amplitudes' step, and μ's corrected for the curvature that the two share."""
        a, found = np.exp(as_array(log_a)), self.loss.statistics
        if log_mu is None:
            new_a, _ = amplitude.maximize(a, self.sites.fixed["mu"], None, found)
            return {log_a: torch.as_tensor(np.log(new_a / a))}
        mu = np.exp(as_array(log_mu))
        new_a, new_mu = amplitude.maximize(a, mu, mu * np.exp(as_array(steps[log_mu])), found)
        changes = {log_a: new_a / a, log_mu: new_mu / mu}
        return {param: torch.as_tensor(np.log(change)) for param, change in changes.items()}

    def _theme_steps(self, params: list[Tensor]) -> dict[Tensor, Tensor]:
        with MeanField(self.sites, centred=True), pyro.poutine.trace() as tracer:
            mu, parameters = draw_rates(self.model, self.sites)
        terms = self._count_terms(mu, parameters.get("kappa"))
        terms += [(tracer.trace.nodes[name]["value"], beta) for name, beta in self.priors.items()]
        values, curvatures = (torch.cat(parts, -1) for parts in zip(*terms, strict=True))
        return _solve_by_epoch(params, values.log(), curvatures)

    def _count_terms(self, mu: Tensor, kappa: Tensor | None) -> list[tuple[Tensor, Tensor]]:
        """μ and κ, each with the bound's curvature in its logarithm."""
        sums = torch.as_tensor(self.loss.statistics["sums"])
        # Taking the larger of the two sides of each gradient keeps a step within a factor of e.
        terms = [(mu, torch.maximum(sums[0], sums[1] * mu.detach()))]
        return terms if kappa is None else [*terms, (kappa, sums[3].abs() + sums[2].abs())]


def _solve_by_epoch(params: list[Any], logs: Tensor, curvature: Tensor) -> dict[Tensor, Tensor]:
    """Gauss-Newton steps. Row t of `logs` depends only on row t of each parameter."""
    # One column at a time: given a batch of directions, torch imports SymPy for half a second.
    n_epochs, totals = len(logs), logs.sum(0)
    gradients = [torch.autograd.grad(total, params, retain_graph=True) for total in totals]
    parts = [
        torch.stack(each, 1).reshape(n_epochs, len(totals), -1)
        for each in zip(*gradients, strict=True)
    ]
    jacobian = torch.cat(parts, -1)
    gradient = torch.cat([param.grad.reshape(n_epochs, -1) for param in params], -1)
    fisher = jacobian.mT @ (curvature[..., None] * jacobian)
    step = -torch.linalg.solve(fisher + DAMPING * torch.eye(fisher.shape[-1]), gradient)
    pieces = step.clamp(-1.0, 1.0).split([param.numel() // n_epochs for param in params], -1)
    return {p: piece.reshape(p.shape) for p, piece in zip(params, pieces, strict=True)}


# Steps between new Jacobians, which cost far more than a solve and change slowly if at all.
_REFRESH_EVERY = 12
# Past this many values, dense matrices cost more than the steps that they save.
_MAX_VALUES = 1500


def gauss_newton(backend: Backend, loss: Any) -> GaussNewton | None:
    """The optimiser for priors that aren't conjugate, if all their sites are few and shared."""
    structure, sites, gene_axes = backend.structure, backend.sites, backend.gene_axes
    names = [*structure.latent, *structure.parameters]
    by_gene = gene_axes.keys() & {*names, "alpha"} - sites.shrinkage.keys()
    size = sum(structure.defaults[name].size for name in names if name not in gene_axes)
    # Amplitudes share curvature with μ, and their step knows μ only as a point estimate.
    if (
        by_gene
        or size > _MAX_VALUES
        or {AMPLITUDE, "reference"} & {*sites.shrinkage, *sites.priors}
    ):
        return None
    return GaussNewton(backend.model, sites, {}, loss)


class GaussNewton(NaturalGradient):
    """Takes one step in all the parameters that bear on the shared sites, which a prior may tie."""

    n_steps = 0
    noisy_steps = 1  # as in coordinate ascent, since each step is near Newton's

    def _theme_steps(self, params: list[Tensor]) -> dict[Tensor, Tensor]:
        fresh = self.n_steps % _REFRESH_EVERY == 0
        self.n_steps += 1
        trace = centred(self.model, self.sites, torch.arange(1))[1] if fresh else self.loss.centres
        values, curvatures = zip(*self._terms(trace), strict=True)
        if fresh:
            self.jacobian = jacobian_of(joined(values).log(), params)
            priors = [log_prob_of(trace.nodes[n]).sum() for n in self.loss.backend.structure.latent]
            self.prior = prior_curvature(sum(priors, torch.zeros(())), params)
        fisher = self.jacobian.T @ (joined(curvatures).detach()[:, None] * self.jacobian)
        fisher += self.prior
        offsets, precisions = map(joined, zip(*map(self._draw_of, params), strict=True))
        # A draw's offsets from the centres have mean 0, and so has their pull on the gradient.
        # Taking that pull out leaves little noise, even where the factors ignore strong ties.
        across = fisher @ offsets - fisher.diagonal() * offsets
        self.noise = float(across @ offsets) / 2
        gradient = joined([param.grad for param in params])
        gradient -= across + (fisher.diagonal() - precisions) * offsets
        sizes = [param.numel() for param in params]
        for param, pull in zip(params, (across * offsets).split(sizes), strict=True):
            if (scale := _scale_of(param)) is not None:
                scale.unconstrained().grad -= pull.reshape(param.shape)
        # A factor's precision is its mean curvature, which a wide one's centre may understate.
        fisher += torch.diag((precisions - fisher.diagonal()).clamp(min=DAMPING))
        step = -torch.linalg.solve(fisher, gradient)
        step /= step.abs().max().clamp(min=1.0)  # as a whole, since a prior may tie the values
        pieces = step.split(sizes)
        return {p: piece.reshape(p.shape) for p, piece in zip(params, pieces, strict=True)}

    def _draw_of(self, param: Tensor) -> tuple[Tensor, Tensor]:
        """If this is a factor's centre, the last draw's offset from it and its precision."""
        offset = torch.zeros(param.shape)
        if (scale := _scale_of(param)) is None:
            return offset, offset
        name = pyro.get_param_store().param_name(param).removesuffix(".loc")
        site = self.loss.guide_trace.nodes[name]
        if isinstance(factor := base_of(site["fn"]), TransformedDistribution):  # and not Gamma
            offset = (factor.transforms[0].inv(site["value"]) - param).detach()
        return offset, scale.detach() ** -2

    def _terms(self, trace: poutine.Trace) -> list[tuple[Tensor, Tensor]]:
        """Positive values, with the curvature of the genes' bound in the logarithm of each."""
        value = {name: trace.nodes[name]["value"] for name in self.sites.specs if name in trace}
        kappa = value["mu"] / value["delta"] if "delta" in value else None
        terms = self._count_terms(value["mu"], kappa)
        terms += (
            _alpha_terms(alpha_in(trace)) if self.sites.priors.keys() & {"alpha", "theta"} else []
        )
        for name, update in UPDATES.items():
            if name in value:
                curvature = update.curvature(as_array(value[name]), self.loss.statistics)
                terms.append((update.positive(value[name]), torch.as_tensor(curvature)))
        return terms


def _alpha_terms(alpha: Any) -> list[tuple[Tensor, Tensor]]:
    """α's shares, which every gene informs, and its sum, which only genes that mix do."""
    parts, total = as_array(alpha), as_array(alpha.sum(0, keepdim=True))
    theme_counts = np.maximum(np.exp(as_array(pyro.param(LOG_NU))) - parts, 0.0)
    first, second = polygamma_sums(parts, theme_counts)
    pooled = polygamma_sums(total, theme_counts.sum(axis=1, keepdims=True))
    gradient, curvature = (
        parts @ first - total * pooled[0],
        total**2 * pooled[1] - parts**2 @ second,
    )
    return [
        (alpha / alpha.sum(), torch.from_numpy(parts * first)),
        (alpha.sum(), torch.from_numpy(np.abs(curvature) + np.abs(gradient))),
    ]


def _scale_of(param: Tensor) -> Any:
    """The spread of the factor whose centre this is, if it has one for each value."""
    store = pyro.get_param_store()
    name = store.param_name(param).removesuffix(".loc") + ".scale"
    return store[name] if name in store and store[name].shape == param.shape else None
