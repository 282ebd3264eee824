"""The steps from counts to a fit, which `fit` and `demo` share. `results` does the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

import pyro_contagion as pc

from ..analysis.selection.checkpoint import contents, fingerprint
from ..analysis.significance import MAX_FDR, anything_changes
from ..data.counts import Counts
from ..data.covariates import check_covariates, covariate_notes
from ..errors import InputError
from ..inference.fit import extend, initialize
from ..inference.parallel import check_workers
from ..inference.result import Fit
from ..models.model import MixedMembership
from ..output.files import Folder
from ..output.methods import Run
from .console import Console
from .flags import Plan
from .reading import read_gene_list
from .results import Results, no_fit_warnings

CHECKPOINTS = "checkpoints"

_GENES_A_THEME = 10


class Pipeline:
    """One run, from counts that have been read to its folder."""

    def __init__(
        self, data: Counts, plan: Plan, folder: Folder, console: Console, title: str, run: Run
    ) -> None:
        self.data, self.plan, self.folder = data, plan, folder
        self.console, self.progress = console, console.shows_progress
        check_workers(plan.jobs, plan.scheduler)
        if covariates := self._model(1).covariates:
            check_covariates(data, covariates)
            for note in covariate_notes(data, covariates):
                console.say(note)
        first = plan.methods[0] if plan.methods[1:] else None
        run = run._replace(first_method=first, min_fold=plan.min_fold)
        self.results = Results(data, plan, folder, console, title, run)
        self.found = self.results.found

    def run(self) -> Fit:
        chosen = self._choose_genes()
        plan, data = self.plan, self.data.take(np.flatnonzero(chosen))
        model = self._model(self._choose_themes(data))
        starts: dict[str, Any] = plan.given("n_starts") | (
            {"init": "kmeans"} if plan.chosen_emission == "bnb" else {}
        )
        start = initialize(model, data, plan.seed, progress=self.progress, **starts)
        limits = plan.given("max_iter", "batch_size", "n_draws")
        fit = first = self._fit(model, data, plan.methods[0], start=start, **starts, **limits)
        for method in plan.methods[1:]:
            self.found["start"] = fit
            resumed = start._replace(values=fit)  # with the replicate noise as it was measured
            fit = self._fit(model, data, method, start=resumed, **plan.given("max_iter"))

        def compare() -> object:
            # The same start, but not the same limit on iterations: a reference must be finished.
            return pc.compare(first, self._fit(model, data, "cavi", start=start, **starts))

        whole = extend(fit, self.data, chosen)
        self.results.write(whole, {"comparison": compare} if plan.compares else {})
        return whole

    def _choose_genes(self) -> np.ndarray:
        """A mask of those to learn the themes from. Where too few change, it is all of them."""
        plan, chosen = self.plan, np.ones(len(self.data.table), bool)
        if plan.gene_list is not None:
            chosen = read_gene_list(plan.gene_list, self.data, self.console)
        change = self.found["change"] = anything_changes(self.data, self._model(1).covariates)
        if change.warning:
            self.console.warn(change.warning)
        if change.passed is False:
            self.console.warn(change.verdict)
            return chosen
        if change.passed and plan.chosen_genes == "changing":
            chosen = (change.genes["fdr"] <= MAX_FDR).to_numpy()
        elif plan.genes == "changing":
            raise InputError("--genes changing needs replicates. --min-fold picks genes without.")
        if plan.min_fold is not None:
            chosen = chosen & (change.genes["fold"] >= plan.min_fold).to_numpy()
        return chosen

    def _model(self, n_themes: int) -> MixedMembership:
        plan = self.plan
        named = {"bnb": pc.DiBNB, "nb": pc.DiNB, "poisson": pc.DiP}[plan.chosen_emission]
        settings = plan.given("dispersion", "amplitude")
        if plan.chosen_emission == "bnb":  # which keeps a theme from shrinking to a few genes
            settings["alpha"] = "symmetric"
        return named(n_themes, plan.flavor, covariates=plan.covariate or None, **settings)

    def _fit(self, model: MixedMembership, data: Counts, method: str, **options: Any) -> Fit:
        with no_fit_warnings():  # they follow the summary, where they are seen
            return pc.fit(model, data, method, self.plan.seed, progress=self.progress, **options)

    def _choose_themes(self, data: Counts) -> int:
        plan, candidates, n_genes = self.plan, self.plan.candidates, len(data.table)
        if plan.themes is None:  # a small table can't support the usual range
            counted = int((data.table > 0).any(axis=1).sum())
            candidates = candidates[: max(counted // _GENES_A_THEME - 1, 2)]
        if candidates[-1] > n_genes:
            some = n_genes < len(self.data.table)
            cure = "or widen --genes or --min-fold" if some else "or --min-count"
            raise InputError(
                f"There are more themes ({candidates[-1]}) than genes ({n_genes:,})"
                f"{' to learn them from' * some}. Lower --themes {cure}."
            )
        if len(candidates) == 1:
            return candidates[0]
        model = self._model(1)
        options = {"rule": plan.chosen_rule, "seed": plan.seed, **plan.given("max_iter")}
        low, high = candidates[0], candidates[-1]
        self.console.say(f"Choosing from {low} to {high} themes by the {plan.chosen_rule} rule.")
        # A folder for each sweep, so that one with other counts or settings starts afresh.
        sweep = contents(data), model, options
        checkpoint = self.folder.path / CHECKPOINTS / fingerprint((*sweep, pc.__version__))[:12]
        try:
            self.found["selection"] = pc.select_themes(
                model,
                data,
                candidates,
                checkpoint=checkpoint,
                progress=self.progress,
                **options,
                **plan.workers,
            )
        except (KeyboardInterrupt, ChildProcessError) as error:
            error.add_note("The same command resumes the choice of themes where it stopped.")
            raise
        return self.found["selection"].best
