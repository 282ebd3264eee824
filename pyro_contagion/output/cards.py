"""What the report says of each theme, and of the genes that differ between conditions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.contrasts import Contrast
from ..analysis.gene_summaries import characteristic_genes, expected_rates, pooled, shared_pairs
from ..analysis.significance import MAX_FDR
from ..analysis.stability import nearest_themes
from ..analysis.theme_quality import look_alikes, tiny_themes
from ..inference.result import Fit
from .captions import describe
from .plot.style import Curves, colors, gene_labels, ink_on, number


def theme_cards(
    fit: Fit,
    curves: Curves,
    placed: pd.DataFrame,
    typical: pd.DataFrame,
    switched: pd.DataFrame | None,
    found: Mapping[str, Any],
) -> list[dict[str, Any]]:
    enrichment, stability, check = found["enrichment"], found["stability"], found["replicates"]
    summary, nearest = fit.summary(), nearest_themes(fit.profiles)
    leading = (
        characteristic_genes(fit, typical, 8) if stability is None else stability.characteristic
    )
    sets = None if enrichment is None else enrichment.top(3, grouped=True)
    firm = found["kept"]["stability"].table if "stability" in found["kept"] else None
    if stability is not None and len(stability.refits):
        firm = stability.table
    switching = fit.labels.index.isin([] if switched is None else switched.index)
    names, tiny = gene_labels(fit)[~fit.labels.index.duplicated()], tiny_themes(fit)
    twins = {one: other for pair in look_alikes(fit) for one, other in (pair, pair[::-1])}
    twins |= nearest["nearest"][nearest["duplicate"]].to_dict()
    cards, (counts, depth) = [], pooled(fit)
    for k, (name, color) in enumerate(colors(fit).items()):
        profile, own = curves.profiles[:, k], curves.labels == k
        expected = depth[own] * expected_rates(fit, k, np.flatnonzero(own), (counts, depth))
        misses = np.abs(np.log(np.maximum(counts[own], 0.5) / np.maximum(expected, 0.5)))
        moves = placed["changes"][own]
        cards.append(
            {
                "position": k,
                "number": number(name),
                "name": found["names"].get(name, ""),
                "color": color,
                "ink": ink_on(color),
                "genes": int(own.sum()),
                "membership": summary["membership"][name],
                "confident": int((placed["placement"][own] == "confident").sum()),
                "steady": int((~moves).sum()) if moves.count() and fit.genes is None else None,
                "others": None if fit.genes is None else summary["other_genes"][name],
                "again": check.themes.loc[name] if check and check.passed is not None else None,
                "scatter": np.exp(np.nanmedian(misses)) if own.any() else None,
                "switching": None if switched is None else int((own & switching).sum()),
                "shape": describe(profile, curves.time_axis),
                "typical": list(names[leading.index[leading["theme"] == name]].items()),
                "sets": None if sets is None else sets[sets["theme"] == name].to_dict("records"),
                "stability": None if firm is None else firm.loc[name],
                "twin": number(twins[name]) if name in twins else None,
                "tiny": name in tiny,
            }
        )
    return cards


def common_pairs(fit: Fit, placed: pd.DataFrame) -> list[tuple[str, str, int]]:
    """The few pairs of themes that most genes lie between, with the number of those genes."""
    numbers, pairs = list(map(number, fit.profiles.columns)), shared_pairs(fit, placed)
    return [(numbers[a], numbers[b], size) for a, b, size in pairs.head(5).reset_index().to_numpy()]


def differing_genes(fit: Fit, contrast: Contrast | None) -> list[Any]:
    """The rows of `contrast.genes` with the least FDR, of those within the limit."""
    if contrast is None:
        return []
    table = contrast.genes.reset_index(drop=True).assign(
        gene=fit.labels.index,
        name=gene_labels(fit).to_numpy(),
        theme=list(map(number, fit.labels)),
    )
    return table[table["fdr"] <= MAX_FDR].nsmallest(15, ["fdr", "p_value"]).to_dict("records")
