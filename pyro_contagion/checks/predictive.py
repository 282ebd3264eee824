"""`check_predictive`: could the fitted model have produced these counts?"""

from __future__ import annotations

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import check_integer
from ..inference.fitted import Fitted
from ..inference.interface import Likelihood
from ..inference.result import Fit
from ..models.parts.emissions import Poisson
from .genes import Genes, sample_rows
from .misfit import advice, bearing, verdict
from .posterior import at_draw, draw_prior
from .statistics import Statistics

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
    """

    passed: bool
    verdict: str
    advice: str
    table: pd.DataFrame
    n_genes: int
    bears_on_themes: bool = False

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


def check_predictive(fit: Fit, *, n_draws: int = 40, seed: int = 0) -> PredictiveCheck:
    """Check the counts, epoch by epoch, against tables drawn from the fitted model.

    Each drawn gene gets a new θ and z from their prior, since its fitted themes would flatter any
    model. It is drawn to have about its observed total, from which ω_n came. The statistics are:

    - `variance_to_mean`: the paper's ratio, across genes.
    - `replicate_spread`: the scatter between an epoch's libraries, where it has several.
    - `theme_spread`: the scatter of abundant genes about the themes that suit them.
    - `zeros`: the share of counts that are 0.
    - `extremes`: the 99.5th percentile of a count over its gene's mean.

    Args:
        n_draws: the tables drawn.
        seed: fixes them, and the sample of genes that stands in for a large table.
    """
    check_integer("n_draws", n_draws, 10)
    rng, fitted = np.random.default_rng(check_integer("seed", seed, 0)), Fitted(fit)
    cells = fitted.likelihood.cells
    useful = np.flatnonzero(cells.seen.any(axis=1))
    most = min(max(_MAX_CELLS // cells.y[..., 0].size, _MIN_GENES), _MAX_GENES)
    genes = Genes(fitted, useful[sample_rows(fit.labels.index[useful], most, seed)])
    statistics = Statistics(genes)
    observed = statistics(genes.cells.y, drawn=False)
    prior = draw_prior(genes, n_draws, rng, new_genes=True)
    drawn = []
    for i, states in enumerate(prior["state"]):
        likelihood = at_draw(genes, {n: v[i] for n, v in prior.items() if n != "omega"})
        drawn.append(statistics(_replicate(likelihood, statistics, states, rng)))

    parts = []
    for name, value in observed.items():
        draws = np.array([one[name] for one in drawn])
        expected, (low, high) = draws.mean(axis=0), _range(draws)
        slack = max(ZERO_SLACK, 2 / len(genes.rows)) if name == "zeros" else 0.0
        lower = np.maximum(low / TOLERANCE - slack, 0.0)
        upper = high * _room_above(name, fit, statistics.scaled) + slack
        columns = {"observed": value, "expected": expected, "lower": lower, "upper": upper}
        passed = (lower <= value) & (value <= upper)
        epochs = ["all"] if name == "theme_spread" else fit.profiles.index.astype(object)
        rows = {"statistic": name, "epoch": epochs, **columns, "passed": passed}
        parts.append(pd.DataFrame(rows)[np.isfinite(value)])
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    failed = table[~table["passed"]]
    return PredictiveCheck(
        failed.empty,
        verdict(table),
        advice(fit, failed),
        table,
        len(genes.rows),
        bool(bearing(failed)),
    )


def _range(draws: np.ndarray) -> np.ndarray:
    """The mean less and plus its margin. Ratios are skewed, so logs are used where none is 0."""
    positive = (draws > 0).all(axis=0)
    values = np.where(positive, np.log(np.where(positive, draws, 1.0)), draws)
    ends = values.mean(axis=0) + np.outer([-DEVIATIONS, DEVIATIONS], values.std(axis=0, ddof=1))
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
