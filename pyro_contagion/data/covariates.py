"""Columns of the sample sheet as the x_j of a regression, and the refusal of unusable ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, suggest
from .cautions import caution
from .counts import Counts
from .wording import as_text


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
        if basis.nunique() < 2:
            raise InputError(
                f"The covariate {name!r} is {as_text(basis.iloc[0])!r} in every library, so there "
                "is nothing to adjust for. Leave it out."
            )
        if _is_number(basis):
            numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
            if len(odd := values.index[~np.isfinite(numbers)]):
                raise InputError(
                    f"The covariate {name!r} is not a finite number in {listing(odd)}."
                )
            columns.append((numbers - basis.mean()) / basis.std())
            labels.append((name, "per unit"))
            units.append(basis.std())
            continue
        found = np.array([as_text(value) for value in values])
        for level in sorted({as_text(value) for value in basis}):
            columns.append(found == level)
            labels.append((name, level))
            units.append(1.0)
    index = pd.MultiIndex.from_tuples(labels, names=["covariate", "level"])
    owner = np.array([names.index(name) for name, _ in labels])
    return Regressors(np.array(columns, float).T, index, owner, np.array(units))


def in_epoch(data: Counts) -> np.ndarray:
    """Indicators, as libraries x epochs."""
    return np.eye(len(data.timeline))[data.timeline.index.get_indexer(data.epochs.to_numpy())]


def check_covariates(data: Counts, names: Sequence[str]) -> None:
    """Refuse a covariate whose effect the differences between replicates can't show."""
    (x, _, owner, _), epochs = regressors(data, names), in_epoch(data)

    def rank(*blocks: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(np.hstack(blocks), tol=1e-8))

    for i, name in enumerate(names):
        own, column = x[:, owner == i], data.samples[name]
        shown = rank(epochs, own) - rank(epochs)
        if not shown:
            raise InputError(
                f"The covariate {name!r} is confounded with the epochs: it never differs between "
                "the libraries of one epoch, so its effect can't be told from change over time. "
                "Leave it out; if it is a condition to compare, make it part of the epochs."
            )
        if rank(epochs, x[:, owner <= i]) == len(x):
            others = f", with {listing(names[:i])}," if i else ""
            raise InputError(
                f"The covariate {name!r}{others} can explain every difference between replicates, "
                "so its effect can't be told from noise. Leave it out, or merge some of its levels."
            )
        if shown < own.shape[1] - 1:
            caution(
                f"Some levels of the covariate {name!r} never share an epoch with the others. What "
                "differs between those groups can't be adjusted for, and stays in the themes."
            )
        if _is_number(column) and _look_like_labels(column):
            caution(
                f"The covariate {name!r} is taken as a measurement, with one slope for each gene. "
                "If its numbers are labels, write them with a letter, such as b1."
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
    if len(blank := column.index[column.isna() | (column.astype(str).str.strip() == "")]):
        raise InputError(
            f"The covariate {name!r} is missing for {listing(blank)}. Every library needs a value."
        )
    return column


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _look_like_labels(column: pd.Series) -> bool:
    """Whether the numbers run 1, 2, 3 and repeat. With two of them, a slope does as well."""
    levels = np.unique(column.to_numpy(float))
    return 2 < len(levels) <= len(column) / 2 and bool((np.diff(levels) == 1).all())
