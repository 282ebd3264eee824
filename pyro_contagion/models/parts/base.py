"""What all parts share: they declare sites, say where those begin, and draw them.

A term is the part that gives a gene or a library its own change to the mean or the noise.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from pyro.ops.indexing import Vindex
from torch import Tensor

from ...data.counts import Counts
from ...errors import InputError, listing
from ..design import Design
from ..initialization import InitialValues
from ..priors import SiteSpec, Values, read_prior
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

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        return {name: self._kind(name, entry) for name, entry in self.parameters.items()}

    def _kind(self, name: str, entry: Any) -> SiteSpec:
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
        return SiteSpec(dims, support, start=read_prior(name, start, SiteSpec(dims, support)))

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

    def _start(self, sites: Sites, initial: InitialValues, values: Values) -> Values:
        """Starting values that suit the guess, given the `values` of the parts before."""
        return {}

    def _constrain(
        self, sites: Sites, values: Mapping[str, Tensor], curvature: Mapping[str, np.ndarray]
    ) -> dict[str, Tensor]:
        """The part's share of `Sites.constrained`, given the `values` of the parts before."""
        return {}

    def _log_bounds(self, sites: Sites, values: Mapping[str, Tensor]) -> list[Tensor]:
        """The part's share of `Sites.log_bounds`."""
        return []

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        """The sites that all genes share or, inside their plate, those of the `genes`."""
        return {
            name: sites.draw(name, genes)
            for name in self.parameters
            if ("gene" in sites.specs[name].dims) == (genes is not None)
        }


@dataclass(frozen=True)
class Layout:
    """The cells whose counts are being drawn: ... x epochs x genes x replicates.

    Attributes:
        genes: the rows of `data` in this minibatch.
        z: each cell's theme, as ... x epochs x genes.
        mu: the themes' rates, as ... x epochs x themes.
        parameters: the emission's arguments by name, each like `mu`, before any term's factor.
    """

    sites: Sites
    genes: Tensor
    z: Tensor
    mu: Tensor
    parameters: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def data(self) -> Counts:
        """The counts being modelled, with their sample sheet."""
        return self.sites.design.data

    def by_gene(self, values: Any) -> Tensor:
        """Lay out a number for each gene of `data`, so that it broadcasts against the cells."""
        return self.lay_out(_tensor(values)[self.genes], ("gene",))

    def by_epoch(self, values: Any) -> Tensor:
        """The same for a number for each epoch."""
        return self.lay_out(_tensor(values), ("epoch",))

    def by_library(self, values: Any) -> Tensor:
        """The same for a number for each library, such as a column of `data.samples`."""
        return self.lay_out(_tensor(values), ("library",))

    def lay_out(self, value: Tensor, dims: tuple[str, ...]) -> Tensor:
        """The same for a tensor whose last dimensions are `dims`, in the order of a parameter's.

        Along "theme" each cell takes its own theme, so `lay_out(cells.mu, ("epoch", "theme"))` is
        each cell's rate. Along "gene" the value must have the genes of this minibatch.
        """
        panel = self.sites.design.panel
        epochs = torch.arange(len(panel.y))[:, None]
        picks = {"epoch": epochs, "theme": self.z, "library": slice(None)}
        index = [picks[dim] for dim in dims if dim != "gene"]
        value = Vindex(value)[..., *index] if index else value
        if "library" not in dims:
            return value[..., None]
        libraries = np.zeros(panel.y.shape[:2], int)
        libraries[panel.slots] = np.arange(len(panel.slots[0]))
        chosen = [Vindex(value)[..., column[:, None]] for column in torch.tensor(libraries.T)]
        return torch.stack(chosen, -1)


def _tensor(values: Any) -> Tensor:
    return values.double() if isinstance(values, Tensor) else torch.tensor(np.array(values, float))


class Term(Part, ABC):
    """A change to the mean or the noise of some counts. Subclass it to add one.

    Attributes:
        parameters: the term's sites, as `{name: (starting value, constraint, dimensions)}`. The
            dimensions are some of "gene", "epoch", "theme" and "library", in that order; by
            default each gene has one value.
        priors: by name, the priors of those sites, unless the model is given others.
    """

    priors: Mapping[str, Any] = {}
    _dims = ("gene",)

    @abstractmethod
    def factors(self, cells: Layout, *args: Any, **parameters: Any) -> Mapping[str, Tensor]:
        """What multiplies the "mean" of each count, or an argument of the emission, by name.

        A factor on the "rate" is one on the mean that belongs to the gene's expression, and not
        to a library's depth. Each parameter arrives by name, laid out like the `cells`.
        """

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        return self.priors

    def _draw_genes(
        self, sites: Sites, genes: Tensor, shared: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """The sites inside the gene plate, given those outside it."""
        return self._draw(sites, genes)

    def _factors(self, cells: Layout, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        specs = cells.sites.specs
        own = {name: cells.lay_out(values[name], specs[name].dims) for name in self.parameters}
        return self.factors(cells, **own)
