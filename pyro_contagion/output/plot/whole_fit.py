"""One figure of a whole fit, at the width of a journal's page. Lengths are in inches."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import StepPatch
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ...analysis.enrichment import Enrichment
from ...analysis.exemplars import characteristic_genes, typicality
from ...data.wording import plural
from ...errors import InputError, check_integer
from . import style
from .scale import Clock, Levels, epoch_ticks
from .style import GREY, INK, LITERAL, Look, colors, gene_labels, short

_WIDTH, _ABOVE = 7.2, 0.3  # 183 mm
_POINTS, _LINE = 6, 0.105  # the type, and the height of a line of it
# Where the columns begin.
_HEAT, _MEMBERSHIP, _FUNNEL, _THEME, _CURVE, _GENES, _SETS = (
    0.08,
    1.74,
    1.98,
    2.24,
    2.98,
    3.94,
    5.12,
)
_CURVE_WIDTH, _FDR_WIDTH, _INDENT = 0.86, 0.42, 0.07
_COLORS = colormaps["RdBu_r"].with_extremes(bad="0.6")
# A ligature can't be edited as text, and a PDF embeds a second copy of the font for it.
_PLAIN: Look = {"fontfeatures": ["-liga"]} if hasattr(Text, "set_fontfeatures") else {}
_MOST_BANDS = 2  # more conditions' bands would hide each other


def overview(
    fit: Any,
    enrichment: Enrichment | None = None,
    *,
    n_genes: int = 6,
    n_sets: int = 3,
    figure: Figure | None = None,
) -> Figure:
    """A heat map of genes by theme and membership, and each theme's size, curve, genes and sets.

    Args:
        fit: a fit or a baseline.
        enrichment: the result of `enrich` for it. Sets that overlap heavily are named once.
        n_genes, n_sets: the most to name for a theme. Fewer are named where room is short.
        figure: an empty figure to draw on, which is resized.

    Returns:
        The figure, 183 mm wide with gene sets. Up to 30 themes fit on a page.
    """
    levels, palette = Levels(fit), colors(fit)
    typical = typicality(fit)
    leading = characteristic_genes(fit, typical, check_integer("n_genes", n_genes, 0))
    names = gene_labels(fit)[~fit.labels.index.duplicated()]
    sets = None
    if enrichment is not None:
        style.expect(enrichment, Enrichment, "enrich")
        if not enrichment.is_of(fit):
            raise InputError("enrichment is of another fit. Run `enrich` on this one.")
        sets = enrichment.top(check_integer("n_sets", n_sets), grouped=True)

    pitch = float(np.clip(8.4 / len(palette), 0.28, max(0.6, 2 / len(palette))))
    page = _Page(figure, pitch * len(palette), levels.clock, sets is not None)
    edges = _draw_genes(page, fit, levels, typical)
    for k, (theme, color) in enumerate(palette.items()):
        top, bottom = k * pitch, (k + 1) * pitch
        middle = top + pitch / 2
        page.ribbon(edges[k], (top + 0.012, bottom - 0.012), color)
        style.badge(page.canvas, _THEME + 0.1, middle, theme, color, size=_POINTS + 0.5)
        page.text(_CURVE - 0.27, middle, f"{(levels.labels == k).sum():,}", ha="right")
        inset = 0.04 + 0.06 * (pitch - 0.28)
        ax = page.axes(_CURVE, top + inset, _CURVE_WIDTH, pitch - 2 * inset)
        _draw_curve(ax, levels, k, color, is_last=k == len(palette) - 1)

        room = int((pitch - 0.04) / _LINE)
        own = names[leading.index[leading["theme"] == theme]]
        width = (page.width if sets is None else _SETS) - _GENES - 0.08
        for y, line in _stacked(_wrapped(own, ", ", width, style="italic")[:room], middle):
            page.text(_GENES, y, line, style="italic")
        if sets is not None:
            _write_sets(page, sets[sets["theme"] == theme][:room], middle, room)

    headings = {_THEME: "Theme", _CURVE: "Profile", _GENES: "Leading genes"}
    for x, heading in (headings | ({} if sets is None else {_SETS: "Enriched gene sets"})).items():
        page.heading(x, heading)
    page.heading(_CURVE - 0.27, "n", ha="right")
    if sets is not None:
        page.heading(_WIDTH - 0.06, "FDR", ha="right")
    _draw_curve_key(page, levels)
    return page.figure


class _Page:
    """A figure on which places are inches from the left and from the top of the heat map."""

    def __init__(self, figure: Figure | None, body: float, clock: Clock, wide: bool) -> None:
        if figure is None:
            from matplotlib import pyplot  # late, so that the command never picks a backend

            figure = pyplot.figure()
        elif not isinstance(figure, Figure) or figure.axes:
            raise InputError("figure must be an empty matplotlib Figure.")
        self.figure, self.body, self.width = figure, body, _WIDTH if wide else _GENES + 1.75
        # The keys lie below the epochs' names, which may stand upright.
        self.keys = body + (0.42 if clock.timed else 1.0)
        self.height = _ABOVE + self.keys + 0.42
        figure.set_layout_engine("none")
        figure.set_size_inches(self.width, self.height)
        self.canvas = figure.add_axes((0, 0, 1, 1), label="text")
        self.canvas.set(xlim=(0, self.width), ylim=(self.height - _ABOVE, -_ABOVE))
        self.canvas.set_axis_off()

    def axes(self, left: float, top: float, width: float, height: float, name: str = "") -> Axes:
        box = np.array([left, self.height - _ABOVE - top - height, width, height])
        ax = self.figure.add_axes(tuple(box / np.tile([self.width, self.height], 2)), label=name)
        ax.set_facecolor("none")
        ax.spines[:].set(visible=False, color=GREY, linewidth=0.5)
        ax.tick_params(which="both", color=GREY, width=0.5, length=1.8, pad=1.5)
        ax.tick_params(labelsize=_POINTS - 0.5, labelcolor=INK)
        return ax

    def text(self, x: float, y: float, text: str, **look: Any) -> None:
        usual: Look = {"size": _POINTS, "color": INK, "va": "center_baseline"}
        self.canvas.text(x, y, text, **usual | look, **LITERAL, **_PLAIN)

    def heading(self, x: float, text: str, **look: Any) -> None:
        self.text(x, -0.06, text, **{"weight": "bold", "va": "baseline"} | look)

    def ribbon(self, block: np.ndarray, row: tuple[float, float], color: str) -> None:
        """A band from a theme's block of the heat map to its row."""
        step = np.linspace(0, 1, 20)
        x = np.r_[_FUNNEL + (_THEME - _FUNNEL) * step, self.width - 0.02]
        ease = np.r_[(1 - np.cos(np.pi * step)) / 2, 1]
        upper, lower = (start + (end - start) * ease for start, end in zip(block, row, strict=True))
        for part, alpha in ((slice(-1), 0.3), (slice(-2, None), 0.07)):
            look: Look = {"color": color, "alpha": alpha, "linewidth": 0}
            self.canvas.fill_between(x[part], upper[part], lower[part], **look)


def _draw_genes(page: _Page, fit: Any, levels: Levels, typical: pd.DataFrame) -> np.ndarray:
    """The heat map and the memberships. Returns the top and bottom of each theme's block."""
    palette, clock = colors(fit), levels.clock
    membership = typical["membership"].to_numpy()
    order = np.lexsort((-typical["closeness"].to_numpy(), -membership.round(2), levels.labels))
    order = order[levels.labels[order] >= 0]
    genes, labels = levels.genes[order], levels.labels[order]
    folds = np.log2(genes / np.nanmean(genes, axis=1, keepdims=True))
    limit = max(np.ceil(2 * np.nanquantile(np.abs(folds), 0.95)) / 2, 0.5)
    scale: Look = {"norm": Normalize(-limit, limit), "cmap": _COLORS}

    sizes, gap = np.bincount(labels, minlength=len(palette)), 0.02
    heights = sizes / len(order) * (page.body - gap * (len(palette) - 1))
    bottoms = np.cumsum(heights + gap) - gap
    edges = np.column_stack([bottoms - heights, bottoms])

    between = min(0.04, 0.3 / len(clock.lines))
    whole = _MEMBERSHIP - _HEAT - 0.08
    cell = (whole - between * (len(clock.lines) - 1)) / sum(map(len, clock.lines.values()))
    left = _HEAT
    for condition, line in clock.lines.items():
        width = cell * len(line)
        ax = page.axes(left, 0, width, page.body, f"heat map {condition}".strip())
        for k in np.flatnonzero(sizes):
            # Columns are repeated, as some PDF viewers blur a narrow image that they stretch.
            cells = folds[labels == k][:, line].repeat(-(-60 // len(line)), axis=1)
            extent = (-0.5, len(line) - 0.5, edges[k, 1], edges[k, 0])
            ax.imshow(cells, aspect="auto", interpolation="none", extent=extent, **scale)
        ax.set(xlim=(-0.5, len(line) - 0.5), ylim=(page.body, 0), yticks=[])
        if clock.timed:
            names = [f"{time:g}" for time in clock.x[line]]
            step = int(np.ceil((max(map(_length, names)) + 0.015) / cell))
            ax.set_xticks(range(0, len(line), step), names[::step])
        else:
            epoch_ticks(ax, clock.epochs)
        title = condition if len(clock.lines) > 1 else plural(len(order), "gene")
        page.heading(left + width / 2, _cut(title, width, weight="bold"), ha="center")
        left += width + between
    centre = _HEAT + whole / 2
    page.text(centre, page.keys - 0.2, clock.name, ha="center")

    ax = page.axes(_MEMBERSHIP, 0, _FUNNEL - _MEMBERSHIP, page.body, "memberships")
    for k in np.flatnonzero(sizes):
        shares = membership[order][labels == k]
        steps = np.unique(np.linspace(0, len(shares), 200).round().astype(int))
        y = edges[k, 0] + heights[k] * steps / len(shares)
        look: Look = {"orientation": "horizontal", "fill": True, "linewidth": 0}
        # Not `stairs`, which would find the limits of each of the 400 segments.
        ax.add_artist(StepPatch(shares[steps[:-1]], y, color=palette.iloc[k], **look))
        ax.axhspan(*edges[k], color=palette.iloc[k], alpha=0.3, linewidth=0)
    ax.set(xlim=(0, 1), ylim=(page.body, 0), yticks=[])
    ax.set_xticks([0, 1], ["0", "1"])
    page.text((_MEMBERSHIP + _FUNNEL) / 2, page.keys - 0.2, "membership", ha="center")

    ax = page.axes(centre - 0.55, page.keys, 1.1, 0.07, "key")
    bar = page.figure.colorbar(
        ScalarMappable(**scale), cax=ax, orientation="horizontal", extend="both"
    )
    ax.spines["outline"].set(linewidth=0.4, edgecolor=GREY)
    bar.set_ticks([-limit, 0, limit], labels=[f"−{limit:g}", "0", f"{limit:g}"])
    page.text(centre, page.keys + 0.28, "log2 fold of the gene's mean", ha="center")
    return edges


def _draw_curve(ax: Axes, levels: Levels, k: int, color: str, is_last: bool) -> None:
    clock, profile = levels.clock, np.log2(levels.profiles[:, k])
    band = np.log2(levels.quantiles(k, [0.1, 0.9]))
    for line, look in clock:
        if len(clock.lines) <= _MOST_BANDS:
            shade = 0.25 / np.sqrt(len(clock.lines))
            ax.fill_between(clock.x[line], *band[:, line], color=color, alpha=shade, linewidth=0)
        look |= {"markersize": 2 if len(line) <= 12 else 0, "markeredgewidth": 0.5}
        ax.plot(clock.x[line], profile[line], color=color, linewidth=1, clip_on=False, **look)
    drawn = [*band, profile] if len(clock.lines) <= _MOST_BANDS else profile
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    # At least half to double, so that flat is flat.
    low, high = (min(low, -1), max(high, 1)) if levels.relative else (low - 1, high + 1)
    ticks = [np.ceil(low), np.floor(high)]
    ax.set(ylim=(low, high))
    ax.set_yticks(ticks, [f"{tick + 0:.0f}".replace("-", "−") for tick in ticks])
    for label, side in zip(ax.get_yticklabels(), ("baseline", "center_baseline"), strict=True):
        label.set(va=side, size=_POINTS - 1)
    ax.spines["left"].set_visible(True)
    if levels.relative:
        ax.axhline(0, color=GREY, linewidth=0.3, zorder=0)
    ax.set_xticks([])
    if is_last:
        ax.spines["bottom"].set(visible=True, position=("outward", 3))
        if not clock.timed:
            epoch_ticks(ax, clock.epochs)
        else:
            ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.4, 3, 5, 6, 10]))
            ax.xaxis.set_major_formatter(lambda time, _: f"{time:g}")


def _draw_curve_key(page: _Page, levels: Levels) -> None:
    clock = levels.clock
    page.text(_CURVE + _CURVE_WIDTH / 2, page.keys - 0.2, clock.name, ha="center")
    bands = "; bands hold 80% of a theme's genes" if len(clock.lines) <= _MOST_BANDS else ""
    page.text(_THEME, page.keys + 0.28, f"profiles: log2 {levels.name}{bands}")
    if len(clock.lines) > 1:
        looks: list[Look] = [
            look | {"markersize": 2.5, "markeredgewidth": 0.5} for _, look in clock
        ]
        style.legend(
            page.canvas,
            [Line2D([], [], color=INK, linewidth=1, **look) for look in looks],
            clock.lines,
            loc="lower left",
            bbox_to_anchor=(_THEME, page.keys + 0.19),
            bbox_transform=page.canvas.transData,
            fontsize=_POINTS,
            ncols=4,
            handlelength=3,
            borderpad=0,
            borderaxespad=0,
            labelspacing=0.1,
        )


def _write_sets(page: _Page, sets: pd.DataFrame, middle: float, room: int) -> None:
    """A long name takes a second line if one is spare."""
    if sets.empty:
        page.text(_SETS, middle, "none", color=GREY)
    width, spare, lines = _WIDTH - _SETS - _FDR_WIDTH, room - len(sets), []
    for row in sets.itertuples():
        name, rest = row.description or row.gene_set, []
        if spare and _length(short(name, 90)) > width:
            # MSigDB joins its words with underscores.
            name, *rest = _wrapped(re.split("(?<=[ _])", name), "", width)
        lines.append((_cut(name, width), style.chance(row.fdr)))
        if rest:
            lines.append((_cut("".join(rest), width - _INDENT), ""))
            spare -= 1
    for y, (name, fdr) in _stacked(lines, middle):
        page.text(_SETS if fdr else _SETS + _INDENT, y, name)
        page.text(_WIDTH - 0.06, y, fdr, ha="right")


def _stacked(lines: Sequence[Any], middle: float) -> list[tuple[float, Any]]:
    return [(middle + (i - (len(lines) - 1) / 2) * _LINE, line) for i, line in enumerate(lines)]


def _length(text: str, **font: Any) -> float:
    return style.text_width(text, _POINTS, **font)


def _cut(text: str, width: float, **font: Any) -> str:
    line = short(text, 90)
    while len(line) > 1 and _length(line, **font) > width:
        line = short(line, len(line) - 1)
    return line


def _wrapped(words: Iterable[str], joint: str, width: float, **font: Any) -> list[str]:
    lines: list[str] = []
    for word in words:
        if lines and _length(longer := lines[-1] + joint + short(word, 90), **font) <= width:
            lines[-1] = longer
        else:
            lines.append(_cut(word, width, **font))
    return lines
