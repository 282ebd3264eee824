"""What a model takes from the data before any fitting: ω, σ and the cells that count."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.counts import Counts
from ..data.panel import Panel


class Cells(NamedTuple):
    """Counts `y` and exposures `x` = ω_n s_j, as epochs x replicates x genes.

    `x` is 0 where a cell drops out of the likelihood. `seen`, genes x epochs, is 1 where some
    cell of the epoch stays in.
    """

    y: np.ndarray
    x: np.ndarray
    seen: np.ndarray

    def take(self, genes: np.ndarray) -> Cells:
        return Cells(self.y.take(genes, axis=2), self.x.take(genes, axis=2), self.seen[genes])


class Design:
    """A count table as one flavor sees it.

    Args:
        scaled: whether ω_n is the gene's total over the reference level, or else 1.
        reference: that level, or "empirical" for the mean total.
        basis: the fitted table's design, whose reference level and pooled rates new genes share.
    """

    def __init__(
        self, data: Counts, scaled: bool, reference: float | str, basis: Design | None = None
    ) -> None:
        self.data, self.scaled, self.panel = data, scaled, Panel(data)
        self.n_epochs, _, self.n_genes = self.panel.y.shape
        self.shares: np.ndarray = basis.shares if basis else self.panel.shares
        self.totals = self.panel.totals(self.shares)
        if basis:
            reference = basis.reference
        self.reference: float = self.totals.mean() if isinstance(reference, str) else reference
        self.omega = self.totals / self.reference if scaled else np.ones(self.n_genes)
        # With ω = 0 every theme predicts zeros, so the gene's counts say nothing.
        self.observed = self.panel.observed & (self.omega > 0)

    @cached_property
    def cells(self) -> Cells:
        return self.cells_at(self.omega)

    def cells_at(self, omega: np.ndarray) -> Cells:
        x = self.panel.size_factors[..., None] * omega
        x[~self.observed] = 0.0
        return Cells(self.panel.y, x, np.ascontiguousarray(self.observed.any(axis=1).T, float))

    def sigma(self, n_themes: int) -> np.ndarray:
        """σ_t. It sums the rates of K themes, so it is K times the pooled rate."""
        return n_themes * self.reference * self.shares
