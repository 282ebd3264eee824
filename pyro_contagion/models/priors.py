"""How a part declares a site, and the checks that a prior must pass to stand at one.

Guides, saved files and exports all read these declarations.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.distributions.util import deep_to
from torch.distributions import Distribution, biject_to, constraints

from ..errors import InputError, listing, suggest
from .distributions import LogSpaceDirichlet

#: The values of sites, by name.
Values = dict[str, np.ndarray]

#: Parameters with one row a gene have names that start with this.
LOCAL = "gene."


class SiteSpec(NamedTuple):
    """A site's dimensions, the values that it may take, and what it is without a prior.

    Attributes:
        dims: among "gene", "epoch", "theme", "library" and any that its part defines.
        role: a "free" site is a point estimate, and an "observed" one is worked out from the
            counts before fitting. A "derived" one follows from other sites, and takes no prior.
        start: the value at which it begins, unless its part knows better.
        shrunk: whether each gene's value is a mode under a log-normal prior of the part's.
    """

    dims: tuple[str, ...]
    support: constraints.Constraint = constraints.positive
    role: Literal["free", "observed", "derived"] = "free"
    start: Any = None
    shrunk: bool = False


BY_THEME = ("epoch", "theme")


class StockPrior:
    """A prior function of the package's. It is a dataclass, which its arguments describe in full.

    Attributes:
        site: the site that it is for.
        constant: whether it draws nothing, so that every method can take it as a fixed value.
    """

    site: ClassVar[str]
    constant: ClassVar[bool] = False

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def check(self, n_themes: int, data: Any = None) -> None:
        """Refuse a model, or the counts that it is fitted to."""

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={prior_title(v)}" for name, v in self.arguments().items())
        return f"{type(self).__name__}({shown})"


def prior_title(prior: Any) -> str:
    """A prior in a few words."""
    prior = base_of(prior)
    if isinstance(prior, Distribution):
        values = [getattr(prior, name).unique() for name in prior.arg_constraints]
        short = all(len(value) == 1 for value in values)
        shown = ", ".join(f"{value.item():.4g}" for value in values) if short else "..."
        return f"{type(prior).__name__}({shown})"
    if is_fixed(prior):
        return f"{np.asarray(prior).item():g}" if np.size(prior) == 1 else "fixed values"
    if isinstance(prior, StockPrior):
        return repr(prior)
    return "none" if prior is None else getattr(prior, "__name__", type(prior).__name__)


# Constraints are told by their type, since pickling copies them.
def is_simplex(support: Any) -> bool:
    return isinstance(support, type(constraints.simplex))


def is_positive(support: Any) -> bool:
    return isinstance(support, constraints.greater_than) and support.lower_bound == 0


def is_chance(support: Any) -> bool:
    bounded = isinstance(support, constraints.interval)
    return bounded and (support.lower_bound, support.upper_bound) == (0, 1)


# Pairs of priors of which the first leaves the second with nothing to act on.
_EXCLUSIVE = (("theta", "alpha"), ("zeta", "delta"), ("omega", "reference"))


def is_fixed(prior: Any) -> bool:
    return prior is not None and not isinstance(prior, Distribution) and not callable(prior)


def is_function(prior: Any) -> bool:
    return callable(prior) and not isinstance(prior, Distribution)


def base_of(prior: Any) -> Any:
    """The distribution inside any `.to_event()`."""
    while isinstance(prior, torch.distributions.Independent):
        prior = prior.base_dist
    return prior


def shape_of(prior: Any) -> tuple[int, ...]:
    """The shape of a fixed value, or of one draw."""
    if isinstance(prior, Distribution):
        return tuple(prior.batch_shape + prior.event_shape)
    return tuple(np.shape(prior))


def concentration_of(prior: Any) -> torch.Tensor | None:
    """α, if the prior is a Dirichlet."""
    prior = base_of(prior)
    return (
        prior.concentration.double() if isinstance(prior, torch.distributions.Dirichlet) else None
    )


def read_priors(
    priors: Mapping[str, Any], specs: Mapping[str, SiteSpec], owner: str, elsewhere: Collection[str]
) -> dict[str, Any]:
    """Check what can be checked without data, and return the priors in float64.

    `elsewhere` names the sites of other models, which are no misspellings.
    """
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must map site names to priors, not be a {type(priors).__name__}.")
    for name in priors:
        if name not in specs:
            known = name in elsewhere
            problem = f"{owner} has no site {name!r}." if known else f"No site is named {name!r}."
            meant = "mu" if name == "lambda" else name
            hint = "" if known else suggest(meant, [*elsewhere, *specs])
            raise InputError(f"{problem}{hint} This model's sites are {listing(specs, 20)}.")
    for first, second in _EXCLUSIVE:
        if first in priors and second in priors:
            raise InputError(
                f"A prior on {first!r} takes the place of {second!r}. Give only one of them."
            )
    return {name: read_prior(name, prior, specs[name]) for name, prior in priors.items()}


def read_prior(name: str, prior: Any, spec: SiteSpec) -> Any:
    if isinstance(prior, Distribution):
        check_support(name, prior, spec)
        with torch.inference_mode(False):  # tensors made in that mode can't enter a gradient
            if any(tensor.is_inference() for tensor in _tensors(prior)):
                prior = copy.deepcopy(prior)
            single = any(tensor.dtype == torch.float32 for tensor in _tensors(prior))
            return deep_to(prior, dtype=torch.float64) if single else prior
    if isinstance(prior, type) and issubclass(prior, StockPrior):
        raise InputError(f"The prior on {name!r} must be an instance: {prior.__name__}(...).")
    if isinstance(prior, StockPrior) and prior.site != name:
        raise InputError(f"{type(prior).__name__} is a prior for {prior.site!r}, not for {name!r}.")
    if is_function(prior):
        return prior
    try:
        value = np.array(prior.detach() if isinstance(prior, torch.Tensor) else prior, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"The prior on {name!r} must be a distribution, a fixed value or a function, "
            f"not {prior!r}."
        ) from None
    check_value(name, torch.as_tensor(value), spec)
    if is_simplex(spec.support):
        value /= value.sum(axis=-1, keepdims=True)  # float32 rows sum to 1 only roughly
    by_gene = (name == "alpha" and value.ndim == 2) or (
        "gene" in spec.dims and value.ndim == len(spec.dims)
    )
    if by_gene and isinstance(prior, pd.DataFrame | pd.Series):
        return type(prior)(value, index=prior.index)  # matched to the data's genes by id
    return value


def _tensors(prior: Distribution) -> Iterator[torch.Tensor]:
    for part in vars(prior).values():
        if isinstance(part, Distribution):
            yield from _tensors(part)
        elif isinstance(part, torch.Tensor):
            yield part


def _describe(support: constraints.Constraint) -> str:
    if is_simplex(support):
        return "on the simplex (non-negative, summing to 1 over themes)"
    return "positive" if is_positive(support) else f"in {support}"


def check_value(name: str, value: torch.Tensor, spec: SiteSpec) -> None:
    if value.dim() < spec.support.event_dim or not (
        value.isfinite().all() and spec.support.check(value).all()
    ):
        raise InputError(f"The value of {name!r} must be finite and {_describe(spec.support)}.")


def check_support(name: str, prior: Distribution, spec: SiteSpec) -> None:
    """Refuse a distribution that reaches outside the site's support, by mapping its extremes."""
    support = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if is_simplex(support) or is_simplex(spec.support):
        inside = is_simplex(support) and is_simplex(spec.support)
    else:
        try:
            ends = torch.tensor([-30.0, 30.0], dtype=torch.float64)
            inside = all(spec.support.check(biject_to(support)(end)).all() for end in ends)
        except (NotImplementedError, ValueError, IndexError):  # discrete, or for matrices
            inside = False
    if not inside:
        usual = is_simplex(spec.support) or is_positive(spec.support)
        example = "Dirichlet" if is_simplex(spec.support) else "Gamma or LogNormal"
        hint = f" Use, for instance, {example}." if usual else ""
        raise InputError(
            f"The prior on {name!r} has the wrong support: {type(base_of(prior)).__name__} is on "
            f"{support}, but {name} must be continuous and {_describe(spec.support)}.{hint}"
        )


def check_shape(name: str, given: tuple[int, ...], shape: tuple[int, ...], spec: SiteSpec) -> None:
    """Refuse a shape that doesn't broadcast to the site's. A simplex must have every theme."""
    pairs = zip(reversed(given), reversed(shape), strict=False)
    whole = not is_simplex(spec.support) or given[-1:] == shape[-1:]
    if len(given) > len(shape) or not whole or any(a not in (1, b) for a, b in pairs):
        layout = " x ".join(f"{dim}s".replace("ys", "ies") for dim in spec.dims) or "one number"
        raise InputError(
            f"The prior on {name!r} has shape {tuple(given)}, which doesn't broadcast to the "
            f"site's shape {tuple(shape)} ({layout})."
        )


def broadcast(prior: Distribution, shape: tuple[int, ...], event_dim: int) -> dist.Distribution:
    """The prior as a Pyro distribution of this shape, with `event_dim` dimensions as one event."""
    prior = base_of(prior)
    if isinstance(prior, torch.distributions.Dirichlet):
        prior = LogSpaceDirichlet(prior.concentration)
    inner = len(prior.event_shape)
    if not isinstance(prior, TorchDistributionMixin):  # one of torch's own
        prior = dist.Independent(prior, 0)
    return dist.Independent(prior.expand(shape[: len(shape) - inner]), event_dim - inner)
