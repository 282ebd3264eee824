"""The checks that a prior must pass to stand at a site."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.distributions.util import deep_to
from torch.distributions import Distribution, biject_to, constraints

from ..errors import InputError, listing, suggest
from .distributions import LogSpaceDirichlet
from .kinds import Kind, is_positive, is_simplex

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
    priors: Mapping[str, Any], kinds: Mapping[str, Kind], owner: str, elsewhere: Collection[str]
) -> dict[str, Any]:
    """Check what can be checked without data, and return the priors in float64.

    `elsewhere` names the sites of other models, which are no misspellings.
    """
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must map site names to priors, not be a {type(priors).__name__}.")
    for name in priors:
        if name not in kinds:
            known = name in elsewhere
            problem = f"{owner} has no site {name!r}." if known else f"No site is named {name!r}."
            meant = "mu" if name == "lambda" else name
            hint = "" if known else suggest(meant, [*elsewhere, *kinds])
            raise InputError(f"{problem}{hint} This model's sites are {listing(kinds, 20)}.")
    for first, second in _EXCLUSIVE:
        if first in priors and second in priors:
            raise InputError(
                f"A prior on {first!r} takes the place of {second!r}. Give only one of them."
            )
    return {name: read_prior(name, prior, kinds[name]) for name, prior in priors.items()}


def read_prior(name: str, prior: Any, kind: Kind) -> Any:
    if isinstance(prior, Distribution):
        check_support(name, prior, kind)
        with torch.inference_mode(False):  # tensors made in that mode can't enter a gradient
            if any(tensor.is_inference() for tensor in _tensors(prior)):
                prior = copy.deepcopy(prior)
            single = any(tensor.dtype == torch.float32 for tensor in _tensors(prior))
            return deep_to(prior, dtype=torch.float64) if single else prior
    if is_function(prior):
        return prior
    try:
        value = np.array(prior.detach() if isinstance(prior, torch.Tensor) else prior, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"The prior on {name!r} must be a distribution, a fixed value or a function, "
            f"not {prior!r}."
        ) from None
    check_value(name, torch.as_tensor(value), kind)
    if is_simplex(kind.support):
        value /= value.sum(axis=-1, keepdims=True)  # float32 rows sum to 1 only roughly
    by_gene = (name == "alpha" and value.ndim == 2) or (
        "gene" in kind.dims and value.ndim == len(kind.dims)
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


def check_value(name: str, value: torch.Tensor, kind: Kind) -> None:
    if value.dim() < kind.support.event_dim or not (
        value.isfinite().all() and kind.support.check(value).all()
    ):
        raise InputError(f"The value of {name!r} must be finite and {_describe(kind.support)}.")


def check_support(name: str, prior: Distribution, kind: Kind) -> None:
    """Refuse a distribution that reaches outside the site's support, by mapping its extremes."""
    support = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if is_simplex(support) or is_simplex(kind.support):
        inside = is_simplex(support) and is_simplex(kind.support)
    else:
        try:
            ends = torch.tensor([-30.0, 30.0], dtype=torch.float64)
            inside = all(kind.support.check(biject_to(support)(end)).all() for end in ends)
        except (NotImplementedError, ValueError, IndexError):  # discrete, or for matrices
            inside = False
    if not inside:
        usual = is_simplex(kind.support) or is_positive(kind.support)
        example = "Dirichlet" if is_simplex(kind.support) else "Gamma or LogNormal"
        hint = f" Use, for instance, {example}." if usual else ""
        raise InputError(
            f"The prior on {name!r} has the wrong support: {type(base_of(prior)).__name__} is on "
            f"{support}, but {name} must be continuous and {_describe(kind.support)}.{hint}"
        )


def check_shape(name: str, given: tuple[int, ...], shape: tuple[int, ...], kind: Kind) -> None:
    """Refuse a shape that doesn't broadcast to the site's. A simplex must have every theme."""
    pairs = zip(reversed(given), reversed(shape), strict=False)
    whole = not is_simplex(kind.support) or given[-1:] == shape[-1:]
    if len(given) > len(shape) or not whole or any(a not in (1, b) for a, b in pairs):
        layout = " x ".join(f"{dim}s".replace("ys", "ies") for dim in kind.dims) or "one number"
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
