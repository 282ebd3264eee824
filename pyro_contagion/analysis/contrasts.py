"""What a design's factors do to each gene: `contrast` for conditions, and covariates' effects."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..data.counts import Counts
from ..data.covariates import covariate_notes, in_epoch, regressors
from ..data.panel import Panel
from ..data.quality import technical_replicate_warning
from ..data.wording import as_text, caution, plural
from ..errors import InputError, check_choice, listing
from ..inference.result import Fit
from ..models.parts.covariates import EFFECTS, factors_of
from ..models.replicate_dispersion import has_replicates
from .significance import Replicates, hypothesis_weights, with_fdr


@dataclass(frozen=True, eq=False, repr=False)
class Contrast:
    """What differs between conditions. Every ratio is log2 of a condition over the reference.

    Attributes:
        genes: a row for each gene, in the fit's order. `p_value` and `fdr` are for a course that
            differs, in any condition, by more than a constant. `difference` is the gene's largest
            log ratio less the `shift`, and occurs at `time` in `condition`. `shift` is that
            condition's mean log ratio, or 0 where the courses have a shared start. `fdr` adjusts
            `p_value` / `weight`, where the weights favour genes that change over time at all.
            `absent` names a condition in which the gene has next to no counts, while another has
            some. It has no course there, so its `shift` is only a bound and its `difference` NaN.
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

    The noise may be uneven in three ways. Each epoch has a factor that all genes share, and one
    with a lone library counts as the noisiest. A gene has a second τ_n in the least replicated
    conditions. And genes may be noisier where they are low: the test runs with and without that
    trend, and gives the larger p-value. It doesn't allow for one gene being noisy at one time.

    The FDR's weights rise with how far a gene moves over time, which is independent of the test.
    They rise as steeply as finds the most among the other four fifths of the genes, and none is
    below 0.2.

    Args:
        reference: the control; by default the first condition.
        conditions: those to compare with it, in one test; by default all others.
        level: the coverage of the themes' intervals.

    Returns:
        A `Contrast`, with a table of `genes` and one of `themes`.

    Warns:
        InputWarning: if a condition has no replicates, or they look technical.

    Examples:
        >>> sheet = pd.DataFrame({"diet": ["a"] * 9 + ["b"] * 9, "time": np.arange(18) // 3 % 3})
        >>> both = pc.fit(pc.DiNB(3), pc.Counts(data.table, sheet), "cavi")
        >>> pc.contrast(both, reference="a").genes.columns[:3].tolist()
        ['p_value', 'fdr', 'shift']
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")
    pairing = pair_epochs(fit.data, reference, conditions)
    data, covariates, genes = fit.data, fit.model.covariates, fit.data.table.index
    replicates = Replicates(data, covariates, uneven=True)
    notes, tested = list(pairing.notes), has_replicates(replicates.design)
    notes += covariate_notes(data, covariates)
    absent, faint, empty = _absent(replicates, pairing)
    if tested:
        (epochs, columns), n_times = pairing.hypothesis(), pairing.pairs["control"].nunique()
        left_out = np.c_[empty, np.zeros((len(genes), n_times), bool)]  # the pairs come first
        # Most genes are noisier where they are low, but erratic ones where they are high. So a
        # gene must differ whether or not its noise follows its level.
        accounts = replicates, replicates.by_level()
        p_value = np.maximum(*(one.p_values(epochs, columns, left_out) for one in accounts))
        movement = replicates.movement(epochs, columns, n_times)
        weight = hypothesis_weights(p_value, movement, replicates.design.keys)
        notes += _replication_notes(data, pairing)
    else:
        p_value = weight = np.full(len(genes), np.nan)
        message = "No epoch has replicates, so no test is possible: the differences may be noise."
        notes.append(caution(message))
    if n_absent := int((absent != "").sum()):
        notes.append(
            f"The column 'absent' flags {plural(n_absent, 'gene')} with next to no counts in some "
            "condition. They differ in level, whatever their p-values say of their courses."
        )
    ratios, table = _log_ratios(replicates, pairing), with_fdr(p_value, genes, weight)
    # Against no counts a ratio only mirrors the other course, unless the test finds more in it.
    unknown = empty | (faint & ~(table["fdr"].to_numpy() <= 0.05)[:, None])
    table = table.assign(**_largest(ratios, pairing, unknown), weight=weight, absent=absent)
    themes = _themes(fit, replicates, pairing, ratios, level)
    others = tuple(pairing.pairs["condition"].unique())
    return Contrast(
        table, themes, pairing.reference, others, level, fit.data.time_unit, tested, tuple(notes)
    )


def _replication_notes(data: Counts, pairing: Pairing) -> list[str]:
    """Where the replicates can't show the noise that the test needs."""
    pairs, sizes, notes = pairing.pairs, in_epoch(data).sum(axis=0), []
    sides = pairing.sides()
    if lone := [name for name, epochs in sides.items() if sizes[epochs].max() < 2]:
        message = (
            f"There are no replicates in {listing(lone)}, so the noise there can't be measured, "
            "and is taken from the other libraries. If it is greater, the p-values are too small "
            "and many of the genes called are false."
        )
        notes.append(caution(message))
    elif single := [t for t in np.unique(pairs[["epoch", "control"]]) if sizes[t] < 2]:
        notes.append(
            f"A lone library's noise can't be measured, and is taken as the noisiest epoch's: "
            f"{listing(data.timeline.index[single])}."
        )
    if technical := technical_replicate_warning(data):
        notes.append(caution(technical))
    return notes


def _absent(replicates: Replicates, pairing: Pairing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The conditions that each gene is absent from, and two masks of genes x pairs.

    A gene is absent where it has no counts, or under one an epoch and a tenth of its rate
    elsewhere. The masks mark pairs with such a side, and those with a side of no counts, whose
    shift is infinite. After a shared start there is no shift, and every pair can be compared.
    """
    sides, counts, depth = pairing.sides(), replicates.counts, replicates.depth
    totals = np.column_stack([counts[:, epochs].sum(axis=1) for epochs in sides.values()])
    depths = np.column_stack([depth[:, epochs].sum(axis=1) for epochs in sides.values()])
    rates, n_epochs = totals / np.maximum(depths, 1e-300), list(map(len, sides.values()))
    absent = (depths > 0) & (totals < n_epochs) & (10 * rates < rates.max(axis=1, keepdims=True))
    names, named = np.array(list(sides), object), np.full(len(counts), "", object)
    named[absent.any(axis=1)] = [", ".join(names[row]) for row in absent[absent.any(axis=1)]]
    side = pd.Index(names).get_indexer(pairing.pairs["condition"])
    faint, empty = (
        (mask[:, side] | mask[:, :1]) & (not pairing.shared_start)
        for mask in (absent, absent & (totals == 0))
    )
    return named, faint, empty


def _log_ratios(replicates: Replicates, pairing: Pairing) -> np.ndarray:
    """Genes x pairs. Half a count is added on both sides; NaN where either is missing."""
    counts, depth = replicates.counts, np.where(replicates.depth > 0, replicates.depth, np.nan)
    ours, theirs = pairing.pairs["epoch"], pairing.pairs["control"]
    rates, least = counts / depth, 1 / (depth[:, ours] + depth[:, theirs])
    return np.log2((rates[:, ours] + least) / (rates[:, theirs] + least))


def _largest(ratios: np.ndarray, pairing: Pairing, unknown: np.ndarray) -> dict[str, Any]:
    """Each gene's largest departure from its shift, of those not `unknown`, and where it is."""
    pairs, shifts = pairing.pairs, np.zeros_like(ratios)
    if not pairing.shared_start:
        shifts = pd.DataFrame(ratios.T).groupby(pairs["condition"]).transform("mean").to_numpy().T
    departures = np.where(unknown, np.nan, ratios - shifts)
    sizes = np.nan_to_num(np.abs(departures), nan=-1.0)
    at = np.arange(len(ratios)), sizes.argmax(axis=1)
    places = pairs.reindex(np.where(sizes[at] > 0, at[1], -1))
    return {
        "shift": shifts[at],
        "difference": departures[at],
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
    if (learned := getattr(fit, "genes", None)) is not None:
        theta = theta * learned.to_numpy()[:, None]
    ours, theirs = pairing.pairs["epoch"], pairing.pairs["control"]
    centre, sizes = log_mu[ours] - log_mu[theirs], in_epoch(fit.data).sum(axis=0)

    # Each condition has its own noise, as in Welch's test. These are epochs x themes.
    squares = np.nan_to_num(_weighted_mean(replicates.residuals(), theta) ** 2)
    freedom = (replicates.peers @ (sizes - 1))[:, None]
    with np.errstate(invalid="ignore"):
        noise = replicates.peers @ in_epoch(fit.data).T @ squares / freedom / sizes[:, None]
        variance = noise[ours] + noise[theirs]
        if replicates.nested is not None:  # the same donors at every time add no freedom
            freedom = np.minimum(freedom, np.maximum(sizes - 1, 1)[:, None])
        doubt = noise[ours] ** 2 / freedom[ours] + noise[theirs] ** 2 / freedom[theirs]
        freedom = np.minimum((variance**2 + 1e-300) / (doubt + 1e-305), (sizes - 1).sum())
    mean, n_genes = _weighted_mean(ratios, theta), ~np.isnan(ratios).T @ theta
    spread = np.maximum(_weighted_mean(ratios**2, theta) - mean**2, 0)
    variance += spread / np.maximum(n_genes, 1e-9) + (mean - centre) ** 2
    reach = stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance)

    columns = {"log_ratio": centre, "lower": centre - reach, "upper": centre + reach}
    rows = themes.to_frame(index=False).merge(pairing.pairs[["condition", "time"]], "cross")
    return rows.assign(**{name: values.T.ravel() for name, values in columns.items()})


def _weighted_mean(values: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Each column's mean over each theme's genes, as columns x themes. NaN is skipped."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(values).T @ theta / (~np.isnan(values).T @ theta)


# Which epochs of each condition answer to which of the reference's


class Pairing(NamedTuple):
    """The comparisons that a design allows.

    Attributes:
        pairs: a row for each `condition` and `time` that the reference has too, with the positions
            of its `epoch` and of the reference's, the `control`.
        shared_start: whether all conditions begin at one epoch, which is in no pair.
    """

    reference: str
    pairs: pd.DataFrame
    shared_start: bool
    notes: list[str]

    def sides(self) -> dict[str, np.ndarray]:
        """Each condition's epochs among the pairs, the reference's first."""
        others = self.pairs.groupby("condition", sort=False)["epoch"].unique()
        return {self.reference: self.pairs["control"].unique(), **others.to_dict()}

    def hypothesis(self) -> tuple[np.ndarray, np.ndarray]:
        """The epochs compared, and columns for a level at each time and each condition's shift."""
        controls = self.pairs.drop_duplicates("control").assign(condition=None)
        both = pd.concat([self.pairs, controls])
        # Courses that coincide at their start can differ by no constant but 0.
        terms = ["control"] if self.shared_start else ["control", "condition"]
        columns = np.hstack([pd.get_dummies(both[term]).to_numpy(float) for term in terms])
        return np.r_[self.pairs["epoch"], controls["control"]], columns


def pair_epochs(data: Counts, reference: Any, conditions: Iterable[Any] | None) -> Pairing:
    lines, stages, labels = courses_of(data).lines, stages_of(data), data.timeline.index
    if len(lines) < 2:
        raise InputError(
            f"A contrast needs time courses in two or more conditions, but the epochs are "
            f"{listing(labels, 8)}. Give both, as in epochs=['condition', 'time'] (--epoch)."
        )
    reference = next(iter(lines)) if reference is None else as_text(reference)
    check_choice("reference", reference, lines)
    others = [name for name in lines if name != reference]
    if conditions is not None:
        asked = conditions if np.iterable(conditions) and not isinstance(conditions, str) else None
        names = [as_text(name) for name in ([conditions] if asked is None else asked)]
        for name in names or [""]:
            check_choice("Each of conditions", name, others)
        others = [name for name in others if name in names]

    start = lines[reference][0]
    shared, notes = start in lines[others[0]], []
    controls = {stages[t]: t for t in lines[reference][int(shared) :]}
    rows = [
        (name, stages[t], t, controls[stages[t]])
        for name in others
        for t in lines[name]
        if stages[t] in controls
    ]
    pairs = pd.DataFrame(rows, columns=["condition", "time", "epoch", "control"])
    n_times = pairs["condition"].value_counts().reindex(others, fill_value=0) + shared
    if few := list(n_times.index[n_times < 2]):
        message = f"{reference!r} shares fewer than two times with {listing(few)}"
        if len(few) == len(others):
            raise InputError(f"{message}, so their courses can't be compared.")
        notes.append(f"{message}, left out.")
        pairs = pairs[~pairs["condition"].isin(few)].reset_index(drop=True)
    if shared:
        notes.append(
            f"All conditions start from {str(labels[start])!r}, so the shift is 0, and any later "
            "difference counts."
        )
    used = {*pairs["epoch"], *pairs["control"], *[start] * shared}
    if alone := [t for name in (reference, *others) for t in lines[name] if t not in used]:
        notes.append(f"Not compared, for want of a partner: {listing(labels[alone], 8)}.")
    return Pairing(reference, pairs, shared, notes)


# Epochs as time courses, one for each condition


class Courses(NamedTuple):
    """Where each epoch lies on the time axis, and each condition's epochs in order.

    Attributes:
        x: each epoch's time, or its position if the epochs aren't `timed`.
        lines: by condition, positions among the epochs. A shared start is in every line.
    """

    x: np.ndarray
    lines: dict[str, np.ndarray]
    timed: bool


def courses_of(data: Counts) -> Courses:
    """Split the epochs by condition. A lone epoch before all others starts every course."""
    times, conditions = data.timeline["time"].to_numpy(float), data.timeline["condition"].to_numpy()
    lines = {str(name): np.flatnonzero(conditions == name) for name in dict.fromkeys(conditions)}
    rising = all((np.diff(times[line]) > 0).all() for line in lines.values())
    timed = bool(rising and not np.isnan(times).any() and np.ptp(times) > 0)
    x = times if timed else np.arange(len(times), dtype=float)
    if not timed and len(lines) == len(x):  # no condition has a course of its own
        return Courses(x, {"": np.arange(len(x))}, False)
    first, stages = int(x.argmin()), times if timed else _words(data)
    if len(lines[start := str(conditions[first])]) == 1 and (stages == stages[first]).sum() == 1:
        lines = {name: np.r_[first, line] for name, line in lines.items() if name != start}
    return Courses(x, lines, timed)


def stages_of(data: Counts) -> np.ndarray:
    """What epochs of different conditions share: their time, or else the word for it."""
    courses = courses_of(data)
    return courses.x if courses.timed else _words(data)


def _words(data: Counts) -> np.ndarray:
    """Each epoch's label without its condition."""
    found = []
    for label, condition in data.timeline["condition"].items():
        words = str(label).split("_")
        for word in str(condition).split("_"):
            if word in words:
                words.remove(word)
        found.append("_".join(words))
    return np.array(found, object)


# Covariates' effects, as a table and as each gene's own depth in each library


def covariate_effects(fit: Any) -> pd.DataFrame:
    """Each gene's b_n as log2 fold changes, genes x (covariate, level), for a fit or a simulation.

    A category's levels are measured from their mean. A number has one column, "per unit".

    Returns:
        A DataFrame with a row for each gene, and the column levels "covariate" and "level".

    Examples:
        >>> sheet = pd.DataFrame({"donor": list("abc") * 6}, index=data.table.columns)
        >>> counts = pc.Counts(data.table, data.epochs, samples=sheet)
        >>> pc.covariate_effects(pc.fit(pc.DiNB(3, covariates="donor"), counts, "cavi")).shape
        (300, 3)
    """
    if EFFECTS not in getattr(fit, "estimates", ()):
        raise InputError(
            "This fit has no covariates. Name some, as in DiNB(10, covariates=['run'])."
        )
    coded = regressors(fit.data, fit.model.covariates)
    effects = fit.estimates[EFFECTS] / coded.units / np.log(2)
    return pd.DataFrame(effects, fit.data.table.index, coded.labels)


def adjusted_panel(fit: Any) -> Panel:
    """The counts of a fit or a baseline, with any covariate effects in their depth."""
    return Panel(fit.data, factors_of(fit, fit.data))


def adjusted_depth(fit: Any) -> pd.DataFrame:
    """s_j times any offset times exp(x_j · b_n), as genes x libraries.

    `fit.data.table / adjusted_depth(fit)` is the counts, normalised and adjusted.

    Returns:
        A DataFrame with the labels of `fit.data.table`.

    Examples:
        >>> (fit.data.table / pc.adjusted_depth(fit)).shape
        (300, 18)
    """
    panel, table = adjusted_panel(fit), fit.data.table
    depth = np.broadcast_to(panel.depth[panel.slots].T, table.shape)
    return pd.DataFrame(depth.copy(), table.index, table.columns)
