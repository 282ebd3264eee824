"""What all plots share: the palette, literal text, and the axes of time and of fold change."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ...analysis.contrasts import courses_of
from ...analysis.gene_summaries import pooled
from ...checks.alignment import label_positions
from ...data.counts import Counts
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

_DASHES = ("-", (0, (3, 1.3)), (0, (1, 1)), (0, (4, 1, 1, 1)))
_MARKERS = "os^DvPX"


def colors(fit: Any) -> pd.Series:
    """Each theme's colour, for plots of your own. Colours repeat after 30 themes.

    Returns:
        A Series of hex colours, by theme.

    Examples:
        >>> pc.plot.colors(fit)["theme_1"]
        '#0072b2'
    """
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


def position(fit: Any, theme: Any) -> int:
    names = list(themed(fit).profiles.columns)
    name = f"theme_{theme}" if isinstance(theme, Integral) else theme
    if name not in names:
        raise InputError(f"There is no theme {theme!r}; they are {names[0]} to {names[-1]}.")
    return names.index(name)


def named_themes(fit: Any, names: Any) -> dict[str, str]:
    """The user's names, each on one line, by theme. `names` may go by theme or by number."""
    if names is None:
        return {}
    if not isinstance(names, Mapping):
        raise InputError(f"names must map themes to text, as in {{1: 'Early'}}, not {names!r:.60}.")
    found = {}
    for theme, name in names.items():
        line = " ".join(name.split()) if isinstance(name, str) else ""
        if not line or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in line):
            raise InputError(f"The name of {theme} must be printable text, not {name!r:.60}.")
        found[position(fit, theme)] = line
    return {fit.profiles.columns[k]: found[k] for k in sorted(found)}


def gene_labels(fit: Any) -> pd.Series:
    """By id, what to call each gene: its name, or its id if it has none."""
    ids, names = fit.labels.index, fit.data.gene_names
    text = ids.astype(str)
    return pd.Series(text if names is None else np.where(names.isna(), text, names), ids)


def format_fdr(fdr: float) -> str:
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


class TimeAxis:
    """The time axis of a table, with a style of line for each condition."""

    def __init__(self, data: Counts) -> None:
        self.x, self.lines, self.timed = courses_of(data)
        self.epochs, self.unit = data.timeline.index, data.time_unit
        unit = f" ({short(self.unit)})" if self.unit else ""
        self.name = f"time{unit}" if self.timed else "epoch"

    def __iter__(self) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """Each condition's epochs, and the style of its line."""
        for i, line in enumerate(self.lines.values()):
            style = {"linestyle": _DASHES[i % len(_DASHES)], "marker": _MARKERS[i % len(_MARKERS)]}
            size = 4 if len(line) <= 16 else 2
            yield (
                line,
                style | {"markersize": size} | ({"markerfacecolor": "white"} if i % 2 else {}),
            )

    def label(self, ax: Axes) -> None:
        width, times = inches(ax)[0], np.unique(self.x)
        if not self.timed:
            epoch_ticks(ax, self.epochs)
        elif len(times) <= 12:
            ax.set_xticks(_roomy(times, width))
            ax.set_xticks(times, minor=True)
            ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time:g}"))
        else:
            ax.xaxis.set_major_locator(MaxNLocator(max(int(2 * width), 3)))
        ax.set_xlabel(self.name, **LITERAL)

    def legend(self, ax: Axes, color: str = INK, **options: Any) -> None:
        if len(self.lines) > 1:
            handles = [Line2D([], [], color=color, **style) for _, style in self]
            legend(ax, handles, self.lines, handlelength=2.6, labelspacing=0.2, **options)


class Curves:
    """A result's genes and themes on one scale: relative to the gene's mean over epochs.

    Attributes:
        labels: each gene's theme by position; -1 if it has none or had no say in the themes.
        genes: genes x epochs. A count of 0 is drawn as a half; NaN where there is no count.
        profiles: epochs x themes.
        relative: False for the basic flavor, whose scale is counts over size factors.
    """

    def __init__(self, fit: Any) -> None:
        counts, depth = pooled(themed(fit))
        self.labels, self.time_axis = label_positions(fit), TimeAxis(fit.data)
        self.relative = getattr(getattr(fit, "model", None), "flavor", None) != "basic"
        omega = np.where(self.labels >= 0, fit.omega.to_numpy(), np.nan)
        if (learned := getattr(fit, "genes", None)) is not None:
            self.labels = np.where(learned, self.labels, -1)
        exposure = depth * omega[:, None]
        unit = np.nanmean(counts / exposure) if self.relative else 1.0
        self.genes = np.maximum(counts, 0.5) / exposure / unit
        # A rate of 0 would pull a log axis far below every gene.
        self.profiles = np.maximum(fit.profiles.to_numpy() / unit, np.nanmin(self.genes) / 2)
        self.name = "fold of the gene's mean" if self.relative else "normalised counts"

    def quantiles(self, k: int, shares: list[float]) -> np.ndarray:
        """Of theme k's genes, as shares x epochs; its profile if it has none."""
        genes = self.genes[self.labels == k]
        genes = genes if len(genes) else self.profiles.T[[k]]
        seen = ~np.isnan(genes).all(axis=0)  # an epoch may have no counts at all
        return np.where(seen, np.nanquantile(np.where(seen, genes, 0.0), shares, 0), np.nan)

    def label(self, ax: Axes, shown: np.ndarray) -> None:
        """Fit a log axis to the `shown` values. It always spans half to double, so flat is flat."""
        low, high = np.nanmin(shown) / 1.12, np.nanmax(shown) * 1.12
        low, high = (min(low, 0.47), max(high, 2.13)) if self.relative else (low / 1.5, high * 1.5)
        if ax.get_yscale() != "log":  # which would make every tick anew
            ax.set_yscale("log", base=2)
        ax.set_ylim(low, high)
        stride = int(np.ceil(np.log2(high / low) / max(3.2 * inches(ax)[1], 3)))
        powers = np.arange(np.ceil(np.log2(low)), np.log2(high))
        ticks = 2 ** powers[powers % stride == 0]
        ax.set_yticks(ticks, [f"{t:,.0f}" if t >= 1 else f"1/{1 / t:,.0f}" for t in ticks])
        ax.yaxis.set_minor_locator(NullLocator())
        if self.relative:
            ax.axhline(1, color=FAINT, linewidth=1, zorder=0)
        ax.set_ylabel(self.name)
        self.time_axis.label(ax)


def plain_log(axis: Any, wide: bool) -> None:
    """Label a log axis with ordinary numbers."""
    axis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: compact(value)))
    axis.set_minor_locator(NullLocator())


def compact(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def epoch_ticks(ax: Axes, epochs: Any) -> None:
    """Name the epochs at 0, 1, 2, ..., turned and thinned as far as they need to be."""
    names, width = [short(epoch, 14) for epoch in epochs], inches(ax)[0]
    crowded = _crowded(names, width)
    step = int(np.ceil(0.13 * len(names) / width)) if crowded else 1
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=90 * crowded, **LITERAL)


def room_for_epochs(epochs: Any, width: float) -> float:
    """The inches that `epoch_ticks` needs below an axes of this width."""
    names = [short(epoch, 14) for epoch in epochs]
    return max(map(text_width, names)) if _crowded(names, width) else 0.15


def _crowded(names: list[str], width: float) -> bool:
    lengths = np.array([len(name) for name in names])
    return bool((0.04 * (lengths[1:] + lengths[:-1] + 2) * len(names) > width).any())


def _roomy(times: np.ndarray, width: float) -> list[float]:
    """The times whose labels fit side by side in `width` inches."""
    kept = [times[0]]
    for time in times[1:]:
        needed = 0.04 * (len(f"{time:g}{kept[-1]:g}") + 1.5)
        if (time - kept[-1]) / np.ptp(times) * width * 0.9 >= needed:
            kept.append(time)
    return kept
