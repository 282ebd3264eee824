"""Levels on a log scale: each gene's course over the epochs, and each theme's score in a library.

Under DiBNB a gene's odds at an epoch are BetaPrime(a + Σ_j y_nj, b + Σ_j r_j), given its theme, its
strength and ω_n, so their logarithm has a closed-form mean and variance. Given those three, epochs
are independent. Folds are taken within joint draws of them, which carries their covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import digamma, ndtri

from ..data.counts import Counts, content_order
from ..data.covariates import covariate_notes, in_epoch, regressors
from ..data.quality import technical_replicate_warning
from ..data.tables import as_frame, is_anndata
from ..data.wording import as_text, caution, plural
from ..errors import InputError, check_integer, listing, suggest
from ..inference.compiled.amplitude import stretched
from ..inference.kernels.runtime import chunks
from ..inference.posterior import each_draw, posterior_of
from ..inference.result import Fit, estimates_of
from ..models import effects
from ..models.design import Design
from ..models.model import own_code
from ..models.parts.covariates import EFFECTS, factors_of
from ..models.parts.emissions import dispersion_of
from ..models.parts.rates import rates_of
from ..models.parts.replicates import FLOOR, STRENGTHS
from ..models.priors import Values
from ..models.replicate_dispersion import fit_dispersion_prior, has_replicates, precisions
from .contrasts import courses_of, pair_epochs
from .gene_summaries import pooled

#: A gene is flat unless it moves this many fold, and beyond its errors at this level.
MIN_FOLD, LEVEL = 1.5, 0.05

_BLOCK = 2**18  # genes times draws, at once

_METHODS = {
    "posterior": "Each course is the posterior of the gene's own level, which draws noisy counts "
    "towards the gene's themes.",
    "means": "Each course is the gene's mean normalised count, with an error from its replicates. "
    "Only DiBNB, without parts of your own, can also draw on the themes.",
    "counts": "Without replicates, each course is the gene's normalised count, noise and all, and "
    "has no standard error. A direction allows for counting error alone.",
}


@dataclass(frozen=True, eq=False, repr=False)
class GeneCourses:
    """Each gene's course. Genes are in the fit's order, and NaN where they have no counts.

    Attributes:
        log2_fold: genes x epochs, against the baseline. NaN where the gene's counts are missing,
            or the control condition lacks that time.
        standard_error: of `log2_fold`; NaN without replicates.
        log2_level: genes x epochs, on the scale of `fit.data.table / adjusted_depth(fit)`.
        summary: a row for each gene. `direction` is "up", "down", "transient" (under half of its
            largest move is left at the end) or "flat". It describes the course from its first
            epoch, or against a control condition. `peak` is the epoch of the highest fold.
            `largest_log2_fold` is signed, occurs at `largest_at`, and is against the baseline or,
            if none was given, the first epoch of its condition. What needs a missing epoch is NaN.
        baseline: the epoch or condition, or None for the gene's mean log level.
        method: "posterior" under DiBNB, "means" under other models, "counts" without replicates.
        notes: sentences on what the numbers are.
    """

    log2_fold: pd.DataFrame
    standard_error: pd.DataFrame
    log2_level: pd.DataFrame
    summary: pd.DataFrame
    baseline: Any
    method: str
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each gene: `summary`, then `log2_fold_EPOCH`, then `se_EPOCH`."""
        folds = self.log2_fold.add_prefix("log2_fold_")
        return pd.concat([self.summary, folds, self.standard_error.add_prefix("se_")], axis=1)

    def __repr__(self) -> str:
        n_genes, n_epochs = self.log2_fold.shape
        sizes = self.summary["direction"].value_counts()
        lines = [
            f"Courses of {plural(n_genes, 'gene')} at {plural(n_epochs, 'epoch')}",
            ", ".join(f"{size:,} {direction}" for direction, size in sizes.items()),
        ]
        return "\n  ".join([*lines, *(f"note: {note}" for note in self.notes)])


# For each kind of fold, the epoch that each epoch is set against; None for the mean over epochs.
_References = tuple[np.ndarray | None, ...]


class _Moments(NamedTuple):
    """Means and variances of natural logarithms, with genes and epochs as the last two axes."""

    mean: np.ndarray
    variance: np.ndarray


def courses(
    fit: Fit, baseline: Any = None, *, shrink: bool = True, n_draws: int = 32
) -> GeneCourses:
    """Each gene's log2 fold at each epoch, with a standard error, adjusted for any covariates.

    Under DiBNB it is the posterior mean and standard deviation of the gene's own level, with τ_n
    at its estimate. A level under half a count a library counts as that much. Other models give a
    gene no level of its own, so they get its mean counts with errors from the replicates. Without
    replicates there are no errors. `notes` says which it was.

    Args:
        baseline: an epoch; or a control condition, with which the others are compared time by
            time. By default folds are about the gene's mean log level.
        shrink: False gives mean counts under DiBNB too. The command does so where nothing clearly
            changes, since themes of noise would lend the courses a false precision.
        n_draws: of each gene's themes, strength and ω_n. A fold's Monte Carlo error is at most its
            standard error over √n_draws.

    Warns:
        InputWarning: if the replicates look technical, since the errors are then too small.

    Returns:
        A `GeneCourses`. Its `to_frame()` is the command's courses.tsv.

    Examples:
        >>> found = pc.courses(fit, baseline=fit.profiles.index[0])
        >>> found.log2_fold.shape, list(found.summary)
        ((300, 6), ['direction', 'peak', 'largest_log2_fold', 'largest_at'])
    """
    _check_fit(fit)
    check_integer("n_draws", n_draws, 2)
    data, lines = fit.data, list(courses_of(fit.data).lines.values())
    genes, epochs = data.table.index, data.timeline.index
    baseline, against, control = read_baseline(data, baseline)
    starts = np.arange(len(epochs))
    for line in lines:
        starts[line] = line[0]
    references = against, against if control else starts

    design, found = _adjusted_design(fit)
    method, precision = _method(fit, design, shrink)
    counts, depth = design.panel.y.sum(axis=1).T, design.panel.pooled_depth().T
    depth = np.where((depth > 0) & counts.any(axis=1, keepdims=True), depth, np.nan)
    # The level, the fold and the move that gives the direction, each as genes x epochs.
    observed = _folds(_observed_level(counts, depth, precision), references)
    mean, variance = observed.mean.copy(), observed.variance.copy()
    if method == "posterior":
        for rows, moments in _posterior_folds(fit, counts, depth, references, n_draws):
            mean[:, rows], variance[:, rows] = moments
    if found is not None:
        # A level follows its counts as far as its variance is theirs, and not the theme's.
        shifts = _effect_shifts(fit, design, found, mean[0], precision)
        for shift in shifts * np.minimum(variance[0] / observed.variance[0], 1.0):
            variance[1:] += [_less(shift, reference) ** 2 for reference in references]
        observed.variance[2] += sum(_less(shift, references[1]) ** 2 for shift in shifts)
    (level, fold, move), error = mean / np.log(2), variance[1] ** 0.5 / np.log(2)
    # Themes learned from genes that change would lend a direction to genes that don't.
    learned = True if fit.genes is None else fit.genes.to_numpy()[:, None]
    judged = np.where(learned, (mean[2], variance[2]), (observed.mean[2], observed.variance[2]))

    largest, heights = move if baseline is None else fold, fold
    if control:  # whose own folds are all 0
        largest = heights = np.where(against == np.arange(len(epochs)), np.nan, fold)
    peak, at = (np.nan_to_num(v, nan=-np.inf).argmax(axis=1) for v in (heights, np.abs(largest)))
    labels, sizes = epochs.to_numpy(object), largest[np.arange(len(at)), at]
    columns = {
        "direction": _directions(judged[0], np.sqrt(judged[1]), lines),
        "peak": np.where(np.isnan(heights).all(axis=1), np.nan, labels[peak]),
        "largest_log2_fold": sizes,
        "largest_at": np.where(np.isnan(sizes), np.nan, labels[at]),
    }
    summary = pd.DataFrame(columns, genes)

    notes = [_METHODS[method], _baseline_note(baseline, control)]
    if method == "posterior" and not fit.is_exact:
        notes.append("A variational fit's errors run small; method='exact' gives sounder ones.")
    if method == "posterior" and fit.genes is not None:
        notes.append(
            "Genes that the themes weren't learned from are drawn towards them too, so their "
            "directions come from their own counts alone."
        )
    notes += covariate_notes(data, fit.model.covariates)
    if technical := technical_replicate_warning(data):
        notes.append(caution(technical))
    error = np.full_like(error, np.nan) if method == "counts" else error
    folds, errors, levels = (pd.DataFrame(part, genes, epochs) for part in (fold, error, level))
    return GeneCourses(folds, errors, levels, summary, baseline, method, tuple(notes))


def _check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")


def read_baseline(data: Counts, baseline: Any) -> tuple[Any, np.ndarray | None, bool]:
    """Its label, the epoch that each epoch is set against (-1 if none), and if it's a condition."""
    if baseline is None:
        return None, None, False
    epochs, lines, name = data.timeline.index, courses_of(data).lines, as_text(baseline)
    labels, conditions = [as_text(epoch) for epoch in epochs], list(lines) if len(lines) > 1 else []
    if name in labels:
        return epochs[labels.index(name)], np.full(len(epochs), labels.index(name)), False
    if name not in conditions:
        others = f" or a condition ({listing(conditions)})" if conditions else ""
        raise InputError(
            f"baseline must be an epoch ({listing(labels, 12)}){others}, not {baseline!r:.60}."
            + suggest(name, [*labels, *conditions])
        )
    pairs, against = pair_epochs(data, name, None).pairs, np.full(len(epochs), -1)
    against[lines[name]], against[pairs["epoch"]] = lines[name], pairs["control"]
    return name, against, True


def _baseline_note(baseline: Any, control: bool) -> str:
    if control:
        return f"Folds and directions are against {baseline!r} at the same time."
    if baseline is None:
        return (
            "Folds are about the gene's mean log level. Its direction and largest fold are from "
            "the start of the course."
        )
    return f"Folds are against epoch {str(baseline)!r}. Directions are from the course's start."


def _adjusted_design(fit: Fit) -> tuple[Design, effects.Estimates | None]:
    """The counts with the fit's covariate effects in their depth, and how well those are known."""
    design, found = Design(fit.data, scaled=False, reference=1.0), None
    if (factors := factors_of(fit, fit.data)) is not None:
        if not isinstance(fit.model.priors.get(EFFECTS), np.ndarray):
            prior = effects.Prior(*(fit.estimates[f"covariate_{n}"] for n in ("scales", "noise")))
            found = effects.estimate(design, regressors(fit.data, fit.model.covariates), prior)
        design.adjust(factors, None if found is None else found.spent)
    return design, found


def _method(fit: Fit, design: Design, shrink: bool) -> tuple[str, np.ndarray]:
    """Which of `_METHODS` the fit allows, and the replicates' precision τ_n w_t."""
    if not has_replicates(design):
        return "counts", np.full((design.n_genes, design.n_epochs), np.inf)
    if shrink and not own_code(fit.model) and np.isfinite(fit.estimates.get("tau", np.inf)).all():
        return "posterior", np.outer(fit.estimates["tau"], fit.estimates["w"])
    noise = fit_dispersion_prior(design)
    return "means", np.outer(precisions(design, noise), noise.factors)


def _observed_level(counts: np.ndarray, depth: np.ndarray, precision: Any = np.inf) -> _Moments:
    """The log of each pooled rate. Half a count is added at one depth, so that zeros tie."""
    least = 0.5 / _mean_over_epochs(depth)
    return _Moments(np.log(counts / depth + least), 1 / (counts + 0.5) + 1 / (precision * depth))


def _mean_over_epochs(values: np.ndarray) -> np.ndarray:
    """As genes x 1, without the NaNs."""
    with np.errstate(invalid="ignore"):
        return (np.nansum(values, axis=1) / (~np.isnan(values)).sum(axis=1))[:, None]


def _less(values: np.ndarray, against: np.ndarray | None) -> np.ndarray:
    """Each epoch's value less its reference's, or less the mean over epochs."""
    if against is None:
        return values - _mean_over_epochs(values)
    return np.where(against >= 0, values - values[:, against], np.nan)


def _folds(level: _Moments, references: _References) -> _Moments:
    """Independent levels, and then their folds against each reference, along a new first axis."""
    means, variances, own = [level.mean], [level.variance], level.variance
    for against in references:
        means.append(_less(level.mean, against))
        if against is None:
            n = np.maximum((~np.isnan(own)).sum(axis=1, keepdims=True), 1)
            variances.append(own * (1 - 2 / n) + _mean_over_epochs(own) / n)
        else:
            variances.append((own + own[:, against]) * (against != np.arange(len(against))))
    return _Moments(np.array(means), np.where(np.isnan(means), np.nan, variances))


def _posterior_folds(
    fit: Fit, counts: np.ndarray, depth: np.ndarray, references: _References, n_draws: int
) -> Iterator[tuple[np.ndarray, _Moments]]:
    """Some genes at a time, with `_folds` under DiBNB's posterior, by the law of total variance."""
    posterior, rng, estimates = posterior_of(fit), np.random.default_rng(0), estimates_of(fit)
    order = content_order(fit.data)  # so that a gene's draws don't depend on its row
    order = order[counts[order].any(axis=1)]
    for rows in (order[part] for part in chunks(len(order), max(_BLOCK // n_draws, 1))):
        values = estimates | {name: estimates[name][rows] for name in ("omega", "tau")}
        y, x, sums = counts[rows], depth[rows], np.zeros(())
        least = 0.5 * fit.data.table.iloc[rows].count(axis=1).to_numpy() / np.nansum(x, axis=1)
        for draw in each_draw(posterior.draw(rows, n_draws, rng)):
            a, b, scale = _level_given(values | draw, y, x)
            mean, variance = _folds(_floored_log(a, b, scale, least[:, None], rng), references)
            sums = sums + np.array([mean, mean**2, variance])
        mean, square, within = sums / n_draws
        # Unbiased, and with the Monte Carlo error of the mean.
        between = np.maximum(square - mean**2, 0.0) * (n_draws + 1) / (n_draws - 1)
        yield rows, _Moments(mean, within + between)


def _level_given(values: Values, counts: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, ...]:
    """Given the genes' "state" at each epoch: their odds' a and b, and the factor τ_n w_t."""
    mu, powers = rates_of(values), np.array(STRENGTHS if "strength_shares" in values else [1.0])
    spreads = (dispersion_of(values) / mu)[..., None] * powers**2
    spreads += np.reshape(values.get(FLOOR, 0.0), (-1, 1, 1))
    strength, theme = np.divmod(values["state"], mu.shape[1])
    at, precision = (np.arange(len(mu)), theme, strength), np.outer(values["tau"], values["w"])
    odds = (values["omega"][:, None] * stretched(mu, powers)[at] / precision).clip(1e-15, 1e15)
    prior = (1 + odds) / spreads[at]
    return prior + counts, prior / odds + 1 + precision * depth, precision


def _floored_log(
    a: np.ndarray, b: np.ndarray, scale: np.ndarray, least: np.ndarray, rng: np.random.Generator
) -> _Moments:
    """Of log max(scale · BetaPrime(a, b), least). Where the floor is within reach, it is one draw.

    Zeros can't tell a low level from one a million times lower, which would swamp every fold.
    """
    mean, variance = np.log(scale) + digamma(a) - digamma(b), _trigamma(a) + _trigamma(b)
    low = mean - 4 * np.sqrt(variance) < np.log(least)
    drawn = scale[low] * rng.gamma(a[low]) / rng.gamma(b[low])
    mean[low], variance[low] = np.log(np.maximum(drawn, least[low.nonzero()[0], 0])), 0.0
    return _Moments(mean, variance)


def _trigamma(x: np.ndarray) -> np.ndarray:
    """To 4 digits, by two steps of its recurrence and its series. SciPy's is far slower."""
    r = 1 / (x + 2)
    return 1 / x**2 + 1 / (x + 1) ** 2 + r * (1 + r * (1 / 2 + r * (1 / 6 - r * r / 30)))


def _effect_shifts(
    fit: Fit, design: Design, found: effects.Estimates, level: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """How far independent errors in b_n move the log levels, as effects x genes x epochs.

    In a balanced design every epoch moves alike, and so no fold does.
    """
    x, epochs = regressors(fit.data, fit.model.covariates).x, in_epoch(fit.data)
    panel, rates = design.panel, np.nan_to_num(np.exp(level))
    depth = (panel.depth * panel.observed)[panel.slots].T
    weights = depth * ((rates / (1 + rates / precision)) @ epochs.T)
    centres, information = effects.within_epochs(x, weights, epochs)
    covariance = np.linalg.inv(information + found.prior_precision[..., None] * np.eye(x.shape[1]))
    return np.moveaxis(centres @ np.linalg.cholesky(covariance), 2, 0)


def _directions(move: np.ndarray, error: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """By the gene's largest clear log move in any condition, and what is left of it at the end."""
    n_known = (~np.isnan(move)).sum(axis=1)
    n_moves = np.maximum((error > 0).sum(axis=1, keepdims=True), 1)
    clear = np.where(np.abs(move) > error * ndtri(1 - LEVEL / 2 / n_moves), move, 0.0)
    directions, best = np.full(len(move), "flat", object), np.zeros(len(move))
    rows = np.arange(len(move))
    for line in lines:
        moves, largest = move[:, line], clear[rows, line[np.abs(clear[:, line]).argmax(axis=1)]]
        last = moves[rows, -1 - np.isnan(moves)[:, ::-1].argmin(axis=1)]
        swing = np.fmax.reduce(moves, 1, initial=0.0) - np.fmin.reduce(moves, 1, initial=0.0)
        lasting = last * largest >= largest**2 / 2
        wins = (np.abs(largest) > best) & (swing >= np.log(MIN_FOLD))
        directions[wins] = np.where(lasting, np.where(largest > 0, "up", "down"), "transient")[wins]
        best[wins] = np.abs(largest[wins])
    return np.where(n_known > 1, directions, np.nan)


def theme_scores(fit: Fit, data: Any) -> pd.DataFrame:
    """How high each theme stands in each library, as libraries x themes. No epochs are needed.

    A score is the mean log2 fold of the theme's genes, weighted by their memberships, against
    their mean log levels in the fitted counts. So 1 says that they are twice as high as there. It
    is NaN for a theme with no gene in `data`, and `attrs["genes"]` has the number behind each.
    Only genes that the themes were learned from count.

    Args:
        data: Counts, or a table of genes x libraries, from any experiment. Genes are matched by id,
            and it may have others or lack some. Its size factors set the libraries against each
            other, and one median ratio sets them all against the fit.

    Warns:
        InputWarning: if it lacks most of the genes of some theme.

    Returns:
        The scores, as libraries x themes.

    Examples:
        >>> pc.theme_scores(fit, data).shape
        (18, 3)
    """
    _check_fit(fit)
    if not isinstance(data, Counts):  # in one epoch, lest the libraries' names be read as times
        data = Counts(data, [0] * (len(data) if is_anndata(data) else as_frame(data).shape[1]))
    ours, theirs = _shared_genes(fit, data.table.index)
    level = np.exp(_mean_over_epochs(_observed_level(*pooled(fit)).mean))[ours]
    counts = data.table.to_numpy(float)[theirs]
    offsets = 1.0 if data.offsets is None else data.offsets.to_numpy()[theirs]
    expected = level * data.size_factors.to_numpy() * offsets
    # The better counted half of the genes, on which half a count has little bearing.
    ratios = _mean_over_epochs(np.log((counts + 0.5) / expected))[level >= np.median(level)]
    folds = np.log2((counts + 0.5) / (expected * np.exp(np.nanmedian(ratios)) + 0.5))

    themes = fit.memberships.columns
    members = fit.labels.to_numpy()[:, None] == themes.to_numpy()
    if fit.genes is not None:  # the others have a label only because every gene must
        members &= fit.genes.to_numpy()[:, None]
    weights, n_found = (fit.memberships.to_numpy() * members)[ours], members[ours].sum(axis=0)
    if len(scant := themes[2 * n_found < members.sum(axis=0)]):
        caution(
            f"These counts lack most of the genes of {listing(scant)}, whose scores rest on the "
            "others. attrs['genes'] has their numbers."
        )
    with np.errstate(invalid="ignore"):
        means = np.nan_to_num(folds).T @ weights / (~np.isnan(folds).T @ weights)
    scores = pd.DataFrame(means, data.table.columns, themes)
    scores.attrs["genes"] = dict(zip(themes, n_found.tolist(), strict=True))
    return scores


def _shared_genes(fit: Fit, genes: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the fit's genes with counts that are among these, in the fit and among these."""
    fitted, genes = fit.labels.index.astype(str), genes.astype(str)
    rows = np.flatnonzero(fitted.isin(genes) & (fit.data.table > 0).any(axis=1).to_numpy())
    if not len(rows):
        raise InputError(
            f"No gene of the fit, such as {listing(fitted[:2])}, is among the rows of these "
            f"counts, such as {listing(genes[:2])}. Genes go in rows, with the same kind of id."
        )
    if genes.equals(fitted):
        return rows, rows
    places = genes.get_indexer_for(fitted[rows])
    if len(places) > len(rows) or not fitted[rows].is_unique:
        repeated = genes[places][genes[places].duplicated()].unique()
        raise InputError(f"Genes are matched by id, but some are repeated: {listing(repeated)}.")
    return rows, places
