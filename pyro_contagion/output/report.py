"""`report`: a fit and its checks as one HTML file, which needs no network."""

from __future__ import annotations

import base64
import hashlib
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from ..analysis.contrasts import Contrast
from ..analysis.courses import courses
from ..analysis.enrichment import Enrichment
from ..analysis.gene_summaries import (
    place_genes,
    placement_note,
    switches,
    typicality,
)
from ..analysis.repeatability import ReplicateCheck
from ..analysis.selection import Selection
from ..analysis.significance import NO_FINDING, anything_changes
from ..analysis.stability import Stability, check_start
from ..checks.comparison import Comparison
from ..checks.predictive import PredictiveCheck
from ..data.covariates import covariate_notes
from ..data.wording import InputWarning, plural
from ..errors import InputError
from ..inference.options import Options
from ..inference.result import Fit, training_fit
from ..models.description import name_of
from . import figures
from .cards import common_pairs, differing_genes, theme_cards
from .files import as_path, write_bytes
from .gene_table import gene_table
from .methods import Run, methods_paragraph, size_factor_note
from .plot.analyses import METHODS
from .plot.style import (
    format_fdr,
    named_themes,
)
from .saved import package_versions
from .verdicts import all_verdicts, cautions

_MAKERS = {
    "replicates": (ReplicateCheck, "check_replicates"),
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
    replicates: ReplicateCheck | None = None,
    comparison: Comparison | None = None,
    predictive: PredictiveCheck | None = None,
    selection: Selection | None = None,
    enrichment: Enrichment | None = None,
    stability: Stability | None = None,
    contrast: Contrast | None = None,
    title: str | None = None,
    names: Mapping[str | int, str] | None = None,
) -> Path:
    """Write a page of verdicts, a card for each theme, a searchable gene table and the settings.

    The report tests whether anything changes. Of the other checks it shows those that it is
    given, and names the rest as not run.

    Args:
        start: the fit that this one began at, if it was given one. `comparison` may be of that.
        replicates: the result of `check_replicates` for this fit.
        comparison, predictive, selection, enrichment, stability, contrast: the results of
            `compare`, `check_predictive`, `select_themes`, `enrich`, `stability` and `contrast`
            for this fit.
        title: the page's heading.
        names: your own names for themes, by theme or by number.

    Returns:
        The path written.

    Examples:
        >>> pc.report(fit, "report.html", names={1: "Early"}).name
        'report.html'
    """
    found = {
        "replicates": replicates,
        "comparison": comparison,
        "predictive": predictive,
        "selection": selection,
        "enrichment": enrichment,
        "stability": stability,
        "contrast": contrast,
    }
    _check(fit, start, found)
    path, title = as_path(path), "Temporal themes" if title is None else str(title)
    change = anything_changes(fit.data, fit.model.covariates)
    placed = place_genes(fit, change, replicates)
    results: dict[str, Any] = found | {
        "start": start,
        "change": change,
        "names": named_themes(fit, names),
        "run": Run(first_method=None if start is None else start.method),
    }
    # The page itself warns of the libraries, and a loaded fit may lack the user's own code.
    with warnings.catch_warnings(action="ignore", category=InputWarning), suppress(InputError):
        results["courses"] = courses(fit, shrink=change.passed is not False)
    with figures.house_style():
        drawn = figures.fit_figures(fit), figures.check_figures(fit, found)
        page = render(fit, results, title, placed, typicality(fit), *drawn)
    write_bytes(path, page)
    return path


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
        ours, pair = training_fit(fit).memberships, (result.fit, result.reference)
        return any(ours.equals(training_fit(one).memberships) for one in pair)
    if isinstance(result, Stability | ReplicateCheck):
        return result.genes["label"].equals(fit.labels)
    if isinstance(result, Contrast):
        same_themes = set(result.themes["theme"]) == set(fit.profiles)
        return same_themes and result.genes.index.equals(fit.labels.index)
    if isinstance(result, Enrichment):
        return result.is_of(fit)
    if isinstance(result, PredictiveCheck):
        return set(result.table["epoch"]) <= {"all", *fit.profiles.index}
    return True


def render(
    fit: Fit,
    results: Mapping[str, Any],
    title: str,
    placed: pd.DataFrame,
    typical: pd.DataFrame,
    drawn: figures.FitFigures,
    checked: Mapping[str, str],
) -> bytes:
    """The page. Call it within `house_style`.

    Args:
        results: the `start` and the checks that were run, by their names in `report`; `change`,
            from `anything_changes`; the `run`; the themes' `names`; and any `courses` and `kept`.
        placed, typical: the results of `place_genes` and `typicality`.
        drawn, checked: those of `fit_figures` and `check_figures`.
    """
    found: dict[str, Any] = {**dict.fromkeys([*_MAKERS, "start", "courses"]), "kept": {}, **results}
    start = found["start"]
    stability, curves, libraries = found["stability"], drawn.curves, drawn.libraries
    try:
        switched, lacking = switches(fit) if stability is None else stability.switches, []
    except InputError as error:  # a loaded fit may lack the user's own code
        switched, lacking = None, [f"Switches of theme are left out. {error}"]

    change, own = results["change"], training_fit(fit)
    verdicts = all_verdicts(fit, found)

    loader = jinja2.PackageLoader(__package__)
    pages = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters.update(plural=plural, cell=_cell, fdr=format_fdr)
    sheet, *scripts = (
        loader.get_source(pages, name)[0] for name in ("report.css", "gene_plot.js", "report.js")
    )
    script = "".join(scripts)
    page = pages.get_template("report.html").render(
        found,
        title=title,
        fit=fit,
        data=fit.data,
        n_learned=len(own.labels),
        no_finding=NO_FINDING if change.passed is False else None,
        verdicts={verdict.key: verdict for verdict in verdicts},
        methods=methods_paragraph(fit, found),
        size_factors=size_factor_note(fit.data),
        cautions=[
            *filter(None, [change.warning]),
            *libraries.warnings,
            *cautions(own, switched, stability, found["selection"]),
            *lacking,
        ],
        placement=placement_note(placed),
        covariates=covariate_notes(fit.data, fit.model.covariates),
        pairs=common_pairs(fit, placed),
        differing=differing_genes(fit, found["contrast"]),
        cards=theme_cards(fit, curves, placed, typical, switched, found),
        card_figures=drawn.cards,
        figures={**drawn.named, **checked, **figures.interval_figures(fit)},
        relative=curves.relative,
        conditions=list(curves.time_axis.lines),
        genes=gene_table(fit, curves, placed, typical, switched, found),
        libraries=libraries,
        settings=settings(fit, start, found["run"]),
        versions=package_versions(),
        sheet=sheet,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode("utf-8", "replace")


def _cell(value: Any) -> str:
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"
    return str(value)


def settings(fit: Fit, start: Fit | None, run: Run) -> dict[str, str]:
    """Everything that shaped the fit, with the defaults spelt out."""
    model, defaults = fit.model, Options()
    stages = [fit] if start is None else [start, fit]
    methods = [METHODS[method] for method in (run.first_method, fit.method) if method]
    names = ["n_starts", "max_iter", "tol", *(["guide"] if "SVI" in methods else [])]
    names += ["n_chains", "n_warmup", "n_draws", "target_accept"] if "NUTS" in methods else []
    options = {name: getattr(defaults, name) for name in names}
    for stage in stages:
        options |= stage.settings
    found = {"model": repr(model), "method": ", then ".join(methods), "seed": str(fit.seed)}
    if model.alpha == "symmetric":
        found["model"] += ", with one α for all themes"
    found["marginalization"] = str(fit.marginalization)
    for name, value in options.items():
        found[name] = str(value) if isinstance(value, str | int | float) else name_of(value)
    score = "log-likelihood" if fit.is_exact else "bound"
    found[score] = f"{fit.elbo / len(training_fit(fit).labels):.3f} nats a gene"
    if "weight" in fit.summary():  # only α's proportions then mean anything
        found["α"] = "next to 0: the fit is a plain mixture"
    elif fit.alpha is not None:
        alpha = fit.alpha.to_numpy()
        found["α"] = f"{alpha.min():.2g} to {alpha.max():.2g}"
    return found
