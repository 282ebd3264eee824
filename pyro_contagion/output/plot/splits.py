"""How the themes split as their number grows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ...analysis.selection import Selection
from ...checks.alignment import label_positions, shared_rows
from ...errors import InputError
from .style import GREY, INK, colors, expect, one_axes, palette

_GAPS = 0.25  # the share of the height that lies between themes, at the largest K
_LEAST_FLOW = 0.15  # of a theme's genes; thinner bands would hide the tree
_WIDTH = 0.13


def splits(selection: Selection, fit: Any = None, *, ax: Axes | None = None) -> Axes:
    """A column of themes for each K, with bands for the genes that pass from one to the next.

    Heights are numbers of genes. A band that holds under 15% of its new theme is left out.

    Args:
        fit: colour each theme as the theme of this fit that labels most of its genes. By default
            the colours are those of the search's own themes at the recommended K.
    """
    expect(selection, Selection, "select_themes")
    if (labels := selection.labels) is None:
        raise InputError("Only select_themes(rule='reproducible') grows themes by splitting them.")
    ax, sizes = one_axes(ax, (9, 3.6)), labels.columns
    final, paints = _final_themes(labels, selection.best, fit)
    gap, bars, bands = _GAPS / sizes[-1], [], []
    tops: dict[int, np.ndarray] = {}
    for size in sizes:
        shares = np.bincount(labels[size], minlength=size) / len(labels)
        tops[size] = np.cumsum(shares + gap) - shares - gap * (size + 1) / 2
        votes = _crossed(labels[size], final, size, len(paints))
        paint = paints[votes.argmax(axis=1)]
        for top, share, color in zip(tops[size], shares, paint, strict=True):
            bars.append((_band(size - _WIDTH, size + _WIDTH, top, top, share), color))
        if size - 1 in tops:
            flows = _crossed(labels[size - 1], labels[size], size - 1, size) / len(labels)
            left = tops[size - 1][:, None] + flows.cumsum(axis=1) - flows
            right = tops[size] + flows.cumsum(axis=0) - flows
            for a, b in np.argwhere(flows > _LEAST_FLOW * shares):
                ends = size - 1 + _WIDTH, size - _WIDTH, left[a, b], right[a, b]
                bands.append((_band(*ends, flows[a, b]), paint[b]))
    for shapes, alpha in ((bands, 0.35), (bars, 1.0)):
        outlines, faces = [shape for shape, _ in shapes], [color for _, color in shapes]
        ax.add_collection(PolyCollection(outlines, facecolors=faces, alpha=alpha, linewidths=0))
    high = -_GAPS / 2 - 0.02
    ax.axvspan(selection.best - 0.25, selection.best + 0.25, color=INK, fill=False, linewidth=0.8)
    ax.set_xticks(sizes[:: -(-len(sizes) // 25)])
    ax.set(xlim=(0.6, sizes[-1] + 0.4), ylim=(1 - high, high), yticks=[])
    ax.set(xlabel=f"number of themes, K (recommended: {selection.best})", ylabel="genes")
    return ax


def _final_themes(labels: pd.DataFrame, best: int, fit: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each gene of the search, a position among some colours; and those colours."""
    if fit is None:
        return labels[best].to_numpy(), palette(range(best)).to_numpy()
    paints = np.append(colors(fit).to_numpy(), GREY)
    final, (ours, theirs) = np.full(len(labels), -1), shared_rows(labels.index, fit.labels.index)
    final[ours] = label_positions(fit)[theirs]
    return final % len(paints), paints


def _crossed(rows: Any, columns: Any, n_rows: int, n_columns: int) -> np.ndarray:
    cells = np.asarray(rows) * n_columns + np.asarray(columns)
    return np.bincount(cells, minlength=n_rows * n_columns).reshape(n_rows, n_columns)


def _band(start: float, end: float, left: float, right: float, height: float) -> np.ndarray:
    along = np.linspace(0, 1, 9)
    x, y = start + (end - start) * along, left + (right - left) * along**2 * (3 - 2 * along)
    return np.column_stack([np.r_[x, x[::-1]], np.r_[y, y[::-1] + height]])
