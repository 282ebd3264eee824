"""What was run: its record, and a paragraph on it for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..analysis.contrasts import courses_of
from ..analysis.significance import MAX_FDR
from ..data.counts import Counts
from ..data.wording import plural
from ..inference.result import Fit, training_fit

_PAPER = "Airoldi, Fienberg and Xing (Mixed membership analysis of genome-wide expression data)"
_MODELS = {
    "DiBNB": "the beta negative binomial model DiBNB",
    "DiNB": "the negative binomial model DiNB",
    "DiP": "the Poisson model DiP",
}
_METHODS = {
    "svi": "stochastic variational inference",
    "cavi": "coordinate-ascent variational inference",
    "exact": "expectation maximisation of the marginal likelihood",
    "nuts": "the No-U-Turn sampler",
}
_COURSES = {
    "posterior": "posterior means of each gene's own level under the model",
    "means": "from mean normalised counts, with standard errors from the replicates",
    "counts": "from normalised counts, without standard errors",
}


class Run(NamedTuple):
    """What a fit doesn't hold of how it came about. A later `report` command adds to it.

    Attributes:
        commands: the command lines, the earliest first.
        inputs: for each file read, its `flag`, its `name` as typed, and its `sha256`.
        edits: a sentence on each merge and split.
        first_method: that of the fit at which the last method began.
        min_fold: the least fold range of the genes that the themes were learned from.
        version: the release that made the fit.
    """

    commands: Sequence[str] = ()
    inputs: Sequence[Mapping[str, Any]] = ()
    edits: Sequence[str] = ()
    first_method: str | None = None
    min_fold: float | None = None
    version: str = __version__


def methods_paragraph(fit: Fit, found: Mapping[str, Any]) -> str:
    """`found` is as for `report.render`. Only what was run is mentioned."""
    return " ".join([*_of_the_fit(fit, found), *_of_the_analyses(fit, found)])


def size_factor_note(data: Counts) -> str:
    for note in data.notes:  # which tell of control genes, spike-ins and sparse tables
        if note.startswith(("The size factors come from", "Size factors come from")):
            return note
    if data.size_factors_estimated:
        return "Size factors were estimated from the counts, by the median of ratios."
    if (data.size_factors == 1).all():
        return "All size factors were 1."
    return "Size factors were given."


def _of_the_fit(fit: Fit, found: Mapping[str, Any]) -> Iterator[str]:
    data, model, run, change = fit.data, fit.model, found["run"], found["change"]
    n_conditions = len(courses_of(data).lines)
    epochs = "time point" if n_conditions == 1 else "combination"
    of = "" if n_conditions == 1 else " of condition and time"
    later = "" if run.version == __version__ else f" and {__version__}"
    yield (
        f"Counts of {plural(len(data.table), 'gene')} in {plural(len(data.epochs), 'library')}, at "
        f"{plural(len(data.timeline), epochs)}{of}, were analysed with pyro-contagion "
        f"{run.version}{later}, which builds on the mixed-membership models of {_PAPER}."
    )
    if len(data.dropped):
        reasons = "; ".join(f"{why}: {n:,}" for why, n in data.dropped.value_counts().items())
        yield f"This excludes {plural(len(data.dropped), 'row')} of the table ({reasons})."
    yield size_factor_note(data)
    if data.offsets is not None:
        yield "Each count also had an offset of its own."
    if model.covariates:
        yield f"Each gene was adjusted for {' and '.join(model.covariates)}."
    changing = (change.genes["fdr"] <= MAX_FDR).to_numpy()
    if change.passed is not None:
        yield (
            f"Each gene was tested against its own replicate noise for a difference between the "
            f"{epochs}s, and {changing.sum():,} passed at a Benjamini–Hochberg FDR of {MAX_FDR}."
        )
    if change.passed is False:
        yield "That was too little evidence of change for the themes to count as findings."

    genes, wide = "all genes", np.ones(len(changing), bool)
    if fit.genes is not None:
        genes = f"{len(training_fit(fit).labels):,} chosen genes"
        if run.min_fold is not None:
            wide = (change.genes["fold"] >= run.min_fold).to_numpy()
        if np.array_equal(fit.genes, changing & wide):
            genes = genes.replace("chosen", "changing")
        if run.min_fold is not None:
            genes += f" with a range of at least {run.min_fold:g}-fold"
    name = type(model).__name__
    methods = [_METHODS[one] for one in (run.first_method, fit.method) if one]
    yield (
        f"Temporal themes were learned from {genes} with {_MODELS.get(name, f'the model {name}')} "
        f"({model.flavor} flavor), fitted by {' and then by '.join(methods)} (seed {fit.seed})."
    )
    if (selection := found.get("selection")) and (run.edits or selection.best == model.n_themes):
        sizes = selection.table.index
        yield (
            f"The number of themes, {selection.best}, was chosen from {sizes[0]} to {sizes[-1]} by "
            f"the likelihood of held-out genes ({selection.rule} rule)."
        )
    elif not run.edits:
        yield f"The number of themes was set at {model.n_themes}."
    if run.edits:
        yield from run.edits
        yield f"The model was refitted after each edit, leaving {plural(model.n_themes, 'theme')}."
    if not fit.converged:
        yield "The fit did not converge."
    yield "Every gene was labelled with the theme in which it had the largest membership."


def _of_the_analyses(fit: Fit, found: Mapping[str, Any]) -> Iterator[str]:
    if (check := found.get("replicates")) and check.passed is not None:
        used = check.themes[check.themes["genes"] > 0]
        yield (
            f"With {plural(len(check.left_out), 'replicate')} left out in turn, the shapes of "
            f"{used['returns'].sum()} of {plural(len(used), 'theme')} returned in the left-out "
            "libraries."
        )
    if "stability" in found.get("kept", {}) or (
        (stability := found.get("stability")) and len(stability.refits)
    ):
        yield "The themes' stability was assessed by refitting."
    if courses := found.get("courses"):
        against = "the gene's mean" if courses.baseline is None else str(courses.baseline)
        if courses.baseline in fit.profiles.index:
            against = f"epoch {against}"
        yield f"Log2 fold changes, against {against}, are {_COURSES[courses.method]}."
    if (contrast := found.get("contrast")) and contrast.tested:
        yield (
            f"Each gene's course in {', '.join(contrast.conditions)} was tested against that in "
            f"the control, {contrast.reference}, with a weighted Benjamini–Hochberg correction."
        )
    if enrichment := found.get("enrichment"):
        test = "summed memberships" if enrichment.weighted else "a one-sided hypergeometric test"
        background = f"all {enrichment.n_genes:,} fitted genes"
        if enrichment.background == "annotated":
            background = f"the {enrichment.n_matched:,} fitted genes in any set"
        yield (
            f"Each theme was tested for over-representation of "
            f"{plural(enrichment.table['gene_set'].nunique(), 'gene set')} by {test} against "
            f"{background}, with Benjamini–Hochberg correction over all themes and sets."
        )
