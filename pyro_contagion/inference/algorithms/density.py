"""The posterior density of the sites that all genes share, over one unconstrained vector."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from pyro.distributions import Normal
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ...errors import InputError
from ...models.kinds import Values
from ...models.tracing import is_derived, log_prob_of, plates_of, values_in
from ..interface import Backend
from .marginal import Batch, Marginal, estimates_omega, hindrance, substituted

#: A site without a prior gets Normal(0, WEAK) on each unconstrained value, such as log δ_tk.
WEAK = 3.0
#: The methods hold dense matrices over the shared values, and take a gradient for each.
MAX_VALUES = 1000
_MAX_DRAWN = 50_000_000


def n_values(backend: Backend) -> int:
    survey = backend.survey
    return sum(survey.defaults[name].size for name in (*survey.parameters, *survey.latent))


def require_density(backend: Backend, purpose: str) -> None:
    """Refuse a model that has no such density, or too large a one."""
    if reason := hindrance(backend):
        raise InputError(
            f"{purpose} integrates out everything that belongs to single genes, and can't for this "
            f"model: {reason}. Use method='svi' with the mean-field guide."
        )
    if not 0 < (size := n_values(backend)) <= MAX_VALUES:
        cure = "fewer themes, or method='svi'" if size else "method='exact'"
        raise InputError(
            f"{purpose} takes 1 to {MAX_VALUES:,} values that all genes share, and this model has "
            f"{size:,}. Use {cure}."
        )


def require_room(n_draws: int, size: int) -> None:
    if n_draws * size > _MAX_DRAWN:
        raise InputError(
            f"{n_draws:,} draws of {size:,} values each are too many to hold; the limit is "
            f"{_MAX_DRAWN:,} values. Lower n_draws."
        )


class Shapes(Messenger):
    """Rescales each theme's profile to sum to the reference level, in the normalized flavor.

    Once ω is free, the counts hardly tell a theme's scale from its genes'. This is the convention
    that fixes it. A prior on μ then acts on shapes. Enter it before any trace that is to see it.
    """

    def __init__(self, backend: Backend) -> None:
        super().__init__()
        sites = backend.sites
        self.applies = "mu" in sites.names.keys() - sites.fixed.keys() and estimates_omega(backend)
        self.total = float(sites.fixed.get("reference", sites.design.reference))

    def _postprocess_message(self, msg: Any) -> None:
        if self.applies and msg["name"] == "mu":
            msg["value"] = msg["value"] * (self.total / msg["value"].sum(0))


class Density:
    """log p(y, shared sites), with θ, z and ω integrated out. Use it inside `backend.running`.

    Args:
        values: the sites' values at a fit, near which the nodes in ω are placed.

    Attributes:
        names: the sites in the vector: those with a prior, and those that get the weak one.
        start: the vector at `values`.
    """

    def __init__(self, backend: Backend, values: Values) -> None:
        self.backend, survey = backend, backend.survey
        self.names = (*survey.latent, *survey.parameters)
        self.marginal = Marginal(backend, values)
        self._one_gene = next(self.marginal.grids[0].split(1))[1]
        with substituted(values, backend), torch.no_grad():
            nodes = Batch(backend, self._one_gene).trace.nodes
        supports = survey.parameters | {name: nodes[name]["fn"].support for name in survey.latent}
        parts = [biject_to(supports[name]).inv(nodes[name]["value"]) for name in self.names]
        self.shapes = [part.shape for part in parts]
        self.start = torch.cat([part.flatten() for part in parts]).numpy()

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        vector, total = torch.tensor(point, requires_grad=True), 0.0
        for i, grid in enumerate(self.marginal.grids):
            with Shapes(self.backend), _AtPoint(self, vector) as sites:
                batch = Batch(self.backend, grid)
            term = batch.log_likelihood() + (0.0 if i else sites.log_prior)
            total += term.item()
            if term.requires_grad:
                term.backward()
        assert vector.grad is not None
        return total, vector.grad.numpy()

    @torch.no_grad()
    def read(self, point: np.ndarray) -> tuple[Values, float]:
        """Every shared site's value at a point, and the point's log prior density."""
        with Shapes(self.backend), _AtPoint(self, torch.tensor(point)) as sites:
            values = values_in(Batch(self.backend, self._one_gene).trace)
        shared = values.keys() - self.backend.gene_axes.keys() - {"theta"}
        return {name: values[name] for name in sorted(shared)}, float(sites.log_prior)

    def follow(self, point: np.ndarray) -> None:
        """Place the nodes in ω afresh, to suit this point."""
        self.marginal = Marginal(self.backend, self.read(point)[0])


class _AtPoint(Messenger):
    """Gives the shared sites their values at a point, and adds up its log prior density."""

    def __init__(self, density: Density, vector: Tensor) -> None:
        super().__init__()
        parts = vector.split([shape.numel() for shape in density.shapes])
        self.free = {
            name: part.reshape(shape)
            for name, part, shape in zip(density.names, parts, density.shapes, strict=True)
        }
        self.supports = density.backend.survey.parameters
        weak = [self.free[name].flatten() for name in self.supports]
        self.log_prior = Normal(0.0, WEAK).log_prob(torch.cat([vector[:0], *weak])).sum()

    def _pyro_param(self, msg: Any) -> None:
        if (name := msg["name"]) in self.supports and msg["value"] is None:
            msg["value"] = biject_to(self.supports[name])(self.free[name])

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) or "gene" in plates_of(msg):
            return
        if not msg["is_observed"] and (free := self.free.get(msg["name"])) is not None:
            transform = biject_to(msg["fn"].support)
            msg["value"] = transform(free)
            volume = transform.log_abs_det_jacobian(free, msg["value"]).sum()
            self.log_prior = self.log_prior + volume
        if msg["value"] is not None and not is_derived(msg):
            self.log_prior = self.log_prior + log_prob_of(msg).sum()
