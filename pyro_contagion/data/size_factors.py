"""Size factors s_j."""

import numpy as np


def median_of_ratios(counts: np.ndarray) -> np.ndarray:
    """Each library's median ratio to the genes' geometric means; `counts` is genes x libraries."""
    complete = (counts > 0).all(axis=1)
    if complete.sum() >= 10:
        logs = np.log(counts[complete])
        return np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
    totals = np.nansum(counts, axis=0)
    return totals / np.exp(np.log(totals).mean())
