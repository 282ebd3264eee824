"""Turns each named site into a Pyro statement: a parameter, a draw or a fixed value."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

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
from .initial import Values, first_guess
from .priors import (
    GENE_ALPHA,
    base_of,
    broadcast,
    check_shape,
    check_support,
    check_value,
    is_fixed,
    is_function,
    shape_of,
)

if TYPE_CHECKING:
    from .model import MixedMembership

#: Parameters with one row a gene have names that start with this.
LOCAL = "gene."


@dataclass(frozen=True)
class Site:
    """What a prior function is told about its site, if it takes an argument.

    Attributes:
        name: the site's name.
        shape: the shape that its value must broadcast to.
        data: the counts being modelled.
        genes: for `theta` and `omega`, the rows of `data` in this minibatch; otherwise None.
        observed: for `omega`, `sigma` and `reference`, the value that the data give.
    """

    name: str
    shape: tuple[int, ...]
    data: Counts
    genes: Tensor | None = None
    observed: Tensor | None = None

    @property
    def times(self) -> Tensor:
        """Each epoch's real time, or its position where some time is unknown."""
        times = self.data.timeline["time"].to_numpy(float)
        return torch.tensor(np.arange(len(times), dtype=float) if np.isnan(times).any() else times)

    def shared(self) -> AbstractContextManager[None]:
        """Leave the gene plate, so that draws made inside are shared by all genes."""
        return block_plate("gene", strict=False)


@contextmanager
def float64() -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


class Sites:
    """A model's sites on one count table, with their shapes, priors and starting values."""

    #: Set for a trial run before fitting, when a function's values are checked too.
    checking = False

    def __init__(self, model: MixedMembership, data: Counts, basis: Design | None = None) -> None:
        if not isinstance(data, Counts):
            raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
        self.emission, self.n_themes = model.emission, model.n_themes
        self.symmetric = model.alpha == "symmetric"
        options = self.emission._options()
        self.effects = [f"gene_{name}" for name in options if options[name] == "gene"]
        self.names = dict(model._kinds)
        self.priors = model._effective_priors()
        self.design = design = Design(data, model.flavor != "basic", model.reference, basis)
        self.sizes = {"gene": design.n_genes, "epoch": design.n_epochs, "theme": self.n_themes}
        self.observed = {
            "omega": design.omega,
            "sigma": design.sigma(self.n_themes),
            "reference": np.array(design.reference),
        }
        self.fixed: Values = {}
        if isinstance(model.priors.get("theta"), Distribution):  # before it is read as α
            self._check_shape("theta", shape_of(model.priors["theta"]))
        for name, prior in self.priors.items():
            if not is_function(prior):
                self._admit(name, prior)
        if "omega" in self.fixed:
            design.omega, design.observed = self.fixed["omega"], design.panel.observed
        if "sigma" in self.names and "sigma" not in self.priors:
            self.fixed["sigma"] = self.observed["sigma"]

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
        kind = self.names[name]
        if name == "alpha" and len(given) == 2:
            kind = self.names[name] = GENE_ALPHA
        sizes = self.sizes | ({"gene": n_genes} if n_genes else {})
        if name == "alpha" and self.symmetric:
            sizes = sizes | {"theme": 1}
        shape = tuple(sizes[dim] for dim in kind.dims)
        check_shape(name, given, shape, kind)
        return shape

    @cached_property
    def start(self) -> Values:
        """Where parameters and guide factors begin. A fit sets its own."""
        return first_guess(self)

    def values_at(self, alpha: np.ndarray, mu: np.ndarray, kappa: np.ndarray) -> Values:
        """The values of all sites that come nearest to these, given the fixed ones."""
        mu = self.fixed.get("mu", mu)
        values = {"alpha": alpha, "mu": mu}
        if "rho" in self.names:
            values |= {"rho": mu / mu.sum(axis=1, keepdims=True), "sigma": self.observed["sigma"]}
            values |= self.fixed
            mu = values["sigma"][:, None] * values["rho"]
        delta = mu / kappa
        xi = delta.sum(axis=1)
        values |= {
            "delta": delta,
            "xi": xi,
            "eta": delta / xi[:, None],
            "kappa": kappa.mean(axis=1),
        }
        for name, (value, _) in self.emission.parameters.items():
            values[name] = np.full_like(mu, value)
        values = {name: value for name, value in values.items() if name in self.names}
        if "zeta" in self.fixed:
            values["delta"] = np.expm1(self.fixed["zeta"])
        return values | self.fixed

    def start_of(self, name: str) -> Tensor | None:
        """A site's starting value, or None for a site inside a prior function."""
        if name not in self.names:
            return None
        if name == "zeta":
            return torch.tensor(self.start["delta"]).log1p()
        if name == "theta":
            nu = torch.tensor(self.start["alpha"] + self.start["usage"])
            return nu / nu.sum(-1, keepdim=True)
        if name in self.start:
            return torch.tensor(self.start[name])
        return torch.tensor(self.observed[name]).clamp(min=1e-12)  # no counts give ω = 0

    def record(self, name: str, value: Tensor) -> Tensor:
        """Put a derived epochs x themes value in the trace."""
        return _deterministic(name, value, 2)

    def draw(self, name: str, genes: Tensor | None = None) -> Tensor:
        """The site's value. `genes` is the gene plate's index, for `theta` and `omega`."""
        if name not in self.priors and name not in self.fixed:
            support = self.names[name].support
            return pyro.param(name, lambda: self.start_of(name), constraint=support)
        return self.sample(name, self.prior(name, genes), genes)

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
        own = given[len(given) - len(self.names[name].dims) :]
        # Vectorised draws carry the two plate dimensions, and more to the left of those.
        vectorised = len(given) > 2 and not self.checking
        shape = self._check_shape(name, own if vectorised else given, n_genes)
        shape = tuple(torch.broadcast_shapes(given, shape))
        event_dim = len(self.names[name].dims) - (genes is not None)
        if isinstance(prior, Distribution):
            return pyro.sample(name, broadcast(prior, shape, event_dim))
        return _deterministic(name, prior.expand(shape), event_dim)

    def _call(self, name: str, function: Any, genes: Tensor | None) -> Tensor | Distribution:
        kind = self.names[name]
        sizes = self.sizes if genes is None else self.sizes | {"gene": len(genes)}
        observed = torch.as_tensor(self.observed[name]) if name in self.observed else None
        if observed is not None and genes is not None:
            observed = observed[genes].clamp(min=1e-12)  # a gene with no counts has ω = 0
        site = Site(name, tuple(sizes[d] for d in kind.dims), self.design.data, genes, observed)
        parameters = inspect.signature(function).parameters.values()
        with float64():
            result = function(site) if any(p.default is p.empty for p in parameters) else function()
        if isinstance(result, Distribution):
            check_support(name, result, kind)
        elif not isinstance(result, Tensor):
            raise InputError(
                f"The prior function of {name!r} must return a tensor or a distribution, "
                f"not {type(result).__name__}."
            )
        else:
            result = result.double()
            if self.checking:
                check_value(name, result, kind)
        return result


def _deterministic(name: str, value: Tensor, event_dim: int) -> Tensor:
    """`pyro.deterministic`, whose float32 zeros would stop TraceEnum_ELBO's float64 einsum."""
    point = pyro.distributions.Delta(value, event_dim=event_dim)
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
