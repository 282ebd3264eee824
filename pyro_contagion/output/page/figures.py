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
from ..plot.style import INK, one_axes

# Text stays text, so the browser's fonts cover every script. The salt makes the file repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "report", "axes.labelcolor": INK}


@contextmanager
def house_style() -> Iterator[None]:
    """Set the caller's matplotlib settings aside."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def theme_figure(levels: Levels, k: int, color: str) -> str:
    figure = Figure((4.2, 2.7))
    # Fixed margins line the cards up, and cost less than an automatic layout.
    bottom, top = (
        0.17 if levels.clock.timed else 0.36,
        0.89 if len(levels.clock.lines) > 1 else 0.97,
    )
    ax = figure.add_axes((0.175, bottom, 0.8, top - bottom))
    draw_theme(one_axes(ax, (0, 0)), levels, k, color, 40)
    levels.clock.legend(
        ax, color, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0
    )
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
    if (enrichment := found["enrichment"]) and (n_sets := enrichment.top(2)["gene_set"].nunique()):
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
