"""The mean-field factors. A guide is the model's own priors, run under `MeanField`."""

from __future__ import annotations

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Dirichlet, Gamma, biject_to, constraints

from ..errors import InputError
from .distributions import LogSpaceDirichlet
from .priors import base_of
from .sites import LOCAL, Sites

LOG_NU = LOCAL + "theta.log_nu"

#: A new factor's spread, relative to its centre.
SCALE = 0.02


class MeanField(Messenger):
    """Swaps the prior of each latent site for a factor on the same support.

    A Dirichlet θ gets the paper's Dirichlet(ν_n). Other Dirichlet and Gamma priors get a factor
    of their own family, and the rest a Normal on unconstrained values. Each of those has the
    parameters "SITE.loc" and "SITE.scale".

    With `centred`, nothing is drawn: each site takes the centre of its factor.
    """

    def __init__(self, sites: Sites, centred: bool = False) -> None:
        super().__init__()
        self.sites, self.centred = sites, centred
        self.latent: list[str] = []  # the sites with a factor, other than a Dirichlet θ
        self.local = False  # whether one of those is in the gene plate
        self.nu: Tensor | None = None

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) and msg["name"] == "gene":
            self.genes = msg["value"]

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        if msg["is_observed"]:
            msg["stop"] = True  # derived values and factors belong to the model alone
            return
        name, prior = msg["name"], msg["fn"]
        if name == "theta" and isinstance(base_of(prior), Dirichlet):
            self.nu = pyro.param(LOG_NU, self._initial_log_nu)[self.genes].exp()
            msg["fn"] = LogSpaceDirichlet(self.nu)
            centre = self.nu / self.nu.sum(-1, keepdim=True) if self.centred else None
        else:
            self.latent.append(name)
            local = any(frame.name == "gene" for frame in msg["cond_indep_stack"])
            self.local |= local
            msg["fn"], centre = self._factor(name, prior, local)
        if self.centred:
            msg["value"] = centre

    def _initial_log_nu(self) -> Tensor:
        return torch.tensor(self.sites.start["alpha"] + self.sites.start["usage"]).log()

    def _factor(self, name: str, prior: Any, local: bool) -> tuple[dist.Distribution, Tensor]:
        try:
            transform = biject_to(prior.support)
        except NotImplementedError:
            raise InputError(
                f"Site {name!r} is discrete, and the automatic guide covers only continuous "
                "sites. Sum it out of the prior, or pass a guide of your own."
            ) from None
        family = base_of(prior)

        def initial_loc() -> Tensor:
            value = self.sites.start_of(name)
            if value is None or not prior.support.check(value).all():
                value, axis = _typical(prior), -1 - prior.event_dim
                if local and value.shape[axis] != self.sites.design.n_genes:
                    rows = torch.zeros(self.sites.design.n_genes, dtype=torch.long)
                    value = value.index_select(axis, rows)
            return value.log() if isinstance(family, Dirichlet) else transform.inv(value)

        prefix = (LOCAL if local else "") + name
        loc = pyro.param(f"{prefix}.loc", initial_loc)
        spread = loc[..., :1] if isinstance(family, Dirichlet) else loc
        scale = pyro.param(
            f"{prefix}.scale", lambda: torch.full_like(spread, SCALE), constraints.positive
        )
        if local:
            axis = -1 - transform.domain.event_dim
            loc, scale = loc.index_select(axis, self.genes), scale.index_select(axis, self.genes)
        if isinstance(family, Dirichlet):
            centre = loc.softmax(-1)
            factor = LogSpaceDirichlet(centre / scale**2)
        elif isinstance(family, Gamma):
            centre = loc.exp()
            factor = dist.Gamma(scale**-2, scale**-2 / centre)
        else:
            centre = transform(loc)
            normal = dist.Normal(loc, scale).to_event(transform.domain.event_dim)
            factor = dist.TransformedDistribution(normal, transform.with_cache())
        return factor.to_event(prior.event_dim - factor.event_dim), centre


def _typical(prior: Any) -> Tensor:
    """The prior's mean where it has one, and else a point in the middle of its support."""
    shape = prior.batch_shape + prior.event_shape
    try:
        mean = prior.mean.detach().double().expand(shape)
        if mean.isfinite().all():
            return mean.clone()
    except NotImplementedError:
        pass
    transform = biject_to(prior.support)
    return transform(torch.zeros(transform.inverse_shape(shape), dtype=torch.float64)).detach()
