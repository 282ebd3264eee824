"""Tests of a log-linear hypothesis about each gene's levels, against its own replicate noise.

Given τ_n, an epoch's summed counts are negative binomial, and the likelihood ratio of free levels
to the hypothesis is χ². Its tail is averaged over what the splits say of τ_n. For normal data and
a conjugate prior, that average is exactly the moderated F-test. Covariates' effects may move under
the hypothesis, as far as their prior and the splits allow.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc, softmax, xlogy

from ..data.counts import Counts
from ..data.covariates import in_epoch, regressors
from ..models import effects, splits
from ..models.design import Design

_CHUNK = 2048
# The likelihood ratio is smooth in log τ, so it is found at a few values and interpolated.
_NODES = np.linspace(splits.LOG_TAU[0], splits.LOG_TAU[-1], 9)
_BETWEEN = CubicSpline(_NODES, np.eye(len(_NODES)))(splits.LOG_TAU)


class Replicates:
    """A table's epochs, and how far its replicates stray from them.

    Attributes:
        design: the counts, adjusted for the covariates and weighted by `_evened`.
        counts, depth: its sums over replicates, as genes x epochs.
    """

    def __init__(self, data: Counts, covariates: tuple[str, ...] = ()) -> None:
        design, self._epochs = Design(data, scaled=False, reference=1.0), in_epoch(data)
        self._x, self._prior = np.empty((len(self._epochs), 0)), np.empty((design.n_genes, 0))
        if covariates:
            coded = regressors(data, covariates)
            found = effects.estimate(design, coded, effects.learn_prior(design, coded))
            self._x, self._prior = coded.x, found.prior_precision
            design.adjust(np.exp(found.effects @ coded.x.T), found.spent)
        self.design = _evened(design)
        self.counts, self.depth = self.design.panel.y.sum(1).T, self.design.panel.pooled_depth().T

    def p_values(self, epochs: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
        """For each gene, whether its log levels at `epochs` are a combination of some columns.

        Args:
            hypothesis: those columns, with a row for each of `epochs`.

        Returns:
            NaN for a gene with no counts there, or too few epochs to contradict the hypothesis.
        """
        counts, depth, found = self.counts[:, epochs], self.depth[:, epochs], []
        freedom = _freedom(depth > 0, hypothesis) * counts.any(axis=1)
        for genes in np.array_split(np.arange(len(counts)), -(-len(counts) // _CHUNK)):
            nodes = [
                self._effects_given(genes, tau * self._noise.factors) for tau in np.exp(_NODES)
            ]
            shared = np.broadcast_to(hypothesis, (len(genes), *hypothesis.shape))
            columns = np.concatenate([shared, nodes[0].centres[:, epochs]], axis=2)
            null = _Null(counts[genes], depth[genes], columns, hypothesis.shape[1])
            ratios = [
                null.ratio(tau * self._factors[epochs], node.precision)
                for tau, node in zip(np.exp(_NODES), nodes, strict=True)
            ]
            tails = chdtrc(np.maximum(freedom[genes], 1), np.exp(_BETWEEN @ np.log(ratios)))
            heights = splits.posterior_of_precision(self.design, self._noise, genes)
            found.append((softmax(heights, axis=0) * tails).sum(axis=0))
        return np.where(freedom > 0, np.minimum(np.concatenate(found), 1.0), np.nan)

    def movement(self, epochs: np.ndarray, hypothesis: np.ndarray, n_levels: int) -> np.ndarray:
        """The variance of each gene's first coefficients, over the noise usual for its expression.

        They are fitted under the hypothesis, and so are independent of the test of it.
        """
        counts, depth = self.counts[:, epochs], self.depth[:, epochs]
        tau = np.exp(self._noise.centre(self.design))
        columns = np.broadcast_to(hypothesis, (len(counts), *hypothesis.shape))
        null = _Null(counts, depth, columns, hypothesis.shape[1])
        null.ratio(tau[:, None] * self._factors[epochs], np.empty((0, 0)))
        total = counts.sum(axis=1) + 1
        levels = np.log(total[:, None] * softmax(null.point[:, :n_levels], axis=1) + 0.5)
        return levels.var(axis=1) / (depth.sum(axis=1) / total + 1 / tau)

    def residuals(self) -> np.ndarray:
        """Each log2 count less its epoch's mean, as genes x libraries; NaN where one is missing."""
        panel = self.design.panel
        least = 0.5 / np.maximum(self.depth.T, 1e-9)[:, None]
        logs = np.ma.array(np.log2(panel.y / panel.depth + least), mask=~panel.observed)
        return (logs - logs.mean(axis=1, keepdims=True)).filled(np.nan)[panel.slots].T

    @cached_property
    def _factors(self) -> np.ndarray:
        """w_t for the epochs' sums.

        It is partly the luck of a few libraries, so the mean over epochs takes one library's share
        in it. A lone library can't show how noisy it is, and counts as the noisiest epoch does.
        """
        variances, sizes = 1 / self._noise.factors, self._epochs.sum(axis=0)
        shrunk = variances + (np.average(variances, weights=sizes - 1) - variances) / sizes
        return 1 / np.where(sizes > 1, shrunk, variances.max())

    @cached_property
    def _noise(self) -> splits.Noise:
        return splits.fit_noise(self.design)

    def _effects_given(self, genes: np.ndarray, precision: np.ndarray) -> _Effects:
        """What the splits say of these genes' b_n, if τ_n w_t is `precision`."""
        panel, rates = self.design.panel, self.counts[genes] / np.maximum(self.depth[genes], 1e-300)
        depth = (panel.depth[..., genes] * panel.observed[..., genes])[panel.slots].T
        weights = depth * ((rates / (1 + rates / precision) + 1e-12) @ self._epochs.T)
        centres, information = effects.within_epochs(self._x, weights, self._epochs)
        prior = self._prior[genes, :, None] * np.eye(self._x.shape[1])
        return _Effects(centres, information + prior)


class _Effects(NamedTuple):
    """Each epoch's mean x, and the precision of b_n; both by gene."""

    centres: np.ndarray
    precision: np.ndarray


class _Null:
    """Some genes' regressions on `columns`. Those past `n_free` are changes to their effects."""

    def __init__(self, y: np.ndarray, depth: np.ndarray, columns: np.ndarray, n_free: int) -> None:
        self.y, self.seen, self.depth = y, depth > 0, np.where(depth > 0, depth, 1.0)
        self.columns, self.n_free = columns, n_free
        self.point = np.zeros((len(y), columns.shape[2]))
        logs = self.seen * np.log((y + 0.5) / self.depth)
        free, ridge = columns[..., :n_free], 1e-9 * np.eye(n_free)
        self.point[:, :n_free] = _solve(free, self.seen, ridge, logs @ free[0])

    def ratio(self, precision: np.ndarray, of_effects: np.ndarray) -> np.ndarray:
        """Twice the log likelihood ratio, if τ_n w_t is `precision`. It starts at the last fit."""
        y, point, size = self.y, self.point, precision * self.depth
        penalty = np.tile(1e-9 * np.eye(self.columns.shape[2]), (len(y), 1, 1))
        penalty[:, self.n_free :, self.n_free :] = of_effects
        moving = np.arange(len(y))
        for _ in range(50):
            x, r, count, at = self.columns[moving], size[moving], y[moving], point[moving, :, None]
            mean = self.depth[moving] * np.exp((x @ at)[..., 0])
            share = self.seen[moving] * r / (r + mean)
            scores = ((share * (count - mean))[:, None] @ x)[:, 0] - (penalty[moving] @ at)[..., 0]
            # The larger of the observed and the expected curvature keeps a step from overshooting.
            weights = share * mean * np.maximum((r + count) / (r + mean), 1)
            step = _solve(x, weights, penalty[moving], scores)
            point[moving] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 2, 1)
            if not len(moving := moving[(step * scores).sum(axis=1) > 1e-3]):
                break
        mean = np.maximum(self.depth * np.exp((self.columns @ point[..., None])[..., 0]), 1e-300)
        cells = xlogy(y, y / mean) - (y + size) * np.log1p((y - mean) / (mean + size))
        cost = np.einsum("ni,nij,nj->n", point, penalty, point)
        return np.maximum(2 * (self.seen * cells).sum(axis=1) + cost, 1e-12)


def _evened(design: Design) -> Design:
    """The design with each count and its depth scaled to the weight that the count deserves.

    The splits take a library twice as deep for twice as precise, which holds only for sampling
    noise. A rough dispersion gives each the depth at which its true variance is the splits' one.
    """
    panel = design.panel
    depth = panel.observed * panel.depth / np.exp(np.log(panel.depth[panel.slots]).mean())
    pooled = np.maximum(depth.sum(axis=1, keepdims=True), 1e-300)
    rates = panel.y.sum(axis=1, keepdims=True) / pooled
    mean, free = depth * rates, 1 - depth / pooled
    excess = (((panel.y - mean) ** 2 - free * mean) / (mean + 10) ** 2).sum(axis=(0, 1))
    scale = (free * (mean / (mean + 10)) ** 2).sum(axis=(0, 1))
    dispersion = np.clip(excess / np.maximum(scale, 1e-9), 0.01, 10)
    weights = (1 + dispersion * rates) / (1 + dispersion * mean)
    other = copy.copy(design)
    other.keys, other.panel = design.keys, copy.copy(design.panel)
    other.panel.y, other.panel.depth = weights * panel.y, np.where(depth > 0, weights * depth, 1.0)
    return other


def _freedom(seen: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    """How many constraints the hypothesis puts on the epochs that each gene has."""
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    ranks = np.linalg.matrix_rank(patterns[..., None] * hypothesis)
    return (patterns.sum(axis=1) - ranks)[which.ravel()]


def _solve(
    x: np.ndarray, weights: np.ndarray, penalty: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    information = (x.transpose(0, 2, 1) * weights[:, None]) @ x + penalty
    return np.linalg.solve(information, scores[..., None])[..., 0]
