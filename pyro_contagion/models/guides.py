"""The mean-field guides. A guide is the model's own priors, run under `MeanField`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Dirichlet, Gamma, biject_to, constraints

from ..errors import InputError
from .distributions import LogSpaceDirichlet, ThemeChain, log_of
from .handlers import EachTheme, is_derived, level_in, log_shares_in, plates_of, table_in
from .priors import LOCAL, base_of
from .sites import Sites

LOG_NU = LOCAL + "theta.log_nu"

#: A new factor's spread, relative to its centre.
SCALE = 0.02


class MeanField(Messenger):
    """Swaps the prior of each latent site for a factor on the same support.

    A Dirichlet θ gets the paper's Dirichlet(ν_n). Other Dirichlet and Gamma priors get a factor
    of their own family, and the rest a Normal on unconstrained values. Each of those has the
    parameters "SITE.loc" and "SITE.scale".

    With `centred`, nothing is drawn: each site keeps its prior, and takes its factor's centre.
    """

    def __init__(self, sites: Sites, centred: bool = False) -> None:
        super().__init__()
        self.sites, self.centred = sites, centred
        self.latent: list[str] = []  # the sites with a factor, other than a Dirichlet θ
        self.local = False  # whether one of those is in the gene plate
        self.nu: Tensor | None = None
        self.genes = torch.arange(sites.design.n_genes)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] == "theta":
            self.theta = msg["value"]
        if site_is_subsample(msg) and msg["name"] == "gene":
            self.genes = msg["value"]

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        if msg["is_observed"]:
            msg["stop"] = True  # derived values and factors belong to the model alone
            return
        if msg["value"] is not None:  # a handler further in has settled it
            return
        name, prior = msg["name"], msg["fn"]
        if name == "theta" and isinstance(base_of(prior), Dirichlet):
            self.nu = pyro.param(LOG_NU, self._initial_log_nu)[self.genes].exp()
            msg["fn"] = LogSpaceDirichlet(self.nu)
            centre = self.nu / self.nu.sum(-1, keepdim=True) if self.centred else None
        else:
            self.latent.append(name)
            local = "gene" in plates_of(msg)
            self.local |= local
            msg["fn"], centre = self._factor(name, prior, local)
        if self.centred:
            msg["fn"], msg["value"] = prior, centre

    def _initial_log_nu(self) -> Tensor:
        return torch.tensor(self.sites.start["alpha"] + self.sites.start["theme_counts"]).log()

    def _factor(self, name: str, prior: Any, local: bool) -> tuple[dist.Distribution, Tensor]:
        try:
            transform = biject_to(prior.support)
        except NotImplementedError:
            raise InputError(
                f"Site {name!r} is discrete, and the automatic guide covers only continuous "
                "sites. Sum it out of the model, as MixtureSameFamily does."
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


def _by_level(table: Tensor, log_theta: Tensor) -> Tensor:
    """The table as levels x ... x genes x epochs x themes, with room for vectorised draws."""
    return table.transpose(1, 2)[:, *[None] * (log_theta.dim() - 2)]


def draw_themes(
    sites: Sites,
    factors: MeanField,
    model: Callable[[Tensor | None], Any],
    log_theta: Tensor | None = None,
) -> Any:
    """q(z), and q of each gene's level if it has one, with the other sites at their centres.

    Neither has parameters: given q(θ), they are the best that mean-field allows.

    Args:
        factors: the handler under which the other sites were drawn.
        model: runs the whole model on some genes, or on all.
        log_theta: the drawn log θ to condition on, in place of E[log θ].

    Returns:
        What `model` returns at the centres.
    """
    with poutine.block(), torch.no_grad(), MeanField(sites, centred=True):
        with poutine.trace() as tracer, EachTheme(torch.arange(sites.n_themes)):
            whole = len(factors.genes) == sites.design.n_genes and factors.genes.diff().gt(0).all()
            centres = model(None if whole else factors.genes)
        genes = pyro.plate("gene", sites.design.n_genes, subsample=factors.genes, dim=-1)
        epochs = pyro.plate("epoch", sites.design.n_epochs, dim=-2)
        trace, z, level = tracer.trace, tracer.trace.nodes["z"], level_in(tracer.trace)
        table = table_in(trace).transpose(2, 3)  # levels x epochs x genes x themes
        if log_theta is not None:
            log_theta = log_theta.detach()
        elif factors.nu is None:
            log_theta = log_of(trace.nodes["theta"]["value"])
        else:
            log_theta = factors.nu.digamma() - factors.nu.sum(-1, keepdim=True).digamma()
        if is_derived(z):
            chain = trace.nodes["path"]["fn"].carry
            evidence = ThemeChain(log_theta, chain, _by_level(table, log_theta)).log_normalizer
        else:
            evidence = (log_theta + table).logsumexp(-1).sum(1)
        shares = evidence.movedim(0, -1) + log_shares_in(trace).T if level else None

    with genes:
        # A chain can't be enumerated, so its level is drawn too.
        infer = {} if is_derived(z) else {"enumerate": "parallel"}
        chosen: Any = 0
        if shares is not None:
            posterior = dist.Categorical(logits=shares)
            chosen = pyro.sample(level["name"], posterior, infer=dict(infer))
        if is_derived(z):
            log_f = Vindex(table.permute(2, 0, 1, 3))[..., chosen, :, :]
            with poutine.mask(mask=trace.nodes["path"]["mask"]):
                pyro.sample("path", ThemeChain(log_theta, chain, log_f))
        elif not z["is_observed"]:
            logits = log_theta + Vindex(table.movedim(0, -2))[..., chosen, :]
            with epochs, poutine.mask(mask=True if z["mask"] is None else z["mask"]):
                pyro.sample("z", dist.Categorical(logits=logits), infer=infer)
    return centres
