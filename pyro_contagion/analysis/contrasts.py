"""`contrast`: the genes and themes whose courses differ between conditions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..data.cautions import caution
from ..data.covariates import in_epoch
from ..data.wording import plural
from ..errors import InputError, listing
from ..inference.result import Fit
from ..models.splits import has_replicates
from .fdr import learn_weights, with_fdr
from .pairing import Pairing, pair_epochs
from .significance import Replicates


@dataclass(frozen=True, eq=False, repr=False)
class Contrast:
    """What differs between conditions. Every ratio is log2 of a condition over the reference.

    Attributes:
        genes: a row for each gene, in the fit's order. `p_value` and `fdr` are for a course that
            differs, in any condition, by more than a constant. `difference` is the gene's largest
            log ratio less the `shift`, and occurs at `time` in `condition`. `shift` is that
            condition's mean log ratio, or 0 where the courses have a shared start. `fdr` adjusts
            `p_value` / `weight`, where the weights favour genes that change over time at all.
        themes: a row for each `theme`, `condition` and `time`, with the `log_ratio` of the theme's
            rates μ_tk and its interval from `lower` to `upper`, NaN for an empty theme.
        reference: the condition with which the others are compared.
        conditions: those others.
        level: the intervals' coverage.
        time_unit: the unit of `time`, if known.
        tested: False without replicates. The p-values and intervals are then NaN.
        notes: sentences on how the design was read.
    """

    genes: pd.DataFrame
    themes: pd.DataFrame
    reference: str
    conditions: tuple[str, ...]
    level: float
    time_unit: str | None
    tested: bool
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"Contrast of {listing(self.conditions)} with {self.reference!r}"]
        if self.tested:
            found, tested = (self.genes["fdr"] <= 0.05).sum(), self.genes["fdr"].count()
            lines.append(f"{found:,} of {plural(tested, 'gene')} differ in course at 5% FDR")
        return "\n  ".join([*lines, *(f"note: {note}" for note in self.notes)])


def contrast(
    fit: Fit, reference: Any = None, *, conditions: Iterable[Any] | None = None, level: float = 0.95
) -> Contrast:
    """Find the genes and themes whose courses differ from those in a reference condition.

    The epochs must be (condition, time) pairs, as `epochs=["condition", "time"]` makes them. Each
    gene is tested against its own replicate noise, with τ_n and the fit's covariates integrated
    out. Themes play no part in that, so every model gives the same p-values.

    Args:
        reference: the control; by default the first condition.
        conditions: those to compare with it, in one test; by default all others.
        level: the coverage of the themes' intervals.

    Warns:
        InputWarning: without replicates, where no test is possible.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")
    pairing = pair_epochs(fit.data, reference, conditions)
    replicates, genes = Replicates(fit.data, fit.model.covariates), fit.data.table.index
    notes, tested = list(pairing.notes), has_replicates(replicates.design)
    if tested:
        hypothesis = pairing.hypothesis()
        p_value = replicates.p_values(*hypothesis)
        movement = replicates.movement(*hypothesis, pairing.pairs["control"].nunique())
        weight = learn_weights(p_value, movement, replicates.design.keys)
    else:
        p_value = weight = np.full(len(genes), np.nan)
        message = "No epoch has replicates, so no test is possible: the differences may be noise."
        notes.append(caution(message))
    ratios = _log_ratios(replicates, pairing)
    table = with_fdr(p_value, genes, weight).assign(**_largest(ratios, pairing), weight=weight)
    themes = _themes(fit, replicates, pairing, ratios, level)
    others = tuple(pairing.pairs["condition"].unique())
    return Contrast(
        table, themes, pairing.reference, others, level, fit.data.time_unit, tested, tuple(notes)
    )


def _log_ratios(replicates: Replicates, pairing: Pairing) -> np.ndarray:
    """Genes x pairs. Half a count is added on both sides; NaN where either is missing."""
    counts, depth = replicates.counts, np.where(replicates.depth > 0, replicates.depth, np.nan)
    ours, theirs = pairing.pairs["epoch"], pairing.pairs["control"]
    rates, least = counts / depth, 1 / (depth[:, ours] + depth[:, theirs])
    return np.log2((rates[:, ours] + least) / (rates[:, theirs] + least))


def _largest(ratios: np.ndarray, pairing: Pairing) -> dict[str, Any]:
    """Each gene's largest departure from its shift, and where it is."""
    pairs, shifts = pairing.pairs, np.zeros_like(ratios)
    if not pairing.shared_start:
        shifts = pd.DataFrame(ratios.T).groupby(pairs["condition"]).transform("mean").to_numpy().T
    sizes = np.nan_to_num(np.abs(ratios - shifts), nan=-1.0)
    at = np.arange(len(ratios)), sizes.argmax(axis=1)
    places = pairs.reindex(np.where(sizes[at] > 0, at[1], -1))
    return {
        "shift": shifts[at],
        "difference": (ratios - shifts)[at],
        "time": places["time"].to_numpy(),
        "condition": places["condition"].to_numpy(),
    }


def _themes(
    fit: Fit, replicates: Replicates, pairing: Pairing, ratios: np.ndarray, level: float
) -> pd.DataFrame:
    """The themes' log ratios, with the error of their libraries and that of their genes.

    A theme's genes stray together in one library, so more genes don't average that away. Nor do
    they mend a profile that misses their mean, as that of a theme of unlike genes may.
    """
    themes, log_mu = fit.profiles.columns, np.log2(np.maximum(fit.profiles.to_numpy(), 1e-9))
    theta = fit.memberships.to_numpy() * (fit.labels.to_numpy()[:, None] == themes.to_numpy())
    ours, theirs = pairing.pairs["epoch"], pairing.pairs["control"]
    centre, sizes = log_mu[ours] - log_mu[theirs], in_epoch(fit.data).sum(axis=0)
    freedom = (sizes - 1).sum() or np.nan

    noise = np.nansum(_weighted_mean(replicates.residuals(), theta) ** 2, axis=0) / freedom
    mean, n_genes = _weighted_mean(ratios, theta), ~np.isnan(ratios).T @ theta
    spread = np.maximum(_weighted_mean(ratios**2, theta) - mean**2, 0)
    variance = np.outer(1 / sizes[ours] + 1 / sizes[theirs], noise)
    variance += spread / np.maximum(n_genes, 1e-9) + (mean - centre) ** 2
    reach = stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance)

    columns = {"log_ratio": centre, "lower": centre - reach, "upper": centre + reach}
    rows = themes.to_frame(index=False).merge(pairing.pairs[["condition", "time"]], "cross")
    return rows.assign(**{name: values.T.ravel() for name, values in columns.items()})


def _weighted_mean(values: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Each column's mean over each theme's genes, as columns x themes. NaN is skipped."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(values).T @ theta / (~np.isnan(values).T @ theta)
