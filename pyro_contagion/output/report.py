"""`report`: a fit and its checks as one HTML file, which needs no network."""

from __future__ import annotations

import base64
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from ..analysis.contrasts import Contrast
from ..analysis.enrichment import Enrichment
from ..analysis.exemplars import switches, typicality
from ..analysis.placement import place_genes, placement_note
from ..analysis.selection import Selection
from ..analysis.stability import Stability, check_start
from ..checks.comparison import Comparison
from ..checks.predictive import PredictiveCheck
from ..data.libraries import Libraries, examine_libraries
from ..data.wording import plural
from ..errors import InputError
from ..inference.result import Fit
from ..inference.sharing import once
from .files import as_path, atomic
from .page import content, figures, verdicts
from .plot.scale import Levels
from .plot.style import chance
from .saved import package_versions

_MAKERS = {
    "comparison": (Comparison, "compare"),
    "predictive": (PredictiveCheck, "check_predictive"),
    "selection": (Selection, "select_themes"),
    "enrichment": (Enrichment, "enrich"),
    "stability": (Stability, "stability"),
    "contrast": (Contrast, "contrast"),
}


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    start: Fit | None = None,
    comparison: Comparison | None = None,
    predictive: PredictiveCheck | None = None,
    selection: Selection | None = None,
    enrichment: Enrichment | None = None,
    stability: Stability | None = None,
    contrast: Contrast | None = None,
    title: str | None = None,
) -> Path:
    """Write a page of verdicts, a card for each theme, a searchable gene table and the settings.

    The report runs no check itself. It shows those that it is given, and names the others as
    not run.

    Args:
        start: the fit that this one began at, if it was given one. `comparison` may be of that.
        comparison, predictive, selection, enrichment, stability, contrast: the results of
            `compare`, `check_predictive`, `select_themes`, `enrich`, `stability` and `contrast`
            for this fit.
        title: the page's heading.

    Returns:
        The path written.
    """
    found = {
        "comparison": comparison,
        "predictive": predictive,
        "selection": selection,
        "enrichment": enrichment,
        "stability": stability,
        "contrast": contrast,
    }
    _check(fit, start, found)
    with atomic(path) as temporary:
        page = _render(fit, start, found, "Temporal themes" if title is None else str(title))
        temporary.write_text(page, "utf-8", "replace")
    return as_path(path)


def _check(fit: Any, start: Any, found: dict[str, Any]) -> None:
    """Refuse results of the wrong kind, and those that plainly belong to another fit."""
    check_start(fit, start)
    for name, result in found.items():
        if result is None:
            continue
        kind, maker = _MAKERS[name]
        if not isinstance(result, kind):
            raise InputError(
                f"{name} must be the result of `{maker}`, not {type(result).__name__}."
            )
        of_start = name == "comparison" and start is not None and _belongs(result, start)
        if not (of_start or _belongs(result, fit)):
            raise InputError(f"{name} is of another fit. Run `{maker}` on this one.")


def _belongs(result: Any, fit: Fit) -> bool:
    if isinstance(result, Comparison):
        return any(
            fit.memberships.equals(one.memberships) for one in (result.fit, result.reference)
        )
    if isinstance(result, Stability):
        return result.genes["label"].equals(fit.labels)
    if isinstance(result, Contrast):
        same_themes = set(result.themes["theme"]) == set(fit.profiles)
        return same_themes and result.genes.index.equals(fit.labels.index)
    if isinstance(result, Enrichment):
        return result.is_of(fit)
    if isinstance(result, PredictiveCheck):
        return set(result.table["epoch"]) <= {"all", *fit.profiles.index}
    return True


class _Drawn(NamedTuple):
    """The slow parts of the page, but for the predictive check's figure."""

    changes: pd.DataFrame | None
    lacking: list[str]
    libraries: Libraries
    typical: pd.DataFrame
    cards: list[Any]
    figures: dict[str, str]


def draw_ahead(fit: Fit, found: Mapping[str, Any]) -> _Drawn:
    """Within `shared_work`, this lets the page be begun while the predictive check still runs."""
    given = {name: found.get(name) for name in _MAKERS if name != "predictive"}
    return once(("page", fit, given), fit.data, lambda: _draw(fit, given))


def _draw(fit: Fit, found: dict[str, Any]) -> _Drawn:
    stability, data = found["stability"], fit.data
    try:
        changes = switches(fit) if stability is None else stability.switches
    except InputError as error:  # a loaded fit may lack the user's own code
        changes, lacking = None, [f"Switches of theme are left out. {error}"]
    else:
        lacking = []
    libraries, typical, levels = examine_libraries(data), typicality(fit), Levels(fit)
    with figures.house_style():
        cards = content.theme_cards(fit, levels, typical, changes, found["enrichment"], stability)
        drawn = figures.overview_figures(fit, found) | figures.library_figures(data, libraries)
    return _Drawn(changes, lacking, libraries, typical, cards, drawn)


def _render(fit: Fit, start: Fit | None, found: dict[str, Any], title: str) -> str:
    stability, levels, data = found["stability"], Levels(fit), fit.data
    changes, lacking, libraries, typical, cards, drawn = draw_ahead(fit, found)
    if check := found["predictive"]:
        with figures.house_style():
            drawn["predictive"] = figures.predictive_figure(check)

    loader = jinja2.PackageLoader(__package__)
    pages = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters.update(plural=plural, cell=_cell, chance=chance)
    script, sheet = (loader.get_source(pages, f"report.{kind}")[0] for kind in ("js", "css"))
    return pages.get_template("report.html").render(
        found,
        title=title,
        fit=fit,
        start=start,
        data=data,
        verdicts=[
            verdicts.converged(fit, start),
            verdicts.agrees(start or fit, found["comparison"]),
            verdicts.fits_counts(found["predictive"]),
            verdicts.why_k(fit, found["selection"]),
            verdicts.comes_back(stability),
        ],
        cautions=[
            *libraries.warnings,
            *verdicts.cautions(fit, changes, stability, found["selection"]),
            *lacking,
        ],
        placement=placement_note(place_genes(fit)),
        pairs=content.common_pairs(fit),
        differing=content.differing_genes(fit, found["contrast"]),
        cards=cards,
        figures=drawn,
        relative=levels.relative,
        conditions=list(levels.clock.lines),
        genes=content.gene_table(fit, levels, typical, changes, stability),
        libraries=libraries,
        settings=content.settings(fit, start),
        versions=package_versions(),
        sheet=sheet,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _cell(value: Any) -> str:
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"
    return str(value)
