"""The steps from counts to a folder of results, which `fit` and `demo` share."""

from __future__ import annotations

import errno
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from types import SimpleNamespace
from typing import Any

import pandas as pd

import pyro_contagion as pc

from ..analysis.checkpoint import contents, fingerprint
from ..analysis.courses import courses_of
from ..analysis.exemplars import typicality
from ..analysis.pairing import pair_epochs
from ..analysis.parallel import check_workers
from ..analysis.placement import remember_changes
from ..data.counts import Counts
from ..data.covariates import check_covariates
from ..errors import FitWarning, InputError
from ..inference.fit import share_start
from ..inference.result import Fit
from ..inference.sharing import shared_work
from ..models.labels import label_genes, theme_names
from ..models.model import MixedMembership
from ..output.folder import CONTRAST, Folder
from ..output.h5ad import write_h5ad
from ..output.saved import package_versions, save
from ..output.tables import contrast_table, fit_tables, write_table
from .ahead import Ahead
from .console import FAILED, Console, explain
from .flags import Plan
from .haste import lasting, meanwhile
from .summary import summarize, verdicts

CHECKPOINTS = "checkpoints"

_GENES_A_THEME = 10
_TABLES = ("selection", "enrichment", "stability")
_STEPS = {
    "comparison": "The comparison with CAVI",
    "predictive": "The predictive check",
    "contrast": "The contrast between conditions",
    "enrichment": "Enrichment",
    "stability": "The stability check",
    "report": "The report",
    "overview": "The overview figure",
    "h5ad": "The AnnData file",
}


class Pipeline:
    """One run. The fit is on disk before a check can stop it, and one that fails is left out.

    Args:
        ahead: the work on these counts that is already under way, if any.

    Attributes:
        found: the results of the steps that ran, by their names in `report`.
        failed: the steps that ended in an error other than being unsuited to the input.
    """

    def __init__(
        self,
        data: Counts,
        plan: Plan,
        folder: Folder,
        console: Console,
        title: str,
        ahead: Ahead | None = None,
    ) -> None:
        self.data, self.plan, self.folder, self.ahead = data, plan, folder, ahead
        self.console, self.title, self.progress = console, title, console.shows_progress
        self.candidates = plan.candidates
        if plan.themes is None:  # a small table can't support the usual range
            n_genes = int((data.table > 0).any(axis=1).sum())
            self.candidates = self.candidates[: max(n_genes // _GENES_A_THEME - 1, 2)]
        self.has_conditions = len(courses_of(data).lines) > 1
        self.found: dict[str, Any] = {}
        self.failed: list[str] = []

    @shared_work()  # SVI and its CAVI reference begin at the same point
    def run(self) -> Fit:
        self._check()
        plan, model = self.plan, self._model(self._choose_themes())
        first = plan.given("n_starts", "max_iter", "batch_size", "n_draws")
        if not plan.compares:
            return self._finish(self._fit(model, plan.methods[0], first), None)
        known = self.ahead.noise() if self.ahead else None
        share_start(model, self.data, plan.seed, known, progress=self.progress, **first)
        # The same starts, but not the same limit on iterations: a reference must be finished.
        options = {"progress": False, **plan.given("n_starts")}
        with meanwhile(lambda: self._fit(model, "cavi", options)) as reference:
            trained = self._fit(model, "svi", first)
            return self._finish(trained, lambda: pc.compare(trained, reference()))

    def _finish(self, fit: Fit, comparison: Callable[[], object] | None) -> Fit:
        folder = self.folder
        for method in self.plan.methods[1:]:
            self.found["start"] = fit
            fit = self._fit(fit.model, method, {"start": fit, **self.plan.given("max_iter")})
        try:
            with meanwhile(lambda: pc.check_predictive(fit, seed=self.plan.seed)) as predictive:
                save(fit, folder.new("fit.nc"))
                if self.ahead:
                    remember_changes(fit, self.ahead.changes())
                for name, table in fit_tables(fit).items():
                    write_table(table, folder.new(name))
                if comparison:
                    self._step("comparison", comparison)
                tables = self._examine(fit)
                self._draw(fit, predictive)
            if self.plan.h5ad:
                self._write("h5ad", lambda: write_h5ad(fit, tables, folder.new("results.h5ad")))
            record = {"verdicts": verdicts(fit, self.found), "failed": self.failed}
            written = folder.publish(record | {"versions": package_versions()})
        except BaseException as error:
            if folder.holds("fit.nc"):
                error.add_note(f"The finished fit is kept in {folder.stage / 'fit.nc'}.")
            raise

        self.console.say(f"\n{summarize(fit, self.found)}\n")
        for message in fit.warnings:
            self.console.warn(message)
        self.console.say(f"Wrote to {folder.path}: {', '.join(written)}")
        if self.failed:
            raise SystemExit(FAILED)
        return fit

    def _model(self, n_themes: int) -> MixedMembership:
        plan = self.plan
        named = {"bnb": pc.DiBNB, "nb": pc.DiNB, "poisson": pc.DiP}[plan.chosen_emission]
        settings = plan.given("dispersion", "amplitude")
        return named(n_themes, plan.flavor, covariates=plan.covariate or None, **settings)

    def _fit(self, model: MixedMembership, method: str, options: dict[str, Any]) -> Fit:
        options = {"progress": self.progress} | options
        with _no_fit_warnings():  # they follow the summary, where they are seen
            return pc.fit(model, self.data, method, self.plan.seed, **options)

    def _check(self) -> None:
        """Refuse now what would otherwise be refused after a long wait."""
        plan, most = self.plan, self.candidates[-1]
        check_workers(plan.jobs, plan.scheduler)
        if most > len(self.data.table):
            raise InputError(
                f"There are more themes ({most}) than genes ({len(self.data.table):,}). Lower "
                "--themes or --min-count."
            )
        if covariates := self._model(1).covariates:
            check_covariates(self.data, covariates)
        if plan.reference is not None:
            pair_epochs(self.data, plan.reference, None)
        if self.has_conditions:
            self.folder.claim(CONTRAST)
        if plan.gene_sets is not None:
            # Whether the file reads and its ids match doesn't depend on the themes.
            ones = pd.DataFrame(1.0, self.data.table.index, theme_names(1))
            one_theme: Any = SimpleNamespace(
                memberships=ones, labels=label_genes(ones), data=self.data
            )
            pc.enrich(one_theme, plan.gene_sets)

    def _choose_themes(self) -> int:
        plan, data = self.plan, self.data
        if len(self.candidates) == 1:
            return self.candidates[0]
        model = self._model(1)
        options = {"rule": plan.rule, "seed": plan.seed, **plan.given("max_iter")}
        self.console.say(f"Choosing from {self.candidates[0]} to {self.candidates[-1]} themes.")
        # A folder for each sweep, so that one with other counts or settings starts afresh.
        sweep = contents(data), model, options
        checkpoint = self.folder.path / CHECKPOINTS / fingerprint((*sweep, pc.__version__))[:12]
        try:
            self.found["selection"] = pc.select_themes(
                model,
                data,
                self.candidates,
                checkpoint=checkpoint,
                progress=self.progress,
                **options,
                **plan.workers,
            )
        except KeyboardInterrupt as error:
            error.add_note("The same command resumes the choice of themes where it stopped.")
            raise
        return self.found["selection"].best

    def _examine(self, fit: Fit) -> dict[str, pd.DataFrame]:
        """Run the analyses, and write and return their tables."""
        plan, found = self.plan, self.found
        start = found.get("start")
        if self.has_conditions:
            self._step("contrast", lambda: pc.contrast(fit, plan.reference))
        if (gene_sets := plan.gene_sets) is not None:
            with _no_fit_warnings():  # `_check` has given them
                self._step("enrichment", lambda: pc.enrich(fit, gene_sets))
        if plan.stability:
            how = {"seed": plan.seed, "progress": self.progress, **plan.workers}
            self._step("stability", lambda: pc.stability(fit, start=start, **how))
        tables = {name: found[name].table for name in _TABLES if name in found}
        if "contrast" in found:
            tables["contrast"] = contrast_table(fit, found["contrast"])
        for name, table in tables.items():
            write_table(table, self.folder.new(f"{name}.tsv"))
        return tables

    def _draw(self, fit: Fit, predictive: Callable[[], object]) -> None:
        # Only now, so that matplotlib is imported while the predictive check has the other core.
        with lasting():
            from ..output.overview import write_overview
            from ..output.report import draw_ahead

        self.console.say("Writing the report.")
        found, report = self.found, self.folder.new("report.html")
        figures = [self.folder.new(f"overview.{kind}") for kind in ("pdf", "svg")]
        with suppress(Exception):  # both pages need it; the report will tell of an error
            typicality(fit)
        with meanwhile(lambda: write_overview(fit, found.get("enrichment"), figures)) as finish:
            with suppress(Exception):  # the report will meet it again, and tell of it
                draw_ahead(fit, found)
            self._step("predictive", predictive)
            self._write("report", lambda: pc.report(fit, report, title=self.title, **found))
            self._write("overview", finish)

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


def _no_fit_warnings() -> AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=FitWarning)
