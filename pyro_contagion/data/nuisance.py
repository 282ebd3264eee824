"""Find the columns of a sample sheet that explain how replicates differ."""

from __future__ import annotations

import numpy as np
import pandas as pd

_SHUFFLES = 499
#: The least share to explain, beyond chance; more where too few shuffles exist to test it.
_LEAST_SHARE, _LEAST_UNTESTED = 0.1, 0.3
_LEVEL = 0.01


def suggest_covariates(logs: np.ndarray, epoch: np.ndarray, sheet: pd.DataFrame) -> dict[str, str]:
    """A sentence for each such column, the strongest first. `logs` is genes x libraries."""
    same = epoch[:, None] == epoch
    within = np.eye(len(epoch)) - same / same.sum(axis=1)
    freedom = len(epoch) - len(set(epoch))
    if freedom < 3 or len(logs) < 50:
        return {}
    residuals = logs @ within
    # Each gene counts the same, so that a few wild ones can't make the case.
    sizes = np.linalg.norm(residuals, axis=1)
    residuals = residuals[sizes > 1e-9] / sizes[sizes > 1e-9, None]
    products = residuals.T @ residuals / max(len(residuals), 1)

    found = {}
    for name, column in sheet.items():
        design = _design(column)
        if design is None:
            continue
        axes, scales, _ = np.linalg.svd(within @ design, full_matrices=False)
        axes = axes[:, scales > 1e-8]
        if not 0 < axes.shape[1] <= freedom / 2:
            continue
        explained = np.sum(axes * (products @ axes))
        chance = axes.shape[1] / freedom
        share = (explained - chance) / (1 - chance)
        if share < _LEAST_SHARE:
            continue
        shuffled = _shuffled(axes, products, epoch)
        untested = share >= _LEAST_UNTESTED and not (shuffled > explained + 1e-9).any()
        if untested or (shuffled > explained - 1e-9).mean() < _LEVEL:
            found[name] = share, design.shape[1] > 2 and column.dtype.kind in "iuf"
    return {
        str(name): f"The column {name!r} explains {share:.0%} of the variance between replicates. "
        f"If it is a batch or a donor, and not a condition to compare, adjust for it: "
        f"covariates=[{name!r}] (--covariate {name})."
        + (" Its numbers act as labels here, so write them with a letter, such as b1." * numbered)
        for name, (share, numbered) in sorted(found.items(), key=lambda item: -item[1][0])
    }


def _design(column: pd.Series) -> np.ndarray | None:
    """One column for a measurement, or one for each category; None if values are missing."""
    if column.isna().any():
        return None
    codes, levels = pd.factorize(column.astype(str))
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)
        if not np.isfinite(values).all():
            return None
        # Batches are often numbered 1, 2, 3.
        if (values % 1).any() or np.ptp(values) >= len(levels) or 3 * len(levels) > len(values):
            return ((values - values.mean()) / (values.std() or 1))[:, None]
    return np.eye(len(levels))[codes] if len(levels) < len(column) else None


def _shuffled(axes: np.ndarray, products: np.ndarray, epoch: np.ndarray) -> np.ndarray:
    """The share explained when the column is shuffled within each epoch."""
    rng = np.random.default_rng(0)
    places = np.argsort(np.argsort(epoch, kind="stable"))
    orders = (np.argsort(epoch + rng.random(len(epoch)))[places] for _ in range(_SHUFFLES))
    return np.array([np.sum(axes[order] * (products @ axes[order])) for order in orders])
