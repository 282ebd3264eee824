"""A plot for the result of each check and analysis, from the choice of K to the contrast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from ...analysis.contrasts import Contrast
from ...analysis.enrichment import Enrichment
from ...analysis.selection import Selection
from ...analysis.stability import LOOSE, STABLE, Stability
from ...checks.alignment import contingency, label_positions, shared_rows
from ...checks.comparison import Comparison, percent_down
from ...checks.genes import rows_in
from ...checks.predictive import PredictiveCheck
from ...errors import InputError, check_integer
from ...inference.result import Fit, training_fit
from . import style
from .style import (
    ALARM,
    FAINT,
    GREY,
    INK,
    LITERAL,
    Curves,
    Look,
    colors,
    compact,
    epoch_ticks,
    expect,
    many_axes,
    one_axes,
    palette,
    plain_log,
    short,
)

METHODS = {"svi": "SVI", "cavi": "CAVI", "exact": "exact EM", "nuts": "NUTS"}
STATISTICS = {
    "variance_to_mean": "Variance over mean",
    "replicate_spread": "Spread between replicates",
    "theme_spread": "Spread about the themes",
    "zeros": "Share of zeros",
    "extremes": "Extremes",
}

_GAPS = 0.25  # the share of the height that lies between themes, at the largest K
_LEAST_FLOW = 0.15  # of a theme's genes; thinner bands would hide the tree
_WIDTH = 0.13

_MOST_AREA, _MOST_FOLD = 230, 8

_MARKERS, _DASHES = "os^DvPX", ("-", "--", ":", "-.")


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Held-out likelihood by K, with two standard errors of each K's distance from the best.

    Returns:
        The axes.

    Examples:
        >>> quick = {"rule": "reproducible", "n_starts": 1, "n_jobs": 1}
        >>> ax = pc.plot.selection(pc.select_themes(pc.DiNB(2), data, [2, 3], **quick))
    """
    expect(selection, Selection, "select_themes")
    ax, table, best = one_axes(ax, (5, 3.3)), selection.table, selection.best
    errors = 2 * table["shortfall_error"]
    ax.errorbar(table.index, table["held_out"], errors, color=INK, marker="o", markersize=4)
    ax.axhline(table["held_out"].max(), color=FAINT, zorder=0)
    ring: Look = {"marker": "o", "markersize": 12, "markerfacecolor": "none", "linestyle": ""}
    chosen = ax.plot([best], [table["held_out"][best]], color=INK, **ring)
    rising = ", still rising" if selection.at_edge else ""
    style.legend(ax, chosen, [f"recommended: {best}{rising}"], loc="lower right")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="number of themes, K", ylabel="held-out log-likelihood\n(nats a gene)")
    return ax


def convergence(fits: Fit | Sequence[Fit], *, ax: Axes | None = None) -> Axes:
    """The objective at each iteration, for one fit or for several."""
    fits = list(fits) if isinstance(fits, list | tuple) else [fits]  # type: ignore[list-item]
    if not fits:
        raise InputError("fits is empty.")
    for fit in fits:
        expect(fit, Fit, "fit")
    ax, handles, names = one_axes(ax, (5, 3.3)), [], []
    for i, fit in enumerate(fits):
        look: Look = {"color": (INK, GREY)[i % 2], "linestyle": ("-", "--", ":")[i % 3]}
        history = fit.history / len(training_fit(fit).labels)
        handles += ax.plot(history.index, history, marker="o", markevery=[-1], markersize=4, **look)
        names.append(METHODS[fit.method] + ("" if fit.converged else ", not converged"))
    style.legend(ax, handles, names, loc="lower right")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    sampled = all(fit.method == "nuts" for fit in fits)
    ax.set_xlabel("draw" if sampled else "iteration")
    ax.set_ylabel(f"{'mean log density' if sampled else 'objective'} (nats a gene)")
    return ax


def comparison(comparison: Comparison, *, axes: Any = None) -> np.ndarray:
    """Two fits, such as SVI and CAVI, in three panels: objectives, profiles and labels.

    Themes have the fit's colours and numbers, and the reference's are matched to them.

    Returns:
        The axes, as an array with one for each panel.

    Examples:
        >>> second = pc.fit(pc.DiBNB(3), data, "cavi", n_starts=1)
        >>> pc.plot.comparison(pc.compare(fit, second)).shape
        (3,)
    """
    expect(comparison, Comparison, "compare")
    fit, reference = comparison.fit, comparison.reference
    panels = many_axes(axes, 3, 3, (3.7, 3.3))
    ours, theirs = METHODS[fit.method], f"{METHODS[reference.method]} second fit"
    style.title(convergence([fit, reference], ax=panels[0]), "Objective")

    palette, ax = colors(fit), panels[1]
    partners = palette.index.get_indexer(comparison.matches["fit"].to_numpy())
    paired = np.flatnonzero(partners >= 0)
    epochs = reference.profiles.index.get_indexer(fit.profiles.index)
    x = Curves(reference).profiles[epochs][epochs >= 0][:, paired]
    y = Curves(fit).profiles[epochs >= 0][:, partners[paired]]
    paint = np.tile(palette.to_numpy()[partners[paired]], len(x))
    ax.scatter(x.ravel(), y.ravel(), 18, list(paint), linewidths=0)
    both = np.r_[x.ravel(), y.ravel(), 1.0]
    ends = (both.min() / 1.3, both.max() * 1.3)
    ax.plot(ends, ends, color=FAINT, zorder=0)
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel=theirs, ylabel=ours)
    for axis in (ax.xaxis, ax.yaxis):
        plain_log(axis, ends[1] > 200 * ends[0])
    style.title(ax, "Profiles, a dot for each epoch")

    ax, rows = panels[2], label_positions(fit)
    columns = label_positions(reference)[rows_in(fit, reference)]
    counts = contingency(rows, columns, len(palette), len(partners))
    order = np.argsort(np.where(partners >= 0, partners, len(palette)), kind="stable")
    shares = counts[:, order] / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = ax.imshow(shares, "Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    inset = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(image, cax=inset, label="share of the row's genes")
    inset.tick_params(labelsize="small")
    step = -(-max(counts.shape) // 12)
    for axis, names in ((ax.xaxis, comparison.matches.index[order]), (ax.yaxis, palette.index)):
        axis.set_ticks(range(0, len(names), step), list(map(style.number, names[::step])))
    ax.set(xlabel=f"theme in the {theirs}", ylabel=f"theme in {ours}")
    style.title(ax, f"Labels: {percent_down(comparison.label_agreement)} match")
    return panels


def predictive(check: PredictiveCheck, *, axes: Any = None) -> np.ndarray:
    """A panel for each statistic: its observed value at each epoch, against the range allowed.

    Args:
        axes: at least one axes for each statistic in `check.table`.
    """
    expect(check, PredictiveCheck, "check_predictive")
    groups = list(check.table.groupby("statistic", sort=False))
    panels = many_axes(axes, len(groups), min(len(groups), 3), (3.5, 2.8))
    for ax, (name, rows) in zip(panels, groups, strict=True):
        x, passed = np.arange(len(rows)), rows["passed"].to_numpy(bool)
        observed, upper = rows["observed"].to_numpy(), rows["upper"].to_numpy()
        ax.bar(x, upper - rows["lower"], 0.6, rows["lower"], color=FAINT)
        ax.hlines(rows["expected"], x - 0.3, x + 0.3, color=GREY, linewidth=1)
        ax.scatter(x[passed], observed[passed], 20, INK, zorder=3)
        ax.scatter(x[~passed], observed[~passed], 48, ALARM, marker="X", linewidths=0, zorder=3)
        low, high = min(rows["lower"].min(), observed.min()), max(upper.max(), observed.max())
        if low > 0 and high > 20 * low:
            ax.set(yscale="log", ylim=(low / 1.5, high * 1.5))
            plain_log(ax.yaxis, high > 200 * low)
        else:
            ax.set_ylim(-0.03 * high, 1.08 * high or 1)
            ax.yaxis.set_major_formatter(lambda value, _: compact(value))
        margin = max(4 - len(x), 0) / 2 + 0.6
        ax.set(xlim=(-margin, len(x) - 1 + margin), xlabel="epoch")
        epoch_ticks(ax, rows["epoch"])
        style.title(ax, STATISTICS.get(str(name), str(name)))
    handles = [
        Patch(color=FAINT),
        Line2D([], [], color=GREY, linewidth=1),
        Line2D([], [], color=INK, marker="o", markersize=4.5, linestyle=""),
        Line2D([], [], color=ALARM, marker="X", markeredgewidth=0, markersize=7, linestyle=""),
    ]
    names = ["range allowed", "mean of the model's tables", "observed", "observed, out of range"]
    style.legend(panels[-1], handles, names, loc="center left", bbox_to_anchor=(1.08, 0.5))
    # With a cell of the grid to spare, the legend needs no room of its own.
    panels[-1].get_legend().set_in_layout(len(panels) <= 3 or len(panels) % 3 == 0)
    return panels


def splits(selection: Selection, fit: Any = None, *, ax: Axes | None = None) -> Axes:
    """A column of themes for each K, with bands for the genes that pass from one to the next.

    Heights are numbers of genes. A band that holds under 15% of its new theme is left out.

    Args:
        fit: colour each theme as the theme of this fit that labels most of its genes. By default
            the colours are those of the search's own themes at the recommended K.

    Returns:
        The axes.

    Examples:
        >>> quick = {"rule": "reproducible", "n_starts": 1, "n_jobs": 1}
        >>> ax = pc.plot.splits(pc.select_themes(pc.DiNB(2), data, [2, 3], **quick))
    """
    expect(selection, Selection, "select_themes")
    if (labels := selection.labels) is None:
        raise InputError("Only select_themes(rule='reproducible') grows themes by splitting them.")
    ax, sizes = one_axes(ax, (9, 3.6)), labels.columns
    final, paints = _final_themes(labels, selection.best, fit)
    gap, bars, bands = _GAPS / sizes[-1], [], []
    tops: dict[int, np.ndarray] = {}
    for size in sizes:
        shares = np.bincount(labels[size], minlength=size) / len(labels)
        tops[size] = np.cumsum(shares + gap) - shares - gap * (size + 1) / 2
        votes = contingency(labels[size], final, size, len(paints))
        paint = paints[votes.argmax(axis=1)]
        for top, share, color in zip(tops[size], shares, paint, strict=True):
            bars.append((_band(size - _WIDTH, size + _WIDTH, top, top, share), color))
        if size - 1 in tops:
            flows = contingency(labels[size - 1], labels[size], size - 1, size) / len(labels)
            left = tops[size - 1][:, None] + flows.cumsum(axis=1) - flows
            right = tops[size] + flows.cumsum(axis=0) - flows
            for a, b in np.argwhere(flows > _LEAST_FLOW * shares):
                ends = size - 1 + _WIDTH, size - _WIDTH, left[a, b], right[a, b]
                bands.append((_band(*ends, flows[a, b]), paint[b]))
    for shapes, alpha in ((bands, 0.35), (bars, 1.0)):
        outlines, faces = [shape for shape, _ in shapes], [color for _, color in shapes]
        ax.add_collection(PolyCollection(outlines, facecolors=faces, alpha=alpha, linewidths=0))
    high = -_GAPS / 2 - 0.02
    ax.axvspan(selection.best - 0.25, selection.best + 0.25, color=INK, fill=False, linewidth=0.8)
    ax.set_xticks(sizes[:: -(-len(sizes) // 25)])
    ax.set(xlim=(0.6, sizes[-1] + 0.4), ylim=(1 - high, high), yticks=[])
    ax.set(xlabel=f"number of themes, K (recommended: {selection.best})", ylabel="genes")
    return ax


def _final_themes(labels: pd.DataFrame, best: int, fit: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each gene of the search, a position among some colours; and those colours."""
    if fit is None:
        return labels[best].to_numpy(), palette(range(best)).to_numpy()
    paints = np.append(colors(fit).to_numpy(), GREY)
    final, (ours, theirs) = np.full(len(labels), -1), shared_rows(labels.index, fit.labels.index)
    final[ours] = label_positions(fit)[theirs]
    return final % len(paints), paints


def _band(start: float, end: float, left: float, right: float, height: float) -> np.ndarray:
    along = np.linspace(0, 1, 9)
    x, y = start + (end - start) * along, left + (right - left) * along**2 * (3 - 2 * along)
    return np.column_stack([np.r_[x, x[::-1]], np.r_[y, y[::-1] + height]])


def enrichment(
    enrichment: Enrichment, *, n_sets: int = 2, max_fdr: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Each theme's `n_sets` best gene sets, with a dot in every theme that a set is enriched in.

    A dot's area is the fold enrichment, up to 8. Dots are drawn from 1.5-fold, within `max_fdr`.

    Returns:
        The axes.

    Examples:
        >>> sets = fit.labels.index.groupby(fit.labels)
        >>> ax = pc.plot.enrichment(pc.enrich(fit, sets))
    """
    expect(enrichment, Enrichment, "enrich")
    table = enrichment.table
    sets = enrichment.top(n_sets, max_fdr=max_fdr, grouped=True).drop_duplicates("gene_set")
    colors = palette(table["theme"].unique())
    ax = one_axes(ax, (4.6 + 0.3 * len(colors), 0.24 * max(len(sets), 6) + 0.8))
    dots = enrichment.top(len(table), max_fdr=max_fdr)
    dots = dots[dots["gene_set"].isin(sets["gene_set"])]
    row = {name: i for i, name in enumerate(sets["gene_set"])}
    x, y = colors.index.get_indexer(dots["theme"].to_numpy()), dots["gene_set"].map(row)
    area = _MOST_AREA * np.minimum(dots["fold"].to_numpy() / _MOST_FOLD, 1)
    ax.scatter(x, y, area, list(colors.iloc[x]) or None, edgecolors="white", zorder=3)
    pairs = zip(sets["description"], sets["gene_set"], strict=True)
    ax.set_yticks(range(len(sets)), [short(text or name, 44) for text, name in pairs], **LITERAL)
    _theme_ticks(ax, colors)
    ax.set_ylim(max(len(sets), 1) - 0.4, -0.6)
    ax.grid(color=FAINT, linewidth=0.6)
    if sets.empty:
        message = f"No set is enriched at an FDR of {max_fdr:g}"
        ax.text(0.5, 0.5, message, ha="center", transform=ax.transAxes, backgroundcolor="white")
        return ax
    sizes = np.sqrt(_MOST_AREA * np.array([2, 4, _MOST_FOLD]) / _MOST_FOLD)
    keys = [Line2D([], [], color=GREY, marker="o", markersize=s, linestyle="") for s in sizes]
    names = ["2-fold", "4-fold", f"{_MOST_FOLD} or more"]
    style.legend(ax, keys, names, loc="upper left", bbox_to_anchor=(1, 1), labelspacing=1.2)
    return ax


def stability(stability: Stability, *, ax: Axes | None = None) -> Axes:
    """Each theme's Jaccard index with its partner: a bar for the mean, a mark for each refit.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.stability(pc.stability(fit, n_resamples=1, n_seeds=0, n_jobs=1))
    """
    expect(stability, Stability, "stability")
    jaccard, kinds = stability.jaccard, stability.refits["kind"].to_numpy()
    if not len(kinds):
        raise InputError("There were no refits to plot. Raise n_resamples or n_seeds.")
    colors = palette(jaccard.index)
    ax, x = one_axes(ax, (max(6.5, 0.3 * len(colors) + 2.5), 3.2)), np.arange(len(colors))
    ax.bar(x, stability.table["jaccard"].fillna(0), 0.74, color=list(colors), alpha=0.55)
    marks = {"resampled": ("o", "resampled genes"), "seed": ("x", "other seeds")}
    offsets, handles, names = np.linspace(-0.3, 0.3, len(kinds) + 2)[1:-1], [], []
    for kind, (marker, name) in marks.items():
        if (these := kinds == kind).any():
            places, values = x[:, None] + offsets[these], jaccard.to_numpy()[:, these]
            look: Look = {"marker": marker, "linewidths": 0.9, "clip_on": False, "zorder": 3}
            handles.append(ax.scatter(places, values, 11, style.INK, **look))
            names.append(name)
    for level, name in ((STABLE, "stable"), (LOOSE, "loose")):
        ax.axhline(level, color=GREY, linewidth=0.7, linestyle="--", zorder=0)
        side: Look = {"va": "center", "size": "small", "transform": ax.get_yaxis_transform()}
        ax.text(1.01, level, f"{name} from here", color=GREY, **side)
    style.legend(ax, handles, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    ax.set(ylim=(0, 1.03), ylabel="genes shared with the refit\n(Jaccard index)")
    _theme_ticks(ax, colors)
    return ax


def _theme_ticks(ax: Axes, colors: pd.Series) -> None:
    below = ax.get_xaxis_transform() + ScaledTranslation(0, -0.15, ax.figure.dpi_scale_trans)
    for k, (name, color) in enumerate(colors.items()):
        style.badge(ax, k, 0, name, color, transform=below)
    ax.set_xticks(range(len(colors)), [""] * len(colors))
    ax.set_xlim(-0.6, len(colors) - 0.4)
    ax.set_xlabel("theme", labelpad=16)


def contrast(contrast: Contrast, *, n_columns: int | None = None, axes: Any = None) -> np.ndarray:
    """A panel for each theme: its log2 ratio to the reference over time, with the interval.

    A level line away from 0 is a constant shift. A line that bends is a different course.

    Args:
        n_columns: the panels in a row of a new figure.
        axes: at least one axes for each theme.

    Returns:
        The axes, as an array with one for each panel.

    Examples:
        >>> design = {"arm": np.repeat(["a", "b"], 9), "time": np.arange(18) // 3 % 3}
        >>> arms = pc.Counts(data.table, pd.DataFrame(design, data.table.columns))
        >>> axes = pc.plot.contrast(pc.contrast(pc.fit(pc.DiNB(3), arms, "cavi", n_starts=1)))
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
