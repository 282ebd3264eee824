"""What all parts share: they declare sites, say where those begin, and draw them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError, listing
from ..design import Design
from ..guess import Guess
from ..kinds import Kind, Values
from ..priors import read_prior
from ..sites import Sites

_DIMS = ("gene", "epoch", "theme", "library")


class Part:
    """A piece of a model. The underscored methods are hooks for the stock parts.

    Attributes:
        parameters: the part's sites, as `{name: (starting value, constraint)}`. A third entry
            gives the site's dimensions, where they aren't the usual ones for its kind of part.
            Each site is a point estimate, unless the model has a prior under its name.
    """

    parameters: Mapping[str, tuple[Any, ...]] = {}

    #: A parameter's dimensions by default, and those that it may have.
    _dims: tuple[str, ...] = ()
    _allowed: tuple[str, ...] = _DIMS

    def _declare(self, flavor: str) -> dict[str, Kind]:
        return {name: self._kind(name, entry) for name, entry in self.parameters.items()}

    def _kind(self, name: str, entry: Any) -> Kind:
        shaped = isinstance(entry, tuple) and len(entry) in (2, 3) and hasattr(entry[1], "check")
        if not shaped:
            raise InputError(
                f"{type(self).__name__}'s parameter {name!r} must be (starting value, constraint)."
            )
        start, support, dims = entry[0], entry[1], entry[2] if len(entry) == 3 else self._dims
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        if dims != tuple(dim for dim in self._allowed if dim in dims):
            raise InputError(
                f"The dimensions of {name!r} must be some of {listing(self._allowed)}, in that "
                f"order, not {dims!r}."
            )
        return Kind(dims, support, start=read_prior(name, start, Kind(dims, support)))

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        """The priors that hold unless the model is given others."""
        return {}

    def _sizes(self, design: Design) -> dict[str, int]:
        """The lengths of any dimensions of the part's own."""
        return {}

    def _observe(self, sites: Sites, known: Values) -> None:
        """Fill in the part's entries of `sites.observed` and `sites.shrinkage`."""

    def _truth(self, design: Design, rng: np.random.Generator) -> Values:
        """What `_observe` is to know in a simulation, which has no counts yet."""
        return {}

    def _for_new_libraries(self, sites: Sites) -> Values:
        """Values that suit other libraries better than the fitted ones do."""
        return {}

    def _start(self, sites: Sites, guess: Guess, values: Values) -> Values:
        """Starting values that suit the guess, given the `values` of the parts before."""
        return {}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        """The sites that all genes share or, inside their plate, those of the `genes`."""
        return {
            name: sites.draw(name, genes)
            for name in self.parameters
            if ("gene" in sites.kinds[name].dims) == (genes is not None)
        }
