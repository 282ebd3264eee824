"""The steps from counts to a folder of results, which `fit` and `demo` share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro_contagion as pc

from ..data.counts import Counts
from ..errors import InputError
from ..inference.options import Options
from ..inference.result import Fit
from ..models.model import MixedMembership
from ..output.folder import Folder
from ..output.saved import package_versions, save
from ..output.tables import fit_tables, write_table
from .console import FAILED, Console, explain
from .flags import Plan
from .summary import summarize, verdicts

CHECKPOINT = "checkpoint"


class Pipeline:
    """One run. The fit is on disk before any check begins, and a check that fails is left out.

    Attributes:
        found: the results of the steps that ran, by their names in `report`.
        failed: the steps that ended in an error other than being unsuited to the input.
    """

    def __init__(
        self, data: Counts, plan: Plan, folder: Folder, console: Console, title: str
    ) -> None:
        self.data, self.plan, self.folder = data, plan, folder
        self.console, self.title, self.progress = console, title, not console.quiet
        self.options = plan.given("n_starts", "max_iter", "batch_size")
        self.found: dict[str, Any] = {}
        self.failed: list[str] = []

    def run(self) -> Fit:
        plan, folder = self.plan, self.folder
        self._check()
        model = self._model(self._choose_themes())
        fit = pc.fit(
            model, self.data, plan.method, plan.seed, progress=self.progress, **self.options
        )
        try:
            save(fit, folder.new("fit.nc"))
            for name, table in fit_tables(fit).items():
                write_table(table, folder.new(name))
            self._examine(fit)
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
        if self.plan.emission == "poisson":
            return pc.DiP(n_themes, self.plan.flavor)
        return pc.DiNB(n_themes, self.plan.flavor, **self.plan.given("dispersion"))

    def _check(self) -> None:
        """Refuse now what would otherwise be refused after a long wait."""
        plan = self.plan
        Options(plan.method, **self.options).check(self._model(plan.candidates[-1]), self.data)

    def _choose_themes(self) -> int:
        plan = self.plan
        if len(plan.candidates) == 1:
            return plan.candidates[0]
        checkpoint = self.folder.path / CHECKPOINT
        try:
            selection = self.found["selection"] = pc.select_themes(
                self._model(plan.candidates[0]),
                self.data,
                candidates=plan.candidates,
                seed=plan.seed,
                checkpoint=checkpoint,
                progress=self.progress,
                **plan.workers,
            )
        except KeyboardInterrupt as error:
            error.add_note(f"The same command resumes from {checkpoint}.")
            raise
        return selection.best

    def _examine(self, fit: Fit) -> None:
        plan, found = self.plan, self.found
        if plan.method == "svi" and not plan.no_compare:
            self._step("comparison", "The comparison with CAVI", lambda: self._compare(fit))
        self._step("predictive", "The predictive check", lambda: pc.check_predictive(fit))
        if plan.gene_sets is not None:
            self._step("enrichment", "Enrichment", lambda: pc.enrich(fit, plan.gene_sets))
        if plan.stability:
            self._step(
                "stability",
                "The stability check",
                lambda: pc.stability(fit, seed=plan.seed, progress=self.progress, **plan.workers),
            )
        for name in plan.extra_files:
            if (result := found.get(name.removesuffix(".tsv"))) is not None:
                write_table(result.table, self.folder.new(name))
        report = self.folder.new("report.html")
        self._step(None, "The report", lambda: pc.report(fit, report, title=self.title, **found))

    def _compare(self, fit: Fit) -> Any:
        # The same starts, but not the same limit on iterations: a reference must be finished.
        starts = self.plan.given("n_starts")
        reference = pc.fit(fit.model, fit.data, "cavi", fit.seed, progress=self.progress, **starts)
        return pc.compare(fit, reference)

    def _step(self, key: str | None, name: str, work: Callable[[], Any]) -> None:
        try:
            result = work()
        except Exception as error:
            self.console.warn(f"{name} was left out. {explain(error)}")
            if not isinstance(error, InputError):
                self.failed.append(name)
        else:
            if key is not None:
                self.found[key] = result
