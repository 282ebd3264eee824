"""Terms: a gene's or a library's own change to the mean or the noise of its counts."""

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
from ..sites import Sites
from .part import Part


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
        """The same for a site's value. Its genes are those of the plate, so they are in place."""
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
        kinds = cells.sites.kinds
        own = {name: cells.lay_out(values[name], kinds[name].dims) for name in self.parameters}
        return self.factors(cells, **own)
