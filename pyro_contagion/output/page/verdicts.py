"""The questions that open the report, and their answers."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from ...analysis.likeness import likeness_notes
from ...analysis.selection import Selection
from ...analysis.stability import Stability
from ...checks.comparison import Comparison
from ...checks.predictive import PredictiveCheck
from ...data.wording import plural
from ...inference.mixing import MAX_R_HAT, MIN_ESS
from ...inference.result import Fit
from ..plot.checks import METHODS

#: Above this mean top membership, a fit is as good as a hard clustering.
NEARLY_HARD = 0.95


class Verdict(NamedTuple):
    """`state` is "good", "mixed", "bad" or "unrun". `how` is the call that runs a missing check."""

    key: str
    question: str
    state: str
    answer: str
    detail: str
    how: str = ""
    advice: str = ""


def converged(fit: Fit, start: Fit | None = None) -> Verdict:
    ran = ", and then ".join(
        f"{METHODS[stage.method]} ran for {plural(len(stage.history), 'iteration')}"
        for stage in (start, fit)
        if stage is not None
    )
    if fit.method == "nuts":
        found = _mixed(fit)
    elif fit.converged:
        found = "good", "Yes", f"{ran[0].upper()}{ran[1:]}, until its objective stopped moving."
    else:
        found = "bad", "No", f"The objective was still moving: {ran}. Raise max_iter (--max-iter)."
    return Verdict("convergence", "Did the fit converge?", *found)


def _mixed(fit: Fit) -> tuple[str, str, str]:
    limits = f"an R-hat of at most {MAX_R_HAT} and a bulk ESS of at least {MIN_ESS}"
    if not fit.converged:
        return "bad", "No", f"The chains of NUTS have not mixed: some value lacks {limits}."
    if fit.sample_stats and fit.sample_stats["diverging"].any():
        return "mixed", "With divergences", f"Every value has {limits}, but transitions diverged."
    return "good", "Yes", f"The chains of NUTS have mixed: every value has {limits}."


def agrees(fit: Fit, comparison: Comparison | None) -> Verdict:
    asked = "comparison", "Does it agree with the reference?"
    if comparison is None:
        detail = "This fit was not compared with a second one."
        if fit.method != "svi":
            detail += f" Its method, {METHODS[fit.method]}, is itself a reference for SVI."
        return Verdict(*asked, "unrun", "Not run", detail, "comparison=pc.compare(fit, reference)")
    return Verdict(*asked, *_yes_or_no(comparison.agrees), comparison.verdict)


def fits_counts(check: PredictiveCheck | None) -> Verdict:
    asked = "predictive", "Does the model fit the counts?"
    if check is None:
        detail = "The counts were not compared with tables drawn from the model."
        return Verdict(*asked, "unrun", "Not run", detail, "predictive=pc.check_predictive(fit)")
    return Verdict(*asked, *_yes_or_no(check.passed), check.verdict, advice=check.advice)


def why_k(fit: Fit, selection: Selection | None) -> Verdict:
    n_themes = fit.model.n_themes
    asked = "selection", f"Why {plural(n_themes, 'theme')}?"
    if selection is None:
        detail = f"K = {n_themes} was given, and was not compared with other numbers of themes."
        return Verdict(
            *asked, "unrun", "Not run", detail, "selection=pc.select_themes(model, data)"
        )
    if selection.best != n_themes:
        found = "mixed", f"Given; held-out genes favour {selection.best}"
    elif len(selection.table) == 1:
        found = "mixed", "No other was tried"
    elif selection.at_edge:
        found = "mixed", "Best of those tried"
    elif selection.labels is not None and selection.best == selection.table.index[0] > 1:
        found = "mixed", "Fewest of those tried"
    else:
        found = "good", "Chosen on held-out genes"
    return Verdict(*asked, *found, selection.reason)


def comes_back(stability: Stability | None) -> Verdict:
    asked = "stability", "Do the themes come back?"
    if stability is None or stability.refits.empty:
        detail = "The fit was not repeated on resampled genes or with other seeds."
        return Verdict(*asked, "unrun", "Not run", detail, "stability=pc.stability(fit)")
    status = stability.table["status"]
    n_stable = int((status == "stable").sum())
    if n_stable == len(status):
        found = "good", "Yes"
    elif status.isin(["stable", "loose"]).any():
        found = "mixed", f"{n_stable} of {len(status)} firmly"
    else:
        found = "bad", "No"
    return Verdict(*asked, *found, stability.verdict)


def cautions(
    fit: Fit, changes: pd.DataFrame | None, stability: Stability | None, selection: Selection | None
) -> list[str]:
    """What a reader should know before trusting the themes."""
    found = list(fit.warnings)
    top = fit.memberships.max(axis=1)[fit.labels.notna()].mean()
    mean_field = not fit.is_exact and fit.settings.get("guide", "mean-field") == "mean-field"
    if mean_field and fit.model.n_themes > 1 and top >= NEARLY_HARD:
        found.append(
            f"This fit is nearly a hard clustering: the mean top membership is {top:.3f}. "
            "Mean-field fits are overconfident, so read memberships as labels and not as "
            "probabilities, and judge a gene by its closeness. "
            'Fitting with method="exact" (--method exact) gives softer ones.'
        )
    if changes is not None and (share := changes.index.nunique() / fit.labels.count()) > 0.5:
        found.append(
            f"{share:.0%} of genes switch theme along the way, so for most of them no one theme "
            "gives the whole time course. Check a gene's closeness before relying on its label."
        )
    found += likeness_notes(fit, selection is not None and selection.best == fit.model.n_themes)
    return list(dict.fromkeys([*found, *(stability.notes if stability else ())]))


def _yes_or_no(passed: bool) -> tuple[str, str]:
    return ("good", "Yes") if passed else ("bad", "No")
