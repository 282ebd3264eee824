"""Columns of the sample sheet as the x_j of a regression, and the refusal of unusable ones.

Numbers are a measurement, with one slope, unless they are integers under a heading such as
"donor". Text is labels, whatever their case and spaces. Floats and Categoricals are taken as they
are, which is how a caller settles a doubt.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest
from .counts import Counts, revised
from .wording import as_text, caution

# How headings end, in lower case and with a space between words.
_LABELS = re.compile(
    r"(\b(id|code|run|lot|rep|line|pair|site|well|pool|chip|rat|pig|cow|fish|plant|plot|dam|kit)"
    r"|donor|subject|subj|patient|participant|volunteer|individual|person|animal|mouse|litter|cage"
    r"|tank|family|clone|culture|replicate|batch|block|lane|plate|flow ?cell|barcode|cohort|group"
    r"|cent(er|re)|operator|experiment|strain|genotype)( ?(id|no|nr|num|number))?$"
)
_MEASURES = re.compile(
    r"\b(r[iq]ne?|dv|age|dose|weight|mass|bmi|ph|pmi|temp|temperature|conc|concentration|score"
    r"|percent|pct|depth|reads|quality|per|in|of|days|hours)\b"
)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])|Err:\d+")
_AS_LABELS = "write them with a letter, such as b1, or in Python make the column a Categorical"


class Regressors(NamedTuple):
    """An indicator for each level of a category, and a standardised column for each number.

    Attributes:
        x: libraries x effects.
        labels: each effect's covariate and level. A number's level is "per unit".
        owner: the position of each effect's covariate.
        units: what 1 in each column of `x` is in the sheet's own units.
    """

    x: np.ndarray
    labels: pd.MultiIndex
    owner: np.ndarray
    units: np.ndarray


def regressors(data: Counts, names: Sequence[str], fitted: Counts | None = None) -> Regressors:
    """Code the columns by the levels and scales of the `fitted` table. A new level has no 1."""
    columns, labels, units = [], [], []
    for name in names:
        basis, values = _column(data if fitted is None else fitted, name), _column(data, name)
        levels = _levels(basis)
        if len(levels) < 2:
            raise InputError(
                f"The covariate {name!r} is {as_text(basis.iloc[0])!r} in every library, so there "
                "is nothing to adjust for. Leave it out."
            )
        if _is_slope(basis):
            numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
            if len(odd := values.index[~np.isfinite(numbers)]):
                raise InputError(
                    f"The covariate {name!r} is not a finite number in {listing(odd)}."
                )
            columns.append((numbers - basis.mean()) / basis.std())
            labels.append((name, "per unit"))
            units.append(basis.std())
            continue
        found = np.array(_keys(values, basis))
        for key, level in levels.items():
            columns.append(found == key)
            labels.append((name, level))
            units.append(1.0)
    index = pd.MultiIndex.from_tuples(labels, names=["covariate", "level"])
    owner = np.array([names.index(name) for name, _ in labels])
    return Regressors(np.array(columns, float).T, index, owner, np.array(units))


def covariate_notes(data: Counts, covariates: Sequence[str]) -> list[str]:
    """A sentence for each covariate, on whether it is fitted as a slope or as so many levels."""
    notes = []
    for name in covariates:
        column = _column(data, name)
        levels = list(_levels(column).values())
        how = f"{len(levels)} levels: {listing(levels, 6)}"
        if _is_slope(column):
            how = f"one slope, over values from {column.min():g} to {column.max():g}"
        notes.append(f"The covariate {name!r} is fitted as {how}.")
    return notes


def as_first_coded(data: Counts, names: Sequence[str]) -> Counts:
    """The counts of a fit saved in format 3 or earlier, with its covariates coded as they were.

    Then all numbers were slopes, and every spelling of any other value was a level.
    """
    samples = data.samples.copy()
    for name in names:
        column = samples[name]
        if column.dtype.kind in "iuf":
            samples[name] = column if _is_slope(column) else column.astype(float)
        elif (
            column.infer_objects().dtype.kind in "iuf"
            or len(_levels(column)) < column.map(as_text).nunique()
            or len(_odd_cells(column))
        ):
            samples[name] = column.astype("category")
    return revised(data, samples=samples)


def in_epoch(data: Counts) -> np.ndarray:
    """Indicators, as libraries x epochs."""
    return np.eye(len(data.timeline))[data.timeline.index.get_indexer(data.epochs.to_numpy())]


def is_nested(x: np.ndarray, epochs: np.ndarray) -> bool:
    """Whether a covariate's columns of x fall into groups that never share an epoch."""
    return _rank(epochs, x) - _rank(epochs) < x.shape[1] - 1


def _rank(*blocks: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(np.hstack(blocks), tol=1e-8))


def check_covariates(data: Counts, names: Sequence[str]) -> None:
    """Refuse a covariate whose effect the differences between replicates can't show."""
    for name in names:
        _check_cells(_column(data, name))
    (x, _, owner, _), epochs = regressors(data, names), in_epoch(data)
    for i, name in enumerate(names):
        own = x[:, owner == i]
        if _rank(epochs, own) == _rank(epochs):
            raise InputError(
                f"The covariate {name!r} is confounded with the epochs: it never differs between "
                "the libraries of one epoch, so its effect can't be told from change over time. "
                "Leave it out; if it is a condition to compare, make it part of the epochs."
            )
        if _rank(epochs, x[:, owner <= i]) == len(x):
            others = f", with {listing(names[:i])}," if i else ""
            raise InputError(
                f"The covariate {name!r}{others} can explain every difference between replicates, "
                "so its effect can't be told from noise. Leave it out, or merge some of its levels."
            )
        for doubt in _doubts(_column(data, name)):
            caution(doubt)
        if is_nested(own, epochs):
            caution(
                f"Some levels of the covariate {name!r} never share an epoch with the others, so "
                "it is adjusted for within each such group. That is as it should be for animals or "
                "donors nested in conditions. For batches it is confounding: what differs between "
                "the groups stays in the themes."
            )


def _column(data: Counts, name: str) -> pd.Series:
    sheet = data.samples
    if name not in sheet:
        has = f"Its columns are {listing(sheet, 12)}." if sheet.shape[1] else "There is no sheet."
        raise InputError(
            f"The covariate {name!r} is not a column of the sample sheet (samples=, --samples)."
            + (suggest(name, sheet) or f" {has}")
        )
    column = sheet[name]
    words = column.astype(str).str.strip()
    if len(blank := column.index[column.isna() | (words == "")]):
        raise InputError(
            f"The covariate {name!r} is missing for {listing(blank)}. Every library needs a value."
        )
    return column.infer_objects()


def _is_slope(column: pd.Series) -> bool:
    """With two values a slope does as well as two levels, so those stay one."""
    kind = column.dtype.kind
    labelled = kind in "iu" and column.nunique() > 2 and _is_headed(column, _LABELS)
    return kind in "iuf" and (not labelled or _is_headed(column, _MEASURES))


def _is_headed(column: pd.Series, words: re.Pattern[str]) -> bool:
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name))
    return bool(words.search(" ".join(re.findall(r"[a-z]+", heading.casefold()))))


def _fold(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def _keys(values: pd.Series, basis: pd.Series) -> list[str]:
    """What the values of one level of `basis` have in common."""
    exact = isinstance(basis.dtype, pd.CategoricalDtype)
    return [as_text(value) if exact else _fold(as_text(value)) for value in values]


def _levels(column: pd.Series) -> dict[str, str]:
    """Each level's commonest spelling by its key, in the order of the spellings."""
    spellings = Counter(zip(map(as_text, column), _keys(column, column), strict=True))
    levels = {key: text for text, key in sorted(spellings, key=lambda one: (spellings[one], one))}
    return dict(sorted(levels.items(), key=lambda item: item[1]))


def _odd_cells(column: pd.Series) -> pd.Series:
    """A spreadsheet's errors, or else the cells that keep a measurement from being numbers."""
    words = column.map(as_text).astype(str).str.strip()
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return words[:0]
    if (errors := words.str.fullmatch(_SPREADSHEET_ERROR)).any():
        return words[errors]
    odd = ~words.str.fullmatch(_NUMBER)
    if 2 * odd.sum() > len(odd) or _is_headed(column, _LABELS):
        return words[:0]
    commas, points = (~odd & words.str.contains(mark, regex=False) for mark in ",.")
    rarer = min(points, commas, key=sum) if points.any() else commas
    # Batches may be 1, 2 and 2b.
    batches = words.duplicated(keep=False).all() and not (commas | points).any()
    return words[:0] if batches and not _is_headed(column, _MEASURES) else words[odd | rarer]


def _check_cells(column: pd.Series) -> None:
    if len(odd := _odd_cells(column)):
        cells = ", ".join(f"{cell!r} in {str(library)!r}" for library, cell in odd[:3].items())
        raise InputError(
            f"The covariate {column.name!r} has {cells}{' and more' * (len(odd) > 3)}, which can't "
            f"be read as the other values are. Correct that, or leave the library out (--drop). "
            f"If the values are labels, {_AS_LABELS}."
        )


def _doubts(column: pd.Series) -> list[str]:
    """Where the column may have been meant otherwise than it is coded."""
    start, words = f"The covariate {column.name!r}", column.map(as_text).astype(str)
    if _is_slope(column):
        if not _look_like_labels(column):
            return []
        return [
            f"{start} is taken as a measurement, with one slope for each gene. If its numbers are "
            f"labels, {_AS_LABELS}."
        ]
    doubts, spellings = [], words.drop_duplicates()
    if len(alike := spellings[spellings.map(_fold).duplicated(keep=False)]):
        merged = len(_levels(column)) < len(spellings)
        doubts.append(
            f"{start} has {listing(alike, 8)}, which differ only in case or spaces. "
            + (
                "Those that are alike make one level; if they differ, give them other names."
                if merged
                else "In a Categorical they stay apart; if they are one level, spell them alike."
            )
        )
    numbers = spellings[spellings.str.strip().str.fullmatch(_NUMBER)]
    measured = numbers.str.contains("[.,]").any() and 2 * len(numbers) > len(spellings)
    if measured and not _is_headed(column, _LABELS):
        doubts.append(
            f"{start} is text, such as {listing(numbers[:3])}, so it is taken as {len(spellings)} "
            "levels. For one slope, make it numbers, and write equal values alike."
        )
    return doubts


def _look_like_labels(column: pd.Series) -> bool:
    """Whether the heading says so, or says nothing and the numbers are whole and repeat."""
    values = column.to_numpy(float)
    n_levels = len(np.unique(values))
    if _is_headed(column, _LABELS):
        return n_levels > 2
    whole = np.isfinite(values).all() and not (values % 1).any()
    return bool(whole and 2 < n_levels <= len(values) / 2) and not _is_headed(column, _MEASURES)


# Finding the columns that explain how replicates differ

_SHUFFLES = 499
#: The least share to explain, beyond chance; more where too few shuffles exist to test it.
_LEAST_SHARE, _LEAST_UNTESTED = 0.1, 0.3
_LEVEL = 0.01


def suggest_covariates(logs: np.ndarray, epoch: np.ndarray, sheet: pd.DataFrame) -> dict[str, str]:
    """A sentence for each such column, the strongest first. `logs` is genes x libraries."""
    same = epoch[:, None] == epoch
    within = np.eye(len(epoch)) - same / same.sum(axis=1)
    freedom = len(epoch) - len(set(epoch))
    if freedom < 3 or len(logs) < 50:
        return {}
    residuals = logs @ within
    # Each gene counts the same, so that a few wild ones can't make the case.
    sizes = np.linalg.norm(residuals, axis=1)
    residuals = residuals[sizes > 1e-9] / sizes[sizes > 1e-9, None]
    products = residuals.T @ residuals / max(len(residuals), 1)

    found = {}
    for name, column in sheet.items():
        design = _design(column)
        if design is None:
            continue
        axes, scales, _ = np.linalg.svd(within @ design, full_matrices=False)
        axes = axes[:, scales > 1e-8]
        if not 0 < axes.shape[1] <= freedom / 2:
            continue
        explained = np.sum(axes * (products @ axes))
        chance = axes.shape[1] / freedom
        share = (explained - chance) / (1 - chance)
        if share < _LEAST_SHARE:
            continue
        shuffled = _shuffled(axes, products, epoch)
        untested = share >= _LEAST_UNTESTED and not (shuffled > explained + 1e-9).any()
        if untested or (shuffled > explained - 1e-9).mean() < _LEVEL:
            found[name] = share, design.shape[1] > 2 and _is_slope(column)
    return {
        str(name): f"The column {name!r} explains {share:.0%} of the variance between replicates. "
        f"If it is a batch or a donor, and not a condition to compare, adjust for it: "
        f"covariates=[{name!r}] (--covariate {name})."
        + (" Its numbers act as labels here, so write them with a letter, such as b1." * numbered)
        for name, (share, numbered) in sorted(found.items(), key=lambda item: -item[1][0])
    }


def _design(column: pd.Series) -> np.ndarray | None:
    """One column for a measurement, or one for each category; None if values are missing."""
    if column.isna().any():
        return None
    codes, levels = pd.factorize(np.array(_keys(column, column)))
    if _is_slope(column):
        values = column.to_numpy(float)
        if not np.isfinite(values).all():
            return None
        if not _look_like_labels(column) or 3 * len(levels) > len(values):
            return ((values - values.mean()) / (values.std() or 1))[:, None]
    return np.eye(len(levels))[codes] if len(levels) < len(column) else None


def _shuffled(axes: np.ndarray, products: np.ndarray, epoch: np.ndarray) -> np.ndarray:
    """The share explained when the column is shuffled within each epoch."""
    rng = np.random.default_rng(0)
    places = np.argsort(np.argsort(epoch, kind="stable"))
    orders = (np.argsort(epoch + rng.random(len(epoch)))[places] for _ in range(_SHUFFLES))
    return np.array([np.sum(axes[order] * (products @ axes[order])) for order in orders])
