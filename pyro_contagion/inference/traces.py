"""Reads values out of the Pyro model and guide, and puts a start into them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.util import site_is_subsample
from scipy.optimize import minimize
from torch.distributions import constraints, transform_to

from ..data.counts import Counts
from ..models.effects import EFFECTS
from ..models.guides import MeanField
from ..models.initial import Values
from ..models.model import Latents, MixedMembership
from ..models.priors import is_function
from ..models.sites import LOCAL

_DRAWS = 200


def centred(model: MixedMembership, data: Counts) -> tuple[Latents, MeanField, poutine.Trace]:
    """Run the model down to θ and ω with each site at its factor's centre.

    This also creates any parameter that the store lacks.
    """
    sites = model._sites(data)
    with MeanField(sites, centred=True) as factors, poutine.trace() as tracer:
        latents = model._latents(sites, torch.arange(sites.design.n_genes))
    return latents, factors, tracer.trace


def values_in(trace: poutine.Trace, genes: np.ndarray | None = None) -> Values:
    """Every site's value but the guide's own parameters. `genes` picks rows of the gene plate."""

    def value(site: Any) -> np.ndarray:
        array = site["value"].detach().cpu().numpy()
        local = any(frame.name == "gene" for frame in site["cond_indep_stack"])
        if genes is None or not local or site["type"] == "param":
            return array
        return array.take(genes, axis=-1 - site["fn"].event_dim)

    return {
        name: value(site)
        for name, site in trace.nodes.items()
        if site["type"] in ("sample", "param")
        and not site_is_subsample(site)
        and not name.endswith((".loc", ".scale"))
        and not name.startswith(LOCAL)
        and name not in EFFECTS
        and site["value"].numel() > 0  # a pyro.factor has no value
    }


def stored_params() -> Values:
    store = pyro.get_param_store()
    return {name: value.detach().cpu().numpy().copy() for name, value in store.items()}


def store_params(params: Values) -> None:
    """Overwrite the parameters that the store has, which keeps their constraints."""
    store = pyro.get_param_store()
    for name, value in params.items():
        if name in store and store[name].shape == value.shape:
            store[name] = torch.tensor(value)


def match_start(model: MixedMembership, data: Counts, local_only: bool = False) -> None:
    """Place the factors inside prior functions so that each function returns its site's start."""
    sites, trace = model._sites(data), centred(model, data)[2]
    names = [name for name, prior in sites.priors.items() if is_function(prior)]
    names = [name for name in names if trace.nodes[name]["infer"].get("_deterministic")]
    locs = [
        value
        for name, value in pyro.get_param_store().named_parameters()
        if name.endswith(".loc") and (name.startswith(LOCAL) or not local_only)
    ]
    if not names or not locs:
        return
    origin = torch.nn.utils.parameters_to_vector(locs).detach()

    def unconstrained(name: str, value: Any) -> torch.Tensor:
        support = sites.names[name].support
        return (
            value.clamp(min=1e-300).log()
            if support is constraints.simplex
            else transform_to(support).inv(value)
        )

    targets = {name: unconstrained(name, sites.start_of(name)) for name in names}

    def distance(point: np.ndarray) -> tuple[float, np.ndarray]:
        torch.nn.utils.vector_to_parameters(torch.tensor(point), locs)
        nodes = centred(model, data)[2].nodes
        # The slight pull to the origin pins down whatever the function's value leaves free.
        total = 1e-4 * (torch.nn.utils.parameters_to_vector(locs) - origin).square().sum()
        for name, target in targets.items():
            total = total + (unconstrained(name, nodes[name]["value"]) - target).square().sum()
        gradient = torch.cat([part.flatten() for part in torch.autograd.grad(total, locs)])
        return total.item(), gradient.cpu().numpy()

    start = origin.cpu().numpy()
    best = minimize(distance, start, jac=True, method="L-BFGS-B", options={"maxiter": 200})
    torch.nn.utils.vector_to_parameters(torch.tensor(best.x), locs)


@torch.no_grad()
def draw_values(
    model: MixedMembership, guide: Callable, data: Counts, genes: np.ndarray | None = None
) -> Values:
    """One draw of every site down to θ and ω."""
    guide_trace = poutine.trace(guide).get_trace(data)
    latents = poutine.trace(poutine.replay(model._latents, guide_trace))
    return values_in(latents.get_trace(model._sites(data), None), genes)


def mean_values(model: MixedMembership, guide: Callable, data: Counts) -> Values:
    """Every site's mean under the guide, by Monte Carlo."""
    totals = {name: value.copy() for name, value in draw_values(model, guide, data).items()}
    for _ in range(_DRAWS - 1):
        for name, value in draw_values(model, guide, data).items():
            totals[name] += value
    return {name: total / _DRAWS for name, total in totals.items()}


class _Hold(poutine.messenger.Messenger):
    """Sets the sites that all genes share to their estimates, and keeps them out of the loss."""

    def __init__(self, estimates: Values) -> None:
        super().__init__()
        self.estimates = estimates

    def _pyro_sample(self, msg: Any) -> None:
        shared = all(frame.name != "gene" for frame in msg["cond_indep_stack"])
        if (shared or msg["name"] in EFFECTS) and not site_is_subsample(msg):
            msg["stop"] = True
            if not msg["is_observed"] and not msg["infer"].get("is_auxiliary"):
                msg["value"] = torch.tensor(self.estimates[msg["name"]])


def sampled_bound(
    model: MixedMembership, guide: Callable, data: Counts, estimates: Values | None, batch_size: int
) -> float:
    """The genes' bound by Monte Carlo, given `estimates`; without them, the whole ELBO."""
    n_genes = len(data.table)
    loss = TraceEnum_ELBO(
        num_particles=min(max(50_000 // n_genes, 4), 100),
        max_plate_nesting=2,
        strict_enumeration_warning=False,
    )
    if estimates is None:
        return -loss.loss(model.model, guide, data)
    held = [_Hold(estimates)(function) for function in (model.model, guide)]
    batches = torch.arange(n_genes).split(batch_size)
    return -sum(loss.loss(*held, data, genes) * len(genes) / n_genes for genes in batches)
