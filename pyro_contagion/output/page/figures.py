"""The report's figures, as images that the page holds itself."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from ...inference.result import Fit
from .. import plot
from ..plot.curves import draw_theme
from ..plot.scale import Levels
from ..plot.style import INK, one_axes, short

# Text stays text, so the browser's fonts cover every script. The salt makes the file repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "report", "axes.labelcolor": INK}


@contextmanager
def house_style() -> Iterator[None]:
    """Set the caller's matplotlib settings aside."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def theme_figure(levels: Levels, k: int, color: str) -> str:
    """Margins are fixed, in inches: that lines the cards up and costs less than a layout."""
    names = list(levels.clock.lines)
    n_columns = max(int(3.8 / (0.55 + 0.075 * max(len(short(name, 32)) for name in names))), 1)
    above = 0.1 + (0.17 * -(-len(names) // n_columns) if len(names) > 1 else 0)
    below = 0.46 if levels.clock.timed else 1.2
    height = below + 2.15 + above
    figure = Figure((4.2, height))
    ax = figure.add_axes((0.175, below / height, 0.8, 2.15 / height))
    draw_theme(one_axes(ax, (0, 0)), levels, k, color, 40)
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    levels.clock.legend(ax, color, ncols=n_columns, columnspacing=1, **place)
    return _encoded(figure)


def overview_figures(fit: Fit, found: dict[str, Any]) -> dict[str, str]:
    """The figures outside the cards, by name, for the checks that are in `found`."""
    n_themes = fit.model.n_themes
    figures = {
        "structure": _one(plot.structure, fit, (11.5, 2.3)),
        "convergence": _one(plot.convergence, fit, (5.6, 3.1)),
    }
    if selection := found["selection"]:
        figures["selection"] = _one(plot.selection, selection, (5.6, 3.1))
    if (stability := found["stability"]) and len(stability.refits):
        figures["stability"] = _one(plot.stability, stability, (11.5, 3.1))
    enrichment = found["enrichment"]
    if enrichment and (n_sets := enrichment.top(2, grouped=True)["gene_set"].nunique()):
        size = (min(5.6 + 0.36 * n_themes, 13), 0.24 * max(n_sets, 6) + 0.8)
        figures["enrichment"] = _one(plot.enrichment, enrichment, size)
    if comparison := found["comparison"]:
        figure = Figure((11.5, 3.3), layout="constrained")
        plot.comparison(comparison, axes=figure.subplots(1, 3))
        figures["comparison"] = _encoded(figure)
    if check := found["predictive"]:
        n_panels = check.table["statistic"].nunique()
        n_rows = -(-n_panels // 3)
        figure = Figure((11.5, 2.8 * n_rows), layout="constrained")
        plot.predictive(check, axes=[figure.add_subplot(n_rows, 3, i + 1) for i in range(n_panels)])
        figures["predictive"] = _encoded(figure)
    return figures


def _one(draw: Callable[..., Any], subject: Any, size: tuple[float, float]) -> str:
    figure = Figure(size, layout="constrained")
    draw(subject, ax=figure.add_subplot())
    return _encoded(figure)


def _encoded(figure: Figure) -> str:
    """A data URL. Inside an <img>, an SVG can run no script and load nothing."""
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=170, metadata=dict.fromkeys(("Date", "Creator")))
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()
