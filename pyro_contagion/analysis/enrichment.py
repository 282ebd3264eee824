"""`enrich`: which gene sets are over-represented in each theme?"""

from __future__ import annotations

import html
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..checks.alignment import Themed, label_positions
from ..data.wording import option, plural
from ..errors import FitWarning, InputError, check_choice, check_integer, listing
from .gene_sets import as_gene_sets, match_members, read_gmt
from .significance import benjamini_hochberg

__all__ = ["Enrichment", "enrich", "read_gmt"]

#: Few ids match when they are less than this share of the fitted genes and of the sets' ids.
FEW = 0.25

#: A collection of fewer sets than this was probably picked by hand.
FEW_SETS = 20

#: Two sets are of one group when they share this much of the smaller one's genes in the theme.
GROUPED = 0.5

_MAX_FDR, _MIN_FOLD = 0.05, 1.5
_LEVELS = 20  # the weighted test rounds memberships to this many steps
_BLOCK = 32  # and adds this many genes at once where it can, which is far faster


@dataclass(frozen=True, eq=False, repr=False)
class Enrichment:
    """Every gene set tested in every theme. Print it for each theme's best sets.

    Attributes:
        table: a row for each `theme` and `gene_set`, by theme and then by `p_value`. `set_size`
            counts the set's genes in the background, `theme_size` the theme's, and `overlap` those
            in both; when weighted, the last two are sums of memberships. `fold` is `overlap` over
            `expected`. `odds_ratio` has 0.5 added to each cell, and `odds_ratio_lower` is the
            lower end of its 95% interval. `fdr` is Benjamini and Hochberg's, over the whole table.
            `group` is, for an enriched set, the best set whose genes in the theme are largely the
            same, which may be itself. It is empty for the others. `genes` lists the ids in both,
            for a row within an FDR of 0.05, and `gene_names` their names if the genes have any.
        notes: sentences on how many ids matched and how, and on sets that were left out.
        n_genes: the fitted genes that have a label.
        n_matched: those of them that are in some set.
        weighted: whether genes counted by their memberships.
        background: "annotated" if the tests drew from `n_matched` genes, "all" if from `n_genes`.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    n_genes: int
    n_matched: int
    weighted: bool
    background: str = "all"

    def top(
        self,
        n: int = 3,
        *,
        max_fdr: float = _MAX_FDR,
        min_fold: float = _MIN_FOLD,
        grouped: bool = False,
    ) -> pd.DataFrame:
        """Each theme's `n` best rows, of those within `max_fdr` and `min_fold`.

        They are ranked by the log odds ratio less about four standard errors, as p-values favour
        large, vague sets and the ratio itself favours tiny ones.

        Args:
            grouped: keep only the best row of each `group`, so that a process is named once.
        """
        found = _ranked(self.table, max_fdr, min_fold)
        if grouped:
            found = found[(found["group"] == "") | ~found.duplicated(["theme", "group"])]
        return found.groupby("theme", sort=False).head(check_integer("n", n))

    def is_of(self, fit: Themed) -> bool:
        """False if the genes or the themes that were tested are plainly not this fit's."""
        labels = fit.labels[~fit.labels.index.duplicated()].dropna()
        sizes = self.table.groupby("theme")["theme_size"].first()
        if self.n_genes != len(labels) or set(sizes.index) != set(fit.memberships):
            return False
        most = fit.memberships.sum() if self.weighted else labels.value_counts()
        return bool((sizes <= most.reindex(sizes.index, fill_value=0) + 1e-6).all())

    def _shown(self) -> pd.DataFrame:
        top = self.top(grouped=True)
        named = ["description"] if top["description"].any() else []
        return top[["theme", "gene_set", *named, "overlap", "set_size", "fold", "fdr"]]

    def _lines(self) -> list[str]:
        none = "No set is enriched 1.5-fold in any theme at an FDR of 0.05."
        return [*self.notes, *([none] if self.top().empty else [])]

    def __repr__(self) -> str:
        shown = self._shown()
        table = shown.to_string(index=False, float_format="{:.3g}".format, max_colwidth=45)
        return "\n".join([*self._lines(), *([table] if len(shown) else [])])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self._lines()))
        table = self._shown().to_html(index=False, float_format="{:.3g}".format)
        return f"<div><p>{lines}</p>{table}</div>"


def enrich(
    fit: Themed,
    gene_sets: str | os.PathLike[str] | pd.DataFrame | Mapping[str, Iterable[str]],
    *,
    background: str = "annotated",
    weighted: bool = False,
    min_membership: float = 0.0,
    min_size: int = 5,
    max_size: int | None = None,
) -> Enrichment:
    """Test each gene set for over-representation in each theme.

    By default a theme's genes are those it labels, and the test is the one-sided hypergeometric.
    A gene that the themes weren't learned from counts for none, and stays in the background.

    Args:
        fit: a fit or a baseline.
        gene_sets: a GMT or GAF file; a table of terms and genes, as a file or a DataFrame; or a
            mapping from names to gene ids. Members may be ids or `data.gene_names`, with other
            version suffixes or in another letter case.
        background: "annotated" for the fitted genes that are in some set, as in clusterProfiler,
            or "all" for every fitted gene. A lone set is always tested against all.
        weighted: count gene n in every theme k by E[θ_nk]. The p-value is then the chance that
            as many genes, drawn at random with replacement, have at least that sum.
        min_membership: a gene counts for a theme only from this membership up. It stays in the
            background.
        min_size, max_size: test only sets with this many fitted genes.

    Warns:
        FitWarning: if few ids match, or a few sets make a small background.

    Returns:
        An `Enrichment`, whose `table` has a row for each theme and set.

    Examples:
        >>> sets = {"first": data.table.index[:150], "last": data.table.index[150:]}
        >>> len(pc.enrich(fit, sets).table)
        6
    """
    weights, kept = _weights(fit, weighted, min_membership)
    check_choice("background", background, ("annotated", "all"))
    check_integer("min_size", min_size)
    if max_size is not None:
        check_integer("max_size", max_size, min_size)
    data, genes = getattr(fit, "data", None), fit.memberships.index.astype(str)[kept]
    symbols = None if data is None or data.gene_names is None else data.gene_names[kept]
    match = partial(
        match_members, ids=genes, names=symbols, unfitted=() if data is None else data.dropped.index
    )
    members, descriptions, read_notes = as_gene_sets(gene_sets, lambda words: match(words)[0])
    ids = set().union(*members.values())
    rows, match_notes = match(ids)
    incidence = _incidence(members, rows, len(genes))
    annotated = np.unique(incidence.indices)
    n_matched = len(annotated)
    notes = [f"{n_matched:,} of the {len(genes):,} fitted genes are in some gene set."]
    if getattr(fit, "genes", None) is not None:
        notes.append("A theme holds only genes that the themes were learned from.")
    notes += [*read_notes, *match_notes]
    if few := not n_matched or n_matched < FEW * min(len(genes), len(ids)):
        notes.append(_mismatch(genes, symbols, ids, n_matched))

    sizes = np.diff(incidence.indptr)
    tested = np.flatnonzero((sizes >= min_size) & (sizes <= (max_size or len(genes))))
    wanted = f"at least {min_size}" if max_size is None else f"{min_size} to {max_size}"
    if not len(tested):
        raise InputError(
            f"No gene set has {wanted} fitted genes; the largest has {sizes.max()}. "
            + " ".join(notes)
        )
    if few:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=2)
    if len(tested) < len(sizes):
        notes.append(
            f"{len(tested):,} of {len(sizes):,} sets have {wanted} fitted genes and were tested."
        )

    background, remarks = _background(background, sizes[sizes > 0], n_matched, len(genes))
    notes[1:1] = remarks
    listed = {"genes": genes.to_numpy(object)}
    if symbols is not None:
        listed["gene_names"] = np.where(symbols.isna(), listed["genes"], symbols.astype(str))
    if background == "annotated":
        incidence, weights = incidence[:, annotated], weights[annotated]
        listed = {column: words[annotated] for column, words in listed.items()}

    names = np.array(list(members), object)[tested]
    table = _test(incidence[tested], weights, weighted)
    position = np.tile(np.arange(weights.shape[1]), len(names))
    table.insert(0, "theme", fit.memberships.columns[position])
    table.insert(1, "gene_set", np.repeat(names, weights.shape[1]))
    table.insert(2, "description", [descriptions.get(name, "") for name in table["gene_set"]])
    order = np.lexsort((-table["fold"], table["p_value"], position))
    table["group"] = _groups(table, incidence[tested], weights)
    table = table.assign(**_members(table, incidence[tested], weights, listed))
    table = table.iloc[order].reset_index(drop=True)
    return Enrichment(table, tuple(notes), len(genes), n_matched, bool(weighted), background)


def _background(
    asked: str, sizes: np.ndarray, n_annotated: int, n_genes: int
) -> tuple[str, list[str]]:
    """The background to use with sets of these sizes, and what to say of it."""
    if n_annotated == n_genes:
        return asked, []
    if asked == "all":
        return asked, [
            "The background is all fitted genes, so a theme of well-studied genes can seem "
            "enriched for any set."
        ]
    if sizes.min() == n_annotated:
        return "all", ["A lone set can't be its own background, so all fitted genes are."]
    notes = ["Those annotated genes are the background."]
    few_sets, few_genes = len(sizes) < FEW_SETS, n_annotated < FEW * n_genes
    if few_sets or few_genes:
        notes.append(
            f"With only {plural(len(sizes), 'set')} and {n_annotated:,} annotated genes, each set "
            "is compared with the others, and what they share can't show. If you picked the sets "
            f"yourself, test against all fitted genes: {option('background', 'all')}."
        )
    if few_sets and few_genes:
        warnings.warn(notes[-1], FitWarning, stacklevel=3)
    return asked, notes


def _weights(fit: Any, weighted: bool, least: float) -> tuple[np.ndarray, np.ndarray]:
    """How much each labelled gene counts for each theme, and a mask of those genes."""
    if not isinstance(getattr(fit, "memberships", None), pd.DataFrame):
        raise InputError(f"Expected a fit or a baseline, not {type(fit).__name__}.")
    if isinstance(least, bool) or not isinstance(least, Real) or not 0 <= float(least) <= 1:
        raise InputError(f"min_membership must be between 0 and 1, not {least!r}.")
    labels, genes = label_positions(fit), fit.memberships.index.astype(str)
    keep = (labels >= 0) & ~genes.duplicated()
    theta = fit.memberships.to_numpy(float)[keep]
    weights = (theta if weighted else np.eye(theta.shape[1])[labels[keep]]) * (theta >= least)
    if (learned := getattr(fit, "genes", None)) is not None:
        weights = weights * learned.to_numpy()[keep, None]
    if not weights.any():
        raise InputError(
            f"No gene has a membership of {least:g}; the largest is {theta.max():.3f}. "
            "Lower min_membership."
        )
    return weights, keep


def _incidence(
    members: Mapping[str, set[str]], genes: Mapping[str, list[int]], n_genes: int
) -> sparse.csr_array:
    """Sets x genes, 1 where the set holds the gene."""
    rows = [sorted({n for one in ids for n in genes.get(one, ())}) for ids in members.values()]
    columns = np.array([n for row in rows for n in row], int)
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.ones(len(columns)), columns, ends), (len(rows), n_genes))


def _mismatch(genes: pd.Index, symbols: pd.Series | None, ids: set[str], n_matched: int) -> str:
    named = "" if symbols is None else f" and names such as {listing(symbols.dropna()[:3])}"
    cure = " If the sets hold symbols, give each id's symbol in gene_names (--gene-names)."
    return (
        f"{'Few' if n_matched else 'No'} ids match: the fit has ids such as "
        f"{listing(genes[:3])}{named}, and the sets have {listing(sorted(ids)[:3])}. Check that "
        f"both are of the same organism and use the same kind of id.{'' if named else cure}"
    )


def _ranked(table: pd.DataFrame, max_fdr: float, min_fold: float) -> pd.DataFrame:
    found = table[(table["fdr"] <= max_fdr) & (table["fold"] >= min_fold)]
    themes = pd.factorize(found["theme"])[0]
    cautious = found["odds_ratio_lower"] ** 2 / found["odds_ratio"]  # twice the 95% margin
    return found.iloc[np.lexsort((-cautious, themes))]


def _groups(table: pd.DataFrame, incidence: sparse.csr_array, weights: np.ndarray) -> pd.Series:
    """The `group` column, for the rows of `_test`.

    A set is compared only with those that lead a group, so that no chain joins unlike sets.
    """
    groups = pd.Series("", table.index)
    for _, found in _ranked(table, _MAX_FDR, _MIN_FOLD).groupby("theme"):
        sets, themes = np.divmod(found.index.to_numpy(), weights.shape[1])
        shared = (incidence[sets].multiply(weights[:, themes[0]]) @ incidence[sets].T).toarray()
        sizes, leader = shared.diagonal(), np.full(len(sets), -1)
        for i in range(len(sets)):
            if leader[i] < 0:
                leader[(leader < 0) & (shared[i] >= GROUPED * np.minimum(sizes, sizes[i]))] = i
        groups.loc[found.index] = found["gene_set"].to_numpy()[leader]
    return groups


def _members(
    table: pd.DataFrame,
    incidence: sparse.csr_array,
    weights: np.ndarray,
    listed: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """For the significant rows of `_test`, the set's genes that weigh most in that theme."""
    columns = {column: np.full(len(table), "", object) for column in listed}
    top = np.where(weights.any(axis=1), weights.argmax(axis=1), -1)
    for row in np.flatnonzero(table["fdr"] <= _MAX_FDR):
        i, k = divmod(row, weights.shape[1])
        genes = incidence.indices[incidence.indptr[i] : incidence.indptr[i + 1]]
        for column, words in listed.items():
            columns[column][row] = ", ".join(words[genes[top[genes] == k]])
    return columns


def _test(incidence: sparse.csr_array, weights: np.ndarray, weighted: bool) -> pd.DataFrame:
    """The numeric columns, with a row for each set and, within it, each theme."""
    n_genes, sizes, totals = len(weights), np.diff(incidence.indptr)[:, None], weights.sum(axis=0)
    overlap, expected = incidence @ weights, sizes * totals / n_genes
    if weighted:
        p_values = np.column_stack([_weighted_tail(incidence, column) for column in weights.T])
    else:
        overlap, totals = overlap.astype(int), totals.astype(int)
        p_values = _hypergeometric_tail(overlap, n_genes, totals, sizes)
    outside = n_genes - sizes - totals + overlap
    cells = 0.5 + np.array([overlap, outside, sizes - overlap, totals - overlap])
    odds = cells[0] * cells[1] / (cells[2] * cells[3])
    columns = {
        "set_size": sizes,
        "theme_size": totals,
        "overlap": overlap,
        "expected": expected,
        "fold": overlap / np.where(expected > 0, expected, np.nan),
        "odds_ratio": odds,
        "odds_ratio_lower": odds * np.exp(-1.96 * np.sqrt((1 / cells).sum(axis=0))),
        "p_value": p_values.clip(0, 1),
    }
    table = pd.DataFrame({k: np.broadcast_to(v, overlap.shape).ravel() for k, v in columns.items()})
    return table.assign(fdr=benjamini_hochberg(table["p_value"].to_numpy()))


def _hypergeometric_tail(
    overlap: np.ndarray, n_genes: int, totals: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """P(X >= overlap), as sets x themes. SciPy's tail is slow, and many tables are the same."""
    from scipy.stats import hypergeom  # slow to import

    cases = np.stack(np.broadcast_arrays(overlap, totals, sizes)).reshape(3, -1)
    (found, total, size), back = np.unique(cases, axis=1, return_inverse=True)
    return hypergeom.sf(found - 1, n_genes, total, size)[back].reshape(overlap.shape)


def _weighted_tail(incidence: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """For each set, the chance that as many random genes weigh at least as much.

    Memberships are too skewed for a normal tail, so the sum's distribution is built by
    convolution.
    """
    steps = np.rint(_LEVELS * weights / max(weights.max(), 1e-300)).astype(int)
    one = np.bincount(steps) / len(steps)
    block = reduce(np.convolve, [one] * _BLOCK)
    sizes, sums = np.diff(incidence.indptr), (incidence @ steps).astype(int)
    tails, chances, lowest, reached = np.empty(len(sizes)), np.ones(1), 0, 0
    for size in np.unique(sizes):
        n_blocks, rest = divmod(int(size) - reached, _BLOCK)
        for added in [block] * n_blocks + [one] * rest:
            chances = np.convolve(chances, added)
            # Only the upper tail is needed to full precision.
            first, last = np.argmax(chances > 1e-30), np.argmax(chances[::-1] > 1e-200)
            chances, lowest = chances[first : len(chances) - last], lowest + int(first)
        tail, reached, these = np.cumsum(chances[::-1])[::-1], size, sizes == size
        tails[these] = tail[np.clip(sums[these] - lowest, 0, len(tail) - 1)]
    return tails
