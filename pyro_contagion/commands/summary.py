"""What a run says of itself: the summary that it prints, and the record in its JSON file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.gene_summaries import placement_note
from ..analysis.significance import NO_FINDING
from ..analysis.theme_quality import likeness_notes
from ..data.wording import as_text
from ..inference.result import Fit, training_fit
from ..output.methods import methods_paragraph
from ..output.saved import package_versions
from ..output.verdicts import all_verdicts

# Above this mean top membership, a mean-field fit is claiming near certainty.
_CERTAIN = 0.9
_HEADLINE = 3  # the lines of a printed fit that give its model, score and estimator


def record_of(
    fit: Fit, found: Mapping[str, Any], title: str, mark: Sequence[str]
) -> dict[str, Any]:
    """The answers for a script to read, and what `saved_run` needs. None is a check not run."""
    answers = {verdict.key: verdict for verdict in all_verdicts(fit, found)}
    predictive, courses, contrast = map(found.get, ("predictive", "courses", "contrast"))
    verdicts = {
        "anything_changes": found["change"].passed,
        "replicates_agree": found["replicates"].passed if "replicates" in found else None,
        "n_genes_learned_from": len(training_fit(fit).labels),
        "n_themes": fit.model.n_themes,
        "rule": found["selection"].rule
        if "selection" in found and not found["run"].edits
        else None,
        "converged": bool(fit.converged),
        "agrees_with_cavi": {"Yes": True, "No": False}.get(answers["comparison"].answer),
        "predictive_check_passed": None if predictive is None else bool(predictive.passed),
        "misfit_bears_on_themes": None if predictive is None else predictive.bears_on_themes,
        "warnings": list(fit.warnings),
        "notes": list(fit.notes),
    }
    return {
        "verdicts": verdicts,
        "answers": {key: verdict._asdict() for key, verdict in answers.items()},
        "marginalization": {"z": fit.marginalization.z, "omega": fit.marginalization.omega},
        "methods": methods_paragraph(fit, found),
        **found["run"]._asdict(),
        "title": title,
        "names": found["names"],
        "mark": list(mark),
        "baseline": None if not courses or courses.baseline is None else as_text(courses.baseline),
        "reference": contrast and contrast.reference,
        **{
            name: _without_tables(found[name])
            for name in ("selection", "enrichment")
            if name in found
        },
        "versions": package_versions(),
    }


def _without_tables(result: Any) -> dict[str, Any]:
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in vars(result).items()
        if not isinstance(value, pd.DataFrame)
    }


def summarize(fit: Fit, found: Mapping[str, Any], placed: pd.DataFrame) -> str:
    """The first two verdicts, the themes, the other findings, and last the technical details."""
    verdicts = all_verdicts(fit, found)
    answers = [
        f"{one.question} {one.answer}. {one.detail}" + (f"\n  {one.advice}" if one.advice else "")
        for i, one in enumerate(verdicts)
        if i < 2 or one.answer != "Not run"
    ]
    contrast = [repr(found["contrast"])] if "contrast" in found else []
    if found["change"].passed is False:
        return "\n".join([*answers[:2], NO_FINDING, *contrast])
    lines = [*answers[2:], placement_note(placed), *contrast]
    if enrichment := found.get("enrichment"):
        enriched = enrichment.top()["theme"].nunique()
        lines.append(
            f"{enriched} of {fit.model.n_themes} themes are enriched for some gene set. "
            + enrichment.notes[0]
        )
        lines += [f"  {note}" for note in enrichment.notes[1:]]
    lines += likeness_notes(fit, chosen="selection" in found)
    if caution := _overconfidence(fit):
        lines.append(caution)
    themes = repr(fit).replace(" NaN", "   -").splitlines()  # an empty theme has no membership
    end = len(themes) - len(fit.notes)
    names = [f"{theme}: {name}" for theme, name in found["names"].items()]
    details = [
        *themes[:_HEADLINE],
        *fit.notes,
        *(one.technical for one in verdicts if one.technical),
    ]
    parts = (
        answers[:2],
        themes[_HEADLINE:end],
        names,
        lines,
        ["Details", *(f"  {line}" for line in details)],
    )
    return "\n\n".join("\n".join(part) for part in parts if part)


def _overconfidence(fit: Fit) -> str | None:
    fit = training_fit(fit)
    top = fit.memberships.max(axis=1)[fit.labels.notna()].mean()
    if fit.is_exact or fit.model.n_themes == 1 or top < _CERTAIN:
        return None
    return "SVI and CAVI give overconfident memberships; --method exact, or no --method, cures it."
