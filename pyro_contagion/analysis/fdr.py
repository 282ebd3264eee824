"""False discovery rates, plain or with weights that favour the likelier genes."""

from __future__ import annotations

import numpy as np
import pandas as pd

_FOLDS, _LEVEL = 5, 0.05
# A weight follows a power of the gene's rank, above a floor that leaves every gene a chance.
_POWERS, _FLOOR = (0, 1, 2, 4, 8, 16, 32), 0.2


def with_fdr(
    p_value: np.ndarray, genes: pd.Index, weight: np.ndarray | float = 1.0
) -> pd.DataFrame:
    """`p_value`, and Benjamini and Hochberg's `fdr` of p / `weight` among genes that have one."""
    fdr, tested = np.full(len(genes), np.nan), ~np.isnan(p_value)
    fdr[tested] = adjusted((p_value / weight)[tested])
    return pd.DataFrame({"p_value": p_value, "fdr": np.maximum(fdr, p_value)}, genes)


def learn_weights(p_value: np.ndarray, promise: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Weights of mean 1 that rise with `promise`, as steeply as finds the most in other genes.

    This is independent hypothesis weighting. It keeps the FDR if `promise` says nothing of a true
    hypothesis's p-value, since no gene's own p-value has a say in its weight.

    Args:
        keys: integers that assign the genes to folds.
    """
    tested = np.flatnonzero(~np.isnan(p_value))
    ranks, fold = pd.Series(promise[tested]).rank(pct=True).to_numpy(), keys[tested] % _FOLDS
    weights = np.full(len(p_value), np.nan)

    def weigh(genes: np.ndarray, power: int) -> np.ndarray:
        steep = ranks[genes] ** power
        return _FLOOR + (1 - _FLOOR) * steep * len(steep) / steep.sum()

    for own in (fold == i for i in np.unique(fold)):
        others = p_value[tested[~own]]
        found = [(adjusted(others / weigh(~own, power)) <= _LEVEL).sum() for power in _POWERS]
        weights[tested[own]] = weigh(own, _POWERS[np.argmax(found)])
    return weights


def adjusted(p_value: np.ndarray) -> np.ndarray:
    """SciPy's `false_discovery_control`, without the half second that scipy.stats takes to load."""
    order = np.argsort(p_value)[::-1]
    scaled, fdr = p_value[order] * (len(order) / np.arange(len(order), 0, -1)), p_value.copy()
    fdr[order] = np.minimum(np.minimum.accumulate(scaled), 1.0)
    return fdr
