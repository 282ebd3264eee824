"""A modeller's plots: counts against their replicates, calibration, and models side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from ...analysis.calibration import Calibration
from ...analysis.model_comparison import ModelComparison, model_names
from ...checks.comparison import MIN_AGREEMENT
from ...checks.predictive import PredictiveCheck
from ...errors import check_integer
from ...inference.result import Fit, training_fit
from . import analyses, style
from .style import ALARM, FAINT, GREY, INK, LITERAL, PALETTE, Look, expect, many_axes, short

_BINS = 120


def predictive(check: PredictiveCheck, *, axes: Any = None) -> np.ndarray:
    """A panel for each statistic: its observed value at each epoch, against the range allowed.

    Args:
        axes: at least one axes for each statistic in `check.table`.

    Returns:
        The axes, one for each statistic.

    Examples:
        >>> axes = pc.plot.predictive(pc.check_predictive(fit, n_draws=10))
    """
    panels = analyses.predictive(check, axes=axes)
    for ax, (name, rows) in zip(panels, check.table.groupby("statistic", sort=False), strict=True):
        if name not in analyses.STATISTICS and ax.get_yscale() == "linear":  # it may lie far from 0
            values = rows[["observed", "lower", "upper"]].to_numpy()
            values = values[np.isfinite(values)]
            margin = 0.1 * np.ptp(values) + 1e-6 * max(np.abs(values).max(), 1)
            ax.set_ylim(values.min() - margin, values.max() + margin)
    return panels


def densities(
    check: PredictiveCheck, *, n_columns: int | None = None, axes: Any = None
) -> np.ndarray:
    """A panel for each epoch: the density of log(1 + count), over that of each drawn table.

    Args:
        n_columns: the panels in a row of a new figure.
        axes: at least one axes for each epoch.

    Returns:
        The axes, one for each epoch.

    Examples:
        >>> axes = pc.plot.densities(pc.check_predictive(fit, n_draws=10))
    """
    expect(check, PredictiveCheck, "check_predictive")
    assert check.observed is not None
    epochs, tables = check.observed.timeline.index, [*check.replicates[:50], check.observed.table]
    logs = np.log1p(np.stack(tables))
    n_columns = check_integer(
        "n_columns", int(np.ceil(len(epochs) ** 0.5)) if n_columns is None else n_columns
    )
    panels = many_axes(
        axes, len(epochs), n_columns, (2.8, 2.1) if len(epochs) <= 16 else (1.9, 1.4)
    )
    edges = np.linspace(
        0, 1.1 * max(np.nanmax(logs[-1]), np.nanquantile(logs, 0.999), 1), _BINS + 1
    )
    x, ticks = (edges[1:] + edges[:-1]) / 2, np.r_[0, 10.0 ** np.arange(1, edges[-1] / np.log(10))]
    ticks = ticks[:: -(-len(ticks) // 6)]
    for i, (ax, epoch) in enumerate(zip(panels, epochs, strict=True)):
        here = logs[..., (check.observed.epochs == epoch).to_numpy()]
        heights = np.array([np.histogram(table[~np.isnan(table)], edges)[0] for table in here])
        heights = heights / (edges[1] * max(heights[-1].sum(), 1))
        heights = gaussian_filter1d(heights, 2.5)  # reflected at 0, so that zeros keep their mass
        ax.plot(x, heights[:-1].T, color=PALETTE[4], linewidth=0.6, alpha=0.35)
        ax.plot(x, heights[-1], color=INK, linewidth=1.4)
        ax.set_xticks(np.log1p(ticks), [style.compact(tick) for tick in ticks])
        ax.set(xlim=(0, edges[-1]), ylim=(0, None), yticks=[])
        style.title(ax, short(f"{epoch}"))
        ax.set_xlabel("count" if axes is not None or i >= len(epochs) - n_columns else "")
        ax.set_ylabel("density" if axes is not None or i % n_columns == 0 else "")
    handles = [Line2D([], [], color=color) for color in (INK, PALETTE[4])]
    corner = panels[min(n_columns, len(panels)) - 1 if axes is None else -1]
    style.legend(corner, handles, ["observed", "drawn"], loc="upper left", bbox_to_anchor=(1, 1))
    return panels


def calibration(calibration: Calibration, *, axes: Any = None) -> np.ndarray:
    """A histogram of each site's ranks. It is level if calibrated, and a U if too narrow.

    The band holds 99% of a bar's heights if the ranks are uniform and independent. One table's
    ranks are correlated, so a calibrated method can stray from it; the verdict allows for that.

    Args:
        axes: at least one axes for each site.

    Returns:
        The axes, one for each site.

    Examples:
        >>> model = pc.DiP(2, "basic", {"alpha": 1.0})
        >>> found = pc.check_calibration(model, 30, 4, 5, method="exact", n_starts=1, n_jobs=1)
        >>> axes = pc.plot.calibration(found)
    """
    expect(calibration, Calibration, "check_calibration")
    table, size = calibration.table, calibration.n_draws + 1
    panels = many_axes(axes, len(table), min(len(table), 4), (2.9, 2.4))
    bins = np.arange(size) * 10 // size
    shares = np.bincount(bins) / size
    for ax, (site, row) in zip(panels, table.iterrows(), strict=True):
        ranks = calibration.ranks[site].to_numpy().ravel()
        heights, x = np.bincount(bins[ranks], minlength=10), np.arange(10) / 10 + 0.05
        low, high = stats.binom.interval(0.99, len(ranks), shares)
        ax.bar(x, high - low, 0.1, low, color=FAINT)
        ax.bar(x, heights, 0.07, color=INK if row["passed"] else ALARM, alpha=0.75)
        ax.set(xlim=(0, 1), xlabel="share of draws below the truth")
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        style.title(ax, f"{short(site, 16)} · {'passes' if row['passed'] else 'fails'}")
    panels[0].set_ylabel("values")
    style.legend(
        panels[-1], [Patch(color=FAINT)], ["uniform"], loc="upper left", bbox_to_anchor=(1, 1)
    )
    return panels


def models(comparison: ModelComparison, *, axes: Any = None) -> np.ndarray:
    """A row for each model, in five panels: bounds, agreement, time, held-out score and verdict.

    Returns:
        The five axes.

    Examples:
        >>> axes = pc.plot.models(pc.compare_models([pc.DiP(3), pc.DiNB(3)], data, n_jobs=1))
    """
    expect(comparison, ModelComparison, "compare_models")
    table = comparison.table
    panels, y = many_axes(axes, 5, 5, (2.6, 1.5 + 0.27 * len(table))), np.arange(len(table))
    looks: dict[str, Look] = {
        "svi": {"marker": "o", "markerfacecolor": "none", "markersize": 8, "color": PALETTE[0]},
        "cavi": {"marker": "x", "markersize": 5, "color": PALETTE[5]},
    }
    best, handles = table[["svi_bound", "cavi_bound"]].max(axis=None), []
    for method, look in looks.items():
        handles += panels[0].plot(best - table[f"{method}_bound"], y, linestyle="", **look)
        panels[2].plot(table[f"{method}_seconds"], y, linestyle="", **look)
    for agrees, color, marker in ((True, INK, "o"), (False, ALARM, "X")):
        rows = (table["agrees"] == agrees).to_numpy()
        panels[1].scatter(table["label_agreement"][rows], y[rows], 32, color, marker=marker)
    panels[1].axvline(MIN_AGREEMENT, color=GREY, linewidth=0.8, linestyle="--")
    panels[1].xaxis.set_major_formatter(PercentFormatter(1))
    panels[1].xaxis.set_major_locator(MaxNLocator(3))
    panels[2].set_xlim(left=0)
    shortfall, errors = table["held_out"].max() - table["held_out"], 2 * table["held_out_error"]
    panels[3].errorbar(shortfall, y, xerr=errors, color=INK, marker="o", markersize=4, linestyle="")
    for ax in panels[[0, 3]]:
        most = max(ax.get_xlim()[1], 1.0)
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xlim(-0.25, 1.5 * most)
        ax.xaxis.set_major_formatter(lambda value, _: style.compact(value))
    for row, passed, score in zip(y, table["predictive"], shortfall, strict=True):
        word, color = {True: ("passes", INK), False: ("fails", ALARM)}.get(
            passed, ("not run", GREY)
        )
        panels[4].text(0.02, row, word, color=color, va="center")
        if np.isnan(score):
            panels[3].text(0, row, "not comparable", color=GREY, va="center", size="small")
    panels[4].set_axis_off()
    texts = [
        ("Bound", "nats a gene below the best"),
        ("SVI against CAVI", "labels that match"),
        ("Time", "seconds"),
        ("Held-out genes", "nats a gene below the best"),
        ("Predictive check", ""),
    ]
    for ax, (title, label) in zip(panels, texts, strict=True):
        names = [short(name, 40) if ax is panels[0] else "" for name in table.index]
        ax.set_yticks(y, names, **LITERAL)
        ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=label)
        ax.grid(axis="y", color=FAINT, linewidth=0.5)
        ax.set_axisbelow(True)
        style.title(ax, title)
    style.legend(panels[4], handles, ["SVI", "CAVI"], loc="upper right")
    return panels


def convergence(
    fits: Fit | Sequence[Fit] | Mapping[str, Any] | ModelComparison, *, ax: Axes | None = None
) -> Axes:
    """The objective at each iteration, for one fit or for several.

    Several models, as from `compare_models`, each get a colour and a name, and each method a style
    of line. Their objectives lie far apart, so each is drawn as its distance from its own end.
    A mapping gives the names, and has a fit or a mapping of fits under each.

    Returns:
        The axes.

    Examples:
        >>> ax = pc.plot.convergence(fit)
    """
    given: Any = fits.fits if isinstance(fits, ModelComparison) else fits
    if isinstance(given, Mapping):
        groups = {n: v.values() if isinstance(v, Mapping) else [v] for n, v in given.items()}
        pairs = [(str(name), one) for name, group in groups.items() for one in group]
        names, given = [name for name, _ in pairs], [one for _, one in pairs]
    else:
        names, given = [], list(given) if isinstance(given, list | tuple) else [given]
    ax = analyses.convergence(list(map(training_fit, given)), ax=ax)
    if not names:
        names = model_names([one.model for one in given])
        if len(set(names)) == 1:
            return ax
    colors = style.palette(dict.fromkeys(names))
    dashes: Look = dict(zip(analyses.METHODS, ("-", "--", ":", "-."), strict=True))
    for line, name, one in zip(ax.lines[-len(given) :], names, given, strict=True):
        end = "o" if one.converged else "x"
        line.set(color=colors[name], linestyle=dashes[one.method], marker=end, label=name)
        line.set_ydata(np.abs(np.subtract(line.get_ydata(), np.asarray(line.get_ydata())[-1])))
    ax.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.yaxis.set_major_formatter(lambda value, _: style.compact(value))
    highest = max(np.max(line.get_ydata()) for line in ax.lines)
    ax.set(ylim=(-2e-4, 2 * max(highest, 1e-2)), ylabel="nats a gene from the final objective")
    keys = {name: Line2D([], [], color=color) for name, color in colors.items()}
    for one in given:
        keys[analyses.METHODS[one.method]] = Line2D([], [], color=INK, linestyle=dashes[one.method])
    if not all(one.converged for one in given):
        keys["not converged"] = Line2D([], [], color=INK, marker="x", linestyle="")
    style.legend(ax, list(keys.values()), keys, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
