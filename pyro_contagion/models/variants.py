"""A model's settings, and copies of it with some of them changed."""

from __future__ import annotations

import copy
from typing import Any

from .model import MixedMembership, is_stock, overridden
from .parts.assignments import Independent
from .parts.emissions import NegativeBinomial
from .priors import is_function, shape_of
from .settings import declarations
from .sites import Spec


def spec_of(model: MixedMembership) -> Spec:
    return model._spec()


def options_of(model: MixedMembership) -> dict[str, str]:
    """The named model's settings, where they depart from its defaults."""
    return model.emission._options()


def knows_rows(model: MixedMembership) -> bool:
    """Whether a prior may give each gene something of its own, by its position."""
    spec = model._spec()
    for name, prior in spec.priors.items():
        dims = spec.kinds[name].dims
        by_gene, rank = name == "alpha" or "gene" in dims, len(dims) - ("gene" in dims)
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
    kinds = declarations(twin._parts(), twin.flavor)
    twin.priors = {name: prior for name, prior in model.priors.items() if name in kinds}
    return twin
