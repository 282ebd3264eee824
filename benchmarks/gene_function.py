"""How closely each method's themes follow gene function, on real and on simulated counts.

    python benchmarks/gene_function.py [--data FOLDER] [real] [flat]

A gene set's score is the G statistic of its counts by label against the annotated genes' shares,
less the K - 1 that chance gives. A method's score is the mean over sets of 10 to 500 fitted genes,
and the median of three seeds.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc
from pyro_contagion.analysis.gene_sets import read_gmt

K, SEEDS = 10, (0, 1, 2)
SHAPES = pc.DiNB(K, dispersion="gene", amplitude="gene")

METHODS = {
    "DiNB (default)": lambda data, seed: pc.fit(pc.DiNB(K), data, seed=seed),
    "DiNB, `alpha=1e-4`": lambda data, seed: pc.fit(pc.DiNB(K, alpha=1e-4), data, "cavi", seed),
    'DiNB, `dispersion="epoch"`': lambda d, s: pc.fit(pc.DiNB(K, dispersion="epoch"), d, "cavi", s),
    'DiNB, `dispersion="gene"`': lambda d, s: pc.fit(pc.DiNB(K, dispersion="gene"), d, "cavi", s),
    'DiNB, `dispersion="gene", amplitude="gene"`': lambda d, s: pc.fit(SHAPES, d, "cavi", s),
    "k-means, square-root proportions": lambda d, s: pc.baselines.kmeans(d, K, s),
    "k-means, standardised logs": lambda d, s: pc.baselines.kmeans(d, K, s, scale="log"),
    "LDA": lambda data, seed: pc.baselines.independence(data, K, seed),
    "PoissonL": lambda data, seed: pc.baselines.poisson_l(data, K, seed),
    "PoissonC": lambda data, seed: pc.baselines.poisson_c(data, K, seed),
}


def score(labels, sets):
    members = np.array([labels.index.isin(genes) for genes in sets.values()])
    themes = pd.get_dummies(labels).to_numpy(float)
    shares = themes[members.any(axis=0)].mean(axis=0)
    sizes = members.sum(axis=1)
    observed = members[(sizes >= 10) & (sizes <= 500)] @ themes
    expected = observed.sum(axis=1, keepdims=True) * shares
    g = 2 * (xlogy(observed, observed) - xlogy(observed, expected)).sum(axis=1)
    return g.mean() - (K - 1)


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
    yeast = pc.read_counts(folder / "fission_counts.tsv.gz", folder / "fission_wt_samples.tsv")
    table, sheet = folder / "tcell_counts.tsv.gz", pd.read_table(folder / "tcell_samples.tsv")
    activated = pc.read_counts(table, sheet[sheet["condition"] != "ctr"])
    both = pc.read_counts(table, sheet, ["condition", "time"])
    human = read_gmt(folder / "human_symbol_go_cc.gmt.gz")
    studies = [
        (yeast.filter(20), read_gmt(folder / "pombe_goslim_bp.gmt")),
        (activated.filter(20), human),
        (both.filter(20), human),
    ]
    print("| Method | Yeast | T cells, activated | T cells, both arms |\n|---|---|---|---|")
    for name, method in METHODS.items():
        cells = [summary(score(method(d, s).labels, sets) for s in SEEDS) for d, sets in studies]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def flat(_):
    print("| Method | Score | Adjusted Rand index of moving genes |\n|---|---|---|")
    for name, method in METHODS.items():
        if not name.startswith(("DiNB", "k-means")):
            continue
        scores, indices = [], []
        for seed in SEEDS:
            data, shape, moves = mostly_flat(seed)
            labels = method(data, seed).labels
            scores.append(score(labels, {k: labels.index[shape == k] for k in range(K)}))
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
