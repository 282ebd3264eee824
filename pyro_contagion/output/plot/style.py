"""What all plots share: the palette, new axes, and text that is never read as markup."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ...errors import InputError

# Six of Okabe and Ito's colours and two of Tol's. Each later one is the furthest from those before
# it, in CIELAB, under the worst of normal vision and simulated protan, deutan and tritan vision.
PALETTE = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#332288", "#882255",
    "#443300", "#99bb66", "#776633", "#9988ff", "#661166", "#ddaaaa", "#995588", "#880033",
    "#774400", "#999933", "#669955", "#77cc88", "#ff99cc", "#554488", "#aa3355", "#4444aa",
    "#7788dd", "#ccbb55", "#997733", "#114433", "#bb77bb", "#995500",
)  # fmt: skip
INK, GREY, FAINT, ALARM = "#22272e", "#6b7280", "#dde1e6", "#b3261e"

#: Keyword arguments for matplotlib.
Look = dict[str, Any]

#: Keeps matplotlib from reading a user's dollar signs and underscores as mathematics.
LITERAL: Look = {"parse_math": False, "usetex": False}


def colors(fit: Any) -> pd.Series:
    """Each theme's colour, for plots of your own. Colours repeat after 30 themes."""
    return palette(themed(fit).profiles.columns)


def palette(themes: Iterable[Any]) -> pd.Series:
    return pd.Series(dict(zip(themes, cycle(PALETTE))), name="color")


def ink_on(color: str) -> str:
    """The text colour that can be read on `color`."""
    return (
        "#000000" if np.dot(np.power(to_rgb(color), 2.2), (0.21, 0.72, 0.07)) > 0.2 else "#ffffff"
    )


def number(theme: Any) -> str:
    return str(theme).removeprefix("theme_")


def gene_labels(fit: Any) -> pd.Series:
    """By id, what to call each gene: its name, or its id if it has none."""
    ids, names = fit.labels.index, fit.data.gene_names
    text = ids.astype(str)
    return pd.Series(text if names is None else np.where(names.isna(), text, names), ids)


def chance(fdr: float) -> str:
    return "<1e-99" if fdr < 1e-99 else f"{fdr:.0e}" if fdr < 0.001 else f"{fdr:.3f}"


def short(text: Any, most: int = 24) -> str:
    """One printable line of at most `most` characters."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return line if len(line) <= most else line[: most - 1] + "…"


def themed(fit: Any) -> Any:
    if not all(hasattr(fit, name) for name in ("data", "memberships", "profiles", "omega")):
        raise InputError(f"Expected a fit or a baseline, not {type(fit).__name__}.")
    return fit


def expect(value: Any, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"Expected the result of `{maker}`, not {type(value).__name__}.")


def one_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return many_axes(ax, 1, 1, size)[0]


def many_axes(axes: Any, n_panels: int, n_columns: int, size: tuple[float, float]) -> np.ndarray:
    """`n_panels` of the given axes, or of a new figure whose panels have this `size` in inches."""
    if axes is None:
        # Imported late, so that the report never picks a backend or leaves a figure open.
        from matplotlib import pyplot

        n_rows = -(-n_panels // n_columns)
        figure = pyplot.figure(
            figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained"
        )
        axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    panels = np.array(axes, object).ravel()
    if len(panels) < n_panels or not all(isinstance(ax, Axes) for ax in panels):
        raise InputError(f"This plot needs {n_panels} matplotlib Axes, one for each panel.")
    for ax in panels[:n_panels]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(color=GREY, labelcolor=INK, labelsize="small", length=3)
    return panels[:n_panels]


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium", color=INK, **LITERAL)


def legend(ax: Axes, handles: Sequence[Any], labels: Iterable[Any], **options: Any) -> None:
    # The labels are set afterwards, as matplotlib drops any that starts with an underscore.
    options.setdefault("fontsize", "small")
    box = ax.legend(handles, ["-"] * len(handles), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=short(label, 32), **LITERAL)


def badge(ax: Axes, x: float, y: float, theme: Any, color: str, **options: Any) -> None:
    """A theme's number on its colour, so that no plot relies on colour alone."""
    box = {"boxstyle": "round,pad=0.22", "facecolor": color, "edgecolor": "white", "linewidth": 0.6}
    style: Look = {"ha": "center", "va": "center", "size": "x-small", "weight": "bold"} | options
    ax.text(x, y, number(theme), color=ink_on(color), bbox=box, **style, **LITERAL)


def inches(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, before any automatic layout."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def text_width(text: str, size: float | str = "small", **font: Any) -> float:
    """In inches; by default, as a tick's label."""
    properties = FontProperties(size=size, **font)
    return text_to_path.get_text_width_height_descent(text, properties, False)[0] / 72


def spaced(positions: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """Move labels apart until they are `gap` from each other, within `low` and `high`."""
    order = np.argsort(positions, kind="stable")
    gap = min(gap, (high - low) / max(len(order) - 1, 1))
    offsets = gap * np.arange(len(order))
    rest = positions[order] - offsets
    even = (np.maximum.accumulate(rest) + np.minimum.accumulate(rest[::-1])[::-1]) / 2
    return (np.clip(even, low, high - offsets[-1]) + offsets)[np.argsort(order)]
