"""The plot of what differs between conditions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from ...analysis.contrasts import Contrast
from ...errors import check_integer
from . import style
from .scale import epoch_ticks
from .style import GREY, INK, LITERAL, many_axes, short

_MARKERS, _DASHES = "os^DvPX", ("-", "--", ":", "-.")


def contrast(contrast: Contrast, *, n_columns: int | None = None, axes: Any = None) -> np.ndarray:
    """A panel for each theme: its log2 ratio to the reference over time, with the interval.

    A level line away from 0 is a constant shift. A line that bends is a different course.

    Args:
        n_columns: the panels in a row of a new figure.
        axes: at least one axes for each theme.
    """
    style.expect(contrast, Contrast, "contrast")
    table, palette = contrast.themes, style.palette(contrast.themes["theme"].unique())
    if n_columns is None:
        n_columns = -(-len(palette) // -(-len(palette) // 5))
    panels = many_axes(axes, len(palette), check_integer("n_columns", n_columns), (2.6, 2.2))
    timed, (places, stages) = table["time"].dtype.kind == "f", pd.factorize(table["time"])
    table = table.assign(x=table["time"] if timed else places)
    looks: dict[str, style.Look] = {
        name: {"marker": _MARKERS[i % 7], "linestyle": _DASHES[i % 4], "markersize": 4}
        for i, name in enumerate(contrast.conditions)
    }
    unit = f" ({short(contrast.time_unit)})" if contrast.time_unit and timed else ""
    compared = short(contrast.conditions[0], 10) if len(looks) == 1 else "condition"
    for k, (ax, (theme, color)) in enumerate(zip(panels, palette.items(), strict=True)):
        own = table[table["theme"] == theme]
        for name, rows in own.groupby("condition", sort=False):
            band = rows["x"], rows["lower"], rows["upper"]
            draw, width = (ax.fill_between, 0) if len(rows) > 1 else (ax.vlines, 8)
            draw(*band, color=color, alpha=0.25 / len(looks) ** 0.5, linewidth=width)
            ax.plot(rows["x"], rows["log_ratio"], color=color, linewidth=1.8, **looks[str(name)])
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        # It always spans half to double, so that a small difference looks small.
        reach = max(1.08 * own[["log_ratio", "lower", "upper"]].abs().max(axis=None), 1.05)
        ax.set_ylim(-reach, reach)
        style.title(ax, f"Theme {style.number(theme)}")
        if not timed:
            epoch_ticks(ax, stages)
        elif np.diff(np.sort(stages)).min(initial=np.inf) > np.ptp(stages) / 9:
            ax.set_xticks(stages)
        if axes is not None or k % n_columns == 0:
            ax.set_ylabel(f"log2 {compared} / {short(contrast.reference, 10)}", **LITERAL)
        if axes is not None or k >= len(palette) - n_columns:
            ax.set_xlabel(f"time{unit}", **LITERAL)
    if len(looks) > 1:
        handles = [Line2D([], [], color=INK, **look) for look in looks.values()]
        corner = panels[min(n_columns, len(palette)) - 1 if axes is None else -1]
        style.legend(corner, handles, looks, loc="upper left", bbox_to_anchor=(1, 1))
    return panels
