"""The guide's centres in Pyro's parameter store, and derivatives in a model's parameters."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import transform_to

from ..models.guides import MeanField
from ..models.handlers import EachTheme, is_derived
from ..models.model import MixedMembership, run_latents
from ..models.priors import LOCAL, Values, is_function, is_simplex
from ..models.sites import Sites


def centred(
    model: MixedMembership, sites: Sites, subsample: torch.Tensor | None = None
) -> tuple[MeanField, poutine.Trace]:
    """Run the model above z with each site at its factor's centre.

    This also creates any parameter that the store lacks.
    """
    with MeanField(sites, centred=True) as factors, poutine.trace() as tracer, EachTheme():
        run_latents(model, sites.design.data, subsample)
    return factors, tracer.trace


def stored_params() -> Values:
    store = pyro.get_param_store()
    return {name: value.detach().cpu().numpy().copy() for name, value in store.items()}


def store_params(params: Values) -> None:
    """Overwrite the parameters that the store has, which keeps their constraints."""
    store = pyro.get_param_store()
    for name, value in params.items():
        if name in store and store[name].shape == value.shape:
            store[name] = torch.tensor(value)


def match_start(model: MixedMembership, sites: Sites, local_only: bool = False) -> None:
    """Create the parameters, and place the factors inside prior functions to suit the start."""
    trace = centred(model, sites)[1]
    if not local_only:  # a model written from scratch has initial values of its own
        store_params({name: sites.start[name] for name in sites.names.keys() & sites.start.keys()})
    names = [name for name, prior in sites.priors.items() if is_function(prior)]
    names = [name for name in names if is_derived(trace.nodes[name])]
    locs = [
        value
        for name, value in pyro.get_param_store().named_parameters()
        if name.endswith(".loc") and (name.startswith(LOCAL) or not local_only)
    ]
    if not names or not locs:
        return
    origin = torch.nn.utils.parameters_to_vector(locs).detach()

    def unconstrained(name: str, value: Any) -> torch.Tensor:
        support = sites.specs[name].support
        return (
            value.clamp(min=1e-300).log()
            if is_simplex(support)
            else transform_to(support).inv(value)
        )

    targets = {name: unconstrained(name, sites.start_of(name)) for name in names}

    def distance(point: np.ndarray) -> tuple[float, np.ndarray]:
        torch.nn.utils.vector_to_parameters(torch.tensor(point), locs)
        nodes = centred(model, sites)[1].nodes
        # The slight pull to the origin pins down whatever the function's value leaves free.
        total = 1e-4 * (torch.nn.utils.parameters_to_vector(locs) - origin).square().sum()
        for name, target in targets.items():
            total = total + (unconstrained(name, nodes[name]["value"]) - target).square().sum()
        gradient = torch.cat([part.flatten() for part in torch.autograd.grad(total, locs)])
        return total.item(), gradient.cpu().numpy()

    start = origin.cpu().numpy()
    best = minimize(distance, start, jac=True, method="L-BFGS-B", options={"maxiter": 200})
    torch.nn.utils.vector_to_parameters(torch.tensor(best.x), locs)


def joined(tensors: Iterable[Any]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def jacobian_of(outputs: Tensor, params: list[Tensor]) -> Tensor:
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


def prior_curvature(log_prior: Tensor, params: list[Tensor]) -> Tensor:
    """The Hessian with every eigenvalue made positive, since a hierarchy isn't log-concave."""
    log_prior = log_prior + 0 * joined(params).sum()  # so that it has a gradient in each
    gradients = torch.autograd.grad(log_prior, params, create_graph=True)
    sizes, directions = torch.linalg.eigh(jacobian_of(joined(gradients), params))
    return (directions * sizes.abs()) @ directions.T
