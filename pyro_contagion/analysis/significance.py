"""Tests of a log-linear hypothesis about each gene's levels, against its own replicate noise.

Given τ_n, an epoch's summed counts are negative binomial, and the likelihood ratio of free levels
to the hypothesis is χ². Its tail is averaged over what the splits say of τ_n. For normal data and
a conjugate prior, that average is exactly the moderated F-test. Covariates' effects may move under
the hypothesis, as far as their prior and the splits allow.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.special import betaincinv, chdtrc, softmax, xlogy

from ..data.counts import Counts, check_libraries
from ..data.covariates import check_covariates, in_epoch, is_nested, regressors
from ..data.wording import caution, plural
from ..errors import InputError
from ..models import effects, replicate_dispersion
from ..models.design import Design
from ..models.model import read_covariates
from ..models.replicate_dispersion import has_replicates

_CHUNK = 2048
# The likelihood ratio is smooth in log τ, so it is found at a few values and interpolated.
_NODES = np.linspace(replicate_dispersion.LOG_TAU[0], replicate_dispersion.LOG_TAU[-1], 9)
_BETWEEN = CubicSpline(_NODES, np.eye(len(_NODES)))(replicate_dispersion.LOG_TAU)
# The knots of the curve by which a gene's precision follows its level, and the prior's standard
# deviation for each of its steps.
_LEVEL_KNOTS, _LEVEL_SPREAD = 5, 0.5
# How far a gene's log τ in the least replicated conditions may lie from that in the others.
_GAPS = np.linspace(-3, 3, 13)


class Replicates:
    """A table's epochs, and how far its replicates stray from them.

    Args:
        uneven: let a gene's noise differ in the least replicated conditions.

    Attributes:
        design: the counts, adjusted for the covariates and weighted by `_evened`.
        counts, depth: its sums over replicates, as genes x epochs.
        nested: the log2 effects of covariates that are nested in groups of epochs, as genes x
            libraries; None if none is.
    """

    def __init__(
        self, data: Counts, covariates: tuple[str, ...] = (), uneven: bool = False
    ) -> None:
        design, self._epochs = Design(data, scaled=False, reference=1.0), in_epoch(data)
        self._x, self._prior = np.empty((len(self._epochs), 0)), np.empty((design.n_genes, 0))
        self.nested: np.ndarray | None = None
        if covariates:
            coded = regressors(data, covariates)
            found = effects.estimate(design, coded, effects.learn_prior(design, coded))
            self._x, self._prior = coded.x, found.prior_precision
            design.adjust(np.exp(found.effects @ coded.x.T), found.spent)
            nested = [is_nested(coded.x[:, coded.owner == i], self._epochs) for i in coded.owner]
            if any(nested):
                self.nested = (found.effects * nested) @ coded.x.T / np.log(2)
        self.design = _evened(design)
        self.counts, self.depth = self.design.panel.y.sum(1).T, self.design.panel.pooled_depth().T
        self._conditions = pd.factorize(data.timeline["condition"])[0]
        sizes = pd.Series(self._epochs.sum(axis=0)).groupby(self._conditions).transform("median")
        few = (sizes == sizes[sizes > 1].min()).to_numpy()
        self._few = few if uneven and sizes.max() > sizes[few].max() else None
        self._by_level, self._splits = np.ones_like(self.depth), self.design

    def by_level(self) -> Replicates:
        """The same, if a gene's noise follows its level from epoch to epoch."""
        other = copy.copy(self)
        for fitted in ("_noise", "_factors", "_gap_prior"):
            vars(other).pop(fitted, None)
        other._by_level = factors = _level_factors(self.design)
        # An epoch's depths set only its splits' proportions and, with τ_n w_t, their precision.
        depth = self.design.panel.depth * factors.T[:, None]
        other._splits = _with_panel(self.design, depth=depth)
        return other

    def p_values(
        self, epochs: np.ndarray, hypothesis: np.ndarray, left_out: np.ndarray | None = None
    ) -> np.ndarray:
        """For each gene, whether its log levels at `epochs` are a combination of some columns.

        Args:
            hypothesis: those columns, with a row for each of `epochs`.
            left_out: genes x `epochs`, true where an epoch is to count as missing.

        Returns:
            NaN for a gene with no counts there, or too few epochs to contradict the hypothesis.
        """
        counts, depth, found = self.counts[:, epochs], self.depth[:, epochs], []
        if left_out is not None:
            counts, depth = counts * ~left_out, depth * ~left_out
        freedom = _freedom(depth > 0, hypothesis) * counts.any(axis=1)
        for genes in np.array_split(np.arange(len(counts)), -(-len(counts) // _CHUNK)):
            factors = self._noise.factors * self._by_level[genes]
            nodes = [self._effects_given(genes, tau * factors) for tau in np.exp(_NODES)]
            shared = np.broadcast_to(hypothesis, (len(genes), *hypothesis.shape))
            columns = np.concatenate([shared, nodes[0].centres[:, epochs]], axis=2)
            null = _ReducedModel(counts[genes], depth[genes], columns, hypothesis.shape[1])
            ratios = [
                null.ratio(tau * self._factors[np.ix_(genes, epochs)], node.precision)
                for tau, node in zip(np.exp(_NODES), nodes, strict=True)
            ]
            tails = chdtrc(np.maximum(freedom[genes], 1), np.exp(_BETWEEN @ np.log(ratios)))
            found.append((self._posterior(genes, epochs) * tails).sum(axis=0))
        return np.where(freedom > 0, np.minimum(np.concatenate(found), 1.0), np.nan)

    def movement(self, epochs: np.ndarray, hypothesis: np.ndarray, n_levels: int) -> np.ndarray:
        """The variance of each gene's first coefficients, over the noise usual for its expression.

        They are fitted under the hypothesis, and so are independent of the test of it.
        """
        counts, depth = self.counts[:, epochs], self.depth[:, epochs]
        tau = np.exp(self._noise.centre(self.design))
        columns = np.broadcast_to(hypothesis, (len(counts), *hypothesis.shape))
        null = _ReducedModel(counts, depth, columns, hypothesis.shape[1])
        null.ratio(tau[:, None] * self._factors[:, epochs], np.empty((0, 0)))
        total = counts.sum(axis=1) + 1
        levels = np.log(total[:, None] * softmax(null.point[:, :n_levels], axis=1) + 0.5)
        return levels.var(axis=1) / (depth.sum(axis=1) / total + 1 / tau)

    def residuals(self) -> np.ndarray:
        """Each log2 count less its epoch's mean, as genes x libraries; NaN where one is missing.

        Nested donors' effects stay in, as their mean does in any ratio of two conditions.
        """
        panel = self.design.panel
        least = 0.5 / np.maximum(self.depth.T, 1e-9)[:, None]
        logs = np.ma.array(np.log2(panel.y / panel.depth + least), mask=~panel.observed)
        if self.nested is not None:
            logs[panel.slots] += self.nested.T
        return (logs - logs.mean(axis=1, keepdims=True)).filled(np.nan)[panel.slots].T

    @cached_property
    def _factors(self) -> np.ndarray:
        """The factors on τ_n for the epochs' sums, as genes x epochs.

        w_t is partly the luck of a few libraries, so the mean over its condition takes one
        library's share in it. A lone library can't show how noisy it is, and counts as the
        noisiest epoch does.
        """
        variances, sizes = 1 / self._noise.factors, self._epochs.sum(axis=0)
        weights = self.peers * (sizes - 1)
        shrunk = variances + (weights @ variances / weights.sum(axis=1) - variances) / sizes
        return self._by_level / np.where(sizes > 1, shrunk, variances.max())

    @cached_property
    def peers(self) -> np.ndarray:
        """Epochs x epochs: those of its condition, or all unless two of those have replicates."""
        same = self._conditions[:, None] == self._conditions
        return same | ((same * (self._epochs.sum(axis=0) > 1)).sum(axis=1, keepdims=True) < 2)

    @cached_property
    def _noise(self) -> replicate_dispersion.DispersionPrior:
        return replicate_dispersion.fit_dispersion_prior(self._splits)

    def _posterior(self, genes: np.ndarray, epochs: np.ndarray) -> np.ndarray:
        """The chance of each of `LOG_TAU`, values x genes, for a comparison of these epochs.

        A comparison owes most of its error to the conditions with few replicates, and τ_n most of
        its evidence to the others: Behrens and Fisher's problem. So each side has a τ_n, and the
        one that counts gives the comparison the same variance as the two do.
        """
        if self._few is None:
            return softmax(
                replicate_dispersion.posterior_of_precision(self._splits, self._noise, genes),
                axis=0,
            )
        variances = (1 / self._noise.factors / self._epochs.sum(axis=0))[epochs]
        share = variances @ self._few[epochs] / variances.sum()
        moves = _moves(-np.log(share * np.exp(-_GAPS) + 1 - share))
        joint = self._gap_prior[:, None, None] * self._given_gaps(genes)
        return np.tensordot(moves, joint, ((0, 1), (0, 1))) / joint.sum(axis=(0, 1))

    def _given_gaps(self, genes: np.ndarray) -> np.ndarray:
        """p(the splits, the larger conditions' log τ_n | the gap), as gaps x values x genes."""
        assert self._few is not None
        panel, flat = self._splits.panel, self._noise._replace(spread=np.array(np.inf))
        few, rest = (
            np.exp(
                replicate_dispersion.posterior_of_precision(
                    _with_panel(self._splits, y=y), noise, genes
                )
            )
            for y, noise in (
                (panel.y * self._few[:, None, None], flat),
                (panel.y * ~self._few[:, None, None], self._noise),
            )
        )
        return _moves(_GAPS) @ few * rest + 1e-300

    @cached_property
    def _gap_prior(self) -> np.ndarray:
        """The share of genes at each of `_GAPS`, by EM on a sample of them."""
        sample = np.argsort(self.design.keys, kind="stable")[: 2 * _CHUNK]
        evidence, prior = self._given_gaps(sample).sum(axis=1), np.exp(-np.abs(_GAPS))
        for _ in range(200):
            prior = prior * (evidence / (prior @ evidence)).mean(axis=1)
        return prior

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


class _ReducedModel:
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
    return _with_panel(design, y=weights * panel.y, depth=np.where(depth > 0, weights * depth, 1.0))


def _moves(shifts: np.ndarray) -> np.ndarray:
    """For each shift, the weights that interpolate from `LOG_TAU` plus it to `LOG_TAU`."""
    grid = replicate_dispersion.LOG_TAU
    moved = np.clip(grid + shifts[:, None], grid[0], grid[-1])
    return np.maximum(1 - np.abs(moved[..., None] - grid) / (grid[1] - grid[0]), 0)


def _with_panel(design: Design, **arrays: np.ndarray) -> Design:
    other = copy.copy(design)
    other.keys, other.panel = design.keys, copy.copy(design.panel)
    vars(other.panel).update(arrays)
    return other


def _level_factors(design: Design) -> np.ndarray:
    """How much more precise each gene is at each epoch than at its mean level, genes x epochs.

    The log precision is a gene's own constant, plus the epoch's, plus one curve in the log rate.
    Fisher scoring fits them to the splits' Pearson statistics, whose means under the
    Dirichlet-multinomial are known. Only differences within a gene shape the curve.
    """
    panel, depth = design.panel, design.panel.pooled_depth().T
    total, freedom = panel.y.sum(axis=1).T, panel.observed.sum(axis=1).T - 1.0
    mean = panel.observed * panel.depth * (total / np.maximum(depth, 1e-300)).T[:, None]
    pearson = ((panel.y - mean) ** 2 / np.maximum(mean, 1e-300)).sum(axis=1).T
    freedom = np.maximum(freedom - (0 if design.spent is None else design.spent), 0) * (total > 1)
    genes = np.flatnonzero((freedom > 0.1).sum(axis=1) > 1)
    genes = genes[np.argsort(design.keys[genes], kind="stable")[: 2 * _CHUNK]]
    if not len(genes):
        return np.ones_like(depth)
    levels = np.log((total + 0.5) / np.where(depth > 0, depth, 1.0))
    knots = np.quantile(levels[genes], np.linspace(0.02, 0.98, _LEVEL_KNOTS))
    centre = (levels * (depth > 0)).sum(axis=1) / np.maximum((depth > 0).sum(axis=1), 1)

    def ramps(at: np.ndarray) -> np.ndarray:
        return np.clip((at[..., None] - knots[:-1]) / np.maximum(np.diff(knots), 1e-6), 0, 1)

    curve, n_epochs = ramps(levels) - ramps(centre)[:, None], design.n_epochs
    epochs = np.broadcast_to(np.eye(n_epochs), (len(genes), n_epochs, n_epochs))
    x = np.concatenate([epochs, curve[genes]], axis=2)
    total, depth, pearson, freedom = (a[genes] for a in (total + 1e-9, depth, pearson, freedom))
    own, point = np.full(len(genes), 3.0), np.zeros(x.shape[2])
    for _ in range(25):
        size = np.exp(own[:, None] + x @ point) * depth
        # The statistic's mean, and how fast its logarithm falls with the log precision.
        expected = np.maximum(freedom, 1e-9) * (total + size) / (1 + size)
        slope = size * (total - 1) / ((total + size) * (1 + size))
        scores, weights = freedom / 2 * slope * (1 - pearson / expected), freedom / 2 * slope**2
        # A gene's own constant has a wide normal prior, and is profiled out.
        score, weight = scores.sum(axis=1) - (own - own.mean()) / 4, weights.sum(axis=1) + 1 / 4
        cross = np.einsum("nt,nti->ni", weights, x)
        information = np.tensordot(x * weights[..., None], x, ((0, 1), (0, 1)))
        information += np.eye(len(point)) / _LEVEL_SPREAD**2 - (cross.T / weight) @ cross
        gradient = np.tensordot(scores, x) - point / _LEVEL_SPREAD**2 - (score / weight) @ cross
        step = np.linalg.solve(information, gradient).clip(-1, 1)
        own, point = own + ((score - cross @ step) / weight).clip(-1, 1), point + step
    return np.exp(curve @ point[n_epochs:])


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


# Which genes change at all


#: A gene changes if its test against replicate noise is within this false discovery rate.
MAX_FDR = 0.05
#: Fewer changing genes than this are too few for themes, unless they are half of the table.
FEWEST = 30
# The table as a whole changes if at most this many of the rotations show as much change.
_ROTATIONS, _MOST_AS_LARGE = 199, 1
# No whole table that was tried had this share of its rows change.
_NEARLY_ALL = 0.8
_PRIOR_FREEDOM = 4  # the weight of the usual variance beside a gene's own


def changes(data: Counts, covariates: str | Iterable[str] | None = ()) -> pd.DataFrame:
    """Test whether each gene changes over the epochs, beyond its own replicate noise.

    The hypothesis is one level at all epochs, whatever their condition. Themes play no part.

    Args:
        covariates: columns of `data.samples` to allow for, as in a model.

    Returns:
        Genes x (`p_value`, `fdr`, `fold`), NaN for a gene with no counts. `fold` is the gene's
        highest level over its lowest, with half a count added to each epoch.

    Warns:
        InputWarning: without replicates, when only `fold` is given; and if the table looks already
            cut to the genes that respond.

    Examples:
        >>> changing = pc.changes(data)["fdr"] <= 0.05
        >>> pc.fit(pc.DiBNB(3), data, "exact", genes=changing).memberships.shape
        (300, 3)
    """
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    check_libraries(data)
    if names := read_covariates(covariates):
        check_covariates(data, names)
    tested = changes_by_gene(data, names)
    if not tested["fdr"].count():
        caution(_UNTESTED)
    if doubt := _cut_warning(data, tested):
        caution(doubt)
    return tested


def changes_by_gene(data: Counts, covariates: tuple[str, ...] = ()) -> pd.DataFrame:
    """`changes`, without its checks and warnings."""
    replicates, n_epochs = Replicates(data, covariates), len(data.timeline)
    p_value = np.full(len(data.table), np.nan)
    if has_replicates(replicates.design):
        p_value = replicates.p_values(np.arange(n_epochs), np.ones((n_epochs, 1)))
    fold = fold_range(replicates.counts, replicates.depth)
    return with_fdr(p_value, data.table.index).assign(fold=fold)


def fold_range(counts: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Each gene's highest rate over its lowest, from sums as genes x epochs."""
    rates = (counts + 0.5) / np.where(depth > 0, depth, np.nan)
    fold = np.fmax.reduce(rates, axis=1) / np.fmin.reduce(rates, axis=1)
    return np.where((counts > 0).any(axis=1), fold, np.nan)


NO_FINDING = "Too little changes over time: these themes describe noise, and are no finding."
_UNTESTED = "Without replicates, no gene can be tested for change."


class Change(NamedTuple):
    """Whether anything in a table changes.

    Attributes:
        genes: the result of `changes`.
        passed: whether enough genes change, beyond the noise that they share. None if untested.
        warning: that the table looks already cut to the genes that respond, or None.
    """

    genes: pd.DataFrame
    passed: bool | None
    verdict: str
    warning: str | None

    @property
    def answer(self) -> str:
        return {True: "Yes", False: "No", None: "Can't be known"}[self.passed]


def anything_changes(data: Counts, covariates: tuple[str, ...] = ()) -> Change:
    """Count the changing genes, and ask whether noise that genes share could give as much."""
    tested = changes_by_gene(data, covariates)
    n_tested, n_changing = tested["fdr"].count(), (tested["fdr"] <= MAX_FDR).sum()
    if not n_tested:
        return Change(tested, None, _UNTESTED, None)
    where = " over time or between conditions," * (data.timeline["condition"].nunique() > 1)
    verdict = (
        f"{n_changing:,} of {plural(n_tested, 'gene')} ({n_changing / n_tested:.0%}) change{where} "
        f"beyond their replicate noise, at an FDR of {MAX_FDR}"
    )
    if n_changing < min(FEWEST, n_tested / 2):
        doubt = "which is too few for themes"
    elif not _beats_rotations(data, covariates):
        doubt = "but noise that whole libraries share could give as many"
    else:
        return Change(tested, True, f"{verdict}.", _cut_warning(data, tested))
    return Change(tested, False, f"Nothing clearly changes over time: {verdict}, {doubt}.", None)


def _cut_warning(data: Counts, tested: pd.DataFrame) -> str | None:
    share = (tested["fdr"] <= MAX_FDR).sum() / (len(tested) + len(data.dropped))
    if share < _NEARLY_ALL or not data.size_factors_estimated:
        return None
    return (
        f"{share:.0%} of the table's rows change, so it looks already cut to the genes that "
        "respond. If so, its size factors are wrong, since they take most genes to be steady. Read "
        f"the whole table and name those genes in genes= (--genes), or give size factors."
    )


def _beats_rotations(data: Counts, covariates: tuple[str, ...]) -> bool:
    """A rotation test, which keeps the correlations between genes as a permutation test does.

    Unlike that, it allows for covariates, and has enough distinct draws in a small design.
    """
    effects, n_between = _rotated_logs(data, covariates)
    freedom, total = effects.shape[1], (effects**2).sum(axis=1)
    if not 0 < n_between < freedom:
        return True
    padded = total + 2 * np.median(total) / freedom + 1e-12
    # Only what passes a gene's own 1% point counts, so that a few changing genes can show.
    usual = np.log1p(-betaincinv(n_between / 2, (freedom - n_between) / 2 + 1, 0.99))

    def excess(between: np.ndarray) -> float:
        explained = np.einsum("ni,ni->n", between, between) / padded
        return np.maximum(usual - np.log1p(-explained), 0).sum()

    shape, observed = (_ROTATIONS, freedom, n_between), excess(effects[:, :n_between])
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=shape))[0]
    return sum(excess(effects @ frame) >= observed for frame in frames) <= _MOST_AS_LARGE


def rank_changes(data: Counts, covariates: tuple[str, ...], whole: Counts) -> np.ndarray:
    """A moderated F statistic of each gene's log counts, which is quick and needs no replicates.

    The variance usual at a gene's expression comes from `whole`, which has more libraries.
    """
    all_effects, n_between = _rotated_logs(whole, covariates)
    level = pd.Series(np.nansum(whole.table.to_numpy(), axis=1)).rank(pct=True) * 20 // 1
    usual = pd.Series((all_effects[:, n_between:] ** 2).mean(axis=1)).groupby(level)
    effects, n_between = _rotated_logs(data, covariates)
    between, within = (part.sum(axis=1) for part in np.hsplit(effects**2, [n_between]))
    return between / (within + _PRIOR_FREEDOM * usual.transform("median").to_numpy() + 1e-12)


def _rotated_logs(data: Counts, covariates: tuple[str, ...]) -> tuple[np.ndarray, int]:
    """Log counts in an orthonormal basis that leaves out the gene's mean and the covariates.

    Returns:
        Genes x degrees of freedom, and how many of the first ones lie between epochs.
    """
    depth = data.size_factors.to_numpy() / np.exp(np.log(data.size_factors).mean())
    depth = depth if data.offsets is None else depth * data.offsets.to_numpy()
    logs = np.ma.masked_invalid(np.log1p(data.table.to_numpy() / depth))
    known = np.ones((logs.shape[1], 1))
    if covariates:
        known = np.hstack([known, regressors(data, covariates).x])
    free = null_space(known.T, 1e-8)
    basis, sizes, _ = np.linalg.svd(free.T @ in_epoch(data))
    centred = (logs - logs.mean(axis=1, keepdims=True)).filled(0.0)
    return centred @ (free @ basis), int((sizes > 1e-8).sum())


# False discovery rates, plain or with weights that favour the likelier genes

_FOLDS, _LEVEL = 5, 0.05
# A weight follows a power of the gene's rank, above a floor that leaves every gene a chance.
_POWERS, _FLOOR = (0, 1, 2, 4, 8, 16, 32), 0.2


def with_fdr(
    p_value: np.ndarray, genes: pd.Index, weight: np.ndarray | float = 1.0
) -> pd.DataFrame:
    """`p_value`, and Benjamini and Hochberg's `fdr` of p / `weight` among genes that have one."""
    fdr, tested = np.full(len(genes), np.nan), ~np.isnan(p_value)
    fdr[tested] = benjamini_hochberg((p_value / weight)[tested])
    return pd.DataFrame({"p_value": p_value, "fdr": np.maximum(fdr, p_value)}, genes)


def hypothesis_weights(p_value: np.ndarray, promise: np.ndarray, keys: np.ndarray) -> np.ndarray:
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
        found = [
            (benjamini_hochberg(others / weigh(~own, power)) <= _LEVEL).sum() for power in _POWERS
        ]
        weights[tested[own]] = weigh(own, _POWERS[np.argmax(found)])
    return weights


def benjamini_hochberg(p_value: np.ndarray) -> np.ndarray:
    """SciPy's `false_discovery_control`, without the half second that scipy.stats takes to load."""
    order = np.argsort(p_value)[::-1]
    scaled, fdr = p_value[order] * (len(order) / np.arange(len(order), 0, -1)), p_value.copy()
    fdr[order] = np.minimum(np.minimum.accumulate(scaled), 1.0)
    return fdr
