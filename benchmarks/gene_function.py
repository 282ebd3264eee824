"""How closely each method's themes follow gene function, on real and on simulated counts.

    python benchmarks/gene_function.py [--data FOLDER] [real] [flat]

A gene set's score is the G statistic of its counts by label, less the K - 1 that chance gives. Its
expected counts come from annotated genes of the same decile of mean rate, so that sorting genes by
level earns nothing. A method's score is the mean over sets of 10 to 500 fitted genes, and the
median of three seeds.
"""

import argparse
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc
from pyro_contagion.analysis.gene_sets import read_gmt

K, SEEDS = 10, (0, 1, 2)
SHAPES = pc.DiNB(K, dispersion="gene", amplitude="gene")

METHODS = {
    "DiBNB, exact": lambda data, seed: pc.fit(pc.DiBNB(K), data, "exact", seed),
    "DiNB, CAVI": lambda data, seed: pc.fit(pc.DiNB(K), data, "cavi", seed),
    "k-means, square-root proportions": lambda d, s: pc.baselines.kmeans(d, K, s),
    "k-means, standardised logs": lambda d, s: pc.baselines.kmeans(d, K, s, scale="log"),
    "PoissonL": lambda data, seed: pc.baselines.poisson_l(data, K, seed),
}
CURE = {'DiNB, `dispersion="gene", amplitude="gene"`': lambda d, s: pc.fit(SHAPES, d, "cavi", s)}

#: Each study's counts, sheet and gene sets, under the names that they have in the data folder.
STUDIES = {
    "Yeast": ("fission", "fission_wt", "pombe_goslim_bp.gmt"),
    "T cells": ("tcell", "tcell", "human_symbol_go_cc.gmt.gz"),
    "Liver": ("mouse_liver_hfd", "mouse_liver_hfd", "mouse_liver_hfd_go_bp.gmt.gz"),
    "Cell cycle": ("yeast_cellcycle", "yeast_cellcycle", "yeast_cellcycle_go_bp.gmt.gz"),
}


def read_study(folder, name):
    """The genes with a count of 20 somewhere: the activated T cells, and both liver diets."""
    counts, samples, _ = STUDIES[name]
    sheet = pd.read_table(folder / f"{samples}_samples.tsv")
    sheet = sheet[sheet["condition"] != "ctr"] if name == "T cells" else sheet
    epoch = ["condition", "time"] if name == "Liver" else None
    return pc.read_counts(folder / f"{counts}_counts.tsv.gz", sheet, epoch).filter(20)


def scorer(data, sets):
    """A function from the genes' labels to their score."""
    members = np.array([data.table.index.isin(genes) for genes in sets.values()])
    annotated, sizes = members.any(axis=0), members.sum(axis=1)
    members = members[(sizes >= 10) & (sizes <= 500)].astype(np.float32)
    level = (data.table / data.size_factors).mean(axis=1)
    decile = pd.qcut(level.rank(method="first"), 10, labels=False).to_numpy()

    def score(labels):
        themes = pd.get_dummies(labels).to_numpy(np.float32)
        shares = np.array([themes[annotated & (decile == i)].mean(axis=0) for i in range(10)])
        observed, expected = members @ themes, members @ shares[decile]
        g = 2 * (xlogy(observed, observed) - xlogy(observed, expected)).sum(axis=1)
        return g.mean() - (K - 1)

    return score


def shared_labels(labels, others):
    table = pd.crosstab(labels, others).to_numpy()
    return table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()


def mostly_flat(seed, n_genes=2000):
    """Simulated counts at 20 epochs in duplicate, and each gene's shape and whether it moves.

    Each gene follows one of K bumps. In 80% the bump is a tenth as high as in the rest, and every
    gene has its own height and noise.
    """
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 20)
    bumps = np.exp(-0.5 * ((times - np.linspace(0, 1, K)[:, None]) / 0.1) ** 2)
    bumps = (bumps - bumps.mean(axis=1, keepdims=True)) / bumps.std(axis=1, keepdims=True)
    shape, moves = rng.integers(K, size=n_genes), rng.random(n_genes) < 0.2
    height = np.where(moves, 0.5, 0.05) * rng.lognormal(0, 0.5, n_genes)
    size = rng.lognormal(np.log(0.15), 0.7, (n_genes, 1)) ** -2
    mean = rng.lognormal(5, 1.2, (n_genes, 1)) * np.exp(height[:, None] * bumps[shape])
    counts = rng.negative_binomial(size, size / (size + mean.repeat(2, axis=1)))
    return pc.Counts(counts, np.arange(20).repeat(2), None), shape, moves


def summary(values, digits=1):
    low, middle, high = (f"{value:.{digits}f}" for value in sorted(values))
    return f"{middle} ({low} to {high})"


def real(folder):
    print("| Table | Method | Score | Labels shared by two seeds |\n|---|---|---|---|")
    for study, (_, _, sets) in STUDIES.items():
        data = read_study(folder, study)
        score = scorer(data, read_gmt(folder / sets))
        for name, method in METHODS.items():
            labels = [method(data, seed).labels for seed in SEEDS]
            shared = summary((shared_labels(*pair) for pair in combinations(labels, 2)), 2)
            print(f"| {study} | {name} | {summary(map(score, labels))} | {shared} |", flush=True)


def flat(_):
    print("| Method | Score | Adjusted Rand index of moving genes |\n|---|---|---|")
    for name, method in (METHODS | CURE).items():
        scores, indices = [], []
        for seed in SEEDS:
            data, shape, moves = mostly_flat(seed)
            labels = method(data, seed).labels
            scores.append(scorer(data, {k: labels.index[shape == k] for k in range(K)})(labels))
            indices.append(adjusted_rand_score(shape[moves], labels[moves]))
        print(f"| {name} | {summary(scores, 0)} | {summary(indices, 2)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=["real", "flat"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)
    for name in arguments.sections:
        {"real": real, "flat": flat}[name](arguments.data)


if __name__ == "__main__":
    main()
