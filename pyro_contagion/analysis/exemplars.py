"""The genes worth a look: those most typical of a theme, and those that switch theme."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..checks.alignment import label_positions
from ..data.counts import Counts
from ..data.panel import Panel
from ..inference.algorithms.given_theta import Chunk
from ..inference.algorithms.scales import COARSE
from ..inference.compiled.amplitude import stretched
from ..inference.fitted import Fitted
from ..inference.result import Fit
from ..inference.sharing import once
from ..models.parts.replicates import STRENGTHS
from .adjustment import adjusted_panel
from .courses import courses_of

#: A gene is in a theme at an epoch when φ is at least this.
CONFIDENT = 0.8


def pooled(source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Counts and size factors summed over each epoch's libraries, as genes x epochs.

    `source` is Counts, or a fit, whose covariates' effects are then part of the size factors.
    Both results are NaN where the epoch is missing.
    """
    panel = Panel(source) if isinstance(source, Counts) else adjusted_panel(source)
    depth = panel.pooled_depth().T
    return np.where(depth > 0, panel.y.sum(axis=1).T, np.nan), np.where(depth > 0, depth, np.nan)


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
    """Each gene's `theme`, `membership`, `closeness` and their product `score`, in input order.

    Closeness is 1 − d / d′, where d is the root mean square distance of the gene's log rates
    from its theme's profile, and d′ that from the nearest other theme. Both include sampling
    error, so a gene with few counts can't come close by luck. Membership alone would not do:
    in a mean-field fit it is 1 for most genes.
    """
    return once(("typicality", fit), fit.data, lambda: _typicality(fit))


def _typicality(fit: Any) -> pd.DataFrame:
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
    return pd.DataFrame(columns | {"score": membership * closeness}, fit.labels.index)


def characteristic_genes(fit: Any, table: pd.DataFrame, n_genes: int) -> pd.DataFrame:
    """The rows of `typicality`'s table that score highest in each theme, by theme and score."""
    labels = label_positions(fit)
    ranked = table.iloc[np.lexsort((-table["membership"], -table["score"], labels))]
    return ranked[ranked["theme"].notna()].groupby("theme", sort=False).head(n_genes)


def switches(fit: Fit, min_probability: float = CONFIDENT) -> pd.DataFrame:
    """A row for each change of a gene's theme along a time course, the largest first.

    The gene is in `from_theme` at `from_epoch` and in `to_theme` at `to_epoch`, each with at
    least `probability`. Its theme at any epoch between them is in doubt. `fold` is the new
    theme's rate over the old one's at `to_epoch`.
    """
    fitted = Fitted(fit)

    def work(chunk: Chunk) -> tuple[np.ndarray, ...]:
        joint = fitted.phi(chunk)
        phi, level = joint.sum(axis=2), joint.sum(axis=(1, 3)).argmax(axis=1)
        return phi.argmax(axis=2), phi.max(axis=2) * chunk.seen, level

    rows = _may_switch(fitted, min_probability)
    theme, chance, level = map(np.concatenate, zip(*fitted.each_chunk(work, rows), strict=True))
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


def _may_switch(fitted: Fitted, least: float) -> np.ndarray:
    """Rows that include every gene with a switch. Exact φ is dear, and rough sums rule most out."""
    fit = fitted.fit
    if fit.method != "exact" or fit.concentration is None or fitted.likelihood.carry is not None:
        return np.arange(len(fit.labels))
    # The slack is for Monte Carlo error.
    used = (fit.concentration.to_numpy() - fitted.alpha >= 0.9 * least).sum(axis=1)
    rows = _two_or_more(used)
    if not fitted.integrates_omega:
        return rows

    def n_likely(chunk: Chunk) -> np.ndarray:  # and this slack is for the coarse rule's
        return (fitted.phi(chunk, COARSE).sum(axis=2).max(axis=1) >= 0.7 * least).sum(axis=1)

    return rows[_two_or_more(np.concatenate(fitted.each_chunk(n_likely, rows)))]


def _two_or_more(n_themes: np.ndarray) -> np.ndarray:
    """The positions with several themes; or, since a pass needs a gene, the one with the most."""
    return np.union1d(np.flatnonzero(n_themes >= 2), n_themes.argmax())
