"""The paper's generative process as a Pyro model, with its guides."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.ops.indexing import Vindex
from torch import Tensor

from ..data.counts import Counts
from ..data.limits import MAX_THEMES
from ..errors import InputError, check_choice, check_integer, listing
from .design import Design
from .distributions import LogSpaceDirichlet, log_of
from .guides import MeanField, draw_themes
from .kinds import BY_THEME, Values
from .parts.assignments import Assignment, Independent
from .parts.covariates import Covariates
from .parts.emissions import Emission
from .parts.part import Part
from .parts.rates import FLAVORS, Rates
from .parts.terms import Layout, Term
from .priors import concentration_of, read_prior
from .settings import declarations, read_covariates, read_parts, read_settings
from .sites import ACTIVE, Sites, Spec
from .tracing import EachTheme, Substitute

_RATES = Rates()


class Latents(NamedTuple):
    """Everything above z, for the genes of `plate`.

    Attributes:
        alpha: α, or None unless θ is Dirichlet.
        parameters: the emission's arguments, each epochs x themes.
        effects: the terms' sites, by name.
        carry: how themes carry over between epochs, or None if they don't.
    """

    plate: pyro.plate
    alpha: Tensor | None
    theta: Tensor
    omega: Tensor
    mu: Tensor
    parameters: dict[str, Tensor]
    effects: dict[str, Tensor]
    carry: Tensor | None = None


class MixedMembership:
    """A mixed-membership model of counts, with any emission (the paper's section 4.1).

    Gene n has memberships θ_n ~ Dirichlet(α). At each epoch t it draws a theme z_nt ~
    Categorical(θ_n), and its count in library j of that epoch has mean ω_n s_j μ_{t, z_nt}.

    Args:
        n_themes: K.
        flavor: "basic" (ω_n = 1), "normalized", "conditional" (μ_tk = σ_t ρ_tk) or "smoothed"
            (conditional, with ρ_t ~ Dirichlet(β)).
        emission: "poisson", "nb", "bnb" or an `Emission`.
        priors: for each site named, a distribution, a fixed value or a function that makes its
            own `pyro.sample` calls. A site without a prior is a point estimate.
        alpha: "vector" estimates each α_k, "symmetric" one for all, and a number fixes it.
        reference: the total at which ω_n = 1, or "empirical" for the mean total. Default 100.
        subsample_size: the number of genes that `model` and the guides draw at each call.
        assignment: an `Assignment`, such as `Sticky()`. By default epochs are independent.
        terms: any number of `Term`s, which change the mean or the noise of some counts.
        covariates: columns of `data.samples`, such as a batch or a donor. Each multiplies gene n's
            mean by exp(x_j · b_n). Text, booleans and Categoricals are categories, and numbers are
            measurements. `covariate_effects` gives b_n.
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
        assignment: Assignment | None = None,
        terms: Iterable[Term] = (),
        covariates: str | Iterable[str] | None = None,
    ) -> None:
        self.n_themes = check_integer("n_themes", n_themes)
        if n_themes > MAX_THEMES:
            raise InputError(f"n_themes is {n_themes:,}, and the limit is {MAX_THEMES}.")
        check_choice("flavor", flavor, FLAVORS)
        self.flavor = flavor
        self.emission, self.assignment, self.terms = read_parts(emission, assignment, terms)
        self.covariates = read_covariates(covariates)
        owner = f"The {flavor} flavor with a {type(self.emission).__name__} emission"
        owner += "".join(f" and {k}={v!r}" for k, v in self.emission._options().items())
        kinds, priors = declarations(self._parts(), flavor), {} if priors is None else priors
        self.priors, self.alpha, self.reference = read_settings(
            flavor, kinds, owner, priors, alpha, reference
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
        epochs = pyro.plate("epoch", sites.design.n_epochs, dim=-2)
        with latents.plate as genes:
            y, observed = _cells(sites.design.panel.y, genes), _cells(sites.design.observed, genes)
            z = self.assignment._assign(latents.theta, latents.carry, observed.any(-1), epochs)
            with epochs:
                counts = self._emit(sites, latents, z)
                if not counts.event_shape:  # replicates are independent, given their theme
                    counts = counts.mask(observed).to_event(1)
                pyro.sample("y", counts, obs=y)
        return latents

    def _latents(self, sites: Sites, subsample: Tensor | None) -> Latents:
        """Draw what all genes share, then each gene's θ, ω and terms."""
        with Substitute(sites.seeds):
            alpha = None if "theta" in sites.priors else sites.draw("alpha")
            mu, parameters = draw_rates(self, sites)
            scale, carry = _RATES.scale(sites), self.assignment._carry(sites)
            terms = [part for part in sites.parts if isinstance(part, Term)]
            effects = {name: v for term in terms for name, v in term._draw(sites).items()}

            batch = sites.subsample_size if subsample is None else None
            plate = pyro.plate("gene", sites.design.n_genes, batch, subsample, dim=-1)
            with plate as genes:
                alpha, theta = _memberships(sites, alpha, genes)
                omega = _RATES.omega(sites, scale, genes)
                for term in terms:
                    effects |= term._draw_genes(sites, genes, effects)
        return Latents(plate, alpha, theta, omega, mu, parameters, effects, carry)

    def _emit(self, sites: Sites, latents: Latents, z: Tensor) -> Any:
        """The distribution of every cell, given its theme `z`."""
        cells = Layout(sites, latents.plate.indices, z, latents.mu, latents.parameters)
        depth = _cells(sites.design.depth, cells.genes)
        given = {name: cells.lay_out(v, BY_THEME) for name, v in latents.parameters.items()}
        given |= {"rate": cells.lay_out(latents.mu, BY_THEME), "mean": depth}
        given |= self.emission._defaults(sites)
        for term in (part for part in sites.parts if isinstance(part, Term)):
            for name, factor in term._factors(cells, latents.effects).items():
                if name not in given:
                    raise InputError(
                        f"{type(term).__name__} gives a factor for {name!r}, but this model has "
                        f"only {listing(given)}."
                    )
                given[name] = given[name] * factor
        omega = latents.omega.where(latents.omega > 0, 1.0)  # such genes are masked
        level, depth = omega[..., None] * given.pop("rate"), given.pop("mean")
        return self.emission._counts(
            level, depth, _cells(sites.design.observed, cells.genes), given
        )

    def collapsed_guide(self, data: Counts, subsample: Tensor | None = None) -> None:
        """The guide q(θ), with a factor for each other latent site. The loss sums z out."""
        sites = self._sites(data)
        factors = draw_factors(self, data, subsample)
        if "carry" in sites.kinds:  # a chain can't be enumerated, so it follows its posterior
            draw_themes(sites, factors, partial(run_model, self, data), log_of(factors.theta))
        # A parallel Predictive counts the guide's plates, and must find as many as the model has.
        with pyro.plate("_epoch", sites.design.n_epochs, dim=-2):
            pyro.sample(
                "_epochs", dist.Delta(torch.zeros(()).double()), infer={"is_auxiliary": True}
            )

    def guide(self, data: Counts, subsample: Tensor | None = None) -> Latents:
        """The mean-field guide q(θ) q(z), with a factor for each other latent site.

        q(z_nt) has no parameters of its own. It is the paper's φ_ntk ∝ exp(E[log θ_nk])
        p(y_nt | k), with the other sites at the centres of their factors, which are returned.
        """
        factors = draw_factors(self, data, subsample)
        return draw_themes(self._sites(data), factors, partial(run_model, self, data))

    def _parts(self) -> tuple[Part, ...]:
        terms = (*self.emission._terms(self.flavor), *self.terms)
        # Covariates come first, since they change the depth by which the others measure.
        first = [Covariates(self.covariates)] if self.covariates else []
        return *first, _RATES, self.emission, self.assignment, *terms

    def _spec(self) -> Spec:
        parts, priors = self._parts(), {}
        kinds = declarations(parts, self.flavor)
        for part in parts:
            for name, prior in part._priors(self.flavor, self.n_themes).items():
                if name not in kinds:
                    raise InputError(f"{type(part).__name__} has a prior on {name!r}, but no site.")
                priors[name] = read_prior(name, prior, kinds[name])
        return Spec(self.n_themes, parts, kinds, priors | self.priors, self.alpha == "symmetric")

    def _sites(self, data: Counts) -> Sites:
        if (active := ACTIVE.get()) is not None and active.design.data is data:
            return active
        if self._bound is None or self._bound.design.data is not data:
            self._bound = bind(self, data)
            self._bound.subsample_size = self.subsample_size
        return self._bound

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None}

    def __repr__(self) -> str:
        settings = [f"n_themes={self.n_themes}", f"flavor={self.flavor!r}"]
        if type(self) is MixedMembership:
            settings.append(f"emission={type(self.emission).__name__}")
        settings += [f"{name}={value!r}" for name, value in self.emission._options().items()]
        if type(self.assignment) is not Independent:
            settings.append(f"assignment={type(self.assignment).__name__}")
        if self.terms:
            settings.append(f"terms=[{', '.join(type(term).__name__ for term in self.terms)}]")
        if self.covariates:
            settings.append(f"covariates={list(self.covariates)}")
        if self.priors:
            settings.append(f"priors on {', '.join(self.priors)}")
        return f"{type(self).__name__}({', '.join(settings)})"


_AS_WRITTEN = {
    name: method
    for name, method in vars(MixedMembership).items()
    if callable(method) and not name.startswith("__")
}


def overridden(model: MixedMembership) -> list[str]:
    """The methods that a subclass or the instance has replaced."""
    return [
        name
        for name, method in _AS_WRITTEN.items()
        if name in vars(model) or getattr(type(model), name) is not method
    ]


def is_stock(part: Part) -> bool:
    """Whether the part is one of the package's, with nothing replaced on the instance."""
    ours = type(part).__module__.startswith(f"{__package__}.parts.")
    return ours and not any(hasattr(type(part), name) for name in vars(part))


def own_code(model: MixedMembership) -> list[str]:
    """What in the model is the user's own: methods, and then parts. Priors don't count."""
    parts = [type(part).__name__ for part in model._parts() if not is_stock(part)]
    return [*(f"{type(model).__name__}.{name}" for name in overridden(model)), *parts]


def draw_rates(model: MixedMembership, sites: Sites) -> tuple[Tensor, dict[str, Tensor]]:
    """μ and the emission's arguments, each epochs x themes."""
    mu = _RATES.mu(sites)
    return mu, model.emission._arguments(sites, mu)


def bind(
    model: MixedMembership,
    data: Counts,
    basis: Design | None = None,
    known: Values | None = None,
    totals: Any = None,
) -> Sites:
    """The model's sites on these counts. The last three arguments carry over an earlier fit's."""
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    spec = model._spec()
    return Sites(spec, Design(data, model.flavor != "basic", model.reference, basis, totals), known)


def run_model(model: MixedMembership, data: Counts, subsample: Tensor | None = None) -> Any:
    """Call `model.model`, which in a subclass need not take a subsample."""
    return model.model(data) if subsample is None else model.model(data, subsample)


def run_latents(model: MixedMembership, data: Counts, subsample: Tensor | None = None) -> None:
    """Run the model for its sites above z. Only one of a user's own needs running to its end."""
    if own_code(model):
        run_model(model, data, subsample)
    else:
        model._latents(model._sites(data), subsample)


def draw_factors(
    model: MixedMembership, data: Counts, subsample: Tensor | None = None
) -> MeanField:
    """Draw each latent site above z from its factor."""
    with MeanField(model._sites(data)) as factors, EachTheme():
        run_latents(model, data, subsample)
    return factors


def _memberships(sites: Sites, alpha: Tensor | None, genes: Tensor) -> tuple[Tensor | None, Tensor]:
    """α and θ for these genes."""
    if alpha is None:
        prior = sites.prior("theta", genes)
        return concentration_of(prior), sites.sample("theta", prior, genes)
    if "gene" in sites.kinds["alpha"].dims:
        alpha = Vindex(alpha)[..., genes, :]
    alpha = alpha.expand(*alpha.shape[:-1], sites.n_themes)
    return alpha, pyro.sample("theta", LogSpaceDirichlet(alpha))


def _cells(array: Any, genes: Tensor) -> Tensor:
    """An array of the panel's, as epochs x genes x replicates."""
    cells = torch.as_tensor(array).transpose(1, 2)
    whole = len(genes) == cells.shape[1] and torch.equal(genes, torch.arange(len(genes)))
    return cells if whole or cells.shape[1] == 1 else cells[:, genes]  # which spares a copy
