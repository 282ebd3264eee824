"""A count table laid out for the models: epochs x replicates x genes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .counts import Counts


class Panel:
    """The arrays of a `Counts`. Epochs with fewer libraries are padded with unobserved cells.

    Args:
        factors: further factors on the depth, genes x libraries, such as covariates' effects.

    Attributes:
        y: counts, epochs x replicates x genes, 0 where not observed.
        observed: which of those cells hold a count.
        depth: s_j times any offset and `factors`, as an array that broadcasts to the shape of `y`.
        slots: each library's epoch and replicate, so `y[slots]` is libraries x genes.
    """

    def __init__(self, data: Counts, factors: np.ndarray | None = None) -> None:
        epoch = data.timeline.index.get_indexer(data.epochs.to_numpy())
        replicate = np.array([np.sum(epoch[:j] == t) for j, t in enumerate(epoch)])
        shape = (len(data.timeline), replicate.max() + 1)
        self.slots = (epoch, replicate)
        offsets = np.ones((1, 1)) if data.offsets is None else data.offsets.to_numpy().T
        offsets = offsets if factors is None else offsets * factors.T
        self.depth = np.ones((*shape, offsets.shape[1]))
        self.depth[self.slots] = data.size_factors.to_numpy()[:, None] * offsets
        self.y = np.full((*shape, len(data.table)), np.nan)
        self.y[self.slots] = data.table.to_numpy().T
        self.observed = ~np.isnan(self.y)
        self.y[~self.observed] = 0.0

    def pooled_depth(self) -> np.ndarray:
        """The depth of each epoch's observed cells, summed, as epochs x genes."""
        return np.einsum("trn,trn->tn", self.observed, self.depth)

    def rates(self) -> np.ndarray:
        """r_nt, counts over the sum of their size factors, as epochs x genes; NaN if missing."""
        with np.errstate(invalid="ignore"):
            return self.y.sum(axis=1) / self.pooled_depth()

    @cached_property
    def shares(self) -> np.ndarray:
        """Each epoch's share of the pooled rate, corrected for which genes it is missing."""
        rates = self.rates()
        present, sums = ~np.isnan(rates), np.nansum(rates, axis=1)
        shares = np.maximum(sums, 1e-12 * max(sums.sum(), 1.0))
        for _ in range(0 if present.all() else 50):
            behind = (present * _totals(rates, shares)).sum(axis=1)
            shares = np.maximum(sums / np.maximum(behind, 1e-300), 1e-12)
        return shares / shares.sum()

    def totals(self, shares: np.ndarray) -> np.ndarray:
        """Σ_t r_nt for each gene, with missing epochs filled in from their `shares`."""
        return _totals(self.rates(), shares)


def _totals(rates: np.ndarray, shares: np.ndarray) -> np.ndarray:
    missing = np.isnan(rates)
    covered = (~missing * shares[:, None]).sum(axis=0) / shares.sum()
    covered[~missing.any(axis=0) | missing.all(axis=0)] = 1.0
    return np.nansum(rates, axis=0) / covered
