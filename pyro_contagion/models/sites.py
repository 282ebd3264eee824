"""Turns each declared site into a Pyro statement: a parameter, a draw or a fixed value."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.poutine.plate_messenger import block_plate
from torch import Tensor
from torch.distributions import Distribution

from ..data.counts import Counts
from ..errors import InputError, listing
from .design import Design
from .distributions import LogScaleNormal
from .handlers import float64
from .initialization import InitialValues, kmeans_values
from .priors import (
    LOCAL,
    SiteSpec,
    StockPrior,
    Values,
    base_of,
    broadcast,
    check_shape,
    check_support,
    check_value,
    is_fixed,
    is_function,
    shape_of,
)

GENE_ALPHA = SiteSpec(("gene", "theme"))

#: The sites that `model.model` runs on, while the package is the one running it.
ACTIVE: ContextVar[Sites | None] = ContextVar("sites", default=None)


@dataclass(frozen=True)
class Site:
    """What a prior function is told about its site, if it takes an argument.

    Attributes:
        name: the site's name.
        shape: the shape that its value must broadcast to.
        data: the counts being modelled.
        genes: for a site in the gene plate, the rows of `data` in this minibatch; otherwise None.
        observed: for a site such as `omega` or `sigma`, the value that the data give.
        reference: the reference level, to which a theme's profile about sums if `scaled`.
        scaled: whether ω holds each gene's level, as in all flavors but the basic one.
    """

    name: str
    shape: tuple[int, ...]
    data: Counts
    genes: Tensor | None = None
    observed: Tensor | None = None
    reference: float = 100.0
    scaled: bool = True

    @property
    def times(self) -> Tensor:
        """Each epoch's real time, or its position where some time is unknown."""
        times = self.data.timeline["time"].to_numpy(float)
        return torch.tensor(np.arange(len(times), dtype=float) if np.isnan(times).any() else times)

    def shared(self) -> AbstractContextManager[None]:
        """Leave the gene plate, so that draws made inside are shared by all genes."""
        return block_plate("gene", strict=False)


class ModelSpec(NamedTuple):
    """A model without its code: its parts, their declarations, and the priors on them."""

    n_themes: int
    parts: tuple[Any, ...]
    specs: dict[str, SiteSpec]
    priors: dict[str, Any]
    symmetric: bool


class Sites:
    """A model's sites on one count table, with their shapes, priors and starting values.

    Args:
        known: values of observed sites that an earlier fit has worked out.

    Attributes:
        specs: every declaration.
        names: those that take a prior, which leaves out the derived ones.
        observed: what the counts give for the observed sites.
        fixed: the values that no method may move.
        shrinkage: for each gene's modes, the centre and spread of the prior on their logarithm.
    """

    #: Set for a trial run before fitting, when a function's values are checked too.
    checking = False
    #: The genes that the model draws at each call, unless it is given some.
    subsample_size: int | None = None
    #: Values for the latent sites, while a guide of the user's takes its start from the model.
    seeds: Mapping[str, Tensor] = {}

    def __init__(self, model_spec: ModelSpec, design: Design, known: Values | None = None) -> None:
        self.n_themes, self.parts, self.symmetric = (
            model_spec.n_themes,
            model_spec.parts,
            model_spec.symmetric,
        )
        self.design, self.specs, self.priors = (
            design,
            dict(model_spec.specs),
            dict(model_spec.priors),
        )
        self.sizes = {
            "gene": design.n_genes,
            "epoch": design.n_epochs,
            "theme": self.n_themes,
            "library": design.data.table.shape[1],
        }
        for part in self.parts:
            self.sizes |= part._sizes(design)
        if isinstance(theta := base_of(self.priors.get("theta")), torch.distributions.Dirichlet):
            self._check_shape("theta", shape_of(theta))
            del self.priors["theta"]
            self.priors["alpha"] = theta.concentration.detach().numpy()
        self.fixed: Values = {}
        self.observed: Values = {}
        for name, prior in self.priors.items():
            if isinstance(prior, StockPrior):
                prior.check(self.n_themes, design.fitted_data)
                if prior.constant:
                    prior = self.priors[name] = np.asarray(self._call(name, prior, None))
            if not is_function(prior):
                self._admit(name, prior)
        if "omega" in self.fixed:
            design.set_omega(self.fixed["omega"])
        self.shrinkage: dict[str, tuple[Any, Any]] = {}
        for part in self.parts:
            part._observe(self, known or {})
        for name in self.priors:
            self.shrinkage.pop(name, None)
        for name, value in self.observed.items():
            if name not in self.priors and name not in ("omega", "reference"):
                self.fixed[name] = value

    @property
    def names(self) -> dict[str, SiteSpec]:
        return {name: spec for name, spec in self.specs.items() if spec.role != "derived"}

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make every model that runs on these counts use these sites, however it is wrapped."""
        token = ACTIVE.set(self)
        try:
            yield
        finally:
            ACTIVE.reset(token)

    def _admit(self, name: str, prior: Any) -> None:
        genes = self.design.data.table.index
        if isinstance(prior, pd.DataFrame | pd.Series):
            if len(absent := genes.difference(prior.index)) or not prior.index.is_unique:
                problem = f"lacks genes {listing(absent)}" if len(absent) else "repeats a gene"
                raise InputError(f"The value of {name!r} {problem}.")
            prior = prior.loc[genes].to_numpy()
        shape = self._check_shape(name, shape_of(prior))
        if is_fixed(prior):
            self.fixed[name] = np.array(np.broadcast_to(prior, shape), order="C")

    def _check_shape(self, name: str, given: tuple[int, ...], n_genes: int = 0) -> tuple[int, ...]:
        """The shape that a prior of this shape gives the site. α may have a row for each gene."""
        if name == "alpha" and len(given) == 2:
            self.specs[name] = GENE_ALPHA
        shape = self.shape(name, n_genes)
        check_shape(name, given, shape, self.specs[name])
        return shape

    def shape(self, name: str, n_genes: int = 0) -> tuple[int, ...]:
        sizes = self.sizes | ({"gene": n_genes} if n_genes else {})
        if name == "alpha" and self.symmetric:
            sizes = sizes | {"theme": 1}
        return tuple(sizes[dim] for dim in self.specs[name].dims)

    @cached_property
    def start(self) -> Values:
        """Where parameters and guide factors begin, and the "theme_counts". A fit sets its own."""
        initial, theme_counts = kmeans_values(self.design, self.n_themes)
        return self.values_at(initial) | {"theme_counts": theme_counts}

    def values_at(self, initial: InitialValues) -> Values:
        """The values of the sites that come nearest to a guess, given the fixed ones."""
        values = {"alpha": initial.alpha.mean(keepdims=True) if self.symmetric else initial.alpha}
        for name, spec in self.specs.items():
            if spec.start is not None:
                values[name] = np.full(self.shape(name), spec.start)
        values |= {n: v for n, v in self.observed.items() if n not in ("omega", "reference")}
        for part in self.parts:
            values |= part._start(self, initial, values) | self.fixed
        return values

    def constrained(self, values: Mapping[str, Any], curvature: Values | None = None) -> dict:
        """These arrays or tensors, moved to the nearest that hold up with ω integrated out.

        The totals' ω pins a theme's scale, and makes every epoch count. Without it the parts must.

        Args:
            curvature: the objective's, in the logarithm of "kappa". It says what is near.
        """
        known = {n: v for n, v in self.fixed.items() if "gene" not in self.specs[n].dims}
        tensors = {name: torch.as_tensor(value) for name, value in (known | dict(values)).items()}
        moved: dict[str, Tensor] = {}
        for part in self.parts:
            moved |= part._constrain(self, tensors | moved, curvature or {})
        as_given = {n: v if isinstance(values[n], Tensor) else v.numpy() for n, v in moved.items()}
        return {**values, **as_given}

    def log_bounds(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        """The bounds of `constrained` as smooth log densities, for methods that need gradients."""
        return [term for part in self.parts for term in part._log_bounds(self, values)]

    def for_new_libraries(self) -> Values:
        """The parts' values that suit other libraries better than the fitted ones do."""
        return {name: v for part in self.parts for name, v in part._for_new_libraries(self).items()}

    def start_of(self, name: str) -> Tensor | None:
        """A site's starting value, or None for a site that no part declares."""
        if name not in self.specs:
            return None
        if name == "zeta":
            return torch.tensor(self.start["delta"]).log1p()
        if name == "theta":
            nu = torch.tensor(self.start["alpha"] + self.start["theme_counts"])
            return nu / nu.sum(-1, keepdim=True)
        if name in self.start:
            return torch.tensor(self.start[name])
        if name in self.observed:
            return torch.tensor(self.observed[name]).clamp(min=1e-12)  # no counts give ω = 0
        return None

    def even_theta(self, n_genes: int = 0) -> Tensor:
        """A θ to stand in for a draw that isn't needed, for all genes or for so many."""
        even = torch.full((1, 1), 1 / self.n_themes, dtype=torch.float64)
        return even.expand(self.shape("theta", n_genes))

    def parameter_of(self, name: str) -> str:
        """The Pyro parameter that holds a free site. For a gene's mode, it holds the logarithm."""
        if name in self.shrinkage:
            return f"{LOCAL}log_{name.removeprefix('gene_')}"
        return LOCAL + name if "gene" in self.specs[name].dims else name

    def record(self, name: str, value: Tensor) -> Tensor:
        """Put a derived value in the trace."""
        dims = self.specs[name].dims
        return deterministic(name, value, len(dims) - ("gene" in dims))

    def draw(self, name: str, genes: Tensor | None = None) -> Tensor:
        """The site's value. `genes` is the gene plate's index, for a site inside it."""
        if name in self.shrinkage:
            return self._mode(name, genes)
        if name in self.priors or name in self.fixed:
            return self.sample(name, self.prior(name, genes), genes)
        support = self.specs[name].support
        value = pyro.param(self.parameter_of(name), lambda: self.start_of(name), support)
        return value if genes is None else self.record(name, value[genes])

    def _mode(self, name: str, genes: Tensor | None) -> Tensor:
        """An observed site whose value is a parameter, so that its prior counts in the loss."""
        if name in self.fixed:
            value = torch.as_tensor(self.fixed[name])[genes]
        else:
            initial = lambda: torch.tensor(self.start[name]).log()  # noqa: E731
            value = pyro.param(self.parameter_of(name), initial)[genes].exp()
        centre, spread = (torch.as_tensor(np.asarray(v, float)) for v in self.shrinkage[name])
        prior = LogScaleNormal(centre[genes] if centre.dim() else centre, spread)
        return pyro.sample(name, prior, obs=value, infer={"mode": True})

    def prior(self, name: str, genes: Tensor | None) -> Tensor | Distribution:
        """The site's distribution or given value, for these genes."""
        if name in self.fixed:
            value = torch.as_tensor(self.fixed[name])
            return value if genes is None else value[genes]
        prior = self.priors[name]
        if is_function(prior):
            return self._call(name, prior, genes)
        return prior if genes is None else _select(name, prior, genes, self.design.n_genes)

    def sample(self, name: str, prior: Tensor | Distribution, genes: Tensor | None) -> Tensor:
        """Broadcast what `prior` returned to the site's shape, and put it in the trace."""
        given, n_genes = shape_of(prior), 0 if genes is None else len(genes)
        own = given[len(given) - len(self.specs[name].dims) :]
        # Vectorised draws carry the two plate dimensions, and more to the left of those.
        vectorised = len(given) > max(len(own), 2) and not self.checking
        shape = self._check_shape(name, own if vectorised else given, n_genes)
        shape = np.broadcast_shapes(given, shape)
        event_dim = len(self.specs[name].dims) - (genes is not None)
        if isinstance(prior, Distribution):
            return pyro.sample(name, broadcast(prior, shape, event_dim))
        return deterministic(name, prior.expand(shape), event_dim)

    def _call(self, name: str, function: Any, genes: Tensor | None) -> Tensor | Distribution:
        spec = self.specs[name]
        sizes = self.sizes if genes is None else self.sizes | {"gene": len(genes)}
        observed = torch.as_tensor(self.observed[name]) if name in self.observed else None
        if observed is not None and genes is not None:
            observed = observed[genes].clamp(min=1e-12)  # a gene with no counts has ω = 0
        design, shape = self.design, tuple(sizes[d] for d in spec.dims)
        site = Site(name, shape, design.data, genes, observed, design.reference, design.scaled)
        parameters = inspect.signature(function).parameters.values()
        with float64():
            result = function(site) if any(p.default is p.empty for p in parameters) else function()
        if isinstance(result, Distribution):
            check_support(name, result, spec)
        elif not isinstance(result, Tensor):
            raise InputError(
                f"The prior function of {name!r} must return a tensor or a distribution, "
                f"not {type(result).__name__}."
            )
        else:
            result = result.double()
            if self.checking:
                check_value(name, result, spec)
        return result


def deterministic(name: str, value: Tensor, event_dim: int) -> Tensor:
    """`pyro.deterministic`, whose float32 zeros would stop TraceEnum_ELBO's float64 einsum."""
    point = pyro.distributions.Delta(value.double(), event_dim=event_dim)
    point = point.mask(True)  # `pyro.render_model` looks for the distribution under a mask
    return pyro.sample(name, point, obs=value, infer={"_deterministic": True})


def _select(name: str, prior: Distribution, genes: Tensor, n_genes: int) -> Distribution:
    """The part of a prior that belongs to a minibatch of genes."""
    prior = base_of(prior)
    if prior.batch_shape[:1] != (n_genes,) or torch.equal(genes, torch.arange(n_genes)):
        return prior
    try:
        return type(prior)(**{key: getattr(prior, key)[genes] for key in prior.arg_constraints})
    except (TypeError, ValueError):
        raise InputError(
            f"The prior on {name!r} varies by gene and can't be split into minibatches. "
            "Give a function that builds it for `site.genes`."
        ) from None
