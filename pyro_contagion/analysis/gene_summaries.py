"""How each gene stands to the themes: how typical it is, where it switches, how firm its label."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..checks.alignment import label_positions
from ..data.counts import Counts
from ..data.panel import Panel
from ..data.wording import plural
from ..inference.compiled.amplitude import stretched
from ..inference.kernels.runtime import CHUNK, chunks
from ..inference.posterior import Posterior, posterior_of
from ..inference.result import Fit
from ..models.parts.replicates import STRENGTHS
from .contrasts import adjusted_panel, courses_of
from .significance import MAX_FDR, Change

#: A gene is in a theme at an epoch when φ is at least this.
CONFIDENT = 0.8

#: A gene is confidently placed from this membership up.
MIN_MEMBERSHIP = 0.9
#: Otherwise it is between two themes if they hold this much together, and each this much.
PAIR, EACH = 0.8, 0.2

PLACEMENTS = ("confident", "between", "uncertain")


def pooled(source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Counts and size factors summed over each epoch's libraries, as genes x epochs.

    `source` is Counts, or a fit, whose covariates' effects are then part of the size factors.
    Both results are NaN where the epoch is missing.
    """
    panel = Panel(source) if isinstance(source, Counts) else adjusted_panel(source)
    depth = panel.pooled_depth().T
    return np.where(depth > 0, panel.y.sum(axis=1).T, np.nan), np.where(depth > 0, depth, np.nan)


def log_courses(source: Any) -> np.ndarray:
    """The logs of `pooled` rates about each gene's own mean, as genes x epochs."""
    counts, depth = pooled(source)
    logs = np.ma.masked_invalid(np.log((counts + 0.5) / depth))
    return (logs - logs.mean(axis=1, keepdims=True)).filled(np.nan)


def expected_rates(
    fit: Any, theme: int, rows: Any, pools: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """What a theme predicts of these genes, over size factors, as genes x epochs.

    `pools` is `pooled(fit)`, if the caller has it.
    """
    profile = fit.profiles.to_numpy()[:, [theme]]
    if (amplitude := getattr(fit, "gene_amplitude", None)) is not None:
        profile = stretched(profile, amplitude.to_numpy()[rows])[:, 0]
    elif "strength_shares" in getattr(fit, "estimates", ()):  # each at the strength nearest to it
        counts, depth = (part[rows, :, None] for part in pools or pooled(fit))
        each = stretched(profile, np.array(STRENGTHS))[:, 0]
        means = depth * fit.omega.to_numpy()[rows, None, None] * each
        profile = each[:, np.nansum(np.log((counts + 0.5) / (means + 0.5)) ** 2, 1).argmin(1)]
    return (profile * fit.omega.to_numpy()[rows]).T


def typicality(fit: Any) -> pd.DataFrame:
    """Each gene's `theme`, `membership`, `closeness`, `prominence` and their product `score`.

    Closeness is 1 − d / d′, where d is the root mean square distance of the gene's log rates
    from its theme's profile, and d′ that from the nearest other theme. Both include sampling
    error, so a gene with few counts can't come close by luck. Membership alone would not do:
    in a mean-field fit it is 1 for most genes. Prominence is the geometric mean of the gene's
    ranks in its theme, from 0 to 1, by abundance and by how far it moves along the theme's shape.
    It is 0 for a gene that the themes weren't learned from.
    """
    labels, pools = label_positions(fit), pooled(fit)
    rows, profiles = np.flatnonzero(labels >= 0), fit.profiles.to_numpy()
    counts, depth = (part[rows] for part in pools)
    logs, noise = np.log(counts + 0.5), 1 / (counts + 1)
    squares = [
        np.nanmean(
            (logs - np.log(depth * expected_rates(fit, k, rows, pools) + 0.5)) ** 2 + noise, axis=1
        )
        for k in range(profiles.shape[1])
    ]
    distances, own = np.sqrt(squares).T, (np.arange(len(rows)), labels[rows])
    near = distances[own]
    distances[own] = np.inf
    # A lone theme has no rival, so one that is e-fold further away stands in.
    rival = distances.min(axis=1) if profiles.shape[1] > 1 else near + 1
    closeness, membership = np.full((2, len(labels)), np.nan)
    closeness[rows] = np.maximum(1 - near / rival, 0.0)
    membership[rows] = fit.memberships.to_numpy()[rows, labels[rows]]
    columns = {"theme": fit.labels.to_numpy(), "membership": membership, "closeness": closeness}
    sizes = pd.DataFrame({"abundance": fit.omega.to_numpy(), "swing": _along_theme(fit)})
    if (learned := getattr(fit, "genes", None)) is not None:
        sizes = sizes[learned.to_numpy()].reindex(sizes.index)
    ranks = sizes.groupby(labels).rank(pct=True).fillna(0.0).to_numpy()
    prominence = np.where(labels >= 0, np.sqrt(ranks.prod(axis=1)), np.nan)
    columns |= {"prominence": prominence, "score": membership * closeness * prominence}
    return pd.DataFrame(columns, fit.labels.index)


def _along_theme(fit: Any) -> np.ndarray:
    """The covariance over epochs of each gene's log course with its theme's log profile."""
    rates = fit.profiles.to_numpy()
    shapes = np.log(rates + 0.02 * rates.mean(axis=0) + 1e-300).T[label_positions(fit)]
    return (np.nan_to_num(log_courses(fit)) * shapes).mean(axis=1)


def characteristic_genes(fit: Any, table: pd.DataFrame, n_genes: int) -> pd.DataFrame:
    """The rows of `typicality`'s table that score highest in each theme, by theme and score."""
    labels = label_positions(fit)
    ranked = table.iloc[np.lexsort((-table["membership"], -table["score"], labels))]
    return ranked[ranked["prominence"] > 0].groupby("theme", sort=False).head(n_genes)


def switches(fit: Fit, min_probability: float = CONFIDENT) -> pd.DataFrame:
    """A row for each change of a gene's theme along a time course, the largest first.

    The gene is in `from_theme` at `from_epoch` and in `to_theme` at `to_epoch`, each with at
    least `probability`. Its theme at any epoch between them is in doubt. `fold` is the new
    theme's rate over the old one's at `to_epoch`.
    """
    fitted = posterior_of(fit)

    def work(genes: np.ndarray) -> tuple[np.ndarray, ...]:
        joint = fitted.responsibilities(genes)
        phi, level = joint.sum(axis=2), joint.sum(axis=(1, 3)).argmax(axis=1)
        return phi.argmax(axis=2), phi.max(axis=2) * fitted.likelihood.cells.seen[genes], level

    rows = _may_switch(fitted, min_probability)
    parts = (work(rows[part]) for part in chunks(len(rows), 4 * CHUNK))
    theme, chance, level = map(np.concatenate, zip(*parts, strict=True))
    steps = []
    for line in courses_of(fit.data).lines.values():
        gene, place = np.nonzero(chance[:, line] >= min_probability)
        epoch = line[place]
        changed = (np.diff(gene) == 0) & (np.diff(theme[gene, epoch]) != 0)
        steps.append(np.stack([gene[1:], epoch[:-1], epoch[1:]])[:, changed])
    gene, before, after = np.concatenate(steps, axis=1)
    rates = np.maximum(fitted.likelihood.rates(), 1e-9)
    first, column = level[gene] * fit.model.n_themes, rows[gene] % rates.shape[2]
    new, old = (rates[after, first + theme[gene, epoch], column] for epoch in (after, before))
    fold = new / old
    themes, epochs = fit.profiles.columns, fit.profiles.index
    columns = {
        "from_theme": themes[theme[gene, before]],
        "to_theme": themes[theme[gene, after]],
        "from_epoch": epochs[before],
        "to_epoch": epochs[after],
        "probability": np.minimum(chance[gene, before], chance[gene, after]),
        "fold": fold,
    }
    order = np.lexsort((-columns["probability"], -np.abs(np.log(fold))))
    return pd.DataFrame(columns, fit.labels.index[rows[gene]]).iloc[order]


def _may_switch(fitted: Posterior, least: float) -> np.ndarray:
    """Rows that include every gene with a switch. Exact φ is dear, and its sums rule many out."""
    fit = fitted.fit
    if fit.method != "exact" or fit.concentration is None or fitted.likelihood.carry is not None:
        return np.arange(len(fit.labels))
    # The slack is for Monte Carlo error.
    used = (fit.concentration.to_numpy() - fitted.alpha >= 0.9 * least).sum(axis=1)
    return np.union1d(np.flatnonzero(used >= 2), used.argmax())  # a pass needs a gene


def place_genes(fit: Fit, change: Change | None, replicates: Any = None) -> pd.DataFrame:
    """The columns of labels.tsv that follow the membership, which docs/results.md defines.

    All are missing for a gene without a label, and some without replicates.

    Args:
        change: the result of `anything_changes` on the fit's counts and covariates.
        replicates: the result of `check_replicates`, if it was run.
    """
    theta, genes = fit.memberships.to_numpy(), fit.labels.index
    theta = np.column_stack([theta, np.full(len(theta), np.nan)])  # a lone theme has no second
    order = np.argsort(-theta, axis=1, kind="stable")[:, :2]
    top, second = np.take_along_axis(theta, order, axis=1).T
    rules = [top >= MIN_MEMBERSHIP, (top + second >= PAIR) & (second >= EACH)]
    missing = np.full(len(genes), np.nan)
    fdr, fold = (change.genes[name].to_numpy() if change else missing for name in ("fdr", "fold"))
    if change and change.passed is False:  # no gene is firmly placed in noise
        rules = [np.zeros(len(genes), bool)] * 2
    learned = np.ones(len(genes), bool) if fit.genes is None else fit.genes.to_numpy()
    columns = {
        "placement": np.select(rules, PLACEMENTS[:2], PLACEMENTS[2]),
        "second_label": np.array([*fit.memberships.columns, None], object)[order[:, 1]],
        "second_membership": second,
        "changes": pd.arrays.BooleanArray(fdr <= MAX_FDR, np.isnan(fdr)),
        "change_fdr": fdr,
        "fold": fold,
        "learned_from": pd.array(learned, "boolean"),
        "repeatability": replicates.genes["repeatability"].to_numpy() if replicates else missing,
        "against_theme": pd.array(_along_theme(fit) < -1e-12, "boolean"),
    }
    table = pd.DataFrame(columns).where(pd.Series(fit.labels.notna().to_numpy()), axis=0)
    return table.set_axis(genes)


def shared_pairs(fit: Fit, placed: pd.DataFrame) -> pd.Series:
    """The number of genes between each pair of themes, by their positions, the most first."""
    between = ((placed["placement"] == "between") & placed["learned_from"]).to_numpy(
        bool, False, False
    )
    themes = fit.memberships.columns
    ends = [themes.get_indexer(one[between]) for one in (fit.labels, placed["second_label"])]
    return pd.DataFrame(np.sort(ends, axis=0).T).value_counts()


def placement_note(placed: pd.DataFrame) -> str:
    """The result of `place_genes`, in a few sentences."""
    labelled = placed[placed["placement"].notna()]
    own = labelled[labelled["learned_from"]]
    counts = own["placement"].value_counts()

    def some(count: int) -> str:
        return f"{count:,} ({count / len(own):.0%})"

    confident, between, uncertain = (some(counts.get(name, 0)) for name in PLACEMENTS)
    note = (
        f"Genes confidently placed, with a membership of {MIN_MEMBERSHIP} or more: {confident}; "
        f"between two themes: {between}; uncertain: {uncertain}."
    )
    if against := own["against_theme"].sum():
        note += f" Running against their theme's shape: {some(against)}."
    if len(own) < len(labelled):
        return (
            f"The themes were learned from {plural(len(own), 'gene')}. The other "
            f"{len(labelled) - len(own):,} have memberships too, but are set apart. {note}"
        )
    if not own["changes"].count():
        return note
    steady = ~own["changes"]
    both = (steady & (own["placement"] == "confident")).sum()
    return (
        f"{note} No clear change beyond replicate noise, at an FDR of {MAX_FDR}: "
        f"{some(steady.sum())}, including {both:,} of the confidently placed."
    )
