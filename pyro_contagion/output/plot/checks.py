"""Plots of the checks: the choice of K, convergence, agreement and the predictive check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...analysis.selection import Selection
from ...checks.alignment import label_positions
from ...checks.comparison import Comparison, percent_down
from ...checks.genes import rows_in
from ...checks.predictive import PredictiveCheck
from ...errors import InputError
from ...inference.result import Fit
from . import style
from .scale import Levels, compact, epoch_ticks, plain_log
from .style import ALARM, FAINT, GREY, INK, Look, colors, expect, many_axes, one_axes

METHODS = {"svi": "SVI", "cavi": "CAVI", "exact": "exact EM", "nuts": "NUTS"}
STATISTICS = {
    "variance_to_mean": "Variance over mean",
    "replicate_spread": "Spread between replicates",
    "theme_spread": "Spread about the themes",
    "zeros": "Share of zeros",
    "extremes": "Extremes",
}


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Held-out likelihood by K, with two standard errors of each K's distance from the best."""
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
        history = fit.history / len(fit.labels)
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
    """
    expect(comparison, Comparison, "compare")
    fit, reference = comparison.fit, comparison.reference
    panels = many_axes(axes, 3, 3, (3.7, 3.3))
    ours, theirs = METHODS[fit.method], f"{METHODS[reference.method]} reference"
    style.title(convergence([fit, reference], ax=panels[0]), "Objective")

    palette, ax = colors(fit), panels[1]
    partners = palette.index.get_indexer(comparison.matches["fit"].to_numpy())
    paired = np.flatnonzero(partners >= 0)
    epochs = reference.profiles.index.get_indexer(fit.profiles.index)
    x = Levels(reference).profiles[epochs][epochs >= 0][:, paired]
    y = Levels(fit).profiles[epochs >= 0][:, partners[paired]]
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
    counts, labelled = np.zeros((len(palette), len(partners))), (rows >= 0) & (columns >= 0)
    np.add.at(counts, (rows[labelled], columns[labelled]), 1)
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
