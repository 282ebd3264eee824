"""Checks a model's arguments against each other, and works out its sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, check_choice
from .effects import EFFECTS
from .emissions import Emission, NegativeBinomial
from .priors import KINDS, Kind, is_fixed, read_prior, read_priors

#: The paper's Table 1 has σ_t = 100 · mean_t / Σ mean.
REFERENCE = 100.0

_RESERVED = {*KINDS, *EFFECTS, "z", "y", "mean", "gene", "epoch", "usage"} - {"kappa", "delta"}


def site_kinds(flavor: str, emission: Emission) -> dict[str, Kind]:
    """The sites of one flavor and emission."""
    split = flavor in ("conditional", "smoothed")
    names = ["theta", "alpha", *(("sigma", "rho") if split else ("mu",))]
    names += emission._site_names(split)
    if flavor != "basic":
        names += ["omega", "reference"]
    own = {}
    for name, entry in emission.parameters.items():
        if name in _RESERVED:
            raise InputError(f"An emission's parameter can't be named {name!r}; the model uses it.")
        if not isinstance(entry, tuple) or len(entry) != 2 or not hasattr(entry[1], "check"):
            raise InputError(f"Emission parameter {name!r} must be (starting value, constraint).")
        own[name] = Kind(("epoch", "theme"), entry[1])
        read_prior(name, entry[0], own[name])
    return {name: own.get(name) or KINDS[name] for name in names}


def read_settings(
    flavor: str, emission: Emission, priors: Any, alpha: Any, reference: Any
) -> tuple[dict[str, Kind], dict[str, Any], str, float | str]:
    """The sites, the priors, how α is estimated, and the reference level."""
    kinds = site_kinds(flavor, emission)
    owner = f"The {flavor} flavor with a {type(emission).__name__} emission"
    if isinstance(emission, NegativeBinomial) and emission.dispersion != "theme":
        owner += f" and dispersion={emission.dispersion!r}"
    if isinstance(priors, Mapping):
        priors = dict(priors)
        if not isinstance(alpha, str):
            _refuse_twice("alpha", "alpha" in priors)
            priors["alpha"], alpha = alpha, "vector"
        if "reference" in kinds and is_fixed(priors.get("reference")):
            _refuse_twice("reference", reference is not None)
            reference = priors.pop("reference")
    priors = read_priors(priors, kinds, owner)
    check_choice("alpha, unless it is a number,", alpha, ("vector", "symmetric"))
    if alpha == "symmetric" and "theta" in priors:
        raise InputError("A prior on 'theta' takes the place of α; leave out alpha='symmetric'.")
    if reference is None:
        return kinds, priors, alpha, REFERENCE
    if flavor == "basic":
        raise InputError("The basic flavor has ω = 1, and so no 'reference' level.")
    if isinstance(reference, str):
        check_choice("reference, unless it is a number,", reference, ("empirical",))
        return kinds, priors, alpha, reference
    level = read_prior("reference", reference, KINDS["reference"])
    if not isinstance(level, np.ndarray) or level.size != 1:
        raise InputError("'reference' must be one number or 'empirical'; a prior goes in priors.")
    return kinds, priors, alpha, level.item()


def _refuse_twice(name: str, twice: bool) -> None:
    if twice:
        raise InputError(f"{name!r} is given both as an argument and in priors. Keep one.")
