"""One figure of a whole fit, at the width of a journal's page. Lengths are in inches."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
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
from ...analysis.gene_sets import match_members
from ...analysis.gene_summaries import characteristic_genes, typicality
from ...checks.alignment import label_positions
from ...data.wording import caution, plural
from ...errors import InputError, check_integer, listing
from . import style
from .style import (
    GREY,
    INK,
    LITERAL,
    Curves,
    Look,
    TimeAxis,
    colors,
    epoch_ticks,
    gene_labels,
    short,
)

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
_MARK_WIDTH, _LEADER = 0.84, 0.1  # the most for a marked gene's name, and its line
_COLORS = colormaps["RdBu_r"].with_extremes(bad="0.6")
# A ligature can't be edited as text, and a PDF embeds a second copy of the font for it.
_PLAIN: Look = {"fontfeatures": ["-liga"]} if hasattr(Text, "set_fontfeatures") else {}
_N_GENES, _N_SETS = 6, 3
_MOST_BANDS = 2  # more conditions' bands would hide each other


def overview(
    fit: Any,
    enrichment: Enrichment | None = None,
    *,
    n_genes: int = _N_GENES,
    n_sets: int = _N_SETS,
    names: Mapping[str | int, str] | None = None,
    mark: Iterable[Any] = (),
    figure: Figure | None = None,
) -> Figure:
    """A heat map of genes by theme and membership, and each theme's size, curve, genes and sets.

    Args:
        fit: a fit or a baseline.
        enrichment: the result of `enrich` for it. Sets that overlap heavily are named once.
        n_genes, n_sets: the most to name for a theme. Fewer are named where room is short.
        names: your own names for themes, by theme or by number.
        mark: genes to name beside the heat map, by id or by name.
        figure: an empty figure to draw on, which is resized.

    Returns:
        The figure, 183 mm wide with gene sets. Up to 30 themes fit on a page.

    Warns:
        InputWarning: if a gene of `mark` isn't on the heat map, or there is no room for it.

    Examples:
        >>> figure = pc.plot.overview(fit, names={1: "Early"}, mark=["gene_1", "gene_2"])
        >>> figure.savefig("overview.pdf")
    """
    typical, named = typicality(style.themed(fit)), style.named_themes(fit, names)
    rows = marked_rows(fit, mark)
    return draw_overview(fit, typical, enrichment, figure, n_genes, n_sets, None, named, rows)


def marked_rows(fit: Any, genes: Iterable[Any]) -> list[int]:
    """The rows of those of these genes that can be marked. It warns of the others."""
    words = list(dict.fromkeys(map(str, [genes] if isinstance(genes, str) else genes)))
    if not words:
        return []
    data, learned = fit.data, getattr(fit, "genes", None)
    found, _ = match_members(
        set(words), data.table.index.astype(str), data.gene_names, data.dropped.index
    )
    shown = (label_positions(fit) >= 0) & (True if learned is None else learned.to_numpy())
    if absent := [word for word in words if word not in found]:
        caution(f"Not marked, as they aren't among the fitted genes: {listing(absent, 20)}.")
    if apart := [word for word in words if word in found and not shown[found[word]].any()]:
        caution(
            "Not marked, as the heat map shows only genes that the themes were learned from: "
            f"{listing(apart, 20)}."
        )
    rows = list(dict.fromkeys(n for word in words for n in found.get(word, ()) if shown[n]))
    n_themes = fit.profiles.shape[1]
    if len(rows) > (room := int(n_themes * _pitch(n_themes) / _LINE)):
        left = gene_labels(fit).iloc[rows[room:]]
        caution(f"Not marked, as the heat map has room for {room} names: {listing(left)}.")
    return rows[:room]


def _pitch(n_themes: int) -> float:
    """The height of a theme's row."""
    return float(np.clip(8.4 / n_themes, 0.28, max(0.6, 2 / n_themes)))


def draw_overview(
    fit: Any,
    typical: pd.DataFrame,
    enrichment: Enrichment | None,
    figure: Figure | None,
    n_genes: int = _N_GENES,
    n_sets: int = _N_SETS,
    banner: str | None = None,
    titles: Mapping[str, str] | None = None,
    marked: Sequence[int] = (),
) -> Figure:
    """`overview`, given the results of `typicality`, `named_themes` and `marked_rows`.

    A `banner` is a warning across its top.
    """
    curves, palette = Curves(fit), colors(fit)
    leading = characteristic_genes(fit, typical, check_integer("n_genes", n_genes, 0))
    names = gene_labels(fit)[~fit.labels.index.duplicated()]
    sets = None
    if enrichment is not None:
        style.expect(enrichment, Enrichment, "enrich")
        if not enrichment.is_of(fit):
            raise InputError("enrichment is of another fit. Run `enrich` on this one.")
        sets = enrichment.top(check_integer("n_sets", n_sets), grouped=True)

    pitch = _pitch(len(palette))
    page = _Page(figure, pitch * len(palette), curves.time_axis, sets is not None)
    edges = _draw_genes(page, fit, curves, typical, marked)
    for k, (theme, color) in enumerate(palette.items()):
        top, bottom = k * pitch, (k + 1) * pitch
        middle = top + pitch / 2
        page.ribbon(edges[k], (top + 0.012, bottom - 0.012), color)
        style.badge(page.canvas, _THEME + 0.1, middle, theme, color, size=_POINTS + 0.5)
        page.text(_CURVE - 0.27, middle, f"{(curves.labels == k).sum():,}", ha="right")
        inset = 0.04 + 0.06 * (pitch - 0.28)
        ax = page.axes(_CURVE, top + inset, _CURVE_WIDTH, pitch - 2 * inset)
        _draw_curve(ax, curves, k, color, is_last=k == len(palette) - 1)

        room = int((pitch - 0.04) / _LINE)
        own = names[leading.index[leading["theme"] == theme]]
        width = (page.width if sets is None else _SETS) - _GENES - 0.08
        title = _wrapped((titles or {}).get(theme, "").split(), " ", width, weight="bold")
        if len(title) > (most := max(room - 1, 1)):
            title[most - 1 :] = [_cut(" ".join(title[most - 1 :]), width, weight="bold")]
        lines = [*title, *_wrapped(own, ", ", width, style="italic")][:room]
        for i, (y, line) in enumerate(_stacked(lines, middle)):
            page.text(
                _GENES, y, line, **{"weight": "bold"} if i < len(title) else {"style": "italic"}
            )
        if sets is not None:
            _write_sets(page, sets[sets["theme"] == theme][:room], middle, room)

    beside = "Name, leading genes" if titles else "Leading genes"
    headings = {_THEME: "Theme", _CURVE: "Profile", _GENES: beside}
    for x, heading in (headings | ({} if sets is None else {_SETS: "Enriched gene sets"})).items():
        page.heading(x, heading)
    page.heading(_CURVE - 0.27, "n", ha="right")
    if sets is not None:
        page.heading(_WIDTH - 0.06, "FDR", ha="right")
    _draw_curve_key(page, curves)
    if banner:
        page.heading(_HEAT, banner, y=-0.2, color=style.ALARM)
    elif apart := fit.labels.count() - (curves.labels >= 0).sum():
        note = f"Not shown: {plural(apart, 'gene')} that the themes weren't learned from"
        page.text(_HEAT, -0.22, note, color=GREY)
    return page.figure


class _Page:
    """A figure on which places are inches from the left and from the top of the heat map."""

    def __init__(self, figure: Figure | None, body: float, time_axis: TimeAxis, wide: bool) -> None:
        if figure is None:
            from matplotlib import pyplot  # late, so that the command never picks a backend

            figure = pyplot.figure()
        elif not isinstance(figure, Figure) or figure.axes:
            raise InputError("figure must be an empty matplotlib Figure.")
        self.figure, self.body, self.width = figure, body, _WIDTH if wide else _GENES + 1.75
        # The keys lie below the epochs' names, which may stand upright.
        self.keys = body + (0.42 if time_axis.timed else 1.0)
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

    def heading(self, x: float, text: str, y: float = -0.06, **look: Any) -> None:
        self.text(x, y, text, **{"weight": "bold", "va": "baseline"} | look)

    def ribbon(self, block: np.ndarray, row: tuple[float, float], color: str) -> None:
        """A band from a theme's block of the heat map to its row."""
        step = np.linspace(0, 1, 20)
        x = np.r_[_FUNNEL + (_THEME - _FUNNEL) * step, self.width - 0.02]
        ease = np.r_[(1 - np.cos(np.pi * step)) / 2, 1]
        upper, lower = (start + (end - start) * ease for start, end in zip(block, row, strict=True))
        for part, alpha in ((slice(-1), 0.3), (slice(-2, None), 0.07)):
            look: Look = {"color": color, "alpha": alpha, "linewidth": 0}
            self.canvas.fill_between(x[part], upper[part], lower[part], **look)


def _draw_genes(
    page: _Page, fit: Any, curves: Curves, typical: pd.DataFrame, marked: Sequence[int]
) -> np.ndarray:
    """The heat map and the memberships. Returns the top and bottom of each theme's block."""
    palette, time_axis = colors(fit), curves.time_axis
    membership = typical["membership"].to_numpy()
    order = np.lexsort((-typical["closeness"].to_numpy(), -membership.round(2), curves.labels))
    order = order[curves.labels[order] >= 0]
    genes, labels = curves.genes[order], curves.labels[order]
    folds = np.log2(genes / np.nanmean(genes, axis=1, keepdims=True))
    limit = max(np.ceil(2 * np.nanquantile(np.abs(folds), 0.95)) / 2, 0.5)
    scale: Look = {"norm": Normalize(-limit, limit), "cmap": _COLORS}

    sizes, gap = np.bincount(labels, minlength=len(palette)), 0.02
    heights = sizes / len(order) * (page.body - gap * (len(palette) - 1))
    bottoms = np.cumsum(heights + gap) - gap
    edges = np.column_stack([bottoms - heights, bottoms])

    between = min(0.04, 0.3 / len(time_axis.lines))
    left = _HEAT
    if len(marked):
        places = pd.Index(order).get_indexer(marked)
        k = labels[places]
        y = edges[k, 0] + heights[k] * (places - (np.cumsum(sizes) - sizes)[k] + 0.5) / sizes[k]
        left = _mark(page, gene_labels(fit).iloc[list(marked)], y)
    whole = _MEMBERSHIP - left - 0.08
    centre = left + whole / 2
    cell = (whole - between * (len(time_axis.lines) - 1)) / sum(map(len, time_axis.lines.values()))
    for condition, line in time_axis.lines.items():
        width = cell * len(line)
        ax = page.axes(left, 0, width, page.body, f"heat map {condition}".strip())
        for k in np.flatnonzero(sizes):
            # Columns are repeated, as some PDF viewers blur a narrow image that they stretch.
            cells = folds[labels == k][:, line].repeat(-(-60 // len(line)), axis=1)
            extent = (-0.5, len(line) - 0.5, edges[k, 1], edges[k, 0])
            ax.imshow(cells, aspect="auto", interpolation="none", extent=extent, **scale)
        ax.set(xlim=(-0.5, len(line) - 0.5), ylim=(page.body, 0), yticks=[])
        if time_axis.timed:
            names = [f"{time:g}" for time in time_axis.x[line]]
            step = int(np.ceil((max(map(_length, names)) + 0.015) / cell))
            ax.set_xticks(range(0, len(line), step), names[::step])
        else:
            epoch_ticks(ax, time_axis.epochs)
        title = condition if len(time_axis.lines) > 1 else plural(len(order), "gene")
        page.heading(left + width / 2, _cut(title, width, weight="bold"), ha="center")
        left += width + between
    page.text(centre, page.keys - 0.2, time_axis.name, ha="center")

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


def _mark(page: _Page, genes: pd.Series, heights: np.ndarray) -> float:
    """Name genes at the left, with a line to each one's row. Returns where the heat map begins."""
    # Ensembl's ids differ only at their ends, so the type shrinks by a point before any is cut.
    longest = max(_length(short(gene, 90), style="italic") for gene in genes)
    size = _POINTS - (longest > _MARK_WIDTH)
    names = [_cut(gene, _MARK_WIDTH * _POINTS / size, style="italic") for gene in genes]
    right = _HEAT + min(longest * size / _POINTS, _MARK_WIDTH)
    places = style.spaced(heights, _LINE, _LINE / 2, page.body - _LINE / 2)
    x = right + _LEADER * np.array([0.15, 0.3, 0.8, 1])
    for name, place, height in zip(names, places, heights, strict=True):
        page.text(right, place, name, ha="right", style="italic", size=size)
        page.canvas.plot(x, [place, place, height, height], color=INK, linewidth=0.4, label=name)
    return right + _LEADER


def _draw_curve(ax: Axes, curves: Curves, k: int, color: str, is_last: bool) -> None:
    time_axis, profile = curves.time_axis, np.log2(curves.profiles[:, k])
    band = np.log2(curves.quantiles(k, [0.1, 0.9]))
    for line, look in time_axis:
        if len(time_axis.lines) <= _MOST_BANDS:
            shade = 0.25 / np.sqrt(len(time_axis.lines))
            ax.fill_between(
                time_axis.x[line], *band[:, line], color=color, alpha=shade, linewidth=0
            )
        look |= {"markersize": 2 if len(line) <= 12 else 0, "markeredgewidth": 0.5}
        ax.plot(time_axis.x[line], profile[line], color=color, linewidth=1, clip_on=False, **look)
    drawn = [*band, profile] if len(time_axis.lines) <= _MOST_BANDS else profile
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    # At least half to double, so that flat is flat.
    low, high = (min(low, -1), max(high, 1)) if curves.relative else (low - 1, high + 1)
    ticks = [np.ceil(low), np.floor(high)]
    ax.set(ylim=(low, high))
    ax.set_yticks(ticks, [f"{tick + 0:.0f}".replace("-", "−") for tick in ticks])
    for label, side in zip(ax.get_yticklabels(), ("baseline", "center_baseline"), strict=True):
        label.set(va=side, size=_POINTS - 1)
    ax.spines["left"].set_visible(True)
    if curves.relative:
        ax.axhline(0, color=GREY, linewidth=0.3, zorder=0)
    ax.set_xticks([])
    if is_last:
        ax.spines["bottom"].set(visible=True, position=("outward", 3))
        if not time_axis.timed:
            epoch_ticks(ax, time_axis.epochs)
        else:
            ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.4, 3, 5, 6, 10]))
            ax.xaxis.set_major_formatter(lambda time, _: f"{time:g}")


def _draw_curve_key(page: _Page, curves: Curves) -> None:
    time_axis = curves.time_axis
    page.text(_CURVE + _CURVE_WIDTH / 2, page.keys - 0.2, time_axis.name, ha="center")
    bands = "; bands hold 80% of a theme's genes" if len(time_axis.lines) <= _MOST_BANDS else ""
    page.text(_THEME, page.keys + 0.28, f"profiles: log2 {curves.name}{bands}")
    if len(time_axis.lines) > 1:
        looks: list[Look] = [
            look | {"markersize": 2.5, "markeredgewidth": 0.5} for _, look in time_axis
        ]
        style.legend(
            page.canvas,
            [Line2D([], [], color=INK, linewidth=1, **look) for look in looks],
            time_axis.lines,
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
        lines.append((_cut(name, width), style.format_fdr(row.fdr)))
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
