"""Stochastic variational inference: the Pyro model and guide, trained by `pyro.infer.SVI`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import Adam, PyroLRScheduler, Rprop

from ...errors import InputError
from ...models.kinds import LOCAL
from ...models.model import draw_factors, overridden
from ..interface import Backend
from .elbo import NaturalELBO

_LEARNING_RATE = 0.05
_CUT, _N_CUTS = 0.25, 3
# Cells x themes that autograd may hold at once, and the genes that track a minibatch run.
_MAX_CELLS = 10_000_000
_MONITORED = 16_384


def guide_of(backend: Backend, guide: str | Callable) -> Callable:
    """The Pyro guide that a fit's option names."""
    if not isinstance(guide, str):
        return guide
    # q(z) is made from a table by theme, so without one z is summed out.
    lost = backend.obstacle and "guide" not in overridden(backend.model)
    return backend.model.collapsed_guide if guide == "collapsed" or lost else backend.model.guide


class Training:
    """One iteration is one or several steps of `pyro.infer.SVI`. Use it inside `backend.running`.

    By default, a Dirichlet θ under the mean-field guide gets `NaturalELBO`, and anything else
    `TraceEnum_ELBO`. The optimiser takes natural gradients where the curvatures are known.
    Otherwise exact gradients go to Rprop, which copes with curvatures that differ a millionfold,
    and noisy ones to Adam. With noisy gradients, steps are shortened at each plateau.

    Args:
        local_only: train only the parameters that belong to single genes.
    """

    def __init__(
        self,
        backend: Backend,
        guide: str | Callable = "mean-field",
        loss: Any = None,
        optimizer: Any = None,
        batch_size: int | None = None,
        local_only: bool = False,
    ) -> None:
        model, design = backend.model, backend.sites.design
        self.data, self.n_genes = backend.data, design.n_genes
        self.natural = (
            guide == "mean-field"
            and loss is None
            and backend.survey.alpha is not None
            and not backend.obstacle
            and "guide" not in overridden(model)
        )
        self.batch_size = min(_batch_size(backend, self.natural, guide, batch_size), self.n_genes)
        whole = self.batch_size == self.n_genes
        self.noisy = not (self.natural and whole) or bool(backend.survey.latent)
        self.cuts_left = _N_CUTS if self.noisy and optimizer is None else 0
        self.steps, self.guide = 10 if self.noisy else 3, guide_of(backend, guide)
        if self.natural:
            loss = NaturalELBO(backend)
            if optimizer is None and whole and not local_only:
                optimizer = backend.optimizer(loss)
                if optimizer is not None:
                    self.steps = optimizer.noisy_steps if self.noisy else 1
        self.svi = SVI(
            model.model,
            partial(draw_factors, model) if self.natural else self.guide,
            optimizer or _optimizer(self.noisy, local_only),
            loss or TraceEnum_ELBO(max_plate_nesting=2, strict_enumeration_warning=False),
        )
        self.batches = self._batches()
        self.monitored = None if whole else torch.randperm(self.n_genes)[:_MONITORED].sort().values

    def _batches(self) -> Iterator[tuple[Any, ...]]:
        while self.batch_size == self.n_genes:
            yield (self.data,)
        while True:
            for genes in torch.randperm(self.n_genes).chunk(-(-self.n_genes // self.batch_size)):
                yield self.data, genes.sort().values

    def step(self) -> float:
        losses = [
            self.svi.step(*next(self.batches)) - getattr(self.svi.optim, "noise", 0.0)
            for _ in range(self.steps)
        ]
        loss = np.mean(losses) if self.noisy else losses[-1]
        if self.monitored is not None:  # other genes at each step would drown the trend
            parts = self.monitored.split(self.batch_size)
            losses = [self.svi.evaluate_loss(self.data, genes) for genes in parts]
            loss = np.average(losses, weights=[len(genes) for genes in parts])
        if isinstance(optim := self.svi.optim, PyroLRScheduler):
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau
            optim.step(*([float(loss)] if optim.pt_scheduler_constructor is plateau else []))
        return -float(loss)

    def refine(self) -> bool:
        if not self.cuts_left:
            return False
        self.cuts_left -= 1
        if hasattr(self.svi.optim, "rate"):
            self.svi.optim.rate *= _CUT
            return True
        for optimizer in self.svi.optim.optim_objs.values():
            for group in optimizer.param_groups:
                group["lr"] *= _CUT
        return True


def _batch_size(backend: Backend, natural: bool, guide: Any, wanted: int | None) -> int:
    """Where the loss runs in torch and not in a kernel, a large table is split unasked."""
    y, n_genes = backend.sites.design.panel.y, backend.sites.design.n_genes
    size = wanted or n_genes
    if wanted is None and isinstance(guide, str) and not (natural and backend.name == "compiled"):
        size = max(_MAX_CELLS // (y[..., 0].size * backend.sites.n_themes), 256)
    if size >= n_genes or backend.splits:
        return size
    if wanted is not None:
        raise InputError(
            f"{type(backend.model).__name__} gives other answers on a minibatch than on the whole "
            "table, as when its code holds a value for each gene. Leave out the minibatches."
        )
    return n_genes


def _optimizer(noisy: bool, local_only: bool) -> pyro.optim.PyroOptim:
    def settings(name: str) -> dict[str, Any]:
        frozen = local_only and not name.startswith(LOCAL)
        if noisy:
            return {"lr": 0.0 if frozen else _LEARNING_RATE, "betas": (0.8, 0.95)}
        return {"lr": 0.01, "step_sizes": (0.0, 0.0) if frozen else (1e-9, 0.3)}

    return Adam(settings) if noisy else Rprop(settings)
