"""Themes not to take at face value: tiny ones, copies of one shape, and catch-alls."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import pandas as pd

from ..checks.alignment import label_positions
from ..data.wording import plural
from ..inference.result import Fit, training_fit
from .gene_summaries import pooled
from .stability import duplicate_notes, nearest_themes

#: A theme is tiny with fewer genes than this, if that is also under a quarter of an even share.
TINY = 10
#: Two profiles have one shape when the gap between them is under this share of their swing.
SAME_SHAPE = 1 / 3

#: A catch-all's genes lie about it with at least this standard deviation in their logarithm.
WIDE = 0.5

_MOST_NAMED = 8


def tiny_themes(fit: Fit) -> pd.Series:
    """The number of genes of each tiny theme."""
    sizes = training_fit(fit).labels.value_counts().reindex(fit.profiles.columns, fill_value=0)
    return sizes[sizes < min(TINY, sizes.mean() / 4)]


def look_alikes(fit: Fit) -> list[tuple[str, str]]:
    """The pairs of themes that have one shape, and whose genes don't lie apart.

    All three measures are root mean squares of logs over epochs. The gap between the profiles is
    small beside their swing about their own means, and less than twice the median gene's scatter
    about the tighter theme. The second test spares themes that are close but plainly distinct.
    """
    fit = training_fit(fit)
    labels, (counts, depth) = label_positions(fit), pooled(fit)
    rates = fit.profiles.to_numpy().T
    # A large ratio between two rates near zero says nothing, hence the floor.
    logs = np.log(rates + 0.02 * rates.mean(axis=1, keepdims=True) + 1e-300)
    own = labels >= 0
    expected = depth[own] * fit.omega.to_numpy()[own, None] * rates[labels[own]]
    misses = np.sqrt(np.nanmean(np.log((counts[own] + 0.5) / (expected + 0.5)) ** 2, axis=1))
    scatter, names = pd.Series(misses).groupby(labels[own]).median(), fit.profiles.columns
    return [
        (names[a], names[b])
        for a, b in combinations(scatter.index, 2)
        if np.sqrt(np.mean((logs[a] - logs[b]) ** 2))
        < min(SAME_SHAPE * logs[[a, b]].std(axis=1).max(), 2 * scatter[[a, b]].min())
    ]


def catch_alls(fit: Fit) -> list[str]:
    """The themes whose spread is wide, and wider than their own swing over the epochs."""
    if getattr(fit, "dispersion", None) is None:
        return []
    spread = np.sqrt(np.log1p(fit.dispersion / fit.profiles).median())
    wide = (spread > WIDE) & (spread > np.log(fit.profiles).std(ddof=0))
    return list(fit.profiles.columns[wide])


def likeness_notes(fit: Fit, chosen: bool = False) -> list[str]:
    """Sentences on any tiny, look-alike and catch-all themes, with advice.

    Args:
        chosen: whether held-out genes chose the number of themes.
    """
    tiny, nearest, notes = tiny_themes(fit), nearest_themes(fit.profiles), []
    if len(tiny):
        sizes = [f"{theme} ({plural(size, 'gene')})" for theme, size in tiny.items()]
        notes.append(f"Tiny themes, whose shapes rest on very few genes: {_some(sizes)}.")
    notes += duplicate_notes(nearest)
    twins = nearest["nearest"][nearest["duplicate"]]
    alike = look_alikes(fit)
    pairs = [f"{a} and {b}" for a, b in alike if twins.get(a) != b and twins.get(b) != a]
    if pairs:
        notes.append(
            f"Themes that look alike, with one shape and overlapping genes: {_some(pairs)}."
        )
    for a, b in [*twins.items(), *alike][:1]:
        numbers = ",".join(theme.removeprefix("theme_") for theme in (a, b))
        notes.append(
            f"To join such a pair, use pc.merge_themes(fit, [{a!r}, {b!r}]), or pyro-contagion "
            f"report with --merge {numbers}."
        )
    if notes and not chosen:
        n_themes = len(nearest)
        notes.append(
            f"There may be fewer than {n_themes} shapes. Try fewer themes, or choose from a range "
            f"with --themes {min(2, n_themes - 1)}-{n_themes} (`select_themes`)."
        )
    if wide := catch_alls(fit):
        notes.append(
            f"Catch-all themes, whose genes stray further than the profile moves: {_some(wide)}. "
            "A high membership there says that a gene is erratic or fits no other theme, and not "
            "that it has this shape."
        )
    return notes


def _some(items: list[str]) -> str:
    rest = f"; and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return "; ".join(items[:_MOST_NAMED]) + rest
