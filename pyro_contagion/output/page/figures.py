"""The report's figures, as images that the page holds itself."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...checks.predictive import PredictiveCheck
from ...data.counts import Counts
from ...data.libraries import Libraries
from ...errors import InputError
from ...inference.draws import has_quick_intervals
from ...inference.result import Fit
from .. import plot
from ..plot.curves import draw_theme
from ..plot.libraries import MEASURES, colorings, draw_components, draw_measure
from ..plot.scale import Levels, room_for_epochs
from ..plot.shares import room_for_genes
from ..plot.style import INK, one_axes, short

# Text stays text, so the browser's fonts cover every script. The salt makes the file repeatable.
# With a height for titles, matplotlib doesn't measure every tick label to find one.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "report",
    "axes.labelcolor": INK,
    "axes.titley": 1.0,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Set the caller's matplotlib settings aside."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def theme_figures(levels: Levels, colors: Iterable[str]) -> list[str]:
    """A figure for each theme's card. They share one axes, whose ticks cost more than its curves.

    Margins are fixed, in inches: that lines the cards up and costs less than a layout.
    """
    names = list(levels.clock.lines)
    n_columns = max(int(3.8 / (0.55 + 0.075 * max(len(short(name, 32)) for name in names))), 1)
    above = 0.1 + (0.17 * -(-len(names) // n_columns) if len(names) > 1 else 0)
    below = 0.46 if levels.clock.timed else 1.2
    height = below + 2.15 + above
    figure, drawn = Figure((4.2, height)), []
    ax = one_axes(figure.add_axes((0.175, below / height, 0.8, 2.15 / height)), (0, 0))
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    for k, color in enumerate(colors):
        for curve in (*ax.lines, *ax.collections):
            curve.remove()
        ax.relim()
        draw_theme(ax, levels, k, color, 40)
        levels.clock.legend(ax, color, ncols=n_columns, columnspacing=1, **place)
        drawn.append(_encoded(figure))
    return drawn


def overview_figures(fit: Fit, found: dict[str, Any]) -> dict[str, str]:
    """The figures outside the cards, by name, for the checks in `found` but the predictive one."""
    n_themes = fit.model.n_themes
    figures = {}
    for name, across, up in (
        ("structure", (0.55, 10.75, 0.2), (room_for_genes(fit), 1.55, 0.27)),
        ("convergence", (1.0, 4.45, 0.15), (0.48, 2.42, 0.2)),
    ):
        figure, (ax,) = _grid(1, across, up)
        getattr(plot, name)(fit, ax=ax)
        figures[name] = _encoded(figure)
    with suppress(InputError):  # a loaded fit may lack the user's own code
        if has_quick_intervals(fit):
            size = (8.0, max(4.2, 0.19 * n_themes + 0.8))
            figures["intervals"] = _one(partial(plot.profiles, bands=True), fit, size)
    if selection := found["selection"]:
        figures["selection"] = _one(plot.selection, selection, (5.6, 3.1))
        if selection.labels is not None:
            figures["splits"] = _one(partial(plot.splits, fit=fit), selection, (11.5, 3.8))
    if (stability := found["stability"]) and len(stability.refits):
        figures["stability"] = _one(plot.stability, stability, (11.5, 3.1))
    enrichment = found["enrichment"]
    if enrichment and (n_sets := enrichment.top(2, grouped=True)["gene_set"].nunique()):
        size = (min(5.6 + 0.36 * n_themes, 13), 0.24 * max(n_sets, 6) + 0.8)
        figures["enrichment"] = _one(plot.enrichment, enrichment, size)
    if contrast := found["contrast"]:
        figure, panels = _grid(n_themes, (0.55, 1.65, 0.1), (0.5, 1.5, 0.3), 5)
        plot.contrast(contrast, axes=panels)
        for k, ax in enumerate(panels):
            ax.yaxis.label.set_visible(k % 5 == 0)
        figures["contrast"] = _encoded(figure)
    if comparison := found["comparison"]:
        figure, panels = Figure((11.5, 3.3)), []
        for left in (1.0, 4.5, 7.92):
            panels.append(figure.add_axes((left / 11.5, 0.145, 2.8 / 11.5, 0.775)))
        plot.comparison(comparison, axes=panels)
        figures["comparison"] = _encoded(figure)
    return figures


def predictive_figure(check: PredictiveCheck) -> str:
    n_panels = check.table["statistic"].nunique()
    rows = check.table.groupby("statistic")["epoch"]
    below = 0.35 + max(room_for_epochs(epochs, 3.2) for _, epochs in rows)
    # The legend takes a cell of its own, to the right of the last panel.
    most = 3 if n_panels % 3 else n_panels + 1
    figure, panels = _grid(n_panels + 1, (0.55, 3.2, 0.08), (below, 2.0, 0.3), most)
    panels.pop().remove()
    plot.predictive(check, axes=panels)
    return _encoded(figure)


def library_figures(data: Counts, found: Libraries) -> dict[str, str]:
    """The libraries' measures and, if there are two components, their PCA."""
    epochs, names = data.timeline.index, [name for name in MEASURES if found.table[name].count()]
    below = 0.3 + 0.07 * max(len(short(epoch, 14)) for epoch in epochs)
    figure, panels = _grid(len(names), (0.6, 3.1, 0.13), (below, 1.7, 0.3))
    for ax, name in zip(panels, names, strict=True):
        draw_measure(ax, found, epochs, name)
    figures = {"libraries": _encoded(figure)}
    if len(found.explained) >= 2:
        columns = colorings(data)
        figure, panels = _grid(len(columns), (0.3, 2.5, 1.03), (0.35, 2.2, 0.3))
        for ax, (name, column) in zip(panels, columns.items(), strict=True):
            draw_components(ax, found, name, column)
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
