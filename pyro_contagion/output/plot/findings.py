"""Plots of what the themes mean, and of how far they can be trusted."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ...analysis.enrichment import Enrichment
from ...analysis.stability import LOOSE, STABLE, Stability
from ...errors import InputError
from . import style
from .style import FAINT, GREY, LITERAL, Look, expect, one_axes, palette, short

_MOST_AREA, _MOST_FOLD = 230, 8


def enrichment(
    enrichment: Enrichment, *, n_sets: int = 2, max_fdr: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Each theme's `n_sets` best gene sets, with a dot in every theme that a set is enriched in.

    A dot's area is the fold enrichment, up to 8. Dots are drawn from 1.5-fold, within `max_fdr`.
    """
    expect(enrichment, Enrichment, "enrich")
    table = enrichment.table
    sets = enrichment.top(n_sets, max_fdr=max_fdr, grouped=True).drop_duplicates("gene_set")
    colors = palette(table["theme"].unique())
    ax = one_axes(ax, (4.6 + 0.3 * len(colors), 0.24 * max(len(sets), 6) + 0.8))
    dots = enrichment.top(len(table), max_fdr=max_fdr)
    dots = dots[dots["gene_set"].isin(sets["gene_set"])]
    row = {name: i for i, name in enumerate(sets["gene_set"])}
    x, y = colors.index.get_indexer(dots["theme"].to_numpy()), dots["gene_set"].map(row)
    area = _MOST_AREA * np.minimum(dots["fold"].to_numpy() / _MOST_FOLD, 1)
    ax.scatter(x, y, area, list(colors.iloc[x]) or None, edgecolors="white", zorder=3)
    pairs = zip(sets["description"], sets["gene_set"], strict=True)
    ax.set_yticks(range(len(sets)), [short(text or name, 44) for text, name in pairs], **LITERAL)
    _theme_ticks(ax, colors)
    ax.set_ylim(max(len(sets), 1) - 0.4, -0.6)
    ax.grid(color=FAINT, linewidth=0.6)
    if sets.empty:
        message = f"No set is enriched at an FDR of {max_fdr:g}"
        ax.text(0.5, 0.5, message, ha="center", transform=ax.transAxes, backgroundcolor="white")
        return ax
    sizes = np.sqrt(_MOST_AREA * np.array([2, 4, _MOST_FOLD]) / _MOST_FOLD)
    keys = [Line2D([], [], color=GREY, marker="o", markersize=s, linestyle="") for s in sizes]
    names = ["2-fold", "4-fold", f"{_MOST_FOLD} or more"]
    style.legend(ax, keys, names, loc="upper left", bbox_to_anchor=(1, 1), labelspacing=1.2)
    return ax


def stability(stability: Stability, *, ax: Axes | None = None) -> Axes:
    """Each theme's Jaccard index with its partner: a bar for the mean, a mark for each refit."""
    expect(stability, Stability, "stability")
    jaccard, kinds = stability.jaccard, stability.refits["kind"].to_numpy()
    if not len(kinds):
        raise InputError("There were no refits to plot. Raise n_resamples or n_seeds.")
    colors = palette(jaccard.index)
    ax, x = one_axes(ax, (max(6.5, 0.3 * len(colors) + 2.5), 3.2)), np.arange(len(colors))
    ax.bar(x, stability.table["jaccard"].fillna(0), 0.74, color=list(colors), alpha=0.55)
    marks = {"resampled": ("o", "resampled genes"), "seed": ("x", "other seeds")}
    offsets, handles, names = np.linspace(-0.3, 0.3, len(kinds) + 2)[1:-1], [], []
    for kind, (marker, name) in marks.items():
        if (these := kinds == kind).any():
            places, values = x[:, None] + offsets[these], jaccard.to_numpy()[:, these]
            look: Look = {"marker": marker, "linewidths": 0.9, "clip_on": False, "zorder": 3}
            handles.append(ax.scatter(places, values, 11, style.INK, **look))
            names.append(name)
    for level, name in ((STABLE, "stable"), (LOOSE, "loose")):
        ax.axhline(level, color=GREY, linewidth=0.7, linestyle="--", zorder=0)
        side: Look = {"va": "center", "size": "small", "transform": ax.get_yaxis_transform()}
        ax.text(1.01, level, f"{name} from here", color=GREY, **side)
    style.legend(ax, handles, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    ax.set(ylim=(0, 1.03), ylabel="genes shared with the refit\n(Jaccard index)")
    _theme_ticks(ax, colors)
    return ax


def _theme_ticks(ax: Axes, colors: pd.Series) -> None:
    below = ax.get_xaxis_transform() + ScaledTranslation(0, -0.15, ax.figure.dpi_scale_trans)
    for k, (name, color) in enumerate(colors.items()):
        style.badge(ax, k, 0, name, color, transform=below)
    ax.set_xticks(range(len(colors)), [""] * len(colors))
    ax.set_xlim(-0.6, len(colors) - 0.4)
    ax.set_xlabel("theme", labelpad=16)
