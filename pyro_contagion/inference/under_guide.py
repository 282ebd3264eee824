"""Draws, means and the bound under a guide, by Monte Carlo. Call them inside `backend.running`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.util import site_is_subsample

from ..models.kinds import Values
from ..models.model import run_latents
from ..models.tracing import EachTheme, is_mode, plates_of, values_in
from .interface import Backend

_DRAWS = 200


@torch.no_grad()
def draw_values(backend: Backend, guide: Callable, genes: np.ndarray | None = None) -> Values:
    """One draw of every site above z."""
    guide_trace = poutine.trace(guide).get_trace(backend.data)
    with poutine.trace() as tracer, poutine.replay(trace=guide_trace), EachTheme():
        run_latents(backend.model, backend.data)
    return values_in(tracer.trace, genes)


def mean_values(backend: Backend, guide: Callable) -> Values:
    """Every site's mean under the guide."""
    totals = draw_values(backend, guide)
    for _ in range(_DRAWS - 1):
        for name, value in draw_values(backend, guide).items():
            totals[name] += value
    return {name: total / _DRAWS for name, total in totals.items()}


class _Hold(poutine.messenger.Messenger):
    """Sets the sites that all genes share to their estimates, and keeps them out of the loss."""

    def __init__(self, estimates: Values) -> None:
        super().__init__()
        self.estimates = estimates

    def _pyro_sample(self, msg: Any) -> None:
        if ("gene" not in plates_of(msg) or is_mode(msg)) and not site_is_subsample(msg):
            msg["stop"] = True
            if not msg["is_observed"] and msg["name"] in self.estimates:
                msg["value"] = torch.tensor(self.estimates[msg["name"]])


def sampled_bound(
    backend: Backend, guide: Callable, estimates: Values | None, batch_size: int
) -> float:
    """The genes' bound given `estimates`; without them, the whole ELBO."""
    data, n_genes = backend.data, len(backend.data.table)
    loss = TraceEnum_ELBO(
        num_particles=min(max(50_000 // n_genes, 4), 100),
        max_plate_nesting=2,
        strict_enumeration_warning=False,
    )
    if estimates is None:
        return -loss.loss(backend.model.model, guide, data)
    held = [_Hold(estimates)(function) for function in (backend.model.model, guide)]
    if batch_size >= n_genes:
        return -loss.loss(*held, data)
    batches = torch.arange(n_genes).split(batch_size)
    return -sum(loss.loss(*held, data, genes) * len(genes) / n_genes for genes in batches)
