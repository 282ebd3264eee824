"""Refuses a model that no method would fit as it is written, before anything else runs it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample

from ...errors import InputError, listing
from ...models.guides import MeanField
from ...models.model import MixedMembership, run_model
from ...models.sites import Sites
from ...models.tracing import EachTheme, is_derived, plates_of, samples_in
from ..survey import trial

_FIX = "To fix a point estimate, use priors={{{!r}: value}}."


class _Handlers(Messenger):
    """Looks at what the model's own handlers have done to each site.

    Attributes:
        awaited: the names that any `poutine.condition` is waiting for.
    """

    def __init__(self) -> None:
        super().__init__()
        self.awaited: set[str] = set()

    def _pyro_param(self, msg: Any) -> None:
        if msg["value"] is not None:
            raise InputError(
                f"A handler such as poutine.substitute sets the parameter {msg['name']!r}, which "
                f"the methods would go on estimating. {_FIX.format(msg['name'])}"
            )

    def _pyro_sample(self, msg: Any) -> None:
        for handler in _PYRO_STACK[_PYRO_STACK.index(self) :]:
            if isinstance(handler, ConditionMessenger) and isinstance(handler.data, dict):
                self.awaited |= handler.data.keys()
            if isinstance(handler, DoMessenger) and handler.data:
                raise InputError(
                    f"poutine.do on {listing(handler.data)} hides the value that the model uses, "
                    "so a fit would report another. Use poutine.condition, or a value in priors=."
                )
        if msg["name"] == "y" and not msg["is_observed"]:
            raise InputError("The model doesn't observe 'y', so there is nothing to fit.")
        if not site_is_subsample(msg) and torch.as_tensor(msg["scale"]).ne(1).any():
            raise InputError(
                f"The site {msg['name']!r} is scaled, by poutine.scale or by a plate that "
                "subsamples, and a scaled density is not a likelihood. Add a weight with "
                "pyro.factor, and ask for minibatches with batch_size=."
            )


@contextmanager
def naming_failures(model: MixedMembership) -> Iterator[None]:
    """Say whose code failed in a trial run, and what it was given."""
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        advice = "It must broadcast over a z of shape themes x 1 x 1, as under Pyro's enumeration."
        if any(f"sites named {plate!r}" in str(error) for plate in ("gene", "epoch")):
            advice = "Pyro makes a plate only once. Give genes or epochs a new site with a Term."
        raise InputError(
            f"{type(model).__name__}.model failed in a trial run: {cause}. " + advice
        ) from error


def vet(model: MixedMembership, sites: Sites) -> None:
    with (
        naming_failures(model),
        trial(sites),
        MeanField(sites, centred=True),
        poutine.trace() as tracer,
        EachTheme(torch.arange(1)),
        _Handlers() as handlers,
    ):
        run_model(model, sites.design.data)
    samples = dict(samples_in(tracer.trace))
    if idle := sorted(handlers.awaited - samples.keys()):
        raise InputError(
            f"poutine.condition names {listing(idle)}, which is no sample site of the model, "
            f"so it has no effect. {_FIX.format(idle[0])}"
        )
    _check_sites(model, sites, tracer.trace)


def _check_sites(model: MixedMembership, sites: Sites, trace: poutine.Trace) -> None:
    """A fit reports θ, μ and ω, so a model written from scratch must show them."""
    owner, samples = f"{type(model).__name__}.model", dict(samples_in(trace))
    local = [name for name, site in samples.items() if plates_of(site) == {"gene"}]
    for name in ("theta", "mu") if model.flavor == "basic" else ("theta", "mu", "omega"):
        by_gene = "gene" in sites.kinds[name].dims
        if name not in trace or (by_gene and name not in local):
            where = " in the plate 'gene'" if by_gene else ""
            raise InputError(
                f"{owner} has no site {name!r}{where}. pyro.deterministic records a derived value."
            )
        if (shape := tuple(trace.nodes[name]["value"].shape)) != sites.shape(name):
            raise InputError(
                f"In {owner}, {name!r} has shape {shape}; it needs {sites.shape(name)}."
            )
    for name, site in samples.items():
        if is_derived(site) and name in local and site["value"].dim() <= site["fn"].event_dim:
            raise InputError(f"In {owner}, give pyro.deterministic({name!r}, ...) its event_dim.")
