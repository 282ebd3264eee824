"""The data behind the report's gene table and gene plot, which templates/report.js reads."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.contrasts import adjusted_depth
from ..analysis.courses import GeneCourses
from ..analysis.gene_summaries import PLACEMENTS, expected_rates, pooled
from ..checks.alignment import label_positions
from ..inference.result import Fit
from .captions import epoch_names
from .plot.style import Curves, colors, gene_labels, ink_on, number

_DIRECTIONS = ("up", "down", "transient", "flat")
_MISSING = 255
# Of levels, which keeps a page of 20,000 genes under 10 MB.
_MOST_BYTES = 3_500_000


def gene_table(
    fit: Fit,
    curves: Curves,
    placed: pd.DataFrame,
    typical: pd.DataFrame,
    switched: pd.DataFrame | None,
    found: Mapping[str, Any],
) -> dict[str, Any]:
    """The columns that the page's script shows. Shares are in hundredths, and -1 is missing."""
    genes, themes, palette = fit.labels.index, fit.profiles.columns, colors(fit)
    stability, courses = found["stability"], found["courses"]
    moves = placed["changes"].astype("Int8")
    rates = pd.DataFrame(np.divide(*pooled(fit))).mean(axis=1).fillna(-1)
    steps: dict[int, list[list[int]]] = {}
    if switched is not None:
        rows = pd.Series(range(len(genes)), genes)[~genes.duplicated()][switched.index]
        parts = [themes.get_indexer(switched[f"{end}_theme"]) for end in ("from", "to")]
        parts += [
            fit.profiles.index.get_indexer(switched[f"{end}_epoch"]) for end in ("from", "to")
        ]
        for row, *step in sorted(np.column_stack([rows, *parts]).tolist(), key=lambda s: s[4]):
            steps.setdefault(row, []).append(step)
    tested = stability is not None and len(stability.refits)
    dropped, names = fit.data.dropped, fit.data.gene_names
    return {
        "id": list(map(str, genes)),
        "name": None if names is None else gene_labels(fit).tolist(),
        "theme": label_positions(fit).tolist(),
        "apart": None if fit.genes is None else (~fit.genes).astype(int).tolist(),
        "against": placed["against_theme"].fillna(False).astype(int).tolist(),
        "repeatability": _hundredths(chances)
        if (chances := placed["repeatability"]).count()
        else None,
        "prominence": _hundredths(typical["prominence"]),
        "membership": _hundredths(typical["membership"]),
        "closeness": _hundredths(typical["closeness"]),
        "second": themes.get_indexer(placed["second_label"].to_numpy()).tolist(),
        "share": _hundredths(placed["second_membership"]),
        "placements": PLACEMENTS,
        "placement": pd.Index(PLACEMENTS).get_indexer(placed["placement"].to_numpy()).tolist(),
        "changes": moves.fillna(-1).tolist() if moves.count() else None,
        "agreement": _hundredths(stability.genes["agreement"]) if stability and tested else None,
        "count": [round(rate) if rate >= 10 else round(rate, 1) for rate in rates],
        "switches": steps,
        "levels": _levels(fit, courses),
        "summary": None if courses is None else _summary(courses),
        "epoch": fit.profiles.index.get_indexer(fit.data.epochs.to_numpy()).tolist(),
        "libraries": list(map(str, fit.data.table.columns)),
        "timed": curves.time_axis.timed,
        "axis": curves.time_axis.name,
        "conditions": list(curves.time_axis.lines),
        "x": curves.time_axis.x.tolist(),
        "lines": [line.tolist() for line in curves.time_axis.lines.values()],
        "epochs": epoch_names(curves.time_axis),
        "themes": [
            [number(theme), color, ink_on(color), found["names"].get(theme, "")]
            for theme, color in palette.items()
        ],
        "dropped": {
            str(why): list(map(str, ids)) for why, ids in dropped.index.groupby(dropped).items()
        },
    }


def _hundredths(shares: Any) -> list[int]:
    return np.nan_to_num(np.rint(100 * np.asarray(shares, float)), nan=-1).astype(int).tolist()


def _summary(courses: GeneCourses) -> dict[str, Any]:
    summary, epochs = courses.summary, courses.log2_fold.columns
    folds = summary["largest_log2_fold"].round(2)
    return {
        "directions": _DIRECTIONS,
        "baseline": None if courses.baseline is None else str(courses.baseline),
        "direction": pd.Index(_DIRECTIONS).get_indexer(summary["direction"].to_numpy()).tolist(),
        "peak": epochs.get_indexer(summary["peak"].to_numpy()).tolist(),
        "at": epochs.get_indexer(summary["largest_at"].to_numpy()).tolist(),
        "fold": folds.astype(object).where(folds.notna(), None).tolist(),
    }


def _levels(fit: Fit, courses: GeneCourses | None) -> dict[str, Any]:
    """Each gene's curves as log2(normalised count + `offset`), a byte for each value.

    A gene's bytes run from its `low` to its `high`, in hundredths. `parts` gives where each curve
    starts among them. Where they would be too many, the later ones are left out.
    """
    pools, labels, depth = pooled(fit), label_positions(fit), adjusted_depth(fit).to_numpy()
    parts = {"mean": np.divide(*pools), "theme": np.full(pools[0].shape, np.nan)}
    for k in np.unique(labels[labels >= 0]):
        parts["theme"][labels == k] = expected_rates(fit, k, labels == k, pools)
    extras = []
    if courses is not None and courses.method != "counts":
        level, error = courses.log2_level.to_numpy(), courses.standard_error.to_numpy()
        sides = {"course": 0, "lower": -1, "upper": 1}
        extras.append({name: 2 ** (level + side * error) for name, side in sides.items()})
    if not fit.data.epochs.is_unique:
        extras.insert(0, {"libraries": fit.data.table.to_numpy(float) / depth})
    for extra in extras:
        if sum(part.size for part in (parts | extra).values()) <= _MOST_BYTES:
            parts |= extra
    offset = 0.5 / np.nanmedian(depth)  # half a count
    logs = 100 * np.log2(np.hstack(list(parts.values())) + offset)
    low = np.floor(np.nan_to_num(np.fmin.reduce(logs, axis=1, keepdims=True)))
    high = np.floor(np.nan_to_num(np.fmax.reduce(logs, axis=1, keepdims=True))) + 1
    steps = np.nan_to_num(np.rint((_MISSING - 1) * (logs - low) / (high - low)), nan=_MISSING)
    starts = np.cumsum([0, *(part.shape[1] for part in parts.values())]).tolist()
    return {
        "bytes": base64.b64encode(steps.astype(np.uint8).tobytes()).decode(),
        "width": starts[-1],
        "parts": dict(zip(parts, pairwise(starts), strict=True)),
        "low": low.ravel().astype(int).tolist(),
        "high": high.ravel().astype(int).tolist(),
        "offset": offset,
    }
