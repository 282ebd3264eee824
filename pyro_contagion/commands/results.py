"""From a fit to a folder of results and a summary: the steps that all the commands share."""

from __future__ import annotations

import errno
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

import pyro_contagion as pc

from ..analysis.contrasts import courses_of, pair_epochs
from ..analysis.courses import read_baseline
from ..analysis.gene_summaries import place_genes, typicality
from ..analysis.repeatability import check_with
from ..analysis.significance import NO_FINDING
from ..data.counts import Counts
from ..data.quality import technical_replicate_warning
from ..errors import FitWarning, InputError
from ..inference.result import Fit
from ..models.themes import label_genes, theme_names
from ..output.files import CONTRAST, Folder, write_bytes
from ..output.methods import Run
from ..output.saved import save
from ..output.tables import analysis_tables, fit_tables, write_h5ad, write_table
from .console import FAILED, Console, explain
from .flags import Plan
from .process import gc_frozen, in_background

Checks = Mapping[str, Callable[[], object]]

_STEPS = {
    "replicates": "The replicate check",
    "comparison": "The comparison with CAVI",
    "predictive": "The predictive check",
    "courses": "The table of courses",
    "contrast": "The contrast between conditions",
    "enrichment": "Enrichment",
    "stability": "The stability check",
    "report": "The report",
    "overview": "The overview figure",
    "h5ad": "The AnnData file",
}


class Results:
    """The fit is on disk before a check can stop the run, and one that fails is left out.

    Attributes:
        found: the results of the steps that ran, by their names in `report.render`.
        failed: the steps that ended in an error other than being unsuited to the input.
    """

    def __init__(
        self, data: Counts, plan: Plan, folder: Folder, console: Console, title: str, run: Run
    ) -> None:
        """Refuse now what would otherwise be refused after a long wait."""
        self.plan, self.folder, self.console, self.title = plan, folder, console, title
        self.found: dict[str, Any] = {"run": run, "names": {}, "kept": {}}
        self.failed: list[str] = []
        self._technical = technical_replicate_warning(data)
        self._has_conditions = len(courses_of(data).lines) > 1
        read_baseline(data, plan.baseline)
        if plan.reference is not None:
            pair_epochs(data, plan.reference, None)
        if self._has_conditions:
            folder.claim(CONTRAST)
        if plan.gene_sets is not None:
            # Whether the file reads and its ids match doesn't depend on the themes.
            ones = pd.DataFrame(1.0, data.table.index, theme_names(1))
            one_theme: Any = SimpleNamespace(memberships=ones, labels=label_genes(ones), data=data)
            pc.enrich(one_theme, plan.gene_sets, **plan.given("background"))

    def write(
        self, fit: Fit, checks: Checks, mark: Sequence[str] = (), saved: Path | None = None
    ) -> None:
        """Publish every file and print the summary. `found` must hold `change` by now.

        Args:
            checks: to run beside the predictive and replicate checks, by name.
            mark: the genes to name on the heat map.
            saved: a file that holds this very fit.
        """
        folder, found = self.folder, self.found
        try:
            if saved is None:
                save(fit, folder.new("fit.nc"))
            else:
                write_bytes(folder.new("fit.nc"), saved.read_bytes())
            with gc_frozen():
                from .summary import record_of, summarize

            placed = self._examine(fit, checks, mark)
            record = record_of(fit, found, self.title, mark) | {"failed": self.failed}
            written = folder.publish(record)
        except BaseException as error:
            if folder.holds("fit.nc"):
                error.add_note(f"The finished fit is kept in {folder.stage / 'fit.nc'}.")
            raise

        self.console.say(f"\n{summarize(fit, found, placed)}\n")
        for message in fit.warnings:
            self.console.warn(message)
        self.console.say(f"Wrote to {folder.path}: {', '.join(written)}")
        if self.failed:
            raise SystemExit(FAILED)

    def _examine(self, fit: Fit, checks: Checks, mark: Sequence[str]) -> pd.DataFrame:
        """Run the steps and write their files. Returns the result of `place_genes`.

        Drawing holds the GIL and the checks mostly don't, so they run side by side.
        """
        with gc_frozen():
            from ..output import figures, report
            from ..output.plot.overview_figure import marked_rows

        self.console.say("Checking the fit, and writing the report.")
        plan, found, folder = self.plan, self.found, self.folder
        if (gene_sets := plan.gene_sets) is not None:
            with no_fit_warnings():  # they were given at the start
                background = plan.given("background")
                self._step("enrichment", lambda: pc.enrich(fit, gene_sets, **background))
        if plan.stability:  # before the drawing, since its workers take every core
            how = {"seed": plan.seed, "progress": self.console.shows_progress, **plan.workers}
            self._step("stability", lambda: pc.stability(fit, start=found.get("start"), **how))
        change, typical = found["change"], typicality(fit)
        look = {
            "banner": NO_FINDING if change.passed is False else None,
            "titles": found["names"],
            "marked": marked_rows(fit, mark),
        }
        courses = partial(pc.courses, fit, plan.baseline, shrink=change.passed is not False)
        steps = {**checks, "predictive": lambda: pc.check_predictive(fit, seed=plan.seed)}
        if self._has_conditions:
            contrast = partial(pc.contrast, fit, plan.reference)
            steps["contrast"] = partial(self._without_repeats, contrast)

        def write_overview() -> None:
            files, warning = overview.result()
            for name, content in files.items():
                write_bytes(folder.new(name), content)
            if warning:
                self.console.warn(warning)

        def write_report() -> None:
            page = report.render(
                fit, found, self.title, placed, typical, drawn.result(), checked.result()
            )
            write_bytes(folder.new("report.html"), page)

        with figures.house_style():
            overview, drawn = in_background(
                partial(figures.overview_files, fit, typical, found.get("enrichment"), **look),
                partial(figures.fit_figures, fit),
            )
            for name, step in steps.items():
                self._step(name, step)
            # The longest steps have no figure, so they come last. Figures share their settings,
            # and are drawn one at a time.
            _, checked = in_background(
                drawn.exception, partial(figures.check_figures, fit, dict(found))
            )
            self._step("replicates", lambda: check_with(fit, change.genes, plan.seed))
            self._step("courses", partial(self._without_repeats, courses))
            placed = place_genes(fit, change, found.get("replicates"))
            tables = fit_tables(fit, placed, found["names"]) | analysis_tables(fit, found)
            for name, table in tables.items():
                write_table(table, folder.new(f"{name}.tsv"))
            self._write("overview", write_overview)
            self._write("report", write_report)
        if plan.h5ad:
            self._write("h5ad", lambda: write_h5ad(fit, tables, folder.new("results.h5ad")))
        return placed

    def _without_repeats(self, work: Callable[[], Any]) -> Any:
        """Without the warning on technical replicates, which was given when they were read."""
        with warnings.catch_warnings():
            if self._technical:
                warnings.filterwarnings("ignore", re.escape(self._technical))
            found = work()
        return replace(found, notes=tuple(note for note in found.notes if note != self._technical))

    def _write(self, name: str, work: Callable[[], Any]) -> None:
        """A step that writes files. If the disk fails it, the earlier results must stay."""
        self._step(name, work, fatal=(OSError,))

    def _step(
        self, name: str, work: Callable[[], Any], fatal: tuple[type[Exception], ...] = ()
    ) -> None:
        try:
            self.found[name] = work()
        except fatal:
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise  # a check's workers and compiled kernels need the disk too
            self.console.warn(f"{_STEPS[name]} was left out. {explain(error)}")
            if not isinstance(error, InputError):
                self.failed.append(name)


def no_fit_warnings() -> AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=FitWarning)
