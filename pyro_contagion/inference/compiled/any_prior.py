"""Natural-gradient steps under any prior on the sites that all genes share.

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
from torch import Tensor
from torch.distributions import TransformedDistribution

from ...models.guides import LOG_NU
from ...models.parts.floor import FLOOR
from ...models.parts.gene_effects import AMPLITUDE
from ...models.priors import base_of
from ...models.tracing import alpha_in, as_array, log_prob_of
from ..interface import Backend
from ..kernels.mean_field import polygamma_sums
from ..parameters import centred
from .m_step import floor_curvature, sticky_counts
from .natural_gradient import DAMPING, NaturalGradient

# Steps between new Jacobians, which cost far more than a solve and change slowly if at all.
_REFRESH_EVERY = 12
# Past this many values, dense matrices cost more than the steps that they save.
_MAX_VALUES = 1500


def gauss_newton(backend: Backend, loss: Any) -> GaussNewton | None:
    """The optimiser for priors that aren't conjugate, if all their sites are few and shared."""
    survey, sites, gene_axes = backend.survey, backend.sites, backend.gene_axes
    names = [*survey.latent, *survey.parameters]
    by_gene = gene_axes.keys() & {*names, "alpha"} - sites.shrinkage.keys()
    size = sum(survey.defaults[name].size for name in names if name not in gene_axes)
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
            self.jacobian = _jacobian(_joined(values).log(), params)
            priors = [log_prob_of(trace.nodes[n]).sum() for n in self.loss.backend.survey.latent]
            self.prior = _curvature(sum(priors, torch.zeros(())), params)
        fisher = self.jacobian.T @ (_joined(curvatures).detach()[:, None] * self.jacobian)
        fisher += self.prior
        offsets, precisions = map(_joined, zip(*map(self._draw_of, params), strict=True))
        # A draw's offsets from the centres have mean 0, and so has their pull on the gradient.
        # Taking that pull out leaves little noise, even where the factors ignore strong ties.
        across = fisher @ offsets - fisher.diagonal() * offsets
        self.noise = float(across @ offsets) / 2
        gradient = _joined([param.grad for param in params])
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
        value = {name: trace.nodes[name]["value"] for name in self.sites.kinds if name in trace}
        kappa = value["mu"] / value["delta"] if "delta" in value else None
        terms = self._count_terms(value["mu"], kappa)
        terms += (
            _alpha_terms(alpha_in(trace)) if self.sites.priors.keys() & {"alpha", "theta"} else []
        )
        if (shares := value.get("strength_shares")) is not None:
            terms.append((shares, self.sites.design.n_genes * shares))
        if FLOOR in value:
            terms.append((value[FLOOR], torch.tensor(floor_curvature(self.loss.statistics))))
        if (chance := value.get("stickiness")) is not None:
            counts = torch.tensor(sticky_counts(self.loss.statistics))
            terms.append((torch.stack([chance, 1 - chance]), counts))
        return terms


def _alpha_terms(alpha: Any) -> list[tuple[Tensor, Tensor]]:
    """α's shares, which every gene informs, and its sum, which only genes that mix do."""
    parts, total = as_array(alpha), as_array(alpha.sum(0, keepdim=True))
    usage = np.maximum(np.exp(as_array(pyro.param(LOG_NU))) - parts, 0.0)
    first, second = polygamma_sums(parts, usage)
    pooled = polygamma_sums(total, usage.sum(axis=1, keepdims=True))
    slope, bend = parts @ first - total * pooled[0], total**2 * pooled[1] - parts**2 @ second
    return [
        (alpha / alpha.sum(), torch.from_numpy(parts * first)),
        (alpha.sum(), torch.from_numpy(np.abs(bend) + np.abs(slope))),
    ]


def _joined(tensors: Iterable[Any]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def _jacobian(outputs: Tensor, params: list[Tensor]) -> Tensor:
    """Outputs x all the parameters' values."""
    size = len(outputs)
    parts: Any = [None] * len(params)
    if outputs.requires_grad:
        options = {"is_grads_batched": True, "allow_unused": True, "retain_graph": True}
        parts = torch.autograd.grad(outputs, params, torch.eye(size), **options)
    blocks = [
        torch.zeros(size, param.numel()) if part is None else part.reshape(size, -1)
        for param, part in zip(params, parts, strict=True)
    ]
    return torch.cat(blocks, dim=1)


def _curvature(log_prior: Tensor, params: list[Tensor]) -> Tensor:
    """The Hessian with every eigenvalue made positive, since a hierarchy isn't log-concave."""
    log_prior = log_prior + 0 * _joined(params).sum()  # so that it has a slope in each
    slopes = torch.autograd.grad(log_prior, params, create_graph=True)
    sizes, directions = torch.linalg.eigh(_jacobian(_joined(slopes), params))
    return (directions * sizes.abs()) @ directions.T


def _scale_of(param: Tensor) -> Any:
    """The spread of the factor whose centre this is, if it has one for each value."""
    store = pyro.get_param_store()
    name = store.param_name(param).removesuffix(".loc") + ".scale"
    return store[name] if name in store and store[name].shape == param.shape else None
