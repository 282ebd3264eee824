"""How a part declares a site. Priors, guides, saved files and exports all read declarations."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
from torch.distributions import constraints

#: The values of sites, by name.
Values = dict[str, np.ndarray]

#: Parameters with one row a gene have names that start with this.
LOCAL = "gene."


class Kind(NamedTuple):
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


# Constraints are told by their type, since pickling copies them.
def is_simplex(support: Any) -> bool:
    return isinstance(support, type(constraints.simplex))


def is_positive(support: Any) -> bool:
    return isinstance(support, constraints.greater_than) and support.lower_bound == 0


def is_chance(support: Any) -> bool:
    bounded = isinstance(support, constraints.interval)
    return bounded and (support.lower_bound, support.upper_bound) == (0, 1)
