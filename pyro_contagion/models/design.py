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
    omega: np.ndarray

    def take(self, genes: np.ndarray) -> Cells:
        y, x = self.y.take(genes, axis=2), self.x.take(genes, axis=2)
        return Cells(y, x, self.seen[genes], self.omega[genes])

    def at(self, omega: np.ndarray) -> Cells:
        """The same cells with another ω."""
        if omega is self.omega or np.array_equal(omega, self.omega):
            return self
        scale = omega / np.where(self.omega > 0, self.omega, 1.0)
        return self._replace(x=self.x * scale, omega=omega)

    def depth(self) -> np.ndarray:
        """`x` without ω."""
        return self.x / np.where(self.omega > 0, self.omega, 1.0)


class Design:
    """A count table as one flavor sees it.

    Args:
        scaled: whether ω_n is the gene's total over the reference level, or else 1.
        reference: that level, or "empirical" for the mean total.
        basis: the fitted table's design, whose reference level and pooled rates new genes share.
        totals: each gene's total, where that comes from other libraries than these.

    Attributes:
        depth: s_j times any offset. `panel.depth` also has the covariates' effects.
        spent: the degrees of freedom that estimating those effects took from the replicates, as
            genes x epochs, or None.
        fitted_data: the table that gives covariates their levels: the basis's, or else this one.
    """

    def __init__(
        self,
        data: Counts,
        scaled: bool,
        reference: float | str,
        basis: Design | None = None,
        totals: np.ndarray | None = None,
    ) -> None:
        self.data, self.scaled, self.panel = data, scaled, Panel(data)
        self.n_epochs, _, self.n_genes = self.panel.y.shape
        self.depth = self.panel.depth
        self.spent: np.ndarray | None = None
        self.fitted_data: Counts = basis.fitted_data if basis else data
        self._given, self._omega_given = (reference, basis, totals), False
        self._measure()

    def _measure(self) -> None:
        reference, basis, totals = self._given
        self.shares: np.ndarray = basis.shares if basis else self.panel.shares
        self.totals = self.panel.totals(self.shares) if totals is None else totals
        if basis:
            reference = basis.reference
        self.reference: float = self.totals.mean() if isinstance(reference, str) else reference
        omega = self.totals / self.reference if self.scaled else np.ones(self.n_genes)
        self._use(self.omega if self._omega_given else omega)

    def adjust(self, factors: np.ndarray, spent: np.ndarray | None = None) -> None:
        """Multiply the depth by these factors, genes x libraries, and measure everything anew."""
        self.panel, self.spent = Panel(self.data, factors), spent
        self._measure()

    def set_omega(self, omega: np.ndarray) -> None:
        """Use this ω, whatever the totals."""
        self._omega_given = True
        self._use(omega)

    def _use(self, omega: np.ndarray) -> None:
        # With ω = 0 every theme predicts zeros, so the gene's counts say nothing.
        self.omega, self.observed = omega, self.panel.observed & (omega > 0)
        vars(self).pop("cells", None)

    @cached_property
    def cells(self) -> Cells:
        x = self.panel.depth * self.omega
        x[~self.observed] = 0.0
        seen = np.ascontiguousarray(self.observed.any(axis=1).T, float)
        return Cells(self.panel.y, x, seen, self.omega)

    @cached_property
    def keys(self) -> np.ndarray:
        """A hash of each gene's counts. It seeds the gene's draws, whatever its row."""
        keys = np.zeros(self.n_genes, np.uint64)
        for counts in self.panel.y.reshape(-1, self.n_genes).view(np.uint64):
            keys = (keys ^ counts) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
            keys ^= keys >> np.uint64(29)
        return keys

    @cached_property
    def gaps(self) -> np.ndarray:
        """The time since the epoch before, or 1 if unknown; NaN where a time course begins."""
        timeline = self.data.timeline
        conditions, times = timeline["condition"].to_numpy(), timeline["time"].to_numpy(float)
        gaps = np.nan_to_num(np.diff(times), nan=1.0)
        return np.r_[np.nan, np.where(conditions[1:] == conditions[:-1], gaps, np.nan)]
