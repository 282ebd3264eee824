"""What a run found, in a few lines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..analysis.likeness import likeness_notes
from ..analysis.placement import place_genes, placement_note
from ..inference.result import Fit

# Above this mean top membership, a mean-field fit is claiming near certainty.
_CERTAIN = 0.9


def verdicts(fit: Fit, found: Mapping[str, Any]) -> dict[str, Any]:
    """The answers for a script to read; None for a check that didn't run."""
    comparison, predictive = found.get("comparison"), found.get("predictive")
    return {
        "n_themes": fit.model.n_themes,
        "converged": bool(fit.converged),
        "agrees_with_cavi": None if comparison is None else bool(comparison.agrees),
        "predictive_check_passed": None if predictive is None else bool(predictive.passed),
        "warnings": list(fit.warnings),
    }


def summarize(fit: Fit, found: Mapping[str, Any]) -> str:
    lines = []
    if selection := found.get("selection"):
        lines.append(selection.reason)
    if comparison := found.get("comparison"):
        lines.append(comparison.verdict)
    if predictive := found.get("predictive"):
        lines += [predictive.verdict, *([f"  {predictive.advice}"] if predictive.advice else [])]
    lines.append(placement_note(place_genes(fit)))
    if contrast := found.get("contrast"):
        lines.append(repr(contrast))
    if enrichment := found.get("enrichment"):
        enriched = enrichment.top()["theme"].nunique()
        lines.append(
            f"{enriched} of {fit.model.n_themes} themes are enriched for some gene set. "
            + enrichment.notes[0]
        )
        lines += [f"  {note}" for note in enrichment.notes[1:]]
    likeness = likeness_notes(fit, chosen="selection" in found)
    if stability := found.get("stability"):
        lines += [
            stability.verdict,
            *(f"  {note}" for note in stability.notes if note not in likeness),
        ]
    lines += likeness
    if caution := _overconfidence(fit):
        lines.append(caution)
    themes = repr(fit).replace(" NaN", "   -")  # an empty theme has no mean membership
    return "\n".join([themes, "", *lines]).rstrip()


def _overconfidence(fit: Fit) -> str | None:
    top = fit.memberships.max(axis=1)[fit.labels.notna()].mean()
    if fit.is_exact or fit.model.n_themes == 1 or top < _CERTAIN:
        return None
    return "SVI and CAVI give overconfident memberships; --method exact, or no --method, cures it."
