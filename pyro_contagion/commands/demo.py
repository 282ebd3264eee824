"""`pyro-contagion demo`: the whole of `fit`, on simulated counts."""

from __future__ import annotations

from pathlib import Path

from ..output.folder import RESULTS, results_folder
from .console import Console
from .flags import Plan

# The size of the paper's table of SAGE tags from the mouse retina.
N_GENES, N_EPOCHS, N_THEMES = 1467, 10, 5


def run_demo(out: Path, seed: int, force: bool, console: Console) -> None:
    plan = Plan(str(N_THEMES), emission="nb", method="svi", seed=seed)
    with results_folder(out.expanduser(), RESULTS, force) as folder:
        console.say(
            f"These counts are simulated: a SAGE-like table of {N_GENES:,} genes at {N_EPOCHS} "
            f"epochs, drawn from DiNB with {N_THEMES} themes."
        )
        from scipy.optimize import linear_sum_assignment

        from ..data.counts import revised
        from ..models.named import DiNB
        from ..models.simulation import simulate
        from .pipeline import Pipeline

        truth = simulate(DiNB(N_THEMES), N_GENES, N_EPOCHS, seed)
        data = revised(truth.data, notes=("These counts are simulated.", *truth.data.notes))
        fit = Pipeline(data, plan, folder, console, title="Demo on simulated counts").run()

    shared = fit.labels.groupby(truth.labels).value_counts().unstack(fill_value=0).to_numpy()
    right = shared[linear_sum_assignment(-shared)].sum() / N_GENES
    console.say(f"{right:.0%} of the simulated genes are labelled with their true top theme.")
    console.say(f"Open {folder.path / 'report.html'} in a browser.")
