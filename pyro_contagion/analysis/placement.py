"""How firmly each gene is placed: in one theme, between two, or not changing at all."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..inference.result import Fit
from .change import changes

#: A gene is confidently placed from this membership up.
CONFIDENT = 0.9
#: Otherwise it is between two themes if they hold this much together, and each this much.
PAIR, EACH = 0.8, 0.2
#: It changes if its test against replicate noise is within this false discovery rate.
MAX_FDR = 0.05

PLACEMENTS = ("confident", "between", "uncertain")

# The tables, the report and the summary all ask for the test, which takes a while.
_TESTED: WeakKeyDictionary[Fit, pd.DataFrame | None] = WeakKeyDictionary()


def remember_changes(fit: Fit, tested: pd.DataFrame | None) -> None:
    """Spare `place_genes` its test, given the result of `changes` on this fit's counts."""
    _TESTED[fit] = tested


def place_genes(fit: Fit) -> pd.DataFrame:
    """Each gene's `placement`, `second_label` and `second_membership`, `changes` and `change_fdr`.

    All are missing for a gene without a label, and the last two without replicates.
    """
    theta, genes = fit.memberships.to_numpy(), fit.labels.index
    theta = np.column_stack([theta, np.full(len(theta), np.nan)])  # a lone theme has no second
    order = np.argsort(-theta, axis=1, kind="stable")[:, :2]
    top, second = np.take_along_axis(theta, order, axis=1).T
    rules = [top >= CONFIDENT, (top + second >= PAIR) & (second >= EACH)]
    if fit not in _TESTED:
        remember_changes(fit, changes(fit.data, fit.model.covariates))
    tested = _TESTED[fit]
    fdr = np.full(len(genes), np.nan) if tested is None else tested["fdr"].to_numpy()
    columns = {
        "placement": np.select(rules, PLACEMENTS[:2], PLACEMENTS[2]),
        "second_label": np.array([*fit.memberships.columns, None], object)[order[:, 1]],
        "second_membership": second,
        "changes": pd.arrays.BooleanArray(fdr <= MAX_FDR, np.isnan(fdr)),
        "change_fdr": fdr,
    }
    table = pd.DataFrame(columns).where(pd.Series(fit.labels.notna().to_numpy()), axis=0)
    return table.set_axis(genes)


def shared_pairs(fit: Fit, placed: pd.DataFrame) -> pd.Series:
    """The number of genes between each pair of themes, by their positions, the most first."""
    between, themes = (placed["placement"] == "between").to_numpy(), fit.memberships.columns
    ends = [themes.get_indexer(one[between]) for one in (fit.labels, placed["second_label"])]
    return pd.DataFrame(np.sort(ends, axis=0).T).value_counts()


def placement_note(placed: pd.DataFrame) -> str:
    """The result of `place_genes`, in two sentences."""
    n_genes, counts = placed["placement"].count(), placed["placement"].value_counts()

    def some(count: int) -> str:
        return f"{count:,} ({count / n_genes:.0%})"

    confident, between, uncertain = (some(counts.get(name, 0)) for name in PLACEMENTS)
    note = (
        f"Genes confidently placed, with a membership of {CONFIDENT} or more: {confident}; "
        f"between two themes: {between}; uncertain: {uncertain}."
    )
    if not placed["changes"].count():
        return f"{note} Without replicates, no gene can be tested for change."
    steady = ~placed["changes"]
    both = (steady & (placed["placement"] == "confident")).sum()
    return (
        f"{note} No clear change beyond replicate noise, at an FDR of {MAX_FDR}: "
        f"{some(steady.sum())}, including {both:,} of the confidently placed."
    )
