"""Plots of every gene's memberships."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from ...checks.alignment import label_positions
from . import style
from .style import LITERAL, colors, one_axes, short, themed

_MOST_COLUMNS = 1000  # beyond this, neighbouring genes are averaged
_MOST_NAMED = 40


def memberships(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The paper's heat map of E[θ]: a row for each theme and a column for each gene, black at 1.

    Up to 40 genes are named and keep their order. More are sorted as in `structure`.
    """
    palette = colors(fit)
    ax = one_axes(ax, (8, max(2.4, 0.2 * len(palette) + 1.2)))
    named = len(fit.labels) <= _MOST_NAMED
    rows = np.arange(len(fit.labels)) if named else _sorted(fit)
    shares, _ = _columns(fit, rows)
    extent = (0, len(rows), len(palette) - 0.5, -0.5)
    image = ax.imshow(
        shares.T, "Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    ax.set_yticks([])
    ax.spines[:].set(visible=True, color=style.GREY)
    for k, (name, color) in enumerate(palette.items()):
        style.badge(ax, -0.025, k, name, color, transform=ax.get_yaxis_transform())
    ax.set_ylabel("theme", labelpad=26)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.015, 0, 0.018, 1)), label="membership")
    bar.ax.tick_params(labelsize="small")
    _label_genes(ax, fit, rows)
    return ax


def structure(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Each gene's E[θ] as a stacked bar, sorted by label and then by membership in it.

    Genes without a label are left out. Beyond 1,000 genes, a bar is the mean of neighbours.
    """
    palette, rows = colors(fit), _sorted(fit)
    ax, labels = one_axes(ax, (max(9, 0.4 * len(palette)), 2.6)), label_positions(fit)[rows]
    shares, edges = _columns(fit, rows)
    # A gene's own theme goes at the bottom, so that its height can be read off the axis.
    own = np.eye(len(palette), dtype=bool)[labels[edges[:-1]]]
    rest = np.where(own, 0.0, shares)
    tops = np.where(own, 0.0, rest.cumsum(axis=1)) + shares[own][:, None]
    for k, color in enumerate(palette):
        look = {"fill": True, "color": color, "linewidth": 0, "rasterized": True}
        ax.add_artist(StepPatch(tops[:, k], edges, baseline=tops[:, k] - shares[:, k], **look))
    present, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    ax.vlines(starts[1:], 0, 1, color="white", linewidth=1)
    gap = 0.2 * len(rows) / style.inches(ax)[0]
    for k, x in zip(present, style.spaced(starts + sizes / 2, gap, 0, len(rows)), strict=True):
        style.badge(ax, x, 1.03, palette.index[k], palette.iloc[k], va="bottom")
    ax.set(xlim=(0, len(rows)), ylim=(0, 1), yticks=[0, 0.5, 1], ylabel="membership")
    _label_genes(ax, fit, rows)
    return ax


def room_for_genes(fit: Any) -> float:
    """The inches that `structure` needs below its axes."""
    names = _names(fit, _sorted(fit))
    return 0.15 + max(map(style.text_width, names)) if names else 0.48


def _sorted(fit: Any) -> np.ndarray:
    labels = label_positions(themed(fit))
    order = np.lexsort((-fit.memberships.to_numpy().max(axis=1), labels))
    return order[labels[order] >= 0]


def _columns(fit: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean memberships of runs of genes, columns x themes, and the runs' edges."""
    edges = np.linspace(0, len(rows), min(len(rows), _MOST_COLUMNS) + 1).round().astype(int)
    sums = np.add.reduceat(fit.memberships.to_numpy(float)[rows], edges[:-1])
    return sums / np.diff(edges)[:, None], edges


def _names(fit: Any, rows: np.ndarray) -> list[str]:
    """The genes' names, or none if they are too many."""
    if len(rows) > _MOST_NAMED:
        return []
    return [short(gene, 16) for gene in style.gene_labels(fit).iloc[rows]]


def _label_genes(ax: Axes, fit: Any, rows: np.ndarray) -> None:
    if names := _names(fit, rows):
        ax.set_xticks(np.arange(len(rows)) + 0.5, names, rotation=90, **LITERAL)
    else:
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set_xlabel("genes, by theme and then by membership")
