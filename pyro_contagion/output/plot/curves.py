"""Plots over time: the themes, their genes, one gene, and the table itself."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ...analysis.adjustment import adjusted_depth
from ...analysis.exemplars import CONFIDENT, expected_rates, pooled
from ...checks.alignment import label_positions
from ...data.counts import Counts
from ...data.panel import Panel
from ...data.wording import plural
from ...errors import InputError, check_integer, listing, suggest
from ...inference.draws import has_quick_intervals, profile_intervals
from ...inference.fitted import Fitted
from ...inference.result import Fit
from . import style
from .scale import Clock, Levels, compact
from .style import GREY, INK, Look, colors, gene_labels, many_axes, one_axes, short, themed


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
    """
    levels, palette = Levels(fit), colors(fit)
    limits = _limits(fit, levels, bands)
    if themes is not None:
        asked = [themes] if isinstance(themes, str | Integral) else themes
        if not (chosen := sorted({_position(fit, theme) for theme in asked})):
            raise InputError("themes is empty.")
        levels.profiles, palette = levels.profiles[:, chosen], palette.iloc[chosen]
        limits = limits[..., chosen]
    ax, clock = one_axes(ax, (7, max(4.2, 0.19 * len(palette) + 0.8))), levels.clock
    for profile, band, color in zip(levels.profiles.T, limits.T, palette, strict=True):
        for line, look in clock:
            ax.plot(clock.x[line], profile[line], color=color, linewidth=1.7, **look)
            if band.size:
                ax.fill_between(clock.x[line], *band[line].T, color=color, alpha=0.25, linewidth=0)
    levels.label(ax, np.vstack([levels.profiles, *limits]))
    if limits.size:
        note: Look = {"ha": "right", "va": "bottom", "size": "small", "color": GREY}
        ax.text(1, 1, "bands: 90% credible intervals", transform=ax.transAxes, **note)
    clock.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)

    last = max(clock.lines.values(), key=lambda line: np.log(levels.profiles[line[-1]]).var())[-1]
    ends, (low, high) = levels.profiles[last], np.log(ax.get_ylim())
    gap = 0.19 * (high - low) / style.inches(ax)[1]
    places = np.exp(style.spaced(np.log(ends), gap, low + gap / 2, high - gap / 2))
    edge = clock.x.max() + 0.08 * max(np.ptp(clock.x), 1e-9)
    for end, place, (name, color) in zip(ends, places, palette.items(), strict=True):
        ax.plot([clock.x[last], edge], [end, place], color=color, linewidth=0.5, alpha=0.6)
        style.badge(ax, edge, place, name, color)
    return ax


def _limits(fit: Any, levels: Levels, wanted: bool | None) -> np.ndarray:
    """The intervals' two ends, or neither, on the scale of `levels`: ends x epochs x themes."""
    if wanted and not isinstance(fit, Fit):
        raise InputError(f"bands needs a Fit, not a {type(fit).__name__}.")
    if not (isinstance(fit, Fit) and has_quick_intervals(fit) if wanted is None else wanted):
        return np.empty((0, *levels.profiles.shape))
    ends = profile_intervals(fit)[["lower", "upper"]].to_numpy().T.reshape(2, *fit.profiles.shape)
    unit = fit.profiles.to_numpy().max() / levels.profiles.max()
    return np.maximum(ends / unit, np.nanmin(levels.genes) / 2)


def theme(fit: Any, theme: str | int, *, n_genes: int = 60, ax: Axes | None = None) -> Axes:
    """One theme's profile over its genes. The band holds 80% of them at each epoch.

    Args:
        theme: its name, or its number from 1.
        n_genes: how many of its genes, chosen at random, get a line of their own.
    """
    k = _position(fit, theme)
    check_integer("n_genes", n_genes, 0)
    levels, ax = Levels(fit), one_axes(ax, (4.8, 3.4))
    _titled_theme(ax, fit, levels, k, n_genes)
    levels.clock.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _position(fit: Any, theme: Any) -> int:
    names = list(themed(fit).profiles.columns)
    name = f"theme_{theme}" if isinstance(theme, Integral) else theme
    if name not in names:
        raise InputError(f"There is no theme {theme!r}; they are {names[0]} to {names[-1]}.")
    return names.index(name)


def themes(
    fit: Any, *, n_genes: int = 60, n_columns: int | None = None, axes: Any = None
) -> np.ndarray:
    """A panel for each theme, as `theme` draws it: the paper's figure of themes over genes.

    Args:
        n_columns: the panels in a row of a new figure.
        axes: at least one axes for each theme.
    """
    levels, n_themes = Levels(fit), fit.profiles.shape[1]
    check_integer("n_genes", n_genes, 0)
    if n_columns is None:
        n_rows = -(-n_themes // (5 if n_themes <= 25 else 6))
        n_columns = -(-n_themes // n_rows)
    size = (2.6, 2.3 if levels.clock.timed else 3.0)  # epochs' names may stand upright
    panels = many_axes(axes, n_themes, check_integer("n_columns", n_columns), size)
    for k, ax in enumerate(panels):
        _titled_theme(ax, fit, levels, k, n_genes)
        if axes is None and k % n_columns:
            ax.set_ylabel("")
        if axes is None and k < n_themes - n_columns:
            ax.set_xlabel("")
    corner = panels[min(n_columns, n_themes) - 1 if axes is None else -1]
    levels.clock.legend(corner, loc="upper left", bbox_to_anchor=(1, 1))
    return panels


def _titled_theme(ax: Axes, fit: Any, levels: Levels, k: int, n_genes: int) -> None:
    draw_theme(ax, levels, k, colors(fit).iloc[k], n_genes)
    size = plural(int((levels.labels == k).sum()), "gene")
    style.title(ax, f"Theme {style.number(fit.profiles.columns[k])} · {size}")


def draw_theme(ax: Axes, levels: Levels, k: int, color: str, n_genes: int) -> None:
    genes, clock, profile = levels.genes[levels.labels == k], levels.clock, levels.profiles[:, k]
    some = np.random.default_rng(0).permutation(genes)[:n_genes]
    bands = levels.quantiles(k, [0.04, 0.1, 0.9, 0.96])
    few = len(genes) <= min(n_genes, 20)
    for line, look in clock:
        x = clock.x[line]
        if not few:
            shade = 0.17 / np.sqrt(len(clock.lines))
            ax.fill_between(x, *bands[1:3, line], color=color, alpha=shade, linewidth=0)
        alpha = 0.55 if few else 0.26 / len(clock.lines)
        _draw_lines(ax, x, some[:, line], colors=color, alpha=alpha, linewidths=0.9 if few else 0.5)
        ax.plot(x, profile[line], color="white", linewidth=4, alpha=0.8, zorder=3)
        ax.plot(x, profile[line], color=color, linewidth=2.2, zorder=4, **look)
    levels.label(ax, np.vstack([genes if few else bands, profile]))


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
    """
    n, palette, clock = _row(themed(fit), gene), colors(fit), Clock(fit.data)
    ax, label = one_axes(ax, (6, 3.6)), label_positions(fit)[n]
    epoch = fit.data.timeline.index.get_indexer(fit.data.epochs.to_numpy())
    rates = fit.data.table.iloc[n].to_numpy(float) / adjusted_depth(fit).iloc[n].to_numpy()
    seen = np.isin(np.arange(len(clock.x)), epoch[~np.isnan(rates)]) & (label >= 0)
    if isinstance(fit, Fit):
        fitted = Fitted(fit)
        phi = fitted.phi(fitted.chunk(np.array([n])))[0].sum(axis=1)
    else:  # a baseline has no theme for each epoch
        phi = np.tile(fit.memberships.to_numpy()[n], (len(clock.x), 1))
    pools = pooled(fit)
    best, expected = phi.argmax(axis=1), expected_rates(fit, label, [n], pools)[0]
    paint = np.where(seen, palette.to_numpy()[best], GREY)

    means = np.divide(*pools)[n]
    top = max(np.nanmax(np.r_[rates, expected]), 1.0)
    for row, (name, (line, look)) in enumerate(zip(clock.lines, clock, strict=True)):
        dashes = look["linestyle"]
        ax.plot(clock.x[line], means[line], color=GREY, linewidth=0.8, linestyle=dashes)
        if label >= 0:
            ax.plot(clock.x[line], expected[line], color=palette.iloc[label], linestyle=dashes)
        here = np.isin(epoch, line)
        edges = paint[epoch[here]]
        faces = look.get("markerfacecolor", edges)
        dots = {"marker": look["marker"], "edgecolors": edges, "facecolors": faces, "zorder": 3}
        ax.scatter(clock.x[epoch[here]], rates[here], 22, **dots)
        height = top * (1.04 + 0.17 * (len(clock.lines) - row))
        for t in line[seen[line]]:
            style.badge(ax, clock.x[t], height, palette.index[best[t]], paint[t])
            if (chance := phi[t, best[t]]) < CONFIDENT:
                note: Look = {"ha": "center", "va": "top", "size": "xx-small", "color": GREY}
                ax.text(clock.x[t], height - 0.055 * top, f"{chance:.0%}", **note)
        side: Look = {"va": "center", "size": "small", "transform": ax.get_yaxis_transform()}
        ax.text(1.0, height, f" {short(name, 14) or 'theme'}", color=GREY, **side, **style.LITERAL)
    ax.set_ylim(-0.03 * top, top * (1.12 + 0.17 * len(clock.lines)))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= 1.1 * top])
    ax.yaxis.set_major_formatter(lambda value, _: compact(value))
    ax.set_ylabel("normalised counts")
    clock.label(ax)
    clock.legend(ax, loc="lower left", bbox_to_anchor=(1, 0))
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
    """
    paint = None
    if not isinstance(data, Counts):
        paint, data = np.append(colors(data).to_numpy(), GREY)[label_positions(data)], data.data
    check_integer("n_genes", n_genes)
    counts, depth = pooled(data)
    rates, panel, clock = counts / depth, Panel(data), Clock(data)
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
    look["alpha"] = float(np.clip(5 / np.sqrt(len(rows) * len(clock.lines)), 0.1, 0.9))
    for ax, ((heading, name), values) in zip(panels, views.items(), strict=True):
        for line, dashes in clock:
            _draw_lines(
                ax, clock.x[line], values[:, line], linestyles=[dashes["linestyle"]], **look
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
        clock.label(ax)
    if len(clock.lines) > 1:
        handles = [Line2D([], [], color=INK, linestyle=look["linestyle"]) for _, look in clock]
        style.legend(panels[1], handles, clock.lines)
    return panels
