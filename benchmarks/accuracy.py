"""Each method's error against exact inference, and how often the predictive check passes.

    python benchmarks/accuracy.py [FOLDER]

FOLDER holds fission_counts.tsv.gz and fission_wt_samples.tsv, and is ../shared/data by default.
Without them, the yeast table is left out.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyro_contagion as pc
from pyro_contagion.checks.alignment import label_positions, match_themes

METHODS: dict[str, dict[str, Any]] = {
    "Exact EM": {"method": "exact"},
    "CAVI": {"method": "cavi"},
    "SVI, mean-field": {"method": "svi"},
    "SVI, collapsed": {"method": "svi", "guide": "collapsed"},
}
ALPHA, N_THEMES, N_GENES = 0.1, 5, 1000
SIMULATIONS = {
    "Simulated DiP, 10 epochs": (pc.DiP, {"n_epochs": 10}),
    "Simulated DiNB, 6 epochs of 3 replicates": (pc.DiNB, {"n_epochs": 6, "replicates": 3}),
}
FORMATS = {
    "Bound gap": "{:.3f}",
    "Likelihood lost": "{:.3f}",
    "Mean α": "{:.2g}",
    "α / exact α": "{:.2g}",
    "Top membership": "{:.2f}",
    "Labels as exact": "{:.1%}",
    "Exact mass": "{:.0%}",
    "Coverage, top": "{:.0%}",
    "Coverage, all": "{:.0%}",
}


def spaced(fit: pc.Fit) -> slice:
    """About `N_GENES` evenly spaced genes, whose intervals are measured."""
    return slice(None, None, len(fit.labels) // N_GENES)


def draws_of(fit: pc.Fit, like: Any, seed: int) -> np.ndarray:
    """θ as draws x genes x themes, with the themes in the order of `like`."""
    export = pc.to_arviz(
        fit, groups="posterior", genes=fit.labels.index[spaced(fit)], n_draws=400, seed=seed
    )
    return export.posterior["theta"].to_numpy()[0][..., match_themes(fit, like)]


def measure(fit: pc.Fit, exact: pc.Fit, truth: Any = None) -> dict[str, float]:
    n_genes, evidence = len(fit.labels), pc.log_likelihood(fit).sum()
    lower, upper = np.quantile(draws_of(fit, fit, 0), [0.05, 0.95], axis=0)
    top = np.arange(len(lower)), label_positions(fit)[spaced(fit)]

    def inside(theta: np.ndarray) -> np.ndarray:
        return (lower <= theta) & (theta <= upper)

    row = {
        "Bound gap": (evidence - fit.elbo) / n_genes,
        "Likelihood lost": (exact.elbo - evidence) / n_genes,
        "Mean α": fit.alpha.mean(),
        "α / exact α": fit.alpha.mean() / exact.alpha.mean(),
        "Top membership": fit.memberships.max(axis=1).mean(),
        "Labels as exact": pc.compare(fit, exact).label_agreement,
        "Exact mass": inside(draws_of(exact, fit, 1)).mean(axis=0)[top].mean(),
    }
    if truth is not None:
        covered = inside(truth.memberships.to_numpy()[:, match_themes(truth, fit)])
        row |= {"Coverage, top": covered[top].mean(), "Coverage, all": covered.mean()}
    return row


def errors(model: Any, data: pc.Counts, methods: list[str], truth: Any = None) -> pd.DataFrame:
    fits = {name: pc.fit(model, data, **METHODS[name]) for name in methods}
    return pd.DataFrame({n: measure(fit, fits["Exact EM"], truth) for n, fit in fits.items()}).T


def show(title: str, table: pd.DataFrame, corner: str = "Method") -> None:
    print(f"### {title}\n\n| {corner} | {' | '.join(table)} |\n|---|{'---:|' * table.shape[1]}")
    for name, row in table.iterrows():
        cells = (FORMATS.get(key, "{}").format(value) for key, value in row.items())
        print(f"| {name} | {' | '.join(cells).replace('-0.000', '0.000')} |")
    print(flush=True)


def pass_counts(n_tables: int = 10) -> pd.DataFrame:
    """How many simulated tables pass the predictive check, by design and by pair of models."""
    pairs = {
        "DiP on DiP counts": (pc.DiP, pc.DiP),
        "DiNB on DiNB counts": (pc.DiNB, pc.DiNB),
        "DiBNB on DiBNB counts": (pc.DiBNB, pc.DiBNB),
        "DiP on DiNB counts": (pc.DiP, pc.DiNB),
    }
    designs = {"6 epochs of 3 replicates": (6, 3), "10 epochs": (10, 1), "6 epochs": (6, 1)}
    table = pd.DataFrame(0, list(designs), list(pairs))
    for design, (n_epochs, replicates) in designs.items():
        for pair, (fitted, true) in pairs.items():
            for seed in range(n_tables):
                data = pc.simulate(true(N_THEMES), 600, n_epochs, seed, replicates=replicates).data
                fit = pc.fit(fitted(N_THEMES), data, "cavi", n_starts=2)
                table.loc[design, pair] += int(pc.check_predictive(fit, n_draws=20).passed)
    return table.map(lambda passed: f"{passed} of {n_tables}")


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", pc.FitWarning)
    for title, (family, design) in SIMULATIONS.items():
        model = family(N_THEMES)
        truth = pc.simulate(model, N_GENES, alpha=ALPHA, **design)
        show(title, errors(model, truth.data, list(METHODS), truth))
    if (counts := folder / "fission_counts.tsv.gz").exists():
        yeast = pc.read_counts(counts, folder / "fission_wt_samples.tsv").filter(min_count=20)
        show("Yeast, DiNB with 10 themes", errors(pc.DiNB(10), yeast, list(METHODS)[:3]))
    show("Simulated tables that pass the predictive check", pass_counts(), "Design")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[2] / "shared" / "data")
