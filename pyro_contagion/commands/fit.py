"""`pyro-contagion fit`, `report` and `demo`, up to the point where the slow imports begin."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path

from ..errors import InputError
from ..output.files import CONTRAST, MANIFEST, RESULTS, STAGE, results_folder
from .console import Console
from .flags import Plan, Revision, Source
from .process import gc_frozen

# The size of the paper's table of SAGE tags from the mouse retina.
N_GENES, N_EPOCHS, N_THEMES = 1467, 10, 5


def _check_outputs(out: Path, names: list[str], inputs: list[tuple[str, Path]]) -> None:
    outputs = {os.path.realpath(out / name) for name in (*names, CONTRAST, MANIFEST)}
    for _, path in inputs:
        if os.path.realpath(os.path.expanduser(path)) in outputs:
            raise InputError(f"The results would replace the input {path}. Choose another --out.")
    if "results.h5ad" in names and find_spec("anndata") is None:
        raise InputError("--h5ad needs the package anndata. Install it: pip install anndata")


def run_fit(
    source: Source, plan: Plan, out: Path, force: bool, console: Console, command: str
) -> None:
    out, names, inputs = (
        out.expanduser(),
        [*RESULTS, *plan.extra_files],
        source.inputs + plan.inputs,
    )
    _check_outputs(out, names, inputs)
    if plan.workers and len(plan.candidates) == 1 and not plan.stability:
        console.warn(
            "--jobs and --scheduler have no effect with one number of --themes and no --stability."
        )

    # Each import is slower than the check before it, so a mistake is reported early.
    with results_folder(out, names, force) as folder:
        with gc_frozen():
            from .reading import describe_inputs, read_source

        data = read_source(source, console)
        with gc_frozen():
            from ..output.methods import Run
            from .pipeline import Pipeline

        run = Run([command], describe_inputs(inputs))
        Pipeline(data, plan, folder, console, source.counts[0].name, run).run()


def run_report(revision: Revision, out: Path, force: bool, console: Console, command: str) -> None:
    out, saved = out.expanduser(), revision.saved_fit.expanduser()
    if not saved.is_file():
        kept = saved.parent / STAGE / saved.name
        raise InputError(
            f"There is no saved fit at {saved}. Give the folder that `fit` wrote, or a fit.nc file."
            + (f" A run that stopped early left one: {kept}." if kept.is_file() else "")
        )
    if saved.parent.resolve() == (out / STAGE).resolve():
        raise InputError(f"A run into {out} would clear {saved}. Choose another --out.")
    plan = Plan("1", gene_sets=revision.gene_sets, h5ad=revision.h5ad)
    names = [*RESULTS, *plan.extra_files]
    _check_outputs(out, names, revision.inputs)
    with results_folder(out, names, force) as folder:
        with gc_frozen():
            from .revise import revise

        revise(revision, folder, console, command)


def run_demo(out: Path, seed: int, force: bool, console: Console, command: str) -> None:
    plan = Plan(str(N_THEMES), emission="nb", method="svi", seed=seed)
    with results_folder(out.expanduser(), RESULTS, force) as folder:
        console.say(
            f"These counts are simulated: a SAGE-like table of {N_GENES:,} genes at {N_EPOCHS} "
            f"epochs, drawn from DiNB with {N_THEMES} themes."
        )
        from ..checks.alignment import label_agreement
        from ..data.counts import revised
        from ..models.model import DiNB
        from ..models.simulation import simulate
        from ..output.methods import Run
        from .pipeline import Pipeline

        truth = simulate(DiNB(N_THEMES), N_GENES, N_EPOCHS, seed)
        data = revised(truth.data, notes=("These counts are simulated.", *truth.data.notes))
        fit = Pipeline(
            data, plan, folder, console, "Demo on simulated counts", Run([command])
        ).run()

    right = label_agreement(fit.labels, truth.labels)
    console.say(f"{right:.0%} of the simulated genes are labelled with their true top theme.")
    console.say(f"Open {folder.path / 'report.html'} in a browser.")
