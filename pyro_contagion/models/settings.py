"""Checks a model's arguments against each other, and gathers its parts' declarations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch.distributions import constraints

from ..errors import InputError, check_choice
from .kinds import Kind
from .parts.assignments import Assignment, Independent
from .parts.emissions import Emission, NegativeBinomial, Poisson
from .parts.part import Part
from .parts.rates import FLAVORS, Rates
from .parts.replicates import BetaNegativeBinomial
from .parts.terms import Term
from .priors import is_fixed, read_prior, read_priors

#: The paper's Table 1 has σ_t = 100 · mean_t / Σ mean.
REFERENCE = 100.0

EMISSIONS: dict[str, type[Emission]] = {
    "poisson": Poisson,
    "nb": NegativeBinomial,
    "bnb": BetaNegativeBinomial,
}

_MEMBERSHIPS = {"theta": Kind(("gene", "theme"), constraints.simplex), "alpha": Kind(("theme",))}
_PAPERS = {
    name
    for part in (Rates(), NegativeBinomial(), NegativeBinomial("epoch"))
    for flavor in FLAVORS
    for name in part._declare(flavor)
}
_RESERVED = {"z", "y", "path", "mean", "rate", "gene", "epoch", "usage", "nu", *_PAPERS}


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


def declarations(parts: Iterable[Part], flavor: str) -> dict[str, Kind]:
    """Every site of these parts, after θ and α."""
    kinds = dict(_MEMBERSHIPS)
    for part in parts:
        free = {"kappa", "delta"} if isinstance(part, Emission) else set()
        for name, kind in part._declare(flavor).items():
            if name in kinds or (name in part.parameters and name in _RESERVED - free):
                raise InputError(
                    f"{type(part).__name__}'s parameter can't be named {name!r}; the model uses it."
                )
            kinds[name] = kind
    return kinds


def read_settings(
    flavor: str, kinds: Mapping[str, Kind], owner: str, priors: Any, alpha: Any, reference: Any
) -> tuple[dict[str, Any], str, float | str]:
    """The priors, how α is estimated, and the reference level. `owner` describes the model."""
    kinds = {name: kind for name, kind in kinds.items() if kind.role != "derived"}
    if isinstance(priors, Mapping):
        priors = dict(priors)
        if not isinstance(alpha, str):
            _refuse_twice("alpha", "alpha" in priors)
            priors["alpha"], alpha = alpha, "vector"
        if "reference" in kinds and is_fixed(priors.get("reference")):
            _refuse_twice("reference", reference is not None)
            reference = priors.pop("reference")
    priors = read_priors(priors, kinds, owner, _PAPERS)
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
    level = read_prior("reference", reference, kinds["reference"])
    if not isinstance(level, np.ndarray) or level.size != 1:
        raise InputError("'reference' must be one number or 'empirical'; a prior goes in priors.")
    return priors, alpha, level.item()


def _refuse_twice(name: str, twice: bool) -> None:
    if twice:
        raise InputError(f"{name!r} is given both as an argument and in priors. Keep one.")
