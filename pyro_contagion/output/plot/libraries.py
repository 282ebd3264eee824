"""Plots of the libraries themselves: their depth, their agreement and their PCA."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ...data.counts import Counts
from ...data.libraries import Libraries
from . import style
from .scale import compact, epoch_ticks
from .style import ALARM, INK, LITERAL, PALETTE, short

MEASURES = {
    "depth": "Depth: counts of the fitted genes",
    "detected": "Fitted genes detected",
    "agreement": "Correlation with replicates",
}

_MOST_LEVELS = 10  # that a legend can hold
_MARKERS = "os^DvPX<>*"


def draw_measure(ax: Axes, found: Libraries, epochs: pd.Index, name: str) -> None:
    """One column of the table by epoch, with a dot for each library."""
    table = found.table
    epoch = pd.Series(epochs.get_indexer(table["epoch"].to_numpy()))
    groups = epoch.groupby(epoch)
    x = (epoch + 0.5 * ((groups.cumcount() + 0.5) / groups.transform("size") - 0.5)).to_numpy()
    y, doubted = table[name].to_numpy(float), (table["problem"] != "").to_numpy()
    ax.scatter(x, y, 14, np.where(doubted, ALARM, INK), linewidths=0)
    _name_doubted(ax, found, x, y)
    if name != "agreement":
        ax.set_ylim(0, 1.1 * max(y.max(), 1))
        ax.yaxis.set_major_formatter(lambda value, _: compact(value))
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.yaxis.set_major_locator(MaxNLocator(4))
    epoch_ticks(ax, epochs)
    style.title(ax, MEASURES[name])


def colorings(data: Counts) -> dict[str, pd.Series]:
    """The sheet's columns that group or order the libraries, or else their epochs' order."""
    found = {
        str(name): column
        for name, column in data.samples.items()
        if (n_levels := column.nunique()) > 1
        and (_is_number(column) or n_levels <= min(_MOST_LEVELS, len(column) - 1))
    }
    order = data.timeline.index.get_indexer(data.epochs.to_numpy()) + 1
    return found or {"epoch number": pd.Series(order, data.epochs.index)}


def draw_components(ax: Axes, found: Libraries, name: str, column: pd.Series) -> None:
    """The first two principal components, coloured by a column. Numbers run from dark to light."""
    x, y = found.components.to_numpy()[:, :2].T
    codes, levels = pd.factorize(column, sort=_is_number(column))
    if _is_number(column):
        paint = list(colormaps["viridis"](np.linspace(0, 0.92, len(levels))))
        shapes, names = "o" * len(levels), [f"{level:.4g}" for level in levels]
    else:
        paint, shapes, names = list(PALETTE), _MARKERS, list(levels)
    for shape in dict.fromkeys(shapes[: len(levels)]):
        these = (codes >= 0) & (np.array(list(shapes))[codes] == shape)
        faces = [paint[i] for i in codes[these]]
        ax.scatter(x[these], y[these], 24, faces, marker=shape, linewidths=0)
    ax.scatter(x[codes < 0], y[codes < 0], 24, "none", edgecolors=style.GREY)
    shown = np.unique(np.linspace(0, len(levels) - 1, _MOST_LEVELS).round().astype(int))
    keys = [Line2D([], [], color=paint[i], marker=shapes[i], linestyle="") for i in shown]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "handletextpad": 0}
    style.legend(ax, keys, [short(names[i], 10) for i in shown], **place)
    _name_doubted(ax, found, x, y)
    across, up = (f"{pc} ({share:.0%})" for pc, share in found.explained.iloc[:2].items())
    ax.set(xlabel=across, ylabel=up, xticks=[], yticks=[])
    style.title(ax, f"By {short(name)}")


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _name_doubted(ax: Axes, found: Libraries, x: np.ndarray, y: np.ndarray) -> None:
    look: style.Look = {"textcoords": "offset points", "size": "x-small", "color": ALARM} | LITERAL
    for j in np.flatnonzero((found.table["problem"] != "").to_numpy() & ~np.isnan(y)):
        ax.annotate(short(found.table.index[j]), (x[j], y[j]), (4, 3), **look)
