"""The statistics of the predictive check. None reads a gene's fitted θ or z."""

from __future__ import annotations

import numpy as np

from ..models.parts.covariates import freedom_spent
from .genes import Genes
from .spread import spread_about_themes

_EXTREME = 0.995
# The share of an epoch's freedom that is taken to outlast the covariates, at least.
_LEAST_LEFT = 0.05


class Statistics:
    """Maps a table, as epochs x replicates x genes, to each statistic by epoch (NaN if undefined).

    `theme_spread` has one value for all epochs. It is too noisy to have power at each.

    Attributes:
        scaled: whether ω_n came from the gene's counts. If so, it is estimated anew from every
            table, which treats observed and drawn counts alike.
        totals: each gene's observed total.
        depth: the sum of the size factors of each gene's observed cells, epochs x genes.
    """

    def __init__(self, genes: Genes) -> None:
        sites = genes.fitted.sites
        self.scaled = sites.design.scaled and "omega" not in sites.fixed
        self.observed = genes.cells.x > 0
        self.sizes = (
            self.observed
            * np.broadcast_to(sites.design.panel.depth, sites.design.panel.y.shape)[..., genes.rows]
        )
        self.depth = self.sizes.sum(axis=1)
        self.totals = genes.cells.y.sum(axis=(0, 1))
        omega = genes.fit.omega.to_numpy()[genes.rows]
        # Low counts hide overdispersion, and themes can be told apart only at high ones.
        self.abundant = np.flatnonzero(omega >= np.median(omega))
        self.omega, rates = omega[self.abundant], genes.likelihood.take(self.abundant).rates()
        self.means = np.ascontiguousarray(rates * self.depth[:, None, self.abundant])
        # τ allows for the scatter that covariates' effects took from the counts; a lone δ doesn't.
        self.spent = freedom_spent(sites)[genes.rows].T if "tau" in sites.shrinkage else 0.0

    def __call__(self, y: np.ndarray, drawn: bool = True) -> dict[str, np.ndarray]:
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = y / self.sizes
            return {
                "variance_to_mean": self._variance_to_mean(y, rates),
                "replicate_spread": self._replicate_spread(y, 0.0 if drawn else self.spent),
                "theme_spread": self._theme_spread(y.sum(axis=1)[:, self.abundant]),
                "zeros": _mean(y == 0, self.observed, (1, 2)),
                "extremes": self._extremes(y, rates),
            }

    def _variance_to_mean(self, y: np.ndarray, rates: np.ndarray) -> np.ndarray:
        if self.scaled:  # the observed totals already hold their noise once
            rates = rates * (self.totals / np.maximum(y.sum(axis=(0, 1)), 1))
        mean = _mean(rates, self.observed, (1, 2))
        variance = _mean((rates - mean[:, None, None]) ** 2, self.observed, (1, 2))
        return np.where(mean == 0, 0.0, variance / mean)

    def _replicate_spread(self, y: np.ndarray, spent: np.ndarray | float) -> np.ndarray:
        """Pearson's χ² between an epoch's libraries, given their sum, for a degree of freedom."""
        fitted = self.sizes * (y.sum(axis=1) / self.depth)[:, None]
        chi_square = np.where(fitted > 0, (y - fitted) ** 2 / fitted, 0.0).sum(axis=1)
        freedom = self.observed.sum(axis=1) - 1
        return _typical(chi_square, np.maximum(freedom - spent, _LEAST_LEFT * freedom))

    def _theme_spread(self, y: np.ndarray) -> np.ndarray:
        """The χ² of an epoch's sum from the gene's best theme, or from a far nearer one.

        ω is fitted along with the themes. Taken from the total alone, its error in a gene that
        mixes themes would drown the sampling noise that this statistic is after.
        """
        found = spread_about_themes(np.ascontiguousarray(y), self.means, self.omega, self.scaled)
        seen = self.depth[:, self.abundant] > 0
        return _typical(np.where(seen, found, 0.0).sum(axis=0)[None], seen.sum(axis=0)[None])

    def _extremes(self, y: np.ndarray, rates: np.ndarray) -> np.ndarray:
        level = y.sum(axis=(0, 1)) / self.depth.sum(axis=0)
        folds = np.where(level > 0, rates / level, 0.0)
        epochs = (fold[seen] for fold, seen in zip(folds, self.observed, strict=True))
        return np.array([np.quantile(fold, _EXTREME) if len(fold) else np.nan for fold in epochs])


def _typical(chi_square: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """χ² for a degree of freedom, averaged over genes (the last axis) as log(1 + χ²).

    χ² grows with the count, so a plain mean would be that of the few largest genes.
    """
    return np.expm1(_mean(np.log1p(chi_square / freedom), freedom > 0, -1))


def _mean(values: np.ndarray, mask: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    return np.where(mask, values, 0.0).sum(axis=axis) / mask.sum(axis=axis)
