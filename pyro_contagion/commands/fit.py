"""`pyro-contagion fit`, up to the point where fitting begins."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

from ..errors import InputError
from ..output.folder import CONTRAST, RESULTS, results_folder
from .console import Console
from .flags import Plan, Source
from .haste import lasting


def run_fit(source: Source, plan: Plan, out: Path, force: bool, console: Console) -> None:
    out, names = out.expanduser(), [*RESULTS, *plan.extra_files]
    outputs = {(out / name).resolve() for name in (*names, CONTRAST)}
    others = source.samples, source.offsets, source.gene_names, plan.gene_sets
    for path in (*source.counts, *others, Path(source.size_factors)):
        if path is not None and path.expanduser().resolve() in outputs:
            raise InputError(f"The results would replace the input {path}. Choose another --out.")
    if plan.h5ad and find_spec("anndata") is None:
        raise InputError("--h5ad needs the package anndata. Install it: pip install anndata")
    if plan.workers and len(plan.candidates) == 1 and not plan.stability:
        console.warn(
            "--jobs and --scheduler have no effect with one number of --themes and no --stability."
        )

    # Each import is slower than the check before it, so a mistake is reported early.
    with results_folder(out, names, force) as folder:
        with lasting():
            from .reading import read_source

        data = read_source(source, console)
        with lasting():
            from .ahead import work_ahead

        with work_ahead(data, plan) as ahead:
            with lasting():
                from .pipeline import Pipeline

            Pipeline(data, plan, folder, console, source.counts[0].name, ahead).run()
