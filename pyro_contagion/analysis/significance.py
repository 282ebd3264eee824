"""Tests of a log-linear hypothesis about each gene's levels, against its own replicate noise.

Given τ_n, an epoch's summed counts are negative binomial, and the likelihood ratio of free levels
to the hypothesis is χ². Its tail is averaged over what the splits say of τ_n. For normal data and
a conjugate prior, that average is exactly the moderated F-test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc, xlogy
from scipy.stats import false_discovery_control

from ..models import splits
from ..models.design import Design

_CHUNK = 2048
# The likelihood ratio is smooth in log τ, so it is found at a few values and interpolated.
_NODES = np.linspace(splits.LOG_TAU[0], splits.LOG_TAU[-1], 9)
_BETWEEN = CubicSpline(_NODES, np.eye(len(_NODES)))(splits.LOG_TAU)


class _Sums(NamedTuple):
    """Counts and depths summed over replicates, as genes x epochs, and the epochs' factors w_t."""

    counts: np.ndarray
    depth: np.ndarray
    factors: np.ndarray


def p_values(design: Design, epochs: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    """For each gene, whether its log levels at `epochs` are a combination of some columns.

    Args:
        hypothesis: those columns, with a row for each of `epochs`.

    Returns:
        NaN for a gene with no counts there, or with too few epochs to contradict the hypothesis.
    """
    noise, found = splits.fit_noise(design), []
    counts, depth = design.panel.y.sum(axis=1)[epochs].T, design.panel.pooled_depth()[epochs].T
    freedom = _freedom(depth > 0, hypothesis) * counts.any(axis=1)
    for genes in np.array_split(np.arange(design.n_genes), -(-design.n_genes // _CHUNK)):
        weights = np.exp(splits.posterior_of_precision(design, noise, genes))
        ratios = _ratios(_Sums(counts[genes], depth[genes], noise.factors[epochs]), hypothesis)
        found.append((weights * chdtrc(np.maximum(freedom[genes], 1), ratios)).sum(axis=0))
    return np.where(freedom > 0, np.minimum(np.concatenate(found), 1.0), np.nan)


def with_fdr(p_value: np.ndarray, genes: pd.Index) -> pd.DataFrame:
    """`p_value`, and Benjamini and Hochberg's `fdr` among the genes that have one."""
    fdr, tested = np.full(len(genes), np.nan), ~np.isnan(p_value)
    fdr[tested] = false_discovery_control(p_value[tested])
    return pd.DataFrame({"p_value": p_value, "fdr": fdr}, genes)


def _freedom(seen: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    """How many constraints the hypothesis puts on the epochs that each gene has."""
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    ranks = np.linalg.matrix_rank(patterns[..., None] * hypothesis)
    return (patterns.sum(axis=1) - ranks)[which.ravel()]


def _ratios(sums: _Sums, hypothesis: np.ndarray) -> np.ndarray:
    """Twice the log likelihood ratio at each of `splits.LOG_TAU`, as values x genes."""
    y, seen = sums.counts, sums.depth > 0
    depth = np.where(seen, sums.depth, 1.0)
    columns = np.broadcast_to(hypothesis, (len(y), *hypothesis.shape))
    ridge = 1e-9 * np.eye(hypothesis.shape[1])

    def solve(weights: np.ndarray, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
        information = (x.transpose(0, 2, 1) * weights[:, None]) @ x + ridge
        return np.linalg.solve(information, scores[..., None])[..., 0]

    logs = seen * np.log((y + 0.5) / depth)
    point, deviances = solve(seen, logs @ hypothesis, columns), []
    for tau in np.exp(_NODES):  # each fit starts from the last
        size, moving = tau * sums.factors * depth, np.arange(len(y))
        for _ in range(50):
            x, r, count = columns[moving], size[moving], y[moving]
            mean = depth[moving] * np.exp((x @ point[moving, :, None])[..., 0])
            share = seen[moving] * r / (r + mean)
            scores = ((share * (count - mean))[:, None] @ x)[:, 0]
            # The larger of the observed and the expected curvature keeps a step from overshooting.
            step = solve(share * mean * np.maximum((r + count) / (r + mean), 1), scores, x)
            point[moving] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 2, 1)
            if not len(moving := moving[(step * scores).sum(axis=1) > 1e-3]):
                break
        mean = np.maximum(depth * np.exp((columns @ point[..., None])[..., 0]), 1e-300)
        cells = xlogy(y, y / mean) - (y + size) * np.log1p((y - mean) / (mean + size))
        deviances.append(2 * (seen * cells).sum(axis=1))
    return np.exp(_BETWEEN @ np.log(np.maximum(deviances, 1e-12)))
