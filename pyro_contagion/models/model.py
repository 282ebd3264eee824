"""The paper's generative process as a Pyro model with its guides, and the named models."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.ops.indexing import Vindex
from torch import Tensor
from torch.distributions import constraints

from ..data.counts import Counts
from ..data.limits import MAX_THEMES
from ..errors import InputError, check_choice, check_integer, listing
from .design import Design
from .distributions import LogSpaceDirichlet, log_of
from .guides import MeanField, draw_themes
from .handlers import EachTheme, Seed
from .parts.assignments import Assignment, Independent
from .parts.base import Layout, Part, Term
from .parts.covariates import Covariates
from .parts.emissions import Emission, NegativeBinomial, Poisson
from .parts.rates import FLAVORS, Rates
from .parts.replicates import BetaNegativeBinomial
from .priors import (
    BY_THEME,
    SiteSpec,
    StockPrior,
    Values,
    concentration_of,
    is_fixed,
    is_function,
    read_prior,
    read_priors,
    shape_of,
)
from .sites import ACTIVE, ModelSpec, Sites

#: The paper's Table 1 has σ_t = 100 · mean_t / Σ mean.
REFERENCE = 100.0

EMISSIONS: dict[str, type[Emission]] = {
    "poisson": Poisson,
    "nb": NegativeBinomial,
    "bnb": BetaNegativeBinomial,
}

_MEMBERSHIPS = {
    "theta": SiteSpec(("gene", "theme"), constraints.simplex),
    "alpha": SiteSpec(("theme",)),
}
_PAPERS = {
    name
    for part in (Rates(), NegativeBinomial(), NegativeBinomial("epoch"))
    for flavor in FLAVORS
    for name in part._declare(flavor)
}
_RESERVED = {"z", "y", "path", "mean", "rate", "gene", "epoch", "theme_counts", "nu", *_PAPERS}


def read_parts(
    emission: Any, assignment: Any, terms: Any
) -> tuple[Emission, Assignment, tuple[Term, ...]]:
    if not isinstance(emission, Emission):
        check_choice("emission, unless it is an Emission instance,", emission, EMISSIONS)
        emission = EMISSIONS[emission]()
    if not isinstance(assignment, Assignment | None):
        raise InputError(f"assignment must be an instance such as Sticky(), not {assignment!r}.")
    terms = tuple(terms) if isinstance(terms, Iterable) else (terms,)
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(f"Each of terms must be an instance of a Term, not {term!r}.")
    return emission, assignment or Independent(), terms


def read_covariates(covariates: Any) -> tuple[str, ...]:
    if covariates is None:
        return ()
    listed = isinstance(covariates, Iterable) and not isinstance(covariates, str | Mapping)
    # The values of a Series, or the columns of a DataFrame, would pass for names.
    names = tuple(covariates) if listed and not hasattr(covariates, "loc") else (covariates,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            "covariates must be names of columns of the sample sheet, such as ['run']. "
            "Their values go in Counts(..., samples=sheet)."
        )
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise InputError(f"The covariate {repeated[0]!r} is named twice.")
    return tuple(map(str, names))


def declarations(parts: Iterable[Part], flavor: str) -> dict[str, SiteSpec]:
    """Every site of these parts, after θ and α."""
    specs = dict(_MEMBERSHIPS)
    for part in parts:
        free = {"kappa", "delta"} if isinstance(part, Emission) else set()
        for name, spec in part._declare(flavor).items():
            if name in specs or (name in part.parameters and name in _RESERVED - free):
                raise InputError(
                    f"{type(part).__name__}'s parameter can't be named {name!r}; the model uses it."
                )
            specs[name] = spec
    return specs


def read_settings(
    flavor: str, specs: Mapping[str, SiteSpec], owner: str, priors: Any, alpha: Any, reference: Any
) -> tuple[dict[str, Any], str, float | str]:
    """The priors, how α is estimated, and the reference level. `owner` describes the model."""
    specs = {name: spec for name, spec in specs.items() if spec.role != "derived"}
    if isinstance(priors, Mapping):
        priors = dict(priors)
        if not isinstance(alpha, str):
            _refuse_twice("alpha", "alpha" in priors)
            priors["alpha"], alpha = alpha, "vector"
        if "reference" in specs and is_fixed(priors.get("reference")):
            _refuse_twice("reference", reference is not None)
            reference = priors.pop("reference")
    priors = read_priors(priors, specs, owner, _PAPERS)
    check_choice("alpha, unless it is a number,", alpha, ("vector", "symmetric"))
    if alpha == "symmetric" and "theta" in priors:
        raise InputError("A prior on 'theta' takes the place of α; leave out alpha='symmetric'.")
    if reference is None:
        return priors, alpha, REFERENCE
    if flavor == "basic":
        raise InputError("The basic flavor has ω = 1, and so no 'reference' level.")
    if isinstance(reference, str):
        check_choice("reference, unless it is a number,", reference, ("empirical",))
        return priors, alpha, reference
    level = read_prior("reference", reference, specs["reference"])
    if not isinstance(level, np.ndarray) or level.size != 1:
        raise InputError("'reference' must be one number or 'empirical'; a prior goes in priors.")
    return priors, alpha, level.item()


def _refuse_twice(name: str, twice: bool) -> None:
    if twice:
        raise InputError(f"{name!r} is given both as an argument and in priors. Keep one.")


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
        specs, priors = declarations(self._parts(), flavor), {} if priors is None else priors
        self.priors, self.alpha, self.reference = read_settings(
            flavor, specs, owner, priors, alpha, reference
        )
        for prior in self.priors.values():
            if isinstance(prior, StockPrior):
                prior.check(n_themes)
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
        with Seed(sites.seeds):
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
        if "carry" in sites.specs:  # a chain can't be enumerated, so it follows its posterior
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

    def _spec(self) -> ModelSpec:
        parts, priors = self._parts(), {}
        specs = declarations(parts, self.flavor)
        for part in parts:
            for name, prior in part._priors(self.flavor, self.n_themes).items():
                if name not in specs:
                    raise InputError(f"{type(part).__name__} has a prior on {name!r}, but no site.")
                priors[name] = read_prior(name, prior, specs[name])
        return ModelSpec(
            self.n_themes, parts, specs, priors | self.priors, self.alpha == "symmetric"
        )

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
            shown = (f"{n}={p}" if isinstance(p, StockPrior) else n for n, p in self.priors.items())
            settings.append(f"priors on {', '.join(shown)}")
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
    model_spec = model._spec()
    return Sites(
        model_spec, Design(data, model.flavor != "basic", model.reference, basis, totals), known
    )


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
    if "gene" in sites.specs["alpha"].dims:
        alpha = Vindex(alpha)[..., genes, :]
    alpha = alpha.expand(*alpha.shape[:-1], sites.n_themes)
    return alpha, pyro.sample("theta", LogSpaceDirichlet(alpha))


def _cells(array: Any, genes: Tensor) -> Tensor:
    """An array of the panel's, as epochs x genes x replicates."""
    cells = torch.as_tensor(array).transpose(1, 2)
    whole = len(genes) == cells.shape[1] and torch.equal(genes, torch.arange(len(genes)))
    return cells if whole or cells.shape[1] == 1 else cells[:, genes]  # which spares a copy


class DiP(MixedMembership):
    """The Dirichlet-Poisson model: y_nj ~ Poisson(ω_n s_j μ_tk).

    It suits counts whose only noise is sampling. The arguments are `MixedMembership`'s.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        priors: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(n_themes, flavor, "poisson", priors, **settings)


class DiNB(MixedMembership):
    """The Dirichlet-negative-binomial model: mean m = ω_n s_j μ_tk and variance m + m² / κ.

    Args:
        dispersion: "theme" is the paper's κ_tk = μ_tk / δ_tk. "epoch" has one κ_t for all themes.
            "gene" has κ_t / g_n, where log g_n is shrunk to 0 by a standard normal prior.
        amplitude: with "theme", the paper's, a theme's genes all move as far as μ does. With
            "gene", each follows μ raised to its own power a_n, so that themes are shapes alone.
            log a_n has a standard normal prior. It needs the normalized flavor.

    The other arguments are `MixedMembership`'s.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        priors: Mapping[str, Any] | None = None,
        *,
        dispersion: str = "theme",
        amplitude: str = "theme",
        **settings: Any,
    ) -> None:
        check_choice("dispersion", dispersion, ("theme", "epoch", "gene"))
        check_choice("amplitude", amplitude, ("theme", "gene"))
        emission = NegativeBinomial(dispersion, amplitude)
        super().__init__(n_themes, flavor, emission, priors, **settings)

    @property
    def dispersion(self) -> str:
        """What has a dispersion of its own: each "theme", "epoch" or "gene"."""
        return self.emission._options().get("dispersion", "theme")

    @property
    def amplitude(self) -> str:
        """What has an amplitude of its own: each "theme" or each "gene"."""
        return self.emission._options().get("amplitude", "theme")


class DiBNB(MixedMembership):
    """The Dirichlet-beta-negative-binomial model, which is ours and not the paper's.

    At each epoch a gene has a level of its own, which lies about its theme's with a squared
    coefficient of variation near 1 / κ_tk = δ_tk / μ_tk. Its replicates are negative binomial
    about that level, with the sizes τ_n w_t s_j. So replicate noise is the gene's, the spread is
    the theme's, and an epoch's replicates are one vote for a theme and not several. Without
    replicates the emission is DiNB's.

    In the normalized flavor a gene also has a strength g_n of 0.5, 1 or 2, which is summed out. It
    follows μ_k to that power, rescaled to the same sum, with κ_tk / g_n². On 13 epochs or more
    without replicates, a `noise_floor` c_t (epochs) is added to g_n² / κ_tk.

    Beside DiNB's sites it has `tau` (genes), `w` (epochs) and `strength_shares`. The arguments are
    `MixedMembership`'s.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        priors: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(n_themes, flavor, "bnb", priors, **settings)


def paper_models(n_themes: int, **settings: Any) -> list[MixedMembership]:
    """The paper's eight models: DiP and DiNB, each in the four flavors, with these `settings`.

    Returns:
        A list of the models, for `compare_models`.

    Examples:
        >>> len(pc.paper_models(n_themes=3))
        8
    """
    return [kind(n_themes, flavor, **settings) for kind in (DiP, DiNB) for flavor in FLAVORS]


def last_counts(model: MixedMembership) -> Counts | None:
    """The counts on which the user's own code last ran the model or its guide."""
    return None if model._bound is None else model._bound.design.data


def spec_of(model: MixedMembership) -> ModelSpec:
    return model._spec()


def options_of(model: MixedMembership) -> dict[str, str]:
    """The named model's settings, where they depart from its defaults."""
    return model.emission._options()


def knows_rows(model: MixedMembership) -> bool:
    """Whether a prior may give each gene something of its own, by its position."""
    model_spec = model._spec()
    for name, prior in model_spec.priors.items():
        dims = model_spec.specs[name].dims
        by_gene, rank = name == "alpha" or "gene" in dims, len(dims) - ("gene" in dims)
        by_gene &= not isinstance(prior, StockPrior)  # which looks genes up by id
        if by_gene and (is_function(prior) or len(shape_of(prior)) > rank):
            return True
    return False


def changed(model: MixedMembership, **attributes: Any) -> MixedMembership:
    """A copy with some attributes changed, such as `n_themes`. They aren't checked again."""
    twin = copy.copy(model)
    vars(twin).update(attributes)
    return twin


def stock_twin(model: MixedMembership) -> MixedMembership:
    """The model without the user's own code, and with a negative binomial for a new emission."""
    twin = object.__new__(MixedMembership)
    vars(twin).update({n: v for n, v in vars(model).items() if n not in overridden(model)})
    twin.emission = model.emission if is_stock(model.emission) else NegativeBinomial()
    twin.assignment, twin.terms, twin._bound = Independent(), (), None
    specs = declarations(twin._parts(), twin.flavor)
    twin.priors = {name: prior for name, prior in model.priors.items() if name in specs}
    return twin
