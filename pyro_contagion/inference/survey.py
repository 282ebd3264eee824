"""A trial run of the model, which finds its sites and refuses a faulty one before any training."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch.distributions import constraints

from ..models.guess import rough_guess
from ..models.kinds import LOCAL, Values
from ..models.model import MixedMembership, run_latents
from ..models.scope import isolated
from ..models.sites import Sites
from ..models.tracing import (
    EachTheme,
    alpha_in,
    as_array,
    gene_axis,
    is_derived,
    is_mode,
    level_in,
    plates_of,
    samples_in,
    values_in,
)
from .parameters import centred


class Survey(NamedTuple):
    """What a model's sites are, whether or not a part declares them.

    Attributes:
        defaults: a value for each site that the run depends on, θ aside.
        parameters: the sites among those that are point estimates, with their constraints.
        supports: the constraint of each site in `defaults`.
        latent: the sites with a factor in the guide, other than a Dirichlet θ.
        gene_axes: for each site with a value for each gene, the axis that runs over genes.
        integrated: the genes' own sites with a prior, other than θ and ω, with their supports.
        alpha: α in the trial run, or None unless θ is a latent Dirichlet.
        theta: θ, if it is given.
        level: the name of the genes' discrete site, if they have one.
    """

    defaults: Values
    parameters: dict[str, constraints.Constraint]
    supports: dict[str, constraints.Constraint]
    latent: tuple[str, ...]
    gene_axes: dict[str, int]
    integrated: dict[str, constraints.Constraint]
    alpha: np.ndarray | None
    theta: np.ndarray | None
    level: str | None


@contextmanager
def trial(sites: Sites) -> Iterator[None]:
    """The scope of a trial run, which has a rough start of its own and checks what it is given."""
    start = vars(sites).get("start")
    guess, usage = rough_guess(sites.design, sites.n_themes)
    sites.start, sites.checking = sites.values_at(guess) | {"usage": usage}, True
    try:
        with isolated(0), sites.active():
            yield
    finally:
        sites.checking = False
        vars(sites).pop("start") if start is None else setattr(sites, "start", start)


def survey(model: MixedMembership, sites: Sites) -> Survey:
    with trial(sites):
        factors, trace = centred(model, sites)
        with poutine.trace() as own, poutine.replay(trace=trace), EachTheme(torch.arange(1)):
            run_latents(model, sites.design.data)
    values, samples = values_in(trace), dict(samples_in(trace))
    holders = {sites.parameter_of(name): name for name in sites.names}
    parameters: dict[str, Any] = {}
    for name, site in own.trace.nodes.items():
        if site["type"] == "param" and name in holders:
            parameters[holders[name]] = sites.kinds[holders[name]].support
        elif site["type"] == "param":
            given = [*site["args"][2:3], site["kwargs"].get("constraint", constraints.real)]
            parameters[name], values[name] = given[0], as_array(site["value"])
    local = {name: site for name, site in samples.items() if "gene" in plates_of(site)}
    axes = {name: gene_axis(site) for name, site in local.items() if name in values}
    axes |= {name: 0 for name in parameters if name.startswith(LOCAL)}
    alpha, theta = alpha_in(trace), samples["theta"]
    if "alpha" in values and values["alpha"].ndim == 2:
        axes["alpha"] = 0
    modes = [name for name, site in samples.items() if is_mode(site)]
    known = theta["is_observed"] and ("theta" in sites.fixed or not is_derived(theta))
    known = known and not theta["value"].requires_grad  # as it does under poutine.reparam
    supports = {name: samples[name]["fn"].support for name in [*factors.latent, *modes]}
    supports = {
        name: support for name, support in (parameters | supports).items() if name != "theta"
    }
    return Survey(
        defaults={name: values[name] for name in supports},
        parameters=parameters,
        supports=supports,
        latent=tuple(factors.latent),
        gene_axes={name: axis % values[name].ndim for name, axis in axes.items()},
        integrated={
            name: site["fn"].support
            for name, site in local.items()
            if name not in ("theta", "omega") and (name in modes or name in factors.latent)
        },
        alpha=None if alpha is None else as_array(alpha),
        theta=np.broadcast_to(values["theta"], sites.shape("theta")).copy() if known else None,
        level=(level_in(own.trace) or {}).get("name"),
    )
