"""Plots of a fit: its themes and genes over time, their memberships, and the table itself."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import StepPatch

from ...analysis.contrasts import adjusted_depth
from ...analysis.gene_summaries import CONFIDENT, expected_rates, pooled
from ...checks.alignment import label_positions
from ...data.counts import Counts
from ...data.panel import Panel
from ...data.wording import plural
from ...errors import InputError, check_integer, listing, suggest
from ...inference.intervals import has_quick_intervals, profile_intervals
from ...inference.posterior import posterior_of
from ...inference.result import Fit
from . import style
from .style import (
    GREY,
    INK,
    LITERAL,
    Curves,
    Look,
    TimeAxis,
    colors,
    compact,
    gene_labels,
    many_axes,
    one_axes,
    short,
    themed,
)

_MOST_COLUMNS = 1000  # beyond this, neighbouring genes are averaged
_MOST_NAMED = 40


def profiles(
    fit: Any,
    themes: Iterable[str | int] | None = None,
    *,
    bands: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The themes' profiles μ_tk on one axes, with a line for each condition.

    Args:
        themes: the names or numbers of those to draw; by default all.
        bands: shade the 90% credible intervals of `profile_intervals`. By default they are shown
            where the fit has them and they take no more than seconds.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.profiles(fit, [1, 2], bands=False)
    """
    curves, palette = Curves(fit), colors(fit)
    limits = _limits(fit, curves, bands)
    if themes is not None:
        asked = [themes] if isinstance(themes, str | Integral) else themes
        if not (chosen := sorted({style.position(fit, theme) for theme in asked})):
            raise InputError("themes is empty.")
        curves.profiles, palette = curves.profiles[:, chosen], palette.iloc[chosen]
        limits = limits[..., chosen]
    ax, time_axis = one_axes(ax, (7, max(4.2, 0.19 * len(palette) + 0.8))), curves.time_axis
    for profile, band, color in zip(curves.profiles.T, limits.T, palette, strict=True):
        for line, look in time_axis:
            ax.plot(time_axis.x[line], profile[line], color=color, linewidth=1.7, **look)
            if band.size:
                ax.fill_between(
                    time_axis.x[line], *band[line].T, color=color, alpha=0.25, linewidth=0
                )
    curves.label(ax, np.vstack([curves.profiles, *limits]))
    if limits.size:
        note: Look = {"ha": "right", "va": "bottom", "size": "small", "color": GREY}
        ax.text(1, 1, "bands: 90% credible intervals", transform=ax.transAxes, **note)
    time_axis.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)

    last = max(time_axis.lines.values(), key=lambda line: np.log(curves.profiles[line[-1]]).var())[
        -1
    ]
    ends, (low, high) = curves.profiles[last], np.log(ax.get_ylim())
    gap = 0.19 * (high - low) / style.inches(ax)[1]
    places = np.exp(style.spaced(np.log(ends), gap, low + gap / 2, high - gap / 2))
    edge = time_axis.x.max() + 0.08 * max(np.ptp(time_axis.x), 1e-9)
    for end, place, (name, color) in zip(ends, places, palette.items(), strict=True):
        ax.plot([time_axis.x[last], edge], [end, place], color=color, linewidth=0.5, alpha=0.6)
        style.badge(ax, edge, place, name, color)
    return ax


def _limits(fit: Any, curves: Curves, wanted: bool | None) -> np.ndarray:
    """The intervals' two ends, or neither, on the scale of `curves`: ends x epochs x themes."""
    if wanted and not isinstance(fit, Fit):
        raise InputError(f"bands needs a Fit, not a {type(fit).__name__}.")
    if not (isinstance(fit, Fit) and has_quick_intervals(fit) if wanted is None else wanted):
        return np.empty((0, *curves.profiles.shape))
    ends = profile_intervals(fit)[["lower", "upper"]].to_numpy().T.reshape(2, *fit.profiles.shape)
    unit = fit.profiles.to_numpy().max() / curves.profiles.max()
    return np.maximum(ends / unit, np.nanmin(curves.genes) / 2)


def theme(fit: Any, theme: str | int, *, n_genes: int = 60, ax: Axes | None = None) -> Axes:
    """One theme's profile over its genes. The band holds 80% of them at each epoch.

    Args:
        theme: its name, or its number from 1.
        n_genes: how many of its genes, chosen at random, get a line of their own.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.theme(fit, 1)
    """
    k = style.position(fit, theme)
    check_integer("n_genes", n_genes, 0)
    curves, ax = Curves(fit), one_axes(ax, (4.8, 3.4))
    _titled_theme(ax, fit, curves, k, n_genes)
    curves.time_axis.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def themes(
    fit: Any, *, n_genes: int = 60, n_columns: int | None = None, axes: Any = None
) -> np.ndarray:
    """A panel for each theme, as `theme` draws it: the paper's figure of themes over genes.

    Args:
        n_columns: the panels in a row of a new figure.
        axes: at least one axes for each theme.

    Returns:
        The axes, as an array with one for each panel.

    Examples:
        >>> pc.plot.themes(fit).shape
        (3,)
    """
    curves, n_themes = Curves(fit), fit.profiles.shape[1]
    check_integer("n_genes", n_genes, 0)
    if n_columns is None:
        n_rows = -(-n_themes // (5 if n_themes <= 25 else 6))
        n_columns = -(-n_themes // n_rows)
    size = (2.6, 2.3 if curves.time_axis.timed else 3.0)  # epochs' names may stand upright
    panels = many_axes(axes, n_themes, check_integer("n_columns", n_columns), size)
    for k, ax in enumerate(panels):
        _titled_theme(ax, fit, curves, k, n_genes)
        if axes is None and k % n_columns:
            ax.set_ylabel("")
        if axes is None and k < n_themes - n_columns:
            ax.set_xlabel("")
    corner = panels[min(n_columns, n_themes) - 1 if axes is None else -1]
    curves.time_axis.legend(corner, loc="upper left", bbox_to_anchor=(1, 1))
    return panels


def _titled_theme(ax: Axes, fit: Any, curves: Curves, k: int, n_genes: int) -> None:
    draw_theme(ax, curves, k, colors(fit).iloc[k], n_genes)
    size = plural(int((curves.labels == k).sum()), "gene")
    style.title(ax, f"Theme {style.number(fit.profiles.columns[k])} · {size}")


def draw_theme(ax: Axes, curves: Curves, k: int, color: str, n_genes: int) -> None:
    genes, time_axis, profile = (
        curves.genes[curves.labels == k],
        curves.time_axis,
        curves.profiles[:, k],
    )
    some = np.random.default_rng(0).permutation(genes)[:n_genes]
    bands = curves.quantiles(k, [0.04, 0.1, 0.9, 0.96])
    few = len(genes) <= min(n_genes, 20)
    for line, look in time_axis:
        x = time_axis.x[line]
        if not few:
            shade = 0.17 / np.sqrt(len(time_axis.lines))
            ax.fill_between(x, *bands[1:3, line], color=color, alpha=shade, linewidth=0)
        alpha = 0.55 if few else 0.26 / len(time_axis.lines)
        _draw_lines(ax, x, some[:, line], colors=color, alpha=alpha, linewidths=0.9 if few else 0.5)
        ax.plot(x, profile[line], color="white", linewidth=4, alpha=0.8, zorder=3)
        ax.plot(x, profile[line], color=color, linewidth=2.2, zorder=4, **look)
    curves.label(ax, np.vstack([genes if few else bands, profile]))


def _draw_lines(ax: Axes, x: np.ndarray, rows: np.ndarray, **look: Any) -> None:
    points = np.stack(np.broadcast_arrays(x, rows), axis=-1)
    ax.add_collection(LineCollection(list(points), **look))


def gene(fit: Any, gene: Any, *, ax: Axes | None = None) -> Axes:
    """One gene's counts over its size factors, with its most probable theme at each epoch.

    Dots are libraries, the grey line is their pooled rate, and the coloured line is what the
    gene's label predicts. The number above an epoch is its theme there, with the probability φ
    where that is under 0.8.

    Args:
        gene: its id, or its name in `data.gene_names`.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.gene(fit, "gene_1")
    """
    n, palette, time_axis = _row(themed(fit), gene), colors(fit), TimeAxis(fit.data)
    ax, label = one_axes(ax, (6, 3.6)), label_positions(fit)[n]
    epoch = fit.data.timeline.index.get_indexer(fit.data.epochs.to_numpy())
    rates = fit.data.table.iloc[n].to_numpy(float) / adjusted_depth(fit).iloc[n].to_numpy()
    seen = np.isin(np.arange(len(time_axis.x)), epoch[~np.isnan(rates)]) & (label >= 0)
    if isinstance(fit, Fit):
        phi = posterior_of(fit).responsibilities(np.array([n]))[0].sum(axis=1)
    else:  # a baseline has no theme for each epoch
        phi = np.tile(fit.memberships.to_numpy()[n], (len(time_axis.x), 1))
    pools = pooled(fit)
    best, expected = phi.argmax(axis=1), expected_rates(fit, label, [n], pools)[0]
    paint = np.where(seen, palette.to_numpy()[best], GREY)

    means = np.divide(*pools)[n]
    top = max(np.nanmax(np.r_[rates, expected]), 1.0)
    for row, (name, (line, look)) in enumerate(zip(time_axis.lines, time_axis, strict=True)):
        dashes = look["linestyle"]
        ax.plot(time_axis.x[line], means[line], color=GREY, linewidth=0.8, linestyle=dashes)
        if label >= 0:
            ax.plot(time_axis.x[line], expected[line], color=palette.iloc[label], linestyle=dashes)
        here = np.isin(epoch, line)
        edges = paint[epoch[here]]
        faces = look.get("markerfacecolor", edges)
        dots = {"marker": look["marker"], "edgecolors": edges, "facecolors": faces, "zorder": 3}
        ax.scatter(time_axis.x[epoch[here]], rates[here], 22, **dots)
        height = top * (1.04 + 0.17 * (len(time_axis.lines) - row))
        for t in line[seen[line]]:
            style.badge(ax, time_axis.x[t], height, palette.index[best[t]], paint[t])
            if (chance := phi[t, best[t]]) < CONFIDENT:
                note: Look = {"ha": "center", "va": "top", "size": "xx-small", "color": GREY}
                ax.text(time_axis.x[t], height - 0.055 * top, f"{chance:.0%}", **note)
        side: Look = {"va": "center", "size": "small", "transform": ax.get_yaxis_transform()}
        ax.text(1.0, height, f" {short(name, 14) or 'theme'}", color=GREY, **side, **style.LITERAL)
    ax.set_ylim(-0.03 * top, top * (1.12 + 0.17 * len(time_axis.lines)))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= 1.1 * top])
    ax.yaxis.set_major_formatter(lambda value, _: compact(value))
    ax.set_ylabel("normalised counts")
    time_axis.label(ax)
    time_axis.legend(ax, loc="lower left", bbox_to_anchor=(1, 0))
    about = "no counts"
    if label >= 0:
        share = fit.memberships.iloc[n, label]
        about = f"theme {style.number(palette.index[label])}, membership {share:.2f}"
    style.title(ax, f"{short(gene_labels(fit).iloc[n], 32)} · {about}")
    return ax


def _row(fit: Any, gene: Any) -> int:
    ids, names = fit.labels.index.astype(str), gene_labels(fit)
    if len(found := np.flatnonzero(ids == str(gene))):
        return int(found[0])
    found = np.flatnonzero(names == str(gene))
    if ids[found].nunique() > 1:
        raise InputError(f"Several genes are named {gene!r}. Give an id: {listing(ids[found])}.")
    if not len(found):
        why = fit.data.dropped.get(gene)
        hint = f" It was dropped: {why}." if isinstance(why, str) else suggest(gene, {*ids, *names})
        raise InputError(f"The fit has no gene {gene!r}.{hint}")
    return int(found[0])


def scales(data: Any, *, n_genes: int = 200, axes: Any = None) -> np.ndarray:
    """The table on the paper's three scales: as counted, by gene, and by epoch.

    The panels show r_nt, a gene's counts at an epoch over their size factors; r_nt over the gene's
    total; and r_nt over the epoch's mean, which is in proportion to σ_t.

    Args:
        data: Counts, or a fit or a baseline, whose labels then colour the genes.
        n_genes: how many genes, chosen at random, are drawn.
        axes: three axes.

    Returns:
        The axes, as an array with one for each panel.

    Examples:
        >>> pc.plot.scales(data).shape
        (3,)
    """
    paint = None
    if not isinstance(data, Counts):
        paint, data = np.append(colors(data).to_numpy(), GREY)[label_positions(data)], data.data
    check_integer("n_genes", n_genes)
    counts, depth = pooled(data)
    rates, panel, time_axis = counts / depth, Panel(data), TimeAxis(data)
    totals = panel.totals(panel.shares)
    if not totals.any():
        raise InputError("Every count is 0, so there is nothing to draw.")
    rows = np.random.default_rng(0).permutation(np.flatnonzero(totals > 0))[:n_genes]
    views = {
        ("As counted", "normalised counts"): rates[rows],
        ("By gene", "share of the gene's total"): rates[rows] / totals[rows, None],
        ("By epoch", "fold of the epoch's mean"): rates[rows] / (panel.shares * totals.mean()),
    }
    panels = many_axes(axes, 3, 3, (3.6, 3.1))
    look = {"colors": INK if paint is None else list(paint[rows]), "linewidths": 0.8}
    look["alpha"] = float(np.clip(5 / np.sqrt(len(rows) * len(time_axis.lines)), 0.1, 0.9))
    for ax, ((heading, name), values) in zip(panels, views.items(), strict=True):
        for line, dashes in time_axis:
            _draw_lines(
                ax, time_axis.x[line], values[:, line], linestyles=[dashes["linestyle"]], **look
            )
        typical = np.nanmedian(values[values > 0])
        if heading != "By gene" and np.nanmax(values) > 30 * typical:
            # Linear near 0, so that zeros show, and logarithmic above.
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical) - 1), linscale=0.5)
            ax.yaxis.set_major_formatter(lambda value, _: compact(value))
        ax.autoscale_view()
        ax.set_ylim(0, np.nanmax(values) * (1.05 if ax.get_yscale() == "linear" else 1.4))
        ax.set_ylabel(name)
        style.title(ax, heading)
        time_axis.label(ax)
    if len(time_axis.lines) > 1:
        handles = [Line2D([], [], color=INK, linestyle=look["linestyle"]) for _, look in time_axis]
        style.legend(panels[1], handles, time_axis.lines)
    return panels


def memberships(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The paper's heat map of E[θ]: a row for each theme and a column for each gene, black at 1.

    Up to 40 genes are named and keep their order. More are sorted as in `structure`.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.memberships(fit)
    """
    palette = colors(fit)
    ax = one_axes(ax, (8, max(2.4, 0.2 * len(palette) + 1.2)))
    named = len(fit.labels) <= _MOST_NAMED
    rows = np.arange(len(fit.labels)) if named else _sorted(fit)
    shares, _ = _columns(fit, rows)
    extent = (0, len(rows), len(palette) - 0.5, -0.5)
    image = ax.imshow(
        shares.T, "Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    ax.set_yticks([])
    ax.spines[:].set(visible=True, color=style.GREY)
    for k, (name, color) in enumerate(palette.items()):
        style.badge(ax, -0.025, k, name, color, transform=ax.get_yaxis_transform())
    ax.set_ylabel("theme", labelpad=26)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.015, 0, 0.018, 1)), label="membership")
    bar.ax.tick_params(labelsize="small")
    _label_genes(ax, fit, rows)
    return ax


def structure(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Each gene's E[θ] as a stacked bar, sorted by label and then by membership in it.

    Genes without a label are left out. Beyond 1,000 genes, a bar is the mean of neighbours.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.structure(fit)
    """
    palette, rows = colors(fit), _sorted(fit)
    ax, labels = one_axes(ax, (max(9, 0.4 * len(palette)), 2.6)), label_positions(fit)[rows]
    shares, edges = _columns(fit, rows)
    # A gene's own theme goes at the bottom, so that its height can be read off the axis.
    own = np.eye(len(palette), dtype=bool)[labels[edges[:-1]]]
    rest = np.where(own, 0.0, shares)
    tops = np.where(own, 0.0, rest.cumsum(axis=1)) + shares[own][:, None]
    for k, color in enumerate(palette):
        look = {"fill": True, "color": color, "linewidth": 0, "rasterized": True}
        ax.add_artist(StepPatch(tops[:, k], edges, baseline=tops[:, k] - shares[:, k], **look))
    present, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    ax.vlines(starts[1:], 0, 1, color="white", linewidth=1)
    gap = 0.2 * len(rows) / style.inches(ax)[0]
    for k, x in zip(present, style.spaced(starts + sizes / 2, gap, 0, len(rows)), strict=True):
        style.badge(ax, x, 1.03, palette.index[k], palette.iloc[k], va="bottom")
    ax.set(xlim=(0, len(rows)), ylim=(0, 1), yticks=[0, 0.5, 1], ylabel="membership")
    _label_genes(ax, fit, rows)
    return ax


def room_for_genes(fit: Any) -> float:
    """The inches that `structure` needs below its axes."""
    names = _names(fit, _sorted(fit))
    return 0.15 + max(map(style.text_width, names)) if names else 0.48


def _sorted(fit: Any) -> np.ndarray:
    labels = label_positions(themed(fit))
    order = np.lexsort((-fit.memberships.to_numpy().max(axis=1), labels))
    return order[labels[order] >= 0]


def _columns(fit: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean memberships of runs of genes, columns x themes, and the runs' edges."""
    edges = np.linspace(0, len(rows), min(len(rows), _MOST_COLUMNS) + 1).round().astype(int)
    sums = np.add.reduceat(fit.memberships.to_numpy(float)[rows], edges[:-1])
    return sums / np.diff(edges)[:, None], edges


def _names(fit: Any, rows: np.ndarray) -> list[str]:
    """The genes' names, or none if they are too many."""
    if len(rows) > _MOST_NAMED:
        return []
    return [short(gene, 16) for gene in style.gene_labels(fit).iloc[rows]]


def _label_genes(ax: Axes, fit: Any, rows: np.ndarray) -> None:
    if names := _names(fit, rows):
        ax.set_xticks(np.arange(len(rows)) + 0.5, names, rotation=90, **LITERAL)
    else:
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set_xlabel("genes, by theme and then by membership")
