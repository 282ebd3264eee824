"""The paper's generative process as a Pyro model, with its guides."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex
from torch import Tensor

from ..data.counts import Counts
from ..data.limits import MAX_THEMES
from ..errors import InputError, check_choice, check_integer
from .distributions import DeferredCategorical, LogSpaceDirichlet, log_of
from .effects import AMPLITUDE, DISPERSION, draw_effects, stretch
from .emissions import Emission, NegativeBinomial, Poisson
from .guides import MeanField
from .priors import FLAVORS, base_of, concentration_of
from .settings import read_settings
from .sites import Sites


class Latents(NamedTuple):
    """Everything above z, for the genes of `plate`. `alpha` is None unless θ is Dirichlet."""

    plate: pyro.plate
    alpha: Tensor | None
    theta: Tensor
    omega: Tensor
    mu: Tensor
    parameters: dict[str, Tensor]
    effects: dict[str, Tensor]


class MixedMembership:
    """A mixed-membership model of counts, with any emission (the paper's section 4.1).

    Gene n has memberships θ_n ~ Dirichlet(α). At each epoch t it draws a theme z_nt ~
    Categorical(θ_n), and its count in library j of that epoch has mean ω_n s_j μ_{t, z_nt}.

    Args:
        n_themes: K.
        flavor: "basic" (ω_n = 1), "normalized", "conditional" (μ_tk = σ_t ρ_tk) or "smoothed"
            (conditional, with ρ_t ~ Dirichlet(β)).
        emission: "poisson", "nb" or an `Emission`.
        priors: for each site named, a distribution, a fixed value or a function that makes its
            own `pyro.sample` calls. A site without a prior is a point estimate.
        alpha: "vector" estimates each α_k, "symmetric" one for all, and a number fixes it.
        reference: the total at which ω_n = 1, or "empirical" for the mean total. Default 100.
        subsample_size: the number of genes that `model` and the guides draw at each call.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        emission: str | Emission = "nb",
        priors: Mapping[str, Any] | None = None,
        *,
        alpha: str | float = "vector",
        reference: str | float | None = None,
        subsample_size: int | None = None,
    ) -> None:
        self.n_themes = check_integer("n_themes", n_themes)
        if n_themes > MAX_THEMES:
            raise InputError(f"n_themes is {n_themes:,}, and the limit is {MAX_THEMES}.")
        check_choice("flavor", flavor, FLAVORS)
        if not isinstance(emission, Emission):
            check_choice(
                "emission, unless it is an Emission instance,", emission, ("poisson", "nb")
            )
            emission = Poisson() if emission == "poisson" else NegativeBinomial()
        if "amplitude" in emission._options() and flavor != "normalized":
            raise InputError(
                f"amplitude='gene' (--amplitude gene) needs the normalized flavor, not {flavor!r}."
            )
        self.flavor, self.emission = flavor, emission
        self._kinds, self.priors, self.alpha, self.reference = read_settings(
            flavor, emission, {} if priors is None else priors, alpha, reference
        )
        if subsample_size is not None:
            check_integer("subsample_size", subsample_size)
        self.subsample_size = subsample_size
        self._bound: Sites | None = None

    def model(self, data: Counts, subsample: Tensor | None = None) -> Latents:
        """The Pyro model, of all genes or of the rows in `subsample`.

        Its sites are `theta` (genes x themes), `z` (epochs x genes) and `y` (epochs x genes x
        replicates), in the plates "gene" (dim -1) and "epoch" (dim -2).
        """
        sites = self._sites(data)
        latents = self._latents(sites, subsample)
        with latents.plate as genes, pyro.plate("epoch", sites.design.n_epochs, dim=-2):
            y, observed = _cells(sites, genes)
            with poutine.mask(mask=observed.any(-1)):
                themes = dist.Categorical(logits=log_of(latents.theta))
                z = pyro.sample("z", themes, infer={"enumerate": "parallel"})
            counts = self._emit(sites, latents, z)
            pyro.sample("y", counts.mask(observed).to_event(1), obs=y)
        return latents

    def _latents(self, sites: Sites, subsample: Tensor | None) -> Latents:
        """Draw the themes' parameters, then each gene's θ and ω."""
        alpha = None if "theta" in sites.priors else sites.draw("alpha")
        mu, parameters = self._themes(sites)
        omega = torch.as_tensor(sites.design.omega)
        if "reference" in sites.priors:
            omega = omega * sites.design.reference / sites.draw("reference")

        n_genes = sites.design.n_genes
        batch = self.subsample_size if subsample is None else None
        plate = pyro.plate("gene", n_genes, batch, subsample, dim=-1)
        with plate as genes:
            if alpha is None:
                prior = sites.prior("theta", genes)
                theta, alpha = sites.sample("theta", prior, genes), concentration_of(prior)
            else:
                if "gene" in sites.names["alpha"].dims:
                    alpha = Vindex(alpha)[..., genes, :]
                alpha = alpha.expand(*alpha.shape[:-1], self.n_themes)
                theta = pyro.sample("theta", LogSpaceDirichlet(alpha))
            omega = sites.draw("omega", genes) if "omega" in sites.priors else omega[..., genes]
            effects = draw_effects(sites, genes)
        return Latents(plate, alpha, theta, omega, mu, parameters, effects)

    def _themes(self, sites: Sites) -> tuple[Tensor, dict[str, Tensor]]:
        """μ and the emission's other parameters, each epochs x themes."""
        if "rho" in sites.names:
            mu = sites.record("mu", sites.draw("sigma")[..., None] * sites.draw("rho"))
        else:
            mu = sites.draw("mu")
        return mu, self.emission._draw(sites, mu)

    def _emit(self, sites: Sites, latents: Latents, z: Tensor) -> Any:
        """The distribution of every cell, given its theme `z`."""
        size_factors = torch.as_tensor(sites.design.panel.size_factors)[:, None]
        omega = latents.omega.where(latents.omega > 0, 1.0)  # such genes are masked
        exposure = omega[..., None] * size_factors
        return emit(self.emission, exposure, latents.mu, latents.parameters, latents.effects, z)

    def collapsed_guide(self, data: Counts, subsample: Tensor | None = None) -> None:
        """The guide q(θ), with a factor for each other latent site. The loss sums z out."""
        sites = self._sites(data)
        with MeanField(sites):
            self._latents(sites, subsample)
        # A parallel Predictive counts the guide's plates, and must find as many as the model has.
        with pyro.plate("epoch", sites.design.n_epochs, dim=-2):
            pyro.sample(
                "_epochs", dist.Delta(torch.zeros(()).double()), infer={"is_auxiliary": True}
            )

    def guide(self, data: Counts, subsample: Tensor | None = None) -> Latents:
        """The mean-field guide q(θ) q(z), with a factor for each other latent site.

        q(z_nt) has no parameters of its own. It is the paper's φ_ntk ∝ exp(E[log θ_nk])
        p(y_nt | k), with the other sites at the centres of their factors, which are returned.
        """
        sites = self._sites(data)
        with MeanField(sites) as factors:
            centres = self._latents(sites, subsample)
        plate = centres.plate
        if factors.latent:
            with poutine.block(), MeanField(sites, centred=True):
                centres = self._latents(sites, plate.indices)

        with plate as genes, pyro.plate("epoch", sites.design.n_epochs, dim=-2):
            y, observed = _cells(sites, genes)

            @torch.no_grad()
            def logits() -> Tensor:
                each_theme = torch.arange(self.n_themes)[:, None, None]
                cells = self._emit(sites, centres, each_theme).log_prob(y).where(observed, 0.0)
                log_theta = log_of(centres.theta) if factors.nu is None else factors.nu.digamma()
                return log_theta + cells.sum(-1).movedim(0, -1)

            with poutine.mask(mask=observed.any(-1)):
                phi = DeferredCategorical(logits, y.shape[:2], self.n_themes)
                pyro.sample("z", phi, infer={"enumerate": "parallel"})
        return centres

    def _sites(self, data: Counts) -> Sites:
        if self._bound is None or self._bound.design.data is not data:
            self._bound = Sites(self, data)
        return self._bound

    def _effective_priors(self) -> dict[str, Any]:
        """The priors with the flavor's own, and with a Dirichlet θ read as a fixed α."""
        priors = dict(self.priors)
        if isinstance(theta := base_of(priors.get("theta")), torch.distributions.Dirichlet):
            del priors["theta"]
            priors["alpha"] = theta.concentration.detach().numpy()
        if self.flavor == "smoothed":
            flat = dist.Dirichlet(torch.ones(self.n_themes, dtype=torch.float64))
            priors = {name: flat for name in ("rho", "eta") if name in self._kinds} | priors
        return priors

    def _replace(self, **attributes: Any) -> MixedMembership:
        """A copy with some attributes changed, such as `n_themes`. They aren't checked again."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None}

    def __repr__(self) -> str:
        settings = [f"n_themes={self.n_themes}", f"flavor={self.flavor!r}"]
        if type(self) is MixedMembership:
            settings.append(f"emission={type(self.emission).__name__}")
        settings += [f"{name}={value!r}" for name, value in self.emission._options().items()]
        if self.priors:
            settings.append(f"priors on {', '.join(self.priors)}")
        return f"{type(self).__name__}({', '.join(settings)})"


def emit(
    emission: Emission,
    exposure: Tensor,
    mu: Tensor,
    parameters: Mapping[str, Tensor],
    effects: Mapping[str, Tensor],
    z: Tensor,
) -> Any:
    """The emission for `z`, epochs x genes, and `exposure` ω_n s_j, which adds replicates."""
    epochs = torch.arange(mu.shape[-2])[:, None]
    chosen = {name: Vindex(value)[..., epochs, z][..., None] for name, value in parameters.items()}
    rate = Vindex(mu)[..., epochs, z]
    if AMPLITUDE in effects:
        rate = rate * Vindex(stretch(mu, effects[AMPLITUDE]))[..., epochs, z]
    if DISPERSION in effects:
        chosen["kappa"] = chosen["kappa"] / effects[DISPERSION][:, None]
    return emission.distribution(exposure * rate[..., None], **chosen)


def _cells(sites: Sites, genes: Tensor) -> tuple[Tensor, Tensor]:
    """Counts and their mask, as epochs x genes x replicates."""
    arrays = sites.design.panel.y, sites.design.observed
    y, observed = (torch.as_tensor(array).transpose(1, 2) for array in arrays)
    if len(genes) == y.shape[1] and torch.equal(genes, torch.arange(len(genes))):
        return y, observed  # spares two copies of the table
    return y[:, genes], observed[:, genes]
