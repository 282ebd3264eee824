"""The command's default on every real table: repeatability, seeds, gene function and theme sizes.

    python benchmarks/gene_function.py [--data FOLDER] [--most N] [real] [null] [flat] [TABLE ...]

docs/validation.md defines the measures.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import softmax, xlogy
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc
from pyro_contagion.analysis.gene_sets import read_gmt
from pyro_contagion.analysis.gene_summaries import log_courses
from pyro_contagion.analysis.significance import anything_changes
from pyro_contagion.checks.alignment import label_agreement

K, SEEDS = 10, (0, 1)


class Study(NamedTuple):
    """Files under the names that they have in the data folder, and how to read them."""

    stem: str
    sets: str | None
    epoch: tuple[str, ...] = ("time",)
    covariates: tuple[str, ...] = ()


STUDIES = {
    "yeast": Study("fission", "pombe_goslim_bp.gmt"),
    "tcell": Study("tcell", "human_symbol_go_cc.gmt.gz", covariates=("replicate",)),
    "liver": Study("mouse_liver_hfd", "mouse_liver_hfd_go_bp.gmt.gz", ("condition", "time")),
    "macrophage": Study("macrophage_lps", "macrophage_lps_go_bp.gmt.gz", ("condition", "time")),
    "fly": Study("fly_embryo", "fly_embryo_go_bp.gmt.gz"),
    "circadian": Study("mouse_circadian500", None, ("genotype", "time")),
    "cellcycle": Study("yeast_cellcycle", "yeast_cellcycle_go_bp.gmt.gz"),
}


def read_study(folder, name, most=None):
    """The genes with a count of 20 somewhere, or `most` of them; wild yeast, activated T cells."""
    stem, _, epoch, _ = STUDIES[name]
    sheet = pd.read_table(folder / f"{'fission_wt' if name == 'yeast' else stem}_samples.tsv")
    sheet = sheet[sheet["condition"] != "ctr"] if name == "tcell" else sheet
    data = pc.read_counts(folder / f"{stem}_counts.tsv.gz", sheet, list(epoch)).filter(20)
    return data.take(np.sort(np.random.default_rng(0).permutation(len(data.table))[:most]))


def libraries(data, chosen):
    names = data.table.columns[chosen]
    epochs = pd.Categorical(data.epochs[names], data.timeline.index, ordered=True)
    return pc.Counts(data.table[names], epochs, data.size_factors[names], data.samples.loc[names])


def changing(data, covariates):
    """Every gene, where there are no replicates."""
    fdr = pc.changes(data, covariates)["fdr"]
    return (fdr <= 0.05).to_numpy() if fdr.count() else np.ones(len(fdr), bool)


def default_fit(data, genes, covariates, seed):
    """What the command runs."""
    model = pc.DiBNB(K, alpha="symmetric", covariates=covariates)
    first = pc.fit(model, data.take(np.flatnonzero(genes)), "svi", seed, init="kmeans")
    return pc.fit(model, data, "exact", seed, genes=genes, start=first)


def standardised(data):
    logs = np.nan_to_num(log_courses(data))
    return logs / np.maximum(logs.std(axis=1, keepdims=True), 1e-6)


def c_means(data, seed):
    """Fuzzy c-means on standardised logs, as a function from counts to memberships.

    The fuzzifier is Schwämmle and Jensen's, as in Mfuzz. The best of ten starts is kept.
    """
    points, rng = standardised(data), np.random.default_rng(seed)
    n, d = points.shape
    m = 1 + (1418 / n + 22.05) / d**2 + (12.33 / n + 0.243) * d ** (-0.0406 * np.log(n) - 0.1134)

    def memberships(x, centres):
        return softmax(-np.log(cdist(x, centres, "sqeuclidean") + 1e-12) / (m - 1), axis=1)

    def run():
        centres = points[rng.choice(n, K, replace=False)]
        for _ in range(200):
            weights, before = memberships(points, centres) ** m, centres
            centres = weights.T @ points / weights.sum(axis=0)[:, None]
            if np.abs(centres - before).max() < 1e-3:
                break
        return (weights * cdist(points, centres, "sqeuclidean")).sum(), centres

    best = min((run() for _ in range(10)), key=lambda found: found[0])[1]
    return lambda counts: memberships(standardised(counts), best)


def scorer(data, sets):
    """A function from the genes' labels to their GO score, given level."""
    members = np.array([data.table.index.astype(str).isin(genes) for genes in sets.values()])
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


def calibration_error(stated, true):
    """The gap between what was stated and what came true, as a mean over bins 0.1 wide."""
    table = pd.DataFrame({"gap": np.asarray(true, float) - stated, "bin": stated // 0.1}).dropna()
    return table.groupby("bin")["gap"].sum().abs().sum() / len(table)


def themes(data, study, folder):
    genes = changing(data, study.covariates)
    some = data.take(np.flatnonzero(genes))
    methods = {
        "default": lambda seed: default_fit(data, genes, study.covariates, seed).labels[genes],
        "k-means": lambda seed: pc.baselines.kmeans(some, K, seed, scale="log").labels,
        "c-means": lambda seed: pd.Series(c_means(some, seed)(some).argmax(axis=1)),
    }
    labels = {name: list(map(method, SEEDS)) for name, method in methods.items()}
    row = {"genes": len(genes), "changing": genes.sum()}
    row |= {f"seeds, {name}": label_agreement(*pair) for name, pair in labels.items()}
    sizes = [one.value_counts(normalize=True) for one in labels["default"]]
    row["smallest"] = min(size.min() * (len(size) == K) for size in sizes)
    if study.sets:
        score = scorer(some, read_gmt(folder / study.sets))
        scores = {name: np.mean(list(map(score, pair))) for name, pair in labels.items()}
        row |= {f"GO, {name}": scores[name] / scores["k-means"] for name in ("default", "c-means")}
    return row


def unseen(data, study):
    """The whole run without the last replicate, which then labels every gene on its own."""
    last = data.epochs.groupby(data.epochs.to_numpy()).cumcount(ascending=False).to_numpy() == 0
    seen, new = libraries(data, ~last), libraries(data, last)
    genes = changing(seen, study.covariates)
    fit = default_fit(seen, genes, study.covariates, 0)
    check = pc.check_replicates(fit)
    # A new donor's effect is one factor on all its counts, which ω takes.
    plain = replace(fit, model=pc.DiBNB(K, alpha="symmetric"))
    same = (pc.transform(plain, new).idxmax(axis=1) == fit.labels).to_numpy()
    row = {"replicates": (~last).sum() / last.sum(), "shapes": check.themes["returns"].sum()}
    row["same label"] = same[genes].mean()
    for name in ("repeatability", "membership"):
        stated = check.genes[name].to_numpy()
        row[f"{name}, all"] = calibration_error(stated, same)
        row[f"{name}, changing"] = calibration_error(stated[genes], same[genes])
    row["repeatability, stated"] = check.genes["repeatability"][genes].mean()
    rows = np.flatnonzero(genes)
    ours, theirs = map(c_means(seen.take(rows), 0), (seen.take(rows), new.take(rows)))
    again = ours.argmax(axis=1) == theirs.argmax(axis=1)
    return row | {"c-means, changing": calibration_error(ours.max(axis=1), again)}


def real(folder, names, most):
    rows = {}
    for name in names:
        data = read_study(folder, name, most)
        rows[name] = themes(data, STUDIES[name], folder)
        if not data.epochs.is_unique:
            rows[name] |= unseen(data, STUDIES[name])
        print(name, pd.Series(rows[name]).to_json(double_precision=3), flush=True)
    table = pd.DataFrame(rows)
    print(table.assign(mean=table.mean(axis=1)).round(3).to_string())


def shared_noise(seed, n_genes=2000):
    """Simulated counts at 6 times in triplicate. Three hidden factors move them, and not time."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(0, 0.2, (n_genes, 3)) @ rng.normal(size=(3, 18))
    mean = rng.lognormal(5, 1.2, (n_genes, 1)) * np.exp(shared)
    return pc.Counts(rng.negative_binomial(50, 50 / (50 + mean)), np.arange(6).repeat(3))


def null(n_tables=100):
    found = [anything_changes(shared_noise(seed)) for seed in range(n_tables)]
    named = sum(not one.passed for one in found)
    many = sum((one.genes["fdr"] <= 0.05).sum() >= 30 for one in found)
    print(f"Named as not changing: {named} of {n_tables}. With 30 genes or more called: {many}.")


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


def flat():
    def default(data, seed):
        return default_fit(data, changing(data, ()), (), seed)

    shapes = pc.DiNB(K, dispersion="gene", amplitude="gene")
    methods = {
        "DiNB, CAVI": lambda data, seed: pc.fit(pc.DiNB(K), data, "cavi", seed),
        "DiNB, gene dispersion and amplitude": lambda d, seed: pc.fit(shapes, d, "cavi", seed),
        "The command's default": default,
        "k-means, standardised logs": lambda d, seed: pc.baselines.kmeans(d, K, seed, scale="log"),
    }
    for name, method in methods.items():
        indices = []
        for seed in range(3):
            data, shape, moves = mostly_flat(seed)
            indices.append(adjusted_rand_score(shape[moves], method(data, seed).labels[moves]))
        print(name, np.sort(indices).round(2), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["real", "null", "flat"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--most", type=int, help="Cut each table to so many genes, at random.")
    given = parser.parse_args()
    for category in (pc.FitWarning, pc.InputWarning):
        warnings.simplefilter("ignore", category)
    if tables := [name for name in STUDIES if {name, "real"} & set(given.names)]:
        real(given.data, tables, given.most)
    if "null" in given.names:
        null()
    if "flat" in given.names:
        flat()


if __name__ == "__main__":
    main()
