"""`check_replicates`: would one more replicate bear the themes and the genes' labels out?

One animal or culture moves hundreds of genes at once, and no probability from within the model
allows for that. So it is measured, by cross-validation over the replicates.
"""

from __future__ import annotations

import html
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from ..checks.alignment import label_positions, match_themes
from ..data.counts import Counts, revised
from ..data.covariates import check_covariates
from ..data.wording import InputWarning, plural
from ..errors import FitWarning, InputError, check_integer, listing
from ..inference.algorithms.svi import refit_settings
from ..inference.fit import Start, extend
from ..inference.fit import fit as fit_model
from ..inference.posterior import posterior_of
from ..inference.predict import transform
from ..inference.result import Fit
from ..models import replicate_dispersion
from ..models.model import changed, knows_rows
from ..models.parts.covariates import factors_of
from ..models.themes import label_genes
from .gene_summaries import log_courses, pooled
from .selection.candidates import shuffled_genes
from .significance import MAX_FDR, changes_by_gene, fold_range, rank_changes

#: A shape returns when it has this correlation with its genes' course in the left-out libraries,
#: and so accounts for half of that course's variance.
RETURNS = 0.7
#: The check passes when the themes whose shapes return hold this share of the themes' genes.
MOST = 0.75

_DONOR = re.compile(r"donor|subject|patient|participant|individual|animal|mouse|replicate", re.I)
# In each fold, the most genes of each kind. A bin of the map has at least `_BIN` of them.
_SAMPLE, _BIN, _MOST_BINS = 1200, 100, 20
_MOST_FOLDS = 4
# A refit begins at the whole fit, and need only let go of what the left-out libraries put there.
_REFIT = {"max_iter": 8, "tol": 1e-2}


@dataclass(frozen=True, eq=False, repr=False)
class ReplicateCheck:
    """What left-out replicates say of a fit. Print it for the verdict and the themes' table.

    Attributes:
        passed: whether the themes whose shapes return hold three quarters of the genes. It is None
            without replicates, and every measure is then missing.
        verdict: the result, in a sentence or two.
        genes: each gene's `label`, `membership` and `repeatability`: the chance that one more
            replicate, labelled on its own by `transform`, would give it the same theme.
        themes: each theme's `genes`; the share of them `found_again` in the left-out libraries; the
            `correlation` of its shape with their mean course there; and whether it `returns`.
        left_out: the libraries that each fold left out.
    """

    passed: bool | None
    verdict: str
    genes: pd.DataFrame
    themes: pd.DataFrame
    left_out: tuple[tuple[str, ...], ...]

    @property
    def answer(self) -> str:
        """The verdict in a word or two."""
        if self.passed is None:
            return "Can't be known"
        used = self.themes[self.themes["genes"] > 0]
        if used["returns"].all():
            return "Yes"
        half = used["genes"][used["returns"]].sum() >= used["genes"].sum() / 2
        return "Mostly" if self.passed else "Partly" if half else "No"

    def __repr__(self) -> str:
        table = self.themes.reset_index().to_string(index=False, float_format="{:.2f}".format)
        return self.verdict if self.passed is None else f"{self.verdict}\n{table}"

    def _repr_html_(self) -> str:
        table = "" if self.passed is None else self.themes.to_html(float_format="{:.2f}".format)
        return f"<div><p>{html.escape(self.verdict)}</p>{table}</div>"


def check_replicates(fit: Fit, *, seed: int = 0) -> ReplicateCheck:
    """Leave out a replicate of each epoch, refit, and see whether it gives the same labels.

    Up to four replicates are left out in turn; whole donors, where the sheet names them. If the
    fit's `genes` are those that change, they are chosen again without the left-out libraries. A
    rising map from a membership's rank to how often the two labels agree, one for changing genes
    and one for flat ones, then turns the fit's own memberships into chances.

    Args:
        seed: fixes the samples of genes that stand in for a large table.

    Returns:
        A `ReplicateCheck`, with `passed`, `verdict`, and the tables `genes` and `themes`.

    Examples:
        >>> list(pc.check_replicates(fit).genes.columns)
        ['label', 'membership', 'repeatability']
    """
    posterior_of(fit)  # which refuses what isn't a fit, or lacks its code
    return check_with(fit, changes_by_gene(fit.data, fit.model.covariates), seed)


def check_with(fit: Fit, tested: pd.DataFrame, seed: int) -> ReplicateCheck:
    """`check_replicates`, given the result of `changes` on the fit's counts and covariates."""
    order, folds = (
        shuffled_genes(fit.data, check_integer("seed", seed, 0)),
        replicate_folds(fit.data),
    )
    top = fit.memberships.max(axis=1).where(fit.labels.notna().to_numpy()).to_numpy()
    genes = fit.labels.to_frame("label").assign(membership=top, repeatability=np.nan)
    themes = fit.summary()[["genes"]].assign(found_again=np.nan, correlation=np.nan, returns=None)
    themes.attrs = {}
    if not folds:
        verdict = "Without replicates at most epochs, it can't be known whether the themes return."
        return ReplicateCheck(None, verdict, genes, themes, ())
    if knows_rows(fit.model) or callable(fit.settings.get("guide")):
        raise InputError(
            "check_replicates refits samples of the genes, but this fit's prior or guide may refer "
            "to genes by their position."
        )
    changing = (tested["fdr"] <= MAX_FDR).to_numpy()
    with warnings.catch_warnings():  # the fit itself has given them
        for category in (FitWarning, InputWarning):
            warnings.simplefilter("ignore", category)
        results = [_leave_out(fit, tested, out, order) for out in folds]

    pairs, chance = pd.concat([result.pairs for result in results]), np.full(len(top), np.nan)
    for kind in (changing, ~changing):
        if len(own := pairs[pairs["row"].isin(_sample(order, kind))]):
            chance[kind] = _calibrate(own, top[kind])
    genes["repeatability"] = chance
    again = pairs[pairs["counted"]].groupby("theme")["same"].mean()
    themes["found_again"] = again.reindex(range(len(themes))).to_numpy()
    shapes, courses = np.concatenate([result.shapes for result in results], axis=1)
    with np.errstate(invalid="ignore"):
        norms = np.sqrt((shapes**2).sum(axis=0) * (courses**2).sum(axis=0))
        themes["correlation"] = (shapes * courses).sum(axis=0) / norms
    themes["returns"] = themes["correlation"] >= RETURNS
    passed = bool(themes["genes"][themes["returns"]].sum() >= MOST * themes["genes"].sum())
    left_out = tuple(tuple(fit.data.table.columns[out]) for out in folds)
    verdict = _verdict(themes, pairs["same"][pairs["counted"]].mean(), len(folds))
    return ReplicateCheck(passed, verdict, genes, themes, left_out)


def replicate_folds(data: Counts) -> list[np.ndarray]:
    """For each fold, a mask of the libraries that it leaves out. Every epoch keeps one.

    Donors that never share an epoch, such as those of two conditions, are left out together. So
    are libraries, where the sheet names no donors.
    """
    epoch = data.timeline.index.get_indexer(data.epochs.to_numpy())
    columns = [name for name in data.samples if _DONOR.search(str(name))]
    columns.sort(key=lambda name: "replicate" in str(name).lower())
    for donor in [
        *(pd.factorize(data.samples[name])[0] for name in columns),
        np.arange(len(epoch)),
    ]:
        shared = pd.Series(donor).groupby(epoch).transform("nunique").to_numpy() > 1
        if donor.min() >= 0 and np.array_equal(shared, np.bincount(epoch)[epoch] > 1):
            break
    folds: list[np.ndarray] = []
    for one in pd.unique(donor[shared]):
        own = shared & (donor == one)
        free = (fold for fold in folds if not np.isin(epoch[own], epoch[fold]).any())
        if (fold := next(free, None)) is None:
            folds.append(own)
        else:
            fold |= own
    # A fold that lacks most epochs says little about a whole replicate.
    reach = [len(set(epoch[fold])) for fold in folds]
    fullest = np.argsort(np.negative(reach), kind="stable")[:_MOST_FOLDS]
    least = max(2, len(data.timeline) / 2, 0.75 * max(reach, default=0))
    return [folds[i] for i in fullest if reach[i] >= least]


class _Fold(NamedTuple):
    """A row for each gene labelled twice, and the themes' shapes and their genes' left-out ones."""

    pairs: pd.DataFrame
    shapes: np.ndarray


def _leave_out(fit: Fit, tested: pd.DataFrame, out: np.ndarray, order: np.ndarray) -> _Fold:
    kept = _libraries(fit.data, ~out)
    covariates: tuple[str, ...] = ()
    for name in fit.model.covariates:  # a donor's effect can't be had from one donor
        with suppress(InputError):
            check_covariates(kept, (*covariates, name))
            covariates += (name,)
    # As many genes as change in the whole table, but picked without the left-out libraries.
    changes = (tested["fdr"] <= MAX_FDR).to_numpy()
    changing = _top(rank_changes(kept, covariates, fit.data), changes.sum())
    learned = np.ones(len(changing), bool) if fit.genes is None else fit.genes.to_numpy()
    if np.array_equal(learned, changes):
        learned = changing
    elif np.array_equal(learned, changes & (tested["fold"] >= tested["fold"][learned].min())):
        learned = _top(changing * fold_range(*pooled(kept)), learned.sum())

    model, method, settings = changed(fit.model, covariates=covariates), fit.method, fit.settings
    if fit.draws is not None:  # only the themes' centres are needed
        method, settings = "svi" if model.priors else "exact", {}
    # The noise's prior is the whole table's, since a lone replicate can't show it.
    noise = {n: fit.estimates[n] for n in replicate_dispersion.SITES if n in fit.estimates}
    options: dict[str, Any] = refit_settings(settings) | _REFIT | {"start": Start(fit, noise)}
    training = _sample(order, learned, max(_SAMPLE, 50 * model.n_themes))
    refit = fit_model(model, kept.take(training), method, fit.seed, **options)

    rest = np.setdiff1d(np.r_[_sample(order, changes), _sample(order, ~changes)], training)
    rows = np.r_[training, rest]
    refit = extend(refit, kept.take(rows), counted := np.arange(len(rows)) < len(training))
    left = _as_replicate(refit, fit.data.take(rows), out)
    plain = replace(refit, model=changed(model, covariates=()))
    ours, same = label_positions(refit), label_genes(transform(plain, left)) == refit.labels

    partners, courses = match_themes(refit, fit), log_courses(left)[counted]
    seen = np.isin(kept.timeline.index, fit.data.epochs[out])[:, None]
    shapes = np.log(np.maximum(refit.profiles.to_numpy(), 1e-3 * refit.profiles.to_numpy().mean(0)))
    members = np.eye(model.n_themes)[ours[counted]] * (ours[counted] >= 0)[:, None]
    found = np.nan_to_num(courses).T @ members / np.maximum(members.sum(axis=0), 1)
    both = np.array([(shapes - shapes.mean(axis=0, where=seen)) * seen, found])[..., partners]
    columns = {
        "theme": np.argsort(partners)[ours],
        "membership": refit.memberships.to_numpy().max(axis=1),
        "same": same.to_numpy(),
        "row": rows,
        "counted": counted,
    }
    return _Fold(pd.DataFrame(columns)[ours >= 0], both)


def _sample(order: np.ndarray, kind: np.ndarray, size: int = _SAMPLE) -> np.ndarray:
    return order[kind[order]][:size]


def _top(values: np.ndarray, size: int) -> np.ndarray:
    return np.argsort(np.argsort(-np.nan_to_num(values), kind="stable")) < size


def _libraries(data: Counts, chosen: np.ndarray) -> Counts:
    parts = {name: getattr(data, name)[chosen] for name in ("epochs", "size_factors", "samples")}
    offsets = None if data.offsets is None else data.offsets.loc[:, chosen]
    return revised(data, table=data.table.loc[:, chosen], offsets=offsets, **parts)


def _as_replicate(refit: Fit, data: Counts, out: np.ndarray) -> Counts:
    """The left-out libraries, with the refit's covariate effects as offsets.

    An epoch that has none of them keeps another library, with every count missing.
    """
    stand_in = ~data.epochs.isin(data.epochs[out]) & ~data.epochs.duplicated()
    left = _libraries(data, chosen := out | stand_in.to_numpy())
    table = left.table.mask(np.broadcast_to(~out[chosen], left.table.shape))
    offsets = left.offsets
    if (factors := factors_of(refit, left)) is not None:
        offsets = pd.DataFrame(factors, table.index, table.columns) * (
            1.0 if offsets is None else offsets.to_numpy()
        )
    return revised(left, table=table, offsets=offsets)


def _calibrate(pairs: pd.DataFrame, memberships: np.ndarray) -> np.ndarray:
    """Isotonic regression of agreement on the membership's rank, in bins that steady its ends.

    It takes ranks, since a fit with a replicate more has memberships on another scale.
    """
    ranked = pairs.assign(rank=pairs["membership"].rank(pct=True)).sort_values("rank")
    n_bins = np.clip(len(ranked) // _BIN, 1, _MOST_BINS)
    bins = np.array_split(ranked[["rank", "same"]].to_numpy(float), n_bins)
    places, shares = np.transpose([part.mean(axis=0) for part in bins])
    ranks = pd.Series(memberships).rank(pct=True).to_numpy()
    return np.where(
        np.isnan(ranks), np.nan, np.interp(ranks, places, isotonic_regression(shares).x)
    )


def _verdict(themes: pd.DataFrame, again: float, n_folds: int) -> str:
    used = themes[themes["genes"] > 0]
    verdict = (
        f"With {plural(n_folds, 'replicate')} left out in turn, the shapes of "
        f"{used['returns'].sum()} of {plural(len(used), 'theme')} return in those libraries, "
        "which give "
        f"{again:.0%} of the themes' genes the same label."
    )
    # Where most shapes are lost, the others may have returned by chance.
    if 0 < len(lost := used.index[~used["returns"]]) <= len(used) / 2:
        verdict += f" Don't rely on {listing(lost, 10)}."
    return verdict
