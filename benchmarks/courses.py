"""Genes' courses against unseen replicates and a simulated truth, and themes' scores in a mutant.

python benchmarks/courses.py [--data FOLDER] [--genes N] [replicates] [simulated] [yeast]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from gene_function import K, libraries, read_study
from scipy import stats

import pyro_contagion as pc

Z = stats.norm.ppf(0.95)
#: The tables with four replicates, and the columns that make their epochs.
FOURS = {
    "tcell": ["condition", "time"],
    "fly_embryo": "time",
    "mouse_circadian500": ["genotype", "time"],
}


def centred(logs):
    return logs - logs.mean(axis=1, keepdims=True)


def raw_folds(data):
    """log2 of each epoch's mean normalised count plus a half, about the gene's mean."""
    means = (data.table / data.size_factors).T.groupby(data.epochs.to_numpy()).mean().T
    return centred(np.log2(means[data.timeline.index].to_numpy() + 0.5))


def replicates(folder, n_genes):
    """Fit the first two replicates of each epoch and compare with the other two, then swap."""
    rows = []
    for name, epoch in FOURS.items():
        files = (folder / f"{name}_{end}" for end in ("counts.tsv.gz", "samples.tsv"))
        data = pc.read_counts(*files, epoch).filter(20)
        data = data.take(np.random.default_rng(0).permutation(len(data.table))[:n_genes])
        first = (data.epochs.groupby(data.epochs.to_numpy()).cumcount() < 2).to_numpy()
        for kept in (first, ~first):
            seen, unseen = libraries(data, kept), libraries(data, ~kept)
            start = time.process_time()
            fit = pc.fit(pc.DiBNB(K), seen, "exact")
            middle = time.process_time()
            found = pc.courses(fit)
            cost = (time.process_time() - middle) / (middle - start)
            # Under DiP a course is the plain mean, with its error from the replicates.
            other = pc.courses(pc.fit(pc.DiP(1), unseen, "cavi"))
            errors = np.hypot(found.standard_error, other.standard_error).to_numpy()
            gaps = (found.log2_fold - other.log2_fold).to_numpy()
            target = raw_folds(unseen)
            row = {
                "raw": np.mean((raw_folds(seen) - target) ** 2),
                "courses": np.nanmean((found.log2_fold.to_numpy() - target) ** 2),
                "coverage": np.mean(np.abs(gaps) <= Z * errors, where=~np.isnan(gaps)),
                "CPU over the fit's": cost,
            }
            rows.append({"table": name, **row})
    table = pd.DataFrame(rows).groupby("table", sort=False).mean()
    return table.assign(ratio=table["courses"] / table["raw"])


def simulated_levels(n_genes, n_replicates, seed, n_epochs=6, n_themes=5):
    """Counts, and their true log2 levels. Unlike DiBNB's, strengths and levels are log-normal."""
    rng = np.random.default_rng(seed)
    shapes = rng.normal(0, 0.6, (n_themes, n_epochs))[rng.integers(n_themes, size=n_genes)]
    shapes = (shapes + rng.normal(0, 0.2, shapes.shape)) * rng.lognormal(0, 0.5, (n_genes, 1))
    logs = shapes + rng.normal(4.5, 1.3, (n_genes, 1))
    sizes = rng.lognormal(np.log(25), 0.6, (n_genes, 1))
    means = np.exp(logs).repeat(n_replicates, axis=1)
    counts = rng.negative_binomial(sizes, sizes / (sizes + means))
    return pc.Counts(counts, np.arange(n_epochs).repeat(n_replicates), None), logs / np.log(2)


def simulated(folder, n_genes):
    """The share of true folds within the 90% intervals."""
    rows = []
    for model, method in ((pc.DiBNB(5), "exact"), (pc.DiBNB(5), "cavi"), (pc.DiNB(5), "cavi")):
        for n_replicates in (2, 4):
            data, logs = simulated_levels(n_genes, n_replicates, seed=n_replicates)
            fit = pc.fit(model, data, method)
            row = {"model": type(model).__name__, "method": method, "replicates": n_replicates}
            for baseline, truth in ((None, centred(logs)), (0, logs - logs[:, :1])):
                found = pc.courses(fit, baseline)
                inside = ((found.log2_fold - truth).abs() <= Z * found.standard_error).to_numpy()
                row[f"baseline={baseline}"] = inside[:, baseline is not None :].mean()
            rows.append(row)
    return pd.DataFrame(rows)


def yeast(folder, n_genes):
    """The mutant's libraries, scored on the themes of all the wild type's genes."""
    data = read_study(folder, "yeast")
    pc.courses(pc.fit(pc.DiBNB(2), data.take(np.arange(100)), "exact"))  # loads the kernels
    start = time.process_time()
    fit = pc.fit(pc.DiBNB(K), data, "exact")
    middle = time.process_time()
    print(pc.courses(fit))
    print(f"CPU seconds: fit {middle - start:.1f}, courses {time.process_time() - middle:.1f}")
    sheet = pd.read_table(folder / "fission_samples.tsv").query("strain != 'wt'")
    mutant = pc.read_counts(folder / "fission_counts.tsv.gz", sheet)
    scores = pc.theme_scores(fit, mutant.table)
    profiles = np.log2(fit.profiles).loc[mutant.epochs].set_axis(scores.index)
    return fit.summary()[["genes", "fold_range"]].assign(correlation=scores.corrwith(profiles))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (replicates, simulated, yeast)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared/data")
    parser.add_argument("--genes", type=int, default=2000, help="drawn at random from each table")
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)
    for name in arguments.parts or parts:
        print(parts[name](arguments.data, arguments.genes).round(3).to_string(), end="\n\n")
