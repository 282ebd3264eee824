"""`check_predictive`: could the fitted model have produced these counts?

None of its statistics reads what a drawn gene gets anew: its θ, its z or a latent site of its own.
"""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from ..data.counts import Counts, revised
from ..errors import InputError, check_integer
from ..inference.interface import Likelihood
from ..inference.kernels.runtime import inline, kernel
from ..inference.kernels.special import log
from ..inference.posterior import posterior_of
from ..inference.result import Fit, training_fit
from ..models.parts.covariates import freedom_spent
from ..models.parts.emissions import NegativeBinomial, Poisson
from ..models.parts.replicates import BetaNegativeBinomial
from . import arviz_compat
from .genes import Genes, choose_rows, sample_rows
from .prior import at_draw, draw_prior

#: A statistic passes within this many standard deviations of its replicates, and this factor more.
DEVIATIONS = 3.0
TOLERANCE = 1.25
#: `theme_spread` gets less room above: themes absorb most overdispersion, and little is left.
THEME_TOLERANCE = 1.1
#: The share of zeros may also be off by this much, since a factor on a tiny share means nothing.
ZERO_SLACK = 0.005

_MAX_CELLS, _MIN_GENES, _MAX_GENES = 120_000, 500, 8000
# A small total decides a gene's zeros, so such a gene is redrawn until its total is near. A large
# one only sets the scale, and any limit on it would throw out the draws that stray furthest.
_TRIES, _SMALL_TOTAL, _NEAR = 8, 30, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """The counts against tables drawn from a fit. Print it for the verdict and the table.

    Attributes:
        passed: whether every statistic is within its limits at every epoch.
        verdict: what misfits, by how much, and whether that bears on the themes.
        advice: what to try; empty if the check passed.
        table: a row for each `statistic` and `epoch`: its `observed` value, the mean of the drawn
            tables (`expected`), the limits `lower` and `upper`, and `passed`.
            `theme_spread` has one row, whose epoch is "all".
        n_genes: the genes used, which are a random sample of a large table.
        bears_on_themes: whether a misfit is of a kind that makes memberships unreliable.
        observed: the counts of the genes used.
    """

    passed: bool
    verdict: str
    advice: str
    table: pd.DataFrame
    n_genes: int
    bears_on_themes: bool = False
    observed: Counts | None = None
    _redraw: Callable[[], np.ndarray] | None = None

    @cached_property
    def replicates(self) -> np.ndarray:
        """The drawn tables, as draws x genes x libraries. They are drawn again on first use."""
        assert self._redraw is not None
        return self._redraw()

    def to_arviz(self) -> Any:
        """The drawn tables as `posterior_predictive`, beside `observed_data`."""
        assert self.observed is not None
        table, dims = self.observed.table, ("gene", "library")
        groups: dict[str, arviz_compat.Variables] = {
            "posterior_predictive": {"y": (("chain", "draw", *dims), self.replicates[None].copy())},
            "observed_data": {"y": (dims, table.to_numpy(copy=True))},
        }
        return arviz_compat.container(groups, dict(zip(dims, table.axes, strict=True)), {})

    def _lines(self) -> list[str]:
        return [line for line in (self.verdict, self.advice) if line]

    def _shown(self) -> pd.DataFrame:
        numbers = self.table[["observed", "expected", "lower", "upper"]].map("{:.4g}".format)
        passed = self.table["passed"].map({True: "yes", False: "NO"})
        return self.table.assign(**numbers, passed=passed)

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), self._shown().to_string(index=False)])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self._lines()))
        return f"<div><p>{lines}</p>{self._shown().to_html(index=False)}</div>"


def check_predictive(
    fit: Fit,
    *,
    statistics: Mapping[str, Callable[[Counts], Any]] | None = None,
    genes: int | Iterable[Any] | None = None,
    n_draws: int = 40,
    seed: int = 0,
) -> PredictiveCheck:
    """Check the counts, epoch by epoch, against tables drawn from the fitted model.

    Each drawn gene gets a new θ and z from their prior, since its fitted themes would flatter any
    model. It is drawn to have about its observed total, from which ω_n came. The statistics are:

    - `variance_to_mean`: the paper's ratio, across genes.
    - `replicate_spread`: the scatter between an epoch's libraries, where it has several.
    - `theme_spread`: the scatter of abundant genes about the themes that suit them.
    - `zeros`: the share of counts that are 0.
    - `extremes`: the 99.5th percentile of a count over its gene's mean.

    Their limits are three standard deviations of the drawn values, widened by a factor of 1.25.
    `theme_spread` is widened upward by only 1.1, and `zeros` may be off by a further 0.005. The
    spreads' upper limits also allow for the degree of freedom that ω takes from a dispersion.

    Args:
        statistics: your own, by name, which join those. Each maps Counts to a number, or to a
            Series by epoch. Its limits are those of the drawn values, and are not widened.
        genes: the ids to check, or a number of genes to pick at random. By default those that the
            themes were learned from, or a sample of them if they are many.
        n_draws: the tables drawn.
        seed: fixes them, and the sample of genes that stands in for a large table.

    Returns:
        A `PredictiveCheck`, with `passed`, `verdict`, `advice`, `table` and the drawn tables.

    Examples:
        >>> own = {"even": lambda counts: (counts.table % 2 == 0).mean(axis=None)}
        >>> pc.check_predictive(fit, statistics=own).table["statistic"].iloc[-1]
        'even'
    """
    check_integer("n_draws", n_draws, 10)
    fit = fit if np.iterable(genes) else training_fit(fit)
    seed, fitted, own = check_integer("seed", seed, 0), posterior_of(fit), _read_own(statistics)
    cells = fitted.likelihood.cells
    useful = np.flatnonzero(cells.seen.any(axis=1))
    if genes is None:
        most = min(max(_MAX_CELLS // cells.y[..., 0].size, _MIN_GENES), _MAX_GENES)
        rows = useful[sample_rows(fit.labels.index[useful], most, seed)]
    else:
        rows = choose_rows(fit.labels.index, genes, seed)
        if not len(rows := rows[cells.seen[rows].any(axis=1)]):
            raise InputError("None of these genes has any counts.")
    sample, counts = Genes(fitted, rows), fit.data.take(rows)
    stock = Statistics(sample)
    observed, drawn = stock(sample.cells.y, drawn=False), []
    mine = {name: [_evaluate(name, f, counts, counts.table.to_numpy())] for name, f in own.items()}
    for y in _tables(sample, stock, n_draws, seed):
        drawn.append(stock(y))
        for name, function in own.items():
            mine[name].append(_evaluate(name, function, counts, _by_library(sample, y)))

    parts = []
    for name, value in observed.items():
        draws = np.array([one[name] for one in drawn])
        expected, (low, high) = draws.mean(axis=0), _range(draws)
        slack = max(ZERO_SLACK, 2 / len(rows)) if name == "zeros" else 0.0
        lower = np.maximum(low / TOLERANCE - slack, 0.0)
        upper = high * _room_above(name, fit, stock.scaled) + slack
        columns = {"observed": value, "expected": expected, "lower": lower, "upper": upper}
        passed = (lower <= value) & (value <= upper)
        epochs = ["all"] if name == "theme_spread" else fit.profiles.index.astype(object)
        part = pd.DataFrame({"statistic": name, "epoch": epochs, **columns, "passed": passed})
        parts.append(part[np.isfinite(value)])
    parts += [_own_rows(name, *values) for name, values in mine.items()]
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    failed = table[~table["passed"]]
    return PredictiveCheck(
        failed.empty,
        verdict(table),
        advice(fit, failed),
        table,
        len(rows),
        bool(bearing(failed)),
        counts,
        partial(_replicates, fit, rows, n_draws, seed),
    )


def _tables(genes: Genes, statistics: Statistics, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """Each drawn table, as epochs x replicates x genes."""
    rng = np.random.default_rng(seed)
    prior = draw_prior(genes, n_draws, rng, new_genes=True)
    for i, states in enumerate(prior["state"]):
        likelihood = at_draw(genes, {n: v[i] for n, v in prior.items() if n != "omega"})
        yield _replicate(likelihood, statistics, states, rng)


def _replicates(fit: Fit, rows: np.ndarray, n_draws: int, seed: int) -> np.ndarray:
    genes = Genes(posterior_of(fit), rows)
    return np.stack(
        [_by_library(genes, y) for y in _tables(genes, Statistics(genes), n_draws, seed)]
    )


def _by_library(genes: Genes, y: np.ndarray) -> np.ndarray:
    """A drawn table like the observed one: genes x libraries, with the same counts missing."""
    panel = genes.fitted.sites.design.panel
    table, seen = y[panel.slots].T, panel.observed[..., genes.rows][panel.slots].T
    return table.astype(np.int64) if seen.all() else np.where(seen, table, np.nan)


def _read_own(statistics: Any) -> Mapping[str, Callable]:
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping):
        raise InputError("statistics must map names to functions of Counts: {'name': function}.")
    for name, function in statistics.items():
        if not isinstance(name, str) or not callable(function):
            raise InputError(f"The statistic {name!r} must have a name in text, and be a function.")
        if name in _WORDS:
            raise InputError(
                f"The check has a statistic {name!r} already. Give yours another name."
            )
    return statistics


def _evaluate(name: str, function: Callable, counts: Counts, y: np.ndarray) -> pd.Series:
    """A user's statistic of a table. It gets a copy, which it may change."""
    value = function(revised(counts, table=pd.DataFrame(y.copy(), *counts.table.axes)))
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.empty((0, 0))
    if isinstance(value, pd.Series) and numbers.ndim == 1 and value.index.is_unique:
        return pd.Series(numbers, value.index.to_flat_index())
    if numbers.shape in ((), (len(counts.timeline),)) and value is not None:
        return pd.Series(numbers, counts.timeline.index if numbers.ndim else ["all"], float)
    raise InputError(
        f"The statistic {name!r} must return a number or a Series of numbers by epoch, not this "
        f"{type(value).__name__}."
    )


def _own_rows(name: str, observed: pd.Series, *drawn: pd.Series) -> pd.DataFrame:
    """A statistic on any scale can't be widened by a factor, so its limits allow for chance alone.

    They are Student's prediction limits, with the tail beyond `DEVIATIONS` shared among its rows.
    """
    if (observed := observed.dropna()).empty:
        raise InputError(f"The statistic {name!r} is NaN for the observed counts.")
    draws = np.array([one.reindex(observed.index) for one in drawn])
    if not np.isfinite(draws).all():
        raise InputError(f"The statistic {name!r} is NaN or infinite for some drawn tables.")
    tail, n, value = ndtr(-DEVIATIONS) / len(observed), len(draws), observed.to_numpy()
    low, high = _range(draws, -stdtrit(n - 1, tail) * np.sqrt(1 + 1 / n))
    rounding = 1e-9 * np.abs(draws).max(axis=0)  # for a statistic that is the same in all tables
    low, high = np.minimum(low, draws.min(0)) - rounding, np.maximum(high, draws.max(0)) + rounding
    columns = {"observed": value, "expected": draws.mean(axis=0), "lower": low, "upper": high}
    epochs, passed = observed.index.astype(object), (low <= value) & (value <= high)
    return pd.DataFrame({"statistic": name, "epoch": epochs, **columns, "passed": passed})


def _range(draws: np.ndarray, deviations: float = DEVIATIONS) -> np.ndarray:
    """The mean less and plus its margin. Ratios are skewed, so logs are used where none is 0."""
    positive = (draws > 0).all(axis=0)
    values = np.where(positive, np.log(np.where(positive, draws, 1.0)), draws)
    ends = values.mean(axis=0) + np.outer([-deviations, deviations], values.std(axis=0, ddof=1))
    ends[:, positive] = np.exp(ends[:, positive])
    return ends


def _room_above(name: str, fit: Fit, scaled: bool) -> float:
    """The factor by which a statistic may exceed its replicates."""
    n_libraries, shrinkage = len(fit.data.epochs), 1.0
    if scaled and not isinstance(fit.model.emission, Poisson):
        # ω takes one of a gene's degrees of freedom, so a fitted dispersion is this much too low.
        shrinkage = n_libraries / (n_libraries - 1)
    if name == "theme_spread":
        return max(THEME_TOLERANCE, shrinkage)
    return TOLERANCE * shrinkage if name == "replicate_spread" else TOLERANCE


def _replicate(
    likelihood: Likelihood, statistics: Statistics, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Counts for these themes, with each gene's total near its observed one if ω came from that."""
    if not statistics.scaled:
        return likelihood.draw(states, rng)
    totals = statistics.totals
    rates = np.take_along_axis(likelihood.rates(), states.T[:, None], axis=1)[:, 0]
    likelihood = likelihood.given({"omega": totals / (statistics.depth * rates).sum(axis=0)})
    y, error = np.empty_like(likelihood.cells.y), np.full(len(states), np.inf)
    rows, allowed = np.arange(len(states)), np.where(totals < _SMALL_TOTAL, _NEAR * totals, np.inf)
    for _ in range(_TRIES):
        counts = likelihood.take(rows).draw(states[rows], rng)
        miss = np.abs(counts.sum(axis=(0, 1)) - totals[rows])
        better = miss < error[rows]
        y[..., rows[better]], error[rows[better]] = counts[..., better], miss[better]
        if not len(rows := np.flatnonzero(error > allowed)):
            break
    return y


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
        # A site that each drawn gene gets anew, such as a shift in time, was fitted to the observed
        # gene. Measured from it, only the observed genes would lie near their themes.
        backend = genes.fitted.backend
        starts, redrawn = backend.gene_starts(), backend.integrated.keys() - sites.shrinkage.keys()
        neutral = {n: starts[n].take(genes.rows, backend.gene_axes[n]) for n in redrawn}
        likelihood = genes.likelihood.given(neutral) if neutral else genes.likelihood
        self.omega, rates = omega[self.abundant], likelihood.take(self.abundant).rates()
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


#: The χ² that an epoch must save before it is measured from a theme other than its gene's best.
STRAY = 5.0
REFITS = 3


@inline
def _chi_square(count: float, mean: float) -> float:
    return (count - mean) * (count - mean) / max(mean, 1e-12)


@kernel
def spread_about_themes(
    y: np.ndarray, means: np.ndarray, omega: np.ndarray, refit_omega: bool
) -> np.ndarray:
    """The χ² of each sum in `y`, epochs x genes, from the gene's best theme or a far nearer one.

    Args:
        means: at ω = 1, as epochs x themes x genes.
        refit_omega: fit ω along with the themes, in place of `omega`.
    """
    best, scale = _best_themes(y, means, omega, refit_omega)
    chosen, least, total = np.zeros_like(y), np.empty(len(omega)), _sum_epochs(y)
    cost = np.empty_like(least)
    for _ in range(REFITS):
        for t in range(len(y)):
            counts, rates = y[t], chosen[t]
            least[:] = np.inf
            for k in range(means.shape[1]):
                mean = means[t, k]
                for n in range(len(least)):
                    cost[n] = _chi_square(counts[n], scale[n] * mean[n]) + STRAY * (k != best[n])
                _keep_least(cost, mean, least, rates)
        if not refit_omega:
            break
        scale = total / (_sum_epochs(chosen) + 1e-300)
    for t in range(len(y)):
        for n in range(len(scale)):
            chosen[t, n] = _chi_square(y[t, n], scale[n] * chosen[t, n])
    return chosen


@kernel
def _best_themes(
    y: np.ndarray, means: np.ndarray, omega: np.ndarray, refit_omega: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's theme with the least Σ_t log(1 + χ²), and its ω under that theme."""
    size, total = len(omega), _sum_epochs(y)
    best, scale, least = np.zeros(size, np.int64), omega.copy(), np.full(size, np.inf)
    for k in range(means.shape[1]):
        tried = total / (_sum_epochs(means[:, k]) + 1e-300) if refit_omega else omega
        cost = np.zeros(size)
        for t in range(len(y)):
            counts, mean = y[t], means[t, k]
            for n in range(size):
                cost[n] += log(1.0 + _chi_square(counts[n], tried[n] * mean[n]))
        for n in range(size):
            better = cost[n] < least[n]
            best[n], scale[n] = k if better else best[n], tried[n] if better else scale[n]
            least[n] = min(cost[n], least[n])
    return best, scale


@kernel
def _keep_least(cost: np.ndarray, values: np.ndarray, least: np.ndarray, kept: np.ndarray) -> None:
    for n in range(len(cost)):
        new = cost[n] < least[n]  # as arithmetic, since a branch here would not vectorise
        kept[n] = new * values[n] + (1.0 - new) * kept[n]
        least[n] = min(cost[n], least[n])


@kernel
def _sum_epochs(values: np.ndarray) -> np.ndarray:
    total = np.zeros(values.shape[1])
    for t in range(len(values)):
        for n in range(len(total)):
            total[n] += values[t, n]
    return total


_WORDS = {
    "variance_to_mean": "the variance-to-mean ratio",
    "replicate_spread": "the spread between replicates",
    "theme_spread": "the spread about the themes",
    "zeros": "the share of zeros",
    "extremes": "the size of the extremes",
}

# Whom a statistic concerns, for those that leave the other genes' themes alone.
_CONCERNS = {
    "variance_to_mean": "the few most abundant genes",
    "zeros": "genes with low counts",
    "extremes": "the largest swings, which are 1 count in 200",
}
#: Wrong zeros weigh on the themes once they are this share of an epoch's counts.
MANY_ZEROS = 0.05


def verdict(table: pd.DataFrame) -> str:
    failed = table[~table["passed"]]
    if failed.empty:
        return f"The model passes the predictive check: all {len(table)} statistics are in range."
    epochs = table["statistic"].value_counts()
    findings = [
        _finding(str(name), rows, epochs[name])
        for name, rows in failed.groupby("statistic", sort=False)
    ]
    concerns = " and ".join(_CONCERNS[n] for n in failed["statistic"].unique() if n in _CONCERNS)
    consequence = f"This concerns {concerns}, and bears little on the themes of the rest."
    if reason := bearing(failed):
        consequence = f"This bears on the themes: {reason}."
    elif not failed["statistic"].isin(_WORDS).all():
        consequence = "Whether this bears on the themes depends on what your statistic measures."
    return (
        f"The model fails the predictive check on {len(failed)} of {len(table)} statistics: "
        f"{'; '.join(findings)}. {consequence}"
    )


def _finding(name: str, rows: pd.DataFrame, n_epochs: int) -> str:
    high = rows["observed"] > rows["upper"]
    side = "too high" if high.all() else "off" if high.any() else "too low"
    ratios = (rows["observed"] + 1e-12) / (rows["expected"] + 1e-12)
    by_ratio = name in _WORDS and name != "zeros"
    gaps = np.log(ratios) if by_ratio else rows["observed"] - rows["expected"]
    worst, words = rows.loc[gaps.abs().idxmax()], _WORDS.get(name, f"the statistic {name!r}")
    size = f"{ratios[worst.name]:.3g} times the model's"
    if not by_ratio:
        style = ".1%" if name == "zeros" else ".4g"
        size = f"{worst['observed']:{style}} against the model's {worst['expected']:{style}}"
    if n_epochs == 1 and worst["epoch"] == "all":
        return f"{words} is {side} ({size})"
    where = f"{'at worst ' if len(rows) > 1 else ''}{size}, at {worst['epoch']}"
    return f"{words} is {side} at {len(rows)} of {n_epochs} epochs ({where})"


def bearing(failed: pd.DataFrame) -> str:
    """How the failed statistics affect the themes, or "" if they hardly do.

    A membership weighs a gene's distance from each theme against the noise that the model
    expects, so it is the two spreads that set how sure it is.
    """
    spreads = failed[failed["statistic"].isin(["replicate_spread", "theme_spread"])]
    zeros = failed[failed["statistic"] == "zeros"]
    if (spreads["observed"] > spreads["upper"]).any():
        return "the counts are noisier than the model allows, so memberships are too sure"
    if len(spreads):
        return "the model's noise stands in for differences between genes, which blurs the themes"
    if ((zeros["observed"] - zeros["expected"]).abs() > MANY_ZEROS).any():
        return "so many zeros are amiss that themes may sort genes by them"
    return ""


def advice(fit: Fit, failed: pd.DataFrame) -> str:
    above = failed["observed"] > failed["upper"]
    high, low = set(failed["statistic"][above]), set(failed["statistic"][~above])
    emission, steps = fit.model.emission, []
    if not failed.empty and not fit.converged:
        limit = "n_draws" if fit.method == "nuts" else "max_iter (--max-iter)"
        steps.append(f"The fit did not converge; raise {limit} first.")
    if isinstance(emission, Poisson) and high & {"replicate_spread", "theme_spread"}:
        cure = "The counts are overdispersed. Use DiBNB (--emission bnb), or the paper's DiNB."
        return " ".join([*steps, cure])
    or_by_gene = ", or try DiBNB (--emission bnb)." if type(emission) is NegativeBinomial else "."
    if "replicate_spread" in high:
        steps.append(
            "Replicates differ more than the model allows. Look for a mislabelled library or a "
            f"batch effect (--covariate){or_by_gene}"
        )
    if "replicate_spread" in low and isinstance(emission, Poisson):
        steps.append("Replicates agree better than sampling allows; look for a copied library.")
    elif "replicate_spread" in low and isinstance(emission, BetaNegativeBinomial):
        steps.append("Some replicates agree better than the rest; look for a copied library.")
    elif "replicate_spread" in low:
        steps.append(
            "Replicates agree better than the model expects, so its dispersion is covering for "
            f"shapes that the themes miss or for a few noisy genes. Add themes{or_by_gene}"
        )
    elif high & {"theme_spread", "extremes"}:
        steps.append("The themes miss how some genes vary. Try more themes (--themes).")
    elif low & {"theme_spread", "extremes"}:
        steps.append("Some theme's spread is wider than most of its genes need; see its genes.")
    if "zeros" in high:
        steps.append(
            "There are more zeros than the model makes. Filter out genes with low counts "
            "(--min-count), mark dropouts as missing, or use a zero-inflated Emission."
        )
    if "zeros" in low and "replicate_spread" not in low:  # too wide a dispersion explains both
        steps.append("There are fewer zeros than the model makes; check for a pseudocount.")
    if "variance_to_mean" in high | low:
        steps.append(
            "Genes differ in level more than the basic flavor's themes do; try the normalized one."
            if fit.model.flavor == "basic"
            else "The most abundant genes, which set the variance-to-mean ratio, behave unlike "
            "the rest; look at their memberships."
        )
    return " ".join(steps)
