"""What the report says about each theme, each gene and the run."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.contrasts import Contrast
from ...analysis.enrichment import Enrichment
from ...analysis.exemplars import characteristic_genes, expected_rates, pooled
from ...analysis.likeness import look_alikes, tiny_themes
from ...analysis.placement import MAX_FDR, PLACEMENTS, place_genes, shared_pairs
from ...analysis.stability import Stability, nearest_themes
from ...inference.options import Options
from ...inference.result import Fit
from ...models.absent import name_of
from ..plot.checks import METHODS
from ..plot.scale import Levels
from ..plot.style import colors, gene_labels, ink_on, number
from .figures import theme_figures
from .shapes import describe, epoch_names

_STEPS = 50  # the gene table's curves are stored in this many steps a doubling


def theme_cards(
    fit: Fit,
    levels: Levels,
    typical: pd.DataFrame,
    changes: pd.DataFrame | None,
    enrichment: Enrichment | None,
    stability: Stability | None,
) -> list[dict[str, Any]]:
    summary, nearest = fit.summary(), nearest_themes(fit.profiles)
    leading = (
        characteristic_genes(fit, typical, 8) if stability is None else stability.characteristic
    )
    sets = None if enrichment is None else enrichment.top(3, grouped=True)
    tested = stability is not None and len(stability.refits)
    switching = fit.labels.index.isin([] if changes is None else changes.index)
    names, tiny = gene_labels(fit)[~fit.labels.index.duplicated()], tiny_themes(fit)
    twins = {one: other for pair in look_alikes(fit) for one, other in (pair, pair[::-1])}
    twins |= nearest["nearest"][nearest["duplicate"]].to_dict()
    placed, (counts, depth) = place_genes(fit), pooled(fit)
    cards, figures = [], theme_figures(levels, colors(fit))
    for k, (name, color) in enumerate(colors(fit).items()):
        profile, own = levels.profiles[:, k], levels.labels == k
        expected = depth[own] * expected_rates(fit, k, np.flatnonzero(own), (counts, depth))
        misses = np.abs(np.log(np.maximum(counts[own], 0.5) / np.maximum(expected, 0.5)))
        moves = placed["changes"][own]
        cards.append(
            {
                "position": k,
                "number": number(name),
                "color": color,
                "ink": ink_on(color),
                "genes": int(own.sum()),
                "membership": summary["membership"][name],
                "confident": int((placed["placement"][own] == "confident").sum()),
                "steady": int((~moves).sum()) if moves.count() else None,
                "scatter": np.exp(np.nanmedian(misses)) if own.any() else None,
                "switching": None if changes is None else int((own & switching).sum()),
                "shape": describe(profile, levels.clock),
                "figure": figures[k],
                "typical": list(names[leading.index[leading["theme"] == name]].items()),
                "sets": None if sets is None else sets[sets["theme"] == name].to_dict("records"),
                "stability": stability.table.loc[name] if stability and tested else None,
                "twin": number(twins[name]) if name in twins else None,
                "tiny": name in tiny,
            }
        )
    return cards


def common_pairs(fit: Fit) -> list[tuple[str, str, int]]:
    """The few pairs of themes that most genes lie between, with the number of those genes."""
    numbers, pairs = list(map(number, fit.profiles.columns)), shared_pairs(fit, place_genes(fit))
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


def gene_table(
    fit: Fit,
    levels: Levels,
    typical: pd.DataFrame,
    changes: pd.DataFrame | None,
    stability: Stability | None,
) -> dict[str, Any]:
    """The columns that the page's script shows. Shares are in hundredths, and -1 is missing."""
    genes, themes, placed = fit.labels.index, fit.profiles.columns, place_genes(fit)
    palette = colors(fit)
    moves = placed["changes"].astype("Int8")
    rates = pd.DataFrame(np.divide(*pooled(fit))).mean(axis=1).fillna(-1)
    steps: dict[int, list[list[int]]] = {}
    if changes is not None:
        rows = pd.Series(range(len(genes)), genes)[~genes.duplicated()][changes.index]
        parts = [themes.get_indexer(changes[f"{end}_theme"]) for end in ("from", "to")]
        parts += [fit.profiles.index.get_indexer(changes[f"{end}_epoch"]) for end in ("from", "to")]
        for row, *step in sorted(np.column_stack([rows, *parts]).tolist(), key=lambda s: s[4]):
            steps.setdefault(row, []).append(step)
    tested = stability is not None and len(stability.refits)
    dropped, names = fit.data.dropped, fit.data.gene_names
    return {
        "id": list(map(str, genes)),
        "name": None if names is None else gene_labels(fit).tolist(),
        "theme": levels.labels.tolist(),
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
        "curves": _packed(levels.genes),
        "profiles": _packed(levels.profiles.T),
        "steps": _STEPS,
        "x": levels.clock.x.tolist(),
        "lines": [line.tolist() for line in levels.clock.lines.values()],
        "epochs": epoch_names(levels.clock),
        "themes": [[number(name), color, ink_on(color)] for name, color in palette.items()],
        "dropped": {
            str(why): list(map(str, ids)) for why, ids in dropped.index.groupby(dropped).items()
        },
    }


def _hundredths(shares: Any) -> list[int]:
    return np.nan_to_num(np.rint(100 * np.asarray(shares, float)), nan=-1).astype(int).tolist()


def _packed(values: np.ndarray) -> str:
    """Logs as 16-bit integers in base64, with the lowest for a missing value."""
    steps = np.nan_to_num(np.rint(_STEPS * np.log2(values)), nan=-(2**15))
    return base64.b64encode(steps.astype("<i2").tobytes()).decode()


def settings(fit: Fit, start: Fit | None) -> dict[str, str]:
    """Everything that shaped the fit, with the defaults spelt out."""
    model, defaults = fit.model, Options()
    stages = [fit] if start is None else [start, fit]
    methods = [METHODS[stage.method] for stage in stages]
    names = ["n_starts", "max_iter", "tol", *(["guide"] if "SVI" in methods else [])]
    names += ["n_chains", "n_warmup", "n_draws", "target_accept"] if "NUTS" in methods else []
    options = {name: getattr(defaults, name) for name in names}
    for stage in stages:
        options |= stage.settings
    found = {"model": repr(model), "method": ", then ".join(methods), "seed": str(fit.seed)}
    for name, value in options.items():
        found[name] = str(value) if isinstance(value, str | int | float) else name_of(value)
    score = "log-likelihood" if fit.is_exact else "bound"
    found[score] = f"{fit.elbo / len(fit.labels):.3f} nats a gene"
    if fit.alpha is not None:
        alpha = fit.alpha.to_numpy()
        found["α"] = f"{alpha.min():.2g} to {alpha.max():.2g}"
    return found
