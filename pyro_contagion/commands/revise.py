"""`pyro-contagion report`: a saved run's results anew, with the user's edits, names and marks."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from ..analysis.editing import DRIFT, drift_warning, merge_themes, split_theme
from ..analysis.significance import anything_changes
from ..checks.alignment import match_themes
from ..data.quality import technical_replicate_warning
from ..data.wording import plural
from ..errors import InputError, listing
from ..inference.result import Fit, training_fit
from ..output.files import Folder
from ..output.plot.style import named_themes, number, position
from .console import Console
from .flags import Plan, Revision, read_theme
from .reading import describe_inputs, first_column, read_lines
from .results import Results, no_fit_warnings
from .saved_run import SavedRun


def revise(revision: Revision, folder: Folder, console: Console, command: str) -> None:
    saved = SavedRun(revision.saved_fit.expanduser(), console)
    fit, record, editing = saved.fit, saved.record, bool(revision.merges or revision.splits)
    console.say(f"Read a fit of {plural(fit.model.n_themes, 'theme')} from {saved.file}.")
    for theme in chain(*revision.merges, revision.splits):
        position(fit, theme)
    given = dict(_names(revision))
    with saved.reading():
        names = record.get("names", {}) | given
        names = named_themes(fit, {theme: name for theme, name in names.items() if name.strip()})
        plan, found = _plan(revision, saved, editing), _still_holding(revision, saved, editing)
        run = saved.run()
        inputs = [f for f in run.inputs if f["flag"] != "--gene-sets" or not revision.gene_sets]
        inputs += describe_inputs(revision.inputs)
        run = run._replace(commands=[*run.commands, command], inputs=inputs)
        mark = _marks(revision, fit) if revision.mark else record.get("mark", [])
    if editing and plan.gene_sets is None and saved.wrote("enrichment.tsv"):
        console.warn("Enrichment is left out, as the themes change. Give --gene-sets again.")
    for name, result in (found["kept"] | found).items():
        if getattr(result, "table", None) is not None:
            folder.claim(f"{name}.tsv")
    if plan.gene_sets is not None:
        folder.claim("enrichment.tsv")
    title = record.get("title") or revision.results.resolve().name
    results = Results(fit.data, plan, folder, console, title, run)

    change = anything_changes(fit.data, fit.model.covariates)
    for warning in filter(None, [technical_replicate_warning(fit.data), change.warning]):
        console.warn(warning)
    if editing:
        fit, edits = _edited(fit, revision)
        fit, names = _followed(fit, saved.fit, revision, names, console)
        run = run._replace(edits=[*run.edits, *edits])
    results.found.update(found, change=change, names=names, run=run)
    results.write(fit, {}, mark, None if editing else saved.file)


def _plan(revision: Revision, saved: SavedRun, editing: bool) -> Plan:
    """The flags, with the saved run's where they are left out."""
    gene_sets, background = revision.gene_sets, revision.background
    if gene_sets is None and editing and (gene_sets := saved.gene_sets()):
        background = saved.record.get("enrichment", {}).get("background")
    baseline = saved.record.get("baseline") if revision.baseline is None else revision.baseline
    return Plan(
        str(saved.fit.model.n_themes),
        seed=saved.fit.seed,
        gene_sets=gene_sets,
        background=background,
        baseline=baseline or None,
        reference=revision.reference or saved.reference(),
        h5ad=revision.h5ad,
    )


def _still_holding(revision: Revision, saved: SavedRun, editing: bool) -> dict[str, Any]:
    """Of the run's findings, only the scores of each number of themes outlast an edit."""
    found: dict[str, Any] = {"kept": {} if editing else saved.kept()}
    if selection := saved.selection():
        found["selection"] = selection
    if selection or saved.run().edits:
        found["kept"].pop("selection", None)
    if not editing and revision.gene_sets is None and (enrichment := saved.enrichment()):
        found["enrichment"] = enrichment
    return found


def _names(revision: Revision) -> Iterator[tuple[str, str]]:
    """Themes and their names: those of --names, and then those of --name."""
    lines = read_lines(revision.names, "--names") if revision.names else []
    lines = [line for line in lines if line.strip()]
    for i, line in enumerate(lines):
        theme, *rest = next(csv.reader([line], delimiter="\t" if "\t" in line else ","))
        if i == 0 and lines[1:] and not any(map(str.isdigit, theme)):
            continue  # a header
        if not rest:
            raise InputError(
                f"Each line of {revision.names} must hold a theme and its name, separated by a tab "
                f"or a comma, not {line[:60]!r}."
            )
        yield read_theme(theme, "--names"), rest[0] if "\t" in line else ",".join(rest)
    for text in revision.name or ():
        theme, _, name = text.partition("=")
        yield read_theme(theme, "--name"), name


def _marks(revision: Revision, fit: Fit) -> list[str]:
    ids, genes = fit.labels.index.astype(str), []
    for text in revision.mark or ():
        if text in ids:
            genes.append(text)
        elif os.path.exists(os.path.expanduser(text)) or text.endswith((".txt", ".tsv", ".csv")):
            genes += first_column(Path(text), "--mark", ids)
        else:
            genes += filter(None, map(str.strip, text.split(",")))
    return genes


def _edited(saved: Fit, revision: Revision) -> tuple[Fit, list[str]]:
    """The fit after each merge and split in turn, and a sentence on each."""
    fit, edits, of = saved, [], f"of the {saved.model.n_themes}"

    def now(theme: str) -> str:
        """Each refit numbers the themes anew."""
        k = match_themes(training_fit(fit), training_fit(saved))[position(saved, theme)]
        if k < 0:
            raise InputError(f"{theme} did not outlast an earlier edit. Make one edit at a time.")
        return fit.profiles.columns[k]

    with no_fit_warnings():  # they follow the summary
        for group in revision.merges:
            fit, numbers = merge_themes(fit, map(now, group)), list(map(number, group))
            edits.append(f"Themes {', '.join(numbers[:-1])} and {numbers[-1]} {of} were merged.")
        for theme in revision.splits:
            fit = split_theme(fit, now(theme))
            edits.append(f"Theme {number(theme)} {of} was split in two.")
    return fit, edits


def _followed(
    fit: Fit, saved: Fit, revision: Revision, names: Mapping[str, str], console: Console
) -> tuple[Fit, dict[str, str]]:
    """Say where the genes went. Returns the fit, warning of scattered themes, and the new names.

    A name follows its theme only if most of its genes stay together, as the edit meant them to.
    """
    before, after = training_fit(saved).labels, training_fit(fit).labels
    console.say("Refitted, and numbered the themes anew. Their genes come from the saved run's:")
    for theme in fit.profiles:
        sizes = before[(after == theme).to_numpy()].value_counts()
        parts = [f"{n:,} from {old}" for old, n in sizes[sizes >= sizes.sum() / 10].items()]
        console.say(f"  {theme}: {', '.join(parts) or 'none'}")
    lost = []
    inherited: dict[str, tuple[str, ...]] = dict.fromkeys(fit.profiles, ())
    for old in saved.profiles:
        group = next((group for group in revision.merges if old in group), [old])
        sizes = after[before.isin(group).to_numpy()].value_counts()
        heirs = sizes.head(1 + (old in revision.splits))
        if heirs.sum() < sizes.sum() / 2:
            lost.append(old)
        elif old in names:
            inherited |= {new: (*inherited[new], names[old]) for new in heirs.index}
    # Each edit's own warning goes by the numbers of its turn, which the user never saw.
    others = [message for message in fit.warnings if not message.startswith(DRIFT)]
    fit = replace(fit, warnings=(*others, *[drift_warning(lost)] * bool(lost)))
    if dropped := [names[theme] for theme in lost if theme in names]:
        console.warn(
            f"No theme takes the name {listing(dropped)}, as those genes were scattered. To name "
            "the new themes, run report on these results."
        )
    joined = {theme: " + ".join(dict.fromkeys(parts)) for theme, parts in inherited.items()}
    found = {}
    for theme, name in joined.items():
        alike = [other for other in joined if joined[other] == name]
        if name:  # the halves of a split are told apart
            found[theme] = name + (f" ({alike.index(theme) + 1})" if alike[1:] else "")
    return fit, found
