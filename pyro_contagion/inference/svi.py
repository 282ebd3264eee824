"""Stochastic variational inference: the Pyro model and guide, trained by `pyro.infer.SVI`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import Adam, Rprop

from ..data.counts import Counts
from ..models.model import MixedMembership
from ..models.sites import LOCAL
from .elbo import NaturalELBO
from .natural import NaturalGradient, has_natural_gradient
from .traces import centred

_LEARNING_RATE = 0.05
_CUT, _N_CUTS = 0.25, 3
# Cells x themes that autograd may hold at once, and the genes that track a minibatch run.
_MAX_CELLS = 10_000_000
_MONITORED = 16_384


class Training:
    """One iteration is one or several steps of `pyro.infer.SVI`. Use it inside `isolated`.

    By default, a Dirichlet θ under the mean-field guide gets `NaturalELBO`, and anything else
    `TraceEnum_ELBO`. The optimiser is `NaturalGradient` where the curvatures are known. Otherwise
    exact gradients go to Rprop, which copes with curvatures that differ a millionfold, and noisy
    ones to Adam. With noisy gradients, steps are shortened at each plateau.

    Args:
        local_only: train only the parameters that belong to single genes.
    """

    def __init__(
        self,
        model: MixedMembership,
        data: Counts,
        guide: str | Callable = "mean-field",
        loss: Any = None,
        optimizer: Any = None,
        batch_size: int | None = None,
        local_only: bool = False,
    ) -> None:
        sites = model._sites(data)
        self.data, self.n_genes = data, sites.design.n_genes
        latents, factors, _ = centred(model, data)
        self.natural = (
            guide == "mean-field"
            and loss is None
            and latents.alpha is not None
            and type(model).model is MixedMembership.model
        )
        if self.natural:
            loss = NaturalELBO(sites)
        per_gene = sites.design.panel.y[..., 0].size * model.n_themes
        in_torch = not (self.natural and loss.compiled)
        if batch_size is None and in_torch and isinstance(guide, str):
            batch_size = max(_MAX_CELLS // per_gene, 256)
        self.batch_size = min(batch_size or self.n_genes, self.n_genes)
        whole = self.batch_size == self.n_genes
        self.noisy = not (self.natural and whole) or bool(factors.latent)
        self.cuts_left = _N_CUTS if self.noisy and optimizer is None else 0
        self.steps = 10 if self.noisy else 3
        if (
            optimizer is None
            and whole
            and not (in_torch or local_only)
            and has_natural_gradient(sites)
        ):
            optimizer, self.steps = NaturalGradient(model, sites, loss), 3 if self.noisy else 1
        self.guide = (
            {"mean-field": model.guide, "collapsed": model.collapsed_guide}[guide]
            if isinstance(guide, str)
            else guide
        )
        self.svi = SVI(
            model.model,
            self.guide,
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
        losses = [self.svi.step(*next(self.batches)) for _ in range(self.steps)]
        if self.monitored is not None:  # other genes at each step would drown the trend
            parts = self.monitored.split(self.batch_size)
            losses = [self.svi.evaluate_loss(self.data, genes) for genes in parts]
            return -float(np.average(losses, weights=[len(genes) for genes in parts]))
        return -float(np.mean(losses) if self.noisy else losses[-1])

    def refine(self) -> bool:
        if not self.cuts_left:
            return False
        self.cuts_left -= 1
        if isinstance(self.svi.optim, NaturalGradient):
            self.svi.optim.rate *= _CUT
            return True
        for optimizer in self.svi.optim.optim_objs.values():
            for group in optimizer.param_groups:
                group["lr"] *= _CUT
        return True


def _optimizer(noisy: bool, local_only: bool) -> pyro.optim.PyroOptim:
    def settings(name: str) -> dict[str, Any]:
        frozen = local_only and not name.startswith(LOCAL)
        if noisy:
            return {"lr": 0.0 if frozen else _LEARNING_RATE, "betas": (0.8, 0.95)}
        return {"lr": 0.01, "step_sizes": (0.0, 0.0) if frozen else (1e-9, 0.3)}

    return Adam(settings) if noisy else Rprop(settings)
