"""Genes and themes on one scale, and the axes of time and of fold change."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ...analysis.courses import courses_of
from ...analysis.exemplars import pooled
from ...checks.alignment import label_positions
from ...data.counts import Counts
from .style import FAINT, INK, LITERAL, inches, legend, short, text_width, themed

_DASHES = ("-", (0, (3, 1.3)), (0, (1, 1)), (0, (4, 1, 1, 1)))
_MARKERS = "os^DvPX"


class Clock:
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


class Levels:
    """A result's genes and themes on one scale: relative to the gene's mean over epochs.

    Attributes:
        genes: genes x epochs. A count of 0 is drawn as a half; NaN where there is no count.
        profiles: epochs x themes.
        relative: False for the basic flavor, whose scale is counts over size factors.
    """

    def __init__(self, fit: Any) -> None:
        counts, depth = pooled(themed(fit))
        self.labels, self.clock = label_positions(fit), Clock(fit.data)
        self.relative = getattr(getattr(fit, "model", None), "flavor", None) != "basic"
        omega = np.where(self.labels >= 0, fit.omega.to_numpy(), np.nan)
        exposure = depth * omega[:, None]
        unit = np.nanmean(counts / exposure) if self.relative else 1.0
        self.genes = np.maximum(counts, 0.5) / exposure / unit
        # A rate of 0 would pull a log axis far below every gene.
        self.profiles = np.maximum(fit.profiles.to_numpy() / unit, np.nanmin(self.genes) / 2)
        self.name = "fold of the gene's mean" if self.relative else "normalised counts"

    def quantiles(self, k: int, shares: list[float]) -> np.ndarray:
        """Of theme k's genes, as shares x epochs; its profile if it has none."""
        genes = self.genes[self.labels == k]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # an epoch may have no counts at all
            return np.nanquantile(genes if len(genes) else self.profiles.T[[k]], shares, 0)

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
        self.clock.label(ax)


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
