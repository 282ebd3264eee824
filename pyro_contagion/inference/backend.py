"""The choice of back end, which is made once, when a fit begins."""

from __future__ import annotations

import numpy as np
import torch

from ..data.counts import Counts
from ..errors import InputError
from ..models.design import Design
from ..models.model import MixedMembership, bind
from ..models.priors import Values
from .compiled.backend import Compiled, gene_order, why_not_compiled
from .interface import Backend
from .traced.backend import Traced

_BACKENDS: dict[str, type[Backend]] = {"compiled": Compiled, "traced": Traced}


def choose_backend(model: MixedMembership, wanted: str = "auto", device: str = "cpu") -> str:
    """ "compiled" wherever the kernels are the model, and otherwise "traced"."""
    reason = why_not_compiled(model) or (
        None if torch.device(device).type == "cpu" else f"is on {device!r}"
    )
    if reason and wanted == "compiled":
        raise InputError(
            f"backend='compiled' runs the stock models on the CPU, and this one {reason}. "
            "Use backend='traced' or 'auto'."
        )
    return "traced" if reason or wanted == "traced" else "compiled"


def open_backend(
    name: str,
    model: MixedMembership,
    data: Counts,
    basis: Design | None = None,
    known: Values | None = None,
    totals: np.ndarray | None = None,
) -> Backend:
    """The model on these counts, in their own order. The other arguments are those of `bind`."""
    return _BACKENDS[name](model, bind(model, data, basis, known, totals))


def open_for_fitting(
    name: str, model: MixedMembership, data: Counts, reorder: bool, known: Values | None = None
) -> Backend:
    """The compiled back end sorts genes by their counts, so that their order can't affect a fit."""
    order = gene_order(model, data) if reorder and name == "compiled" else None
    backend = open_backend(name, model, data if order is None else data.take(order), known=known)
    backend.order = order
    return backend
