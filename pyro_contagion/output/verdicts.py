"""The questions that head the report and the command's summary, answered in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..analysis.repeatability import ReplicateCheck
from ..analysis.selection import Selection
from ..analysis.significance import Change
from ..analysis.stability import Stability
from ..analysis.theme_quality import likeness_notes
from ..checks.comparison import MIN_AGREEMENT, Comparison, percent_down
from ..checks.predictive import PredictiveCheck
from ..data.wording import plural
from ..inference.mixing import MAX_R_HAT, MIN_ESS
from ..inference.result import Fit
from .plot.analyses import METHODS

#: Above this mean top membership, a fit is as good as a hard clustering.
NEARLY_HARD = 0.95


class Verdict(NamedTuple):
    """A question and its answer.

    Attributes:
        state: "good", "mixed", "bad" or "unrun".
        how: the call that runs a missing check.
        technical: the check's own account, which goes under the details.
    """

    key: str
    question: str
    state: str
    answer: str
    detail: str
    how: str = ""
    advice: str = ""
    technical: str = ""


class Kept(NamedTuple):
    """A check of an earlier run that still holds, as far as that run's files give it."""

    verdict: Verdict
    table: pd.DataFrame | None = None


def all_verdicts(fit: Fit, found: Mapping[str, Any]) -> list[Verdict]:
    """In the order in which they are shown. `found` is as for `report.render`."""
    start, kept, edited = found.get("start"), found.get("kept", {}), bool(found["run"].edits)
    verdicts = [
        changes_at_all(found["change"]),
        borne_out(found.get("replicates")),
        converged(fit, start),
        agrees(start or fit, found.get("comparison")),
        fits_counts(found.get("predictive")),
        why_k(fit, found.get("selection"), edited),
        comes_back(found.get("stability")),
    ]
    for i, verdict in enumerate(verdicts):
        if verdict.key in kept:
            verdicts[i] = verdict = kept[verdict.key].verdict
        elif edited and verdict.key in ("comparison", "stability"):
            detail = "The themes were merged or split, so no earlier answer holds for them."
            verdicts[i] = verdict._replace(detail=detail, how="")
        if found["change"].passed is False and verdict.state == "good":
            verdicts[i] = verdict._replace(state="unrun")  # a sound fit of noise earns no tick
    return verdicts


_STATES = {"Yes": "good", "Mostly": "mixed", "Partly": "mixed", "No": "bad"}


def changes_at_all(change: Change) -> Verdict:
    asked = "change", "Does anything change over time?"
    return Verdict(*asked, _STATES.get(change.answer, "unrun"), change.answer, change.verdict)


def borne_out(check: ReplicateCheck | None) -> Verdict:
    asked = "replicates", "Do replicates bear the themes out?"
    if check is None:
        detail = "No replicate was left out to test the themes on."
        return Verdict(*asked, "unrun", "Not run", detail, "replicates=pc.check_replicates(fit)")
    return Verdict(*asked, _STATES.get(check.answer, "unrun"), check.answer, check.verdict)


def converged(fit: Fit, start: Fit | None = None) -> Verdict:
    ran = ", and then ".join(
        f"{METHODS[stage.method]} ran for {plural(len(stage.history), 'iteration')}"
        for stage in (start, fit)
        if stage is not None
    )
    if fit.method == "nuts":
        found = _mixed(fit)
    elif fit.converged:
        found = "good", "Yes", f"{ran[0].upper()}{ran[1:]}, until the fit stopped improving."
    else:
        found = "bad", "No", f"The fit was still improving: {ran}. Raise max_iter (--max-iter)."
    return Verdict("convergence", "Did the fit converge?", *found)


def _mixed(fit: Fit) -> tuple[str, str, str]:
    limits = f"an R-hat of at most {MAX_R_HAT} and a bulk ESS of at least {MIN_ESS}"
    if not fit.converged:
        return "bad", "No", f"The chains of NUTS have not mixed: some value lacks {limits}."
    if fit.sample_stats and fit.sample_stats["diverging"].any():
        return "mixed", "With divergences", f"Every value has {limits}, but transitions diverged."
    return "good", "Yes", f"The chains of NUTS have mixed: every value has {limits}."


_SECOND_FIT = "comparison", "Does a second fit agree?"


def agrees(fit: Fit, comparison: Comparison | None) -> Verdict:
    if comparison is None:
        detail = "This fit was not compared with a second one."
        if fit.method != "svi":
            detail += f" That check is meant for SVI, and the method here is {METHODS[fit.method]}."
        how = "comparison=pc.compare(fit, second_fit)"
        return Verdict(*_SECOND_FIT, "unrun", "Not run", detail, how)
    share, first, second = comparison.label_agreement, comparison.fit, comparison.reference
    detail = (
        f"Fits by {METHODS[first.method]} and by {METHODS[second.method]} give "
        f"{percent_down(share)} of genes the same theme"
    )
    if comparison.agrees:
        detail += ", and explain the counts equally well."
    elif share < MIN_AGREEMENT:
        detail += f", where {MIN_AGREEMENT:.0%} is asked."
    else:
        detail += ", but one explains the counts better."
    return agreement(comparison.agrees, detail, comparison.verdict)


def agreement(passed: bool, detail: str, technical: str = "") -> Verdict:
    return Verdict(*_SECOND_FIT, *_yes_or_no(passed), detail, technical=technical)


def fits_counts(check: PredictiveCheck | None) -> Verdict:
    asked = "predictive", "Does the model fit the counts?"
    if check is None:
        detail = "The counts were not compared with tables drawn from the model."
        return Verdict(*asked, "unrun", "Not run", detail, "predictive=pc.check_predictive(fit)")
    slight = not (check.passed or check.bears_on_themes)
    found = ("mixed", "Mostly") if slight else _yes_or_no(check.passed)
    return Verdict(*asked, *found, check.verdict, advice=check.advice)


def why_k(fit: Fit, selection: Selection | None, edited: bool = False) -> Verdict:
    n_themes = fit.model.n_themes
    asked = "selection", f"Why {plural(n_themes, 'theme')}?"
    if selection is None:
        if edited:
            return Verdict(*asked, "unrun", "Your choice", "Themes were merged or split by hand.")
        detail = "The number of themes was given, and was not compared with others."
        how = "selection=pc.select_themes(model, data)"
        return Verdict(*asked, "unrun", "Not run", detail, how)
    best, sizes = selection.best, selection.table.index
    tried = f"From {sizes[0]} to {sizes[-1]} themes were tried on genes held out of the fit"
    enough = f"{tried}, and more than {best} added little."
    if edited:
        found = "mixed", "Your choice", f"Themes were merged or split by hand. {enough}"
    elif best != n_themes:
        found = "mixed", f"Given; held-out genes favour {best}", enough
    elif len(sizes) == 1:
        found = "mixed", "No other was tried", "There was only one number to choose from."
    elif selection.at_edge:
        found = "mixed", "Best of those tried", f"{tried}. More may do better: try a wider range."
    elif selection.rule == "reproducible" and best == sizes[0] > 1:
        found = "mixed", "Fewest of those tried", f"{enough} Fewer may do as well."
    else:
        found = "good", "Chosen on held-out genes", enough
    return Verdict(*asked, *found, technical=selection.reason)


_COMES_BACK = "stability", "Do the themes come back?"


def comes_back(stability: Stability | None) -> Verdict:
    if stability is None or stability.refits.empty:
        detail = "The fit was not repeated on resampled genes or with other seeds."
        return Verdict(*_COMES_BACK, "unrun", "Not run", detail, "stability=pc.stability(fit)")
    return firmness(stability.table["status"], stability.verdict, " ".join(stability.notes))


def firmness(status: pd.Series, detail: str, technical: str = "") -> Verdict:
    """`status` is that column of `Stability.table`."""
    n_stable = int((status == "stable").sum())
    if n_stable == len(status):
        found = "good", "Yes"
    elif status.isin(["stable", "loose"]).any():
        found = "mixed", f"{n_stable} of {len(status)} firmly"
    else:
        found = "bad", "No"
    return Verdict(*_COMES_BACK, *found, detail, technical=technical)


def cautions(
    fit: Fit,
    switched: pd.DataFrame | None,
    stability: Stability | None,
    selection: Selection | None,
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
    if (
        switched is not None
        and (share := switched.index.intersection(fit.labels.index).nunique() / fit.labels.count())
        > 0.5
    ):
        found.append(
            f"{share:.0%} of genes switch theme along the way, so for most of them no one theme "
            "gives the whole time course. Check a gene's closeness before relying on its label."
        )
    found += likeness_notes(fit, selection is not None and selection.best == fit.model.n_themes)
    return list(dict.fromkeys([*found, *(stability.notes if stability else ())]))


def _yes_or_no(passed: bool) -> tuple[str, str]:
    return ("good", "Yes") if passed else ("bad", "No")
