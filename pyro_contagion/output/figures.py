"""Figures as finished files: the images that the report holds, and the overview for print."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib import colormaps, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ..analysis.enrichment import Enrichment
from ..checks.predictive import PredictiveCheck
from ..data.counts import Counts
from ..data.quality import Libraries, examine_libraries
from ..errors import InputError, listing
from ..inference.intervals import has_quick_intervals
from ..inference.result import Fit, training_fit
from . import plot
from .plot import style
from .plot.fits import draw_theme, room_for_genes
from .plot.overview_figure import draw_overview
from .plot.style import (
    ALARM,
    INK,
    LITERAL,
    PALETTE,
    Curves,
    colors,
    compact,
    epoch_ticks,
    one_axes,
    room_for_epochs,
    short,
)

# Text stays text, so the browser's fonts cover every script. The salt makes the file repeatable.
# With a height for titles, matplotlib doesn't measure every tick label to find one.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "report",
    "axes.labelcolor": INK,
    "axes.titley": 1.0,
}

_MEASURES = {
    "depth": "Depth: counts of the fitted genes",
    "detected": "Fitted genes detected",
    "agreement": "Correlation with replicates",
}

_MOST_LEVELS = 10  # that a legend can hold
_MARKERS = "os^DvPX<>*"

# Journals ask for Arial or Helvetica, embedded as TrueType so that the text can be edited.
_PRINT: Any = {
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "pdf.fonttype": 42,
}
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


@contextmanager
def house_style() -> Iterator[None]:
    """Set the caller's matplotlib settings aside."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class FitFigures(NamedTuple):
    """The figures that need no check, and what they were drawn from.

    Attributes:
        cards: a figure for each theme.
        named: the others, by name.
    """

    curves: Curves
    libraries: Libraries
    cards: list[str]
    named: dict[str, str]


def fit_figures(fit: Fit) -> FitFigures:
    """Call it within `house_style`. It never runs the model, so it may have a thread of its own."""
    curves, libraries = Curves(fit), examine_libraries(fit.data)
    named = _library_figures(fit.data, libraries)
    for name, across, up in (
        ("structure", (0.55, 10.75, 0.2), (room_for_genes(fit), 1.55, 0.27)),
        ("convergence", (1.0, 4.45, 0.15), (0.48, 2.42, 0.2)),
    ):
        figure, (ax,) = _grid(1, across, up)
        getattr(plot, name)(training_fit(fit), ax=ax)
        named[name] = _encoded(figure)
    return FitFigures(curves, libraries, _theme_figures(curves, colors(fit)), named)


def _theme_figures(curves: Curves, palette: Iterable[str]) -> list[str]:
    """A figure for each theme's card. They share one axes, whose ticks cost more than its curves.

    Margins are fixed, in inches: that lines the cards up and costs less than a layout.
    """
    names = list(curves.time_axis.lines)
    n_columns = max(int(3.8 / (0.55 + 0.075 * max(len(short(name, 32)) for name in names))), 1)
    above = 0.1 + (0.17 * -(-len(names) // n_columns) if len(names) > 1 else 0)
    below = 0.46 if curves.time_axis.timed else 1.2
    height = below + 2.15 + above
    figure, drawn = Figure((4.2, height)), []
    ax = one_axes(figure.add_axes((0.175, below / height, 0.8, 2.15 / height)), (0, 0))
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    for k, color in enumerate(palette):
        for curve in (*ax.lines, *ax.collections):
            curve.remove()
        ax.relim()
        draw_theme(ax, curves, k, color, 40)
        curves.time_axis.legend(ax, color, ncols=n_columns, columnspacing=1, **place)
        drawn.append(_encoded(figure))
    return drawn


def interval_figures(fit: Fit) -> dict[str, str]:
    """The profiles with their intervals, if those are quick to get. It may run the model."""
    fit = training_fit(fit)
    with suppress(InputError):  # a loaded fit may lack the user's own code
        if has_quick_intervals(fit):
            size = (8.0, max(4.2, 0.19 * fit.model.n_themes + 0.8))
            return {"intervals": _one(partial(plot.profiles, bands=True), fit, size)}
    return {}


def check_figures(fit: Fit, found: Mapping[str, Any]) -> dict[str, str]:
    """The figures of the checks in `found`, by name. It never runs the model."""
    fit, n_themes, figures = training_fit(fit), fit.model.n_themes, {}
    if selection := found.get("selection"):
        figures["selection"] = _one(plot.selection, selection, (5.6, 3.1))
        if selection.labels is not None:
            figures["splits"] = _one(partial(plot.splits, fit=fit), selection, (11.5, 3.8))
    if (stability := found.get("stability")) and len(stability.refits):
        figures["stability"] = _one(plot.stability, stability, (11.5, 3.1))
    enrichment = found.get("enrichment")
    if enrichment and (n_sets := enrichment.top(2, grouped=True)["gene_set"].nunique()):
        size = (min(5.6 + 0.36 * n_themes, 13), 0.24 * max(n_sets, 6) + 0.8)
        figures["enrichment"] = _one(plot.enrichment, enrichment, size)
    if contrast := found.get("contrast"):
        figure, panels = _grid(n_themes, (0.7, 1.55, 0.08), (0.5, 1.5, 0.3), 5)
        plot.contrast(contrast, axes=panels)
        for k, ax in enumerate(panels):
            ax.yaxis.label.set_visible(k % 5 == 0)
        figures["contrast"] = _encoded(figure)
    if comparison := found.get("comparison"):
        figure, panels = Figure((11.5, 3.3)), []
        for left in (1.0, 4.5, 7.92):
            panels.append(figure.add_axes((left / 11.5, 0.145, 2.8 / 11.5, 0.775)))
        plot.comparison(comparison, axes=panels)
        figures["comparison"] = _encoded(figure)
    if check := found.get("predictive"):
        figures["predictive"] = _predictive_figure(check)
    return figures


def _predictive_figure(check: PredictiveCheck) -> str:
    n_panels = check.table["statistic"].nunique()
    rows = check.table.groupby("statistic")["epoch"]
    below = 0.35 + max(room_for_epochs(epochs, 3.2) for _, epochs in rows)
    # The legend takes a cell of its own, to the right of the last panel.
    most = 3 if n_panels % 3 else n_panels + 1
    figure, panels = _grid(n_panels + 1, (0.55, 3.2, 0.08), (below, 2.0, 0.3), most)
    panels.pop().remove()
    plot.predictive(check, axes=panels)
    return _encoded(figure)


def _library_figures(data: Counts, found: Libraries) -> dict[str, str]:
    """The libraries' measures and, if there are two components, their PCA."""
    epochs, names = data.timeline.index, [name for name in _MEASURES if found.table[name].count()]
    below = 0.3 + 0.07 * max(len(short(epoch, 14)) for epoch in epochs)
    figure, panels = _grid(len(names), (0.6, 3.1, 0.13), (below, 1.7, 0.3))
    for ax, name in zip(panels, names, strict=True):
        _draw_measure(ax, found, epochs, name)
    figures = {"libraries": _encoded(figure)}
    if len(found.explained) >= 2:
        columns = _colorings(data)
        figure, panels = _grid(len(columns), (0.3, 2.5, 1.03), (0.35, 2.2, 0.3))
        for ax, (name, column) in zip(panels, columns.items(), strict=True):
            _draw_components(ax, found, name, column)
        figures["components"] = _encoded(figure)
    return figures


def _grid(
    n_panels: int, across: tuple[float, float, float], up: tuple[float, float, float], most: int = 3
) -> tuple[Figure, list[Axes]]:
    """Rows of up to `most` panels. Each way, the inches before a panel, in it and after it.

    An automatic layout would take longer than the drawing.
    """
    n_columns, n_rows = min(n_panels, most), -(-n_panels // most)
    width, height = n_columns * sum(across), n_rows * sum(up)
    figure, panels = Figure((width, height)), []
    for row, column in (divmod(i, most) for i in range(n_panels)):
        left, bottom = column * sum(across) + across[0], (n_rows - 1 - row) * sum(up) + up[0]
        ax = figure.add_axes((left / width, bottom / height, across[1] / width, up[1] / height))
        panels.append(one_axes(ax, (0, 0)))
    return figure, panels


def _one(draw: Callable[..., Any], subject: Any, size: tuple[float, float]) -> str:
    figure = Figure(size, layout="constrained")
    draw(subject, ax=figure.add_subplot())
    return _encoded(figure)


def _encoded(figure: Figure) -> str:
    """A data URL. Inside an <img>, an SVG can run no script and load nothing."""
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=170, metadata=dict.fromkeys(("Date", "Creator")))
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _draw_measure(ax: Axes, found: Libraries, epochs: pd.Index, name: str) -> None:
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
    style.title(ax, _MEASURES[name])


def _colorings(data: Counts) -> dict[str, pd.Series]:
    """The sheet's columns that group or order the libraries, or else their epochs' order."""
    found = {
        str(name): column
        for name, column in data.samples.items()
        if (n_levels := column.nunique()) > 1
        and (_is_number(column) or n_levels <= min(_MOST_LEVELS, len(column) - 1))
    }
    order = data.timeline.index.get_indexer(data.epochs.to_numpy()) + 1
    return found or {"epoch number": pd.Series(order, data.epochs.index)}


def _draw_components(ax: Axes, found: Libraries, name: str, column: pd.Series) -> None:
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


def overview_files(
    fit: Fit, typical: pd.DataFrame, enrichment: Enrichment | None, **options: Any
) -> tuple[dict[str, bytes], str | None]:
    """`draw_overview` as PDF and SVG, by file name, and a warning if its font lacks letters.

    In `house_style`, a fit's bytes never vary.
    """
    files = {}
    with matplotlib.rc_context(_PRINT):
        figure = draw_overview(fit, typical, enrichment, Figure(), **options)
        for kind, metadata in _UNDATED.items():
            figure.savefig(stream := io.BytesIO(), format=kind, metadata=metadata)
            files[f"overview.{kind}"] = stream.getvalue()
        return files, _font_warning(figure)


def _font_warning(figure: Figure) -> str | None:
    letters: dict[str, set[int]] = {}
    lacking = {}
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            path = font_manager.findfont(text.get_fontproperties())
            font = font_manager.get_font(path)
            if path not in letters:
                letters[path] = set(font.get_charmap())
            if not letters[path].issuperset(map(ord, text.get_text())):
                lacking[text.get_text()] = font.family_name
    if not lacking:
        return None
    return (
        f"The figure's font, {next(iter(lacking.values()))}, lacks letters of {listing(lacking)}, "
        "which overview.pdf shows as boxes. overview.svg keeps them as text, for a browser or a "
        "drawing program to set in another font."
    )
