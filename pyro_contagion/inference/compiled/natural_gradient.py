"""Natural-gradient steps for the themes of the Poisson and negative-binomial models."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyro
import torch
from pyro.optim import PyroOptim
from torch import Tensor

from ...models.guides import LOG_NU, MeanField
from ...models.model import MixedMembership, draw_rates
from ...models.parts.floor import FLOOR
from ...models.parts.gene_effects import AMPLITUDE, DISPERSION
from ...models.sites import Sites
from ...models.tracing import as_array
from ..alpha import newton_step
from ..conjugate import Conjugate
from . import amplitude
from .m_step import dispersion_step, floor_curvature, sticky_counts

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
        scales = {name: named.pop(f"{name}.scale") for name in self.loss.backend.survey.latent}
        modes = self.sites.shrinkage.keys() - self.sites.fixed.keys()
        effects = {name: named.pop(self.sites.parameter_of(name)) for name in sorted(modes)}
        steps = {}
        if (log_alpha := named.pop("alpha", None)) is not None:
            steps[log_alpha] = self._alpha_step(log_alpha)
        if (logits := named.pop("strength_shares", None)) is not None:
            expected = self.sites.design.n_genes * logits.detach().softmax(-1)
            steps[logits] = (-logits.grad / (expected + DAMPING)).clamp(-1.0, 1.0)
        if (log_floor := named.pop(FLOOR, None)) is not None:
            steps[log_floor] = -log_floor.grad / torch.tensor(floor_curvature(self.loss.statistics))
        if (logit := named.pop("stickiness", None)) is not None:
            carried, fresh = sticky_counts(self.loss.statistics)
            chance = logit.detach().sigmoid()
            information = (carried + fresh) * chance * (1 - chance) + DAMPING
            steps[logit] = (-logit.grad / information).clamp(-1.0, 1.0)
        if named:
            steps |= self._theme_steps(list(named.values()))
        if (log_g := effects.get(DISPERSION)) is not None:
            steps[log_g] = self._dispersion_step(log_g)
        if (log_a := effects.get(AMPLITUDE)) is not None:
            steps |= self._amplitude_steps(log_a, named.get("mu"), steps)
        shrinkage = sum(log.detach().square().sum().item() for log in effects.values()) / 2
        height = self.loss.at_centres - shrinkage
        self.falls += height < self.previous and not scales  # draws make it fall by chance
        if log_a is not None or self.falls > _FALLS:
            steps = {param: self._steadied(param, step) for param, step in steps.items()}
        climbing = height >= self.previous and self.rate == 1
        self.streak, self.previous = self.streak + 1 if climbing else 0, height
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
        usage = np.maximum(nu - alpha, 0.0)
        return torch.as_tensor(newton_step(alpha, usage, -as_array(log_alpha.grad)))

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
    slopes = [torch.autograd.grad(total, params, retain_graph=True) for total in totals]
    parts = [
        torch.stack(each, 1).reshape(n_epochs, len(totals), -1)
        for each in zip(*slopes, strict=True)
    ]
    jacobian = torch.cat(parts, -1)
    gradient = torch.cat([param.grad.reshape(n_epochs, -1) for param in params], -1)
    fisher = jacobian.mT @ (curvature[..., None] * jacobian)
    step = -torch.linalg.solve(fisher + DAMPING * torch.eye(fisher.shape[-1]), gradient)
    pieces = step.clamp(-1.0, 1.0).split([param.numel() // n_epochs for param in params], -1)
    return {p: piece.reshape(p.shape) for p, piece in zip(params, pieces, strict=True)}
