"""A count table laid out for the models: epochs x replicates x genes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .counts import Counts


class Panel:
    """The arrays of a `Counts`. Epochs with fewer libraries are padded with unobserved cells.

    Attributes:
        y: counts, epochs x replicates x genes, 0 where not observed.
        observed: which of those cells hold a count.
        size_factors: s_j, epochs x replicates.
        slots: each library's epoch and replicate, so `y[slots]` is libraries x genes.
    """

    def __init__(self, data: Counts) -> None:
        epoch = data.timeline.index.get_indexer(data.epochs.to_numpy())
        replicate = np.array([np.sum(epoch[:j] == t) for j, t in enumerate(epoch)])
        shape = (len(data.timeline), replicate.max() + 1)
        self.slots = (epoch, replicate)
        self.size_factors = np.ones(shape)
        self.size_factors[self.slots] = data.size_factors.to_numpy()
        self.y = np.full((*shape, len(data.table)), np.nan)
        self.y[self.slots] = data.table.to_numpy().T
        self.observed = ~np.isnan(self.y)
        self.y[~self.observed] = 0.0

    def rates(self) -> np.ndarray:
        """r_nt, counts over the sum of their size factors, as epochs x genes; NaN if missing."""
        depth = np.einsum("trn,tr->tn", self.observed, self.size_factors)
        with np.errstate(invalid="ignore"):
            return self.y.sum(axis=1) / depth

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
