"""Covariates and contrasts, on simulated and on real counts, and beside DESeq2.

    python benchmarks/designs.py [--data FOLDER] [PART ...]

The parts `deseq2` and `power` need Rscript with DESeq2 (Debian's r-bioc-deseq2).
Times are CPU seconds.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment

import pyro_contagion as pc

MODELS = (pc.DiP, pc.DiNB, pc.DiBNB)
CONDITIONS = {"fission": "strain", "mouse_liver_hfd": "condition", "tcell": "condition"}

#: Factors on a simulated gene's dispersion.
NOISES = {
    "second": lambda rng, second, logs, level: 4.0**second,
    "some": lambda rng, second, logs, level: 4.0 ** (second * (rng.random(level.shape) < 0.3)),
    "low": lambda rng, second, logs, level: np.exp(-logs),
    "few": lambda rng, second, logs, level: (0.03 + 5 / level / np.exp(logs)) / (0.03 + 1 / level),
}

DESEQ2 = """
suppressMessages(library(DESeq2))
counts <- as.matrix(read.csv("counts.csv", row.names = 1, check.names = FALSE))
sheet <- data.frame(lapply(read.csv("sheet.csv"), factor))
seconds <- system.time({
  data <- DESeqDataSetFromMatrix(counts, sheet, ~ condition * time)
  found <- results(DESeq(data, "LRT", reduced = ~ condition + time, quiet = TRUE), alpha = 0.05)
})[["user.self"]]
write.csv(data.frame(p_value = found$pvalue, fdr = found$padj, seconds), "found.csv")
"""


def read(folder, name, only=None):
    """A real table, in all its conditions or in `only` some."""
    table = pd.read_csv(folder / f"{name}_counts.tsv.gz", sep="\t", index_col=0)
    sheet = pd.read_csv(folder / f"{name}_samples.tsv", sep="\t", index_col=0)
    sheet = sheet.rename(columns={CONDITIONS[name]: "condition"})
    sheet = sheet[sheet["condition"].isin(only)] if only else sheet
    return pc.Counts(table[sheet.index], ["condition", "time"], samples=sheet).filter()


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def rough_fit(data, covariates=None):
    """Enough for the tests of genes, in which themes play no part."""
    return pc.fit(pc.DiP(2, covariates=covariates), data, "cavi", n_starts=1, max_iter=1)


def run_deseq2(data):
    with tempfile.TemporaryDirectory() as folder:
        data.table.to_csv(Path(folder, "counts.csv"))
        data.samples[["condition", "time"]].to_csv(Path(folder, "sheet.csv"), index=False)
        subprocess.run(["Rscript", "-"], input=DESEQ2, text=True, cwd=folder, check=True)
        return pd.read_csv(Path(folder, "found.csv"), index_col=0).set_axis(data.table.index)


def two_conditions(
    seed, replicates=(3, 3), share=0.0, flat=0.0, runs=None, noise=None, swing=0.5, n_genes=4000
):
    """Negative binomial counts at 6 times, of which the first `share` of genes differ in course.

    Every gene has its own level, shift and dispersion, and a course unless it is `flat`. `noise`
    is a key of `NOISES`.
    """
    rng = np.random.default_rng(seed)
    times = np.concatenate([np.repeat(np.arange(6), n) for n in replicates])
    second = np.arange(len(times)) >= 6 * replicates[0]
    sheet = pd.DataFrame({"condition": np.where(second, "b", "a"), "time": times})
    moves, differs = rng.random((n_genes, 1)) >= flat, np.arange(n_genes) < share * n_genes
    logs = (moves * rng.normal(0, swing, (n_genes, 6)))[:, times]
    logs += second * rng.normal(0, 0.3, (n_genes, 1))
    logs += second * (differs[:, None] * rng.normal(0, 0.5, (n_genes, 6)))[:, times]
    if runs == "donors":  # each in one condition, at every time
        donor = sheet.groupby(["condition", "time"]).cumcount() + second * replicates[0]
        sheet["run"] = "donor " + donor.astype(str)
        logs += rng.normal(0, 0.3, (n_genes, sum(replicates)))[:, donor]
    elif runs:
        sheet["run"] = list(runs.replace(" ", ""))
        logs += rng.normal(0, 0.5, (n_genes, 1)) * (sheet["run"] == "b").to_numpy()
    level = rng.lognormal(5, 1.5, (n_genes, 1))
    mean = level * np.exp(logs) * rng.lognormal(0, 0.3, len(times))
    size = 1 / ((0.03 + 1 / level) * rng.lognormal(0, 0.7, (n_genes, 1)))
    if noise:
        size = size / NOISES[noise](rng, second, logs, level)
    counts = rng.negative_binomial(size, size / (size + mean))
    data = pc.Counts(counts, ["condition", "time"], samples=sheet).filter()
    return data, differs[data.table.index]


def batch(_):
    """Labels right, %, when a run shifts each gene by a normal log fold with a deviation of 1."""
    sheet = pd.DataFrame({"run": list("aaaaaaaababbbbbbbb")})

    def accuracy(kind, covariates, truth):
        table = pd.crosstab(
            pc.fit(kind(6, covariates=covariates), truth.data, "cavi").labels, truth.labels
        ).to_numpy()
        return 100 * table[linear_sum_assignment(-table)].sum() / table.sum()

    for kind in MODELS:
        found = []
        for seed in range(3):
            shifts = np.random.default_rng(seed).normal(0, 1, (2000, 1)) * [-0.5, 0.5]
            for effects in (0.0, shifts):
                model = kind(6, covariates="run", priors={"covariate_effects": effects})
                truth = pc.simulate(model, 2000, 6, seed, replicates=3, alpha=0.05, samples=sheet)
                found += [accuracy(kind, covariates, truth) for covariates in (None, "run")]
        names = "no batch", "no batch, adjusted", "batch", "batch, adjusted"
        means = np.reshape(found, (3, 4)).mean(axis=0)
        yield {"model": kind.__name__} | dict(zip(names, means, strict=True))


def donor(folder):
    """Nats a count on left-out libraries of activated T cells: one donor's at each time in turn."""
    data = read(folder, "tcell", ["Initiation", "act"])
    data = data.take(np.arange(0, len(data.table), 4))
    sheet = data.samples
    out = pd.factorize(sheet["time"])[0] % 4 == pd.factorize(sheet["replicate"])[0]

    def part(keep):
        libraries = sheet.index[keep]
        return pc.Counts(data.table[libraries], "time", data.size_factors[libraries], sheet[keep])

    for kind in MODELS:
        row = {"model": kind.__name__, "genes": len(data.table)}
        for name, covariates in {"plain": None, "with the donor": "replicate"}.items():
            fit = pc.fit(kind(10, covariates=covariates), part(~out), "cavi")
            row[name] = pc.score_libraries(fit, part(out)).mean() / out.sum()
        yield row


def flattery(_):
    """Simulated with no effect: nats a gene that a useless covariate adds to `log_likelihood`."""
    sheet = pd.DataFrame({"donor": list("abc" * 6)})
    for kind in MODELS:
        data = pc.simulate(kind(4), 2000, 6, replicates=3, samples=sheet).data
        known, new = data.take(np.arange(1000)), data.take(np.arange(1000, 2000))
        plain, adjusted = (
            pc.log_likelihood(pc.fit(kind(4, covariates=covariates), known, "cavi"), new).mean()
            for covariates in (None, "donor")
        )
        yield {"model": kind.__name__, "gain": adjusted - plain}


def cost(folder):
    """Seconds to fit 10 themes to the activated T cells, without and with the donor."""
    data = read(folder, "tcell", ["Initiation", "act"])
    for kind in MODELS:
        for method in ("svi", "cavi"):
            pc.fit(kind(2), data.take(np.arange(100)), method)  # loads the kernels
            plain, adjusted = (
                timed(pc.fit, kind(10, covariates=covariates), data, method)[1]
                for covariates in (None, "replicate")
            )
            row = {"model": kind.__name__, "method": method, "plain": plain}
            yield row | {"with the donor": adjusted, "ratio": adjusted / plain}


def null(_):
    """Simulated, five seeds each: p-values with no difference, and the FDR when a tenth differ."""
    designs = {
        "3 replicates": {},
        "2 replicates": {"replicates": (2, 2)},
        "80% of genes flat": {"flat": 0.8},
        "a batch, adjusted": {"runs": "aaa aab aab abb abb bbb aaa aaa aaa aab bbb bbb"},
        "nested donors, adjusted": {"runs": "donors"},
        "6 against 2": {"replicates": (6, 2)},
        "6 against 2 noisier": {"replicates": (6, 2), "noise": "second"},
        "6 against 2, noisier in 30% of genes": {"replicates": (6, 2), "noise": "some"},
        "3 against 1": {"replicates": (3, 1)},
        "3 against 1 noisier": {"replicates": (3, 1), "noise": "second"},
        "noisier at low times": {"noise": "low", "swing": 1.0, "flat": 0.5},
        "noisier at low counts": {"noise": "few", "swing": 1.0, "flat": 0.5},
    }
    for name, options in designs.items():
        covariates, p_values, called, n_true = "run" if "runs" in options else None, [], [], 0
        for seed in range(5):
            data, _ = two_conditions(seed, **options)
            p_values += list(pc.contrast(rough_fit(data, covariates)).genes["p_value"].dropna())
            data, differs = two_conditions(seed, share=0.1, **options)
            called += list(differs[pc.contrast(rough_fit(data, covariates)).genes["fdr"] <= 0.05])
            n_true += differs.sum()
        row = {"design": name, "KS distance": stats.kstest(p_values, "uniform").statistic}
        row |= {f"% under {p}": 100 * np.mean(np.less(p_values, p)) for p in (0.05, 0.001)}
        yield row | {
            "realised FDR %": 100 * (1 - np.mean(called)),
            "found %": 100 * sum(called) / n_true,
        }


def halves(folder):
    """% of genes called when each time's replicates of one condition are split at random."""
    rng = np.random.default_rng(0)
    tables = {"fission": ("wt", "mut"), "mouse_liver_hfd": ("HFD", "NC"), "tcell": ("act", "ctr")}
    for name, condition in ((name, one) for name, both in tables.items() for one in both):
        data, shares = read(folder, name, [condition]), []
        for _ in range(10):
            times = data.samples.groupby("time")["time"]
            half = times.transform(lambda same: rng.permutation(len(same)) % 2)
            split = pc.Counts(data.table, data.samples.assign(half=half)[["half", "time"]])
            shares.append(100 * (pc.contrast(rough_fit(split)).genes["fdr"] <= 0.05).mean())
        yield {"table": f"{name}, {condition}", "mean": np.mean(shares), "most": max(shares)}


def deseq2(folder):
    """Genes at 5% FDR, our rank of the last of DESeq2's top 20, and seconds."""
    for name in ("fission", "mouse_liver_hfd"):
        data = read(folder, name)
        (found, seconds), theirs = timed(pc.contrast, rough_fit(data)), run_deseq2(data)
        ours = found.genes
        yield {
            "table": name,
            "DESeq2 finds": (theirs["fdr"] <= 0.05).sum(),
            "we find": (ours["fdr"] <= 0.05).sum(),
            "both": ((ours["fdr"] <= 0.05) & (theirs["fdr"] <= 0.05)).sum(),
            "unweighted": (stats.false_discovery_control(ours["p_value"].dropna()) <= 0.05).sum(),
            "worst rank": ours["p_value"].rank()[theirs["p_value"].nsmallest(20).index].max(),
            "DESeq2's time": theirs["seconds"].iloc[0],
            "our time": seconds,
        }


def power(_):
    """Simulated, a tenth differing: % found and false at a nominal 5%, and found at a true 5%."""
    for flat in (0.0, 0.8):
        rows = []
        for seed in range(2):
            data, differs = two_conditions(seed, share=0.1, flat=flat)
            results = {"contrast": pc.contrast(rough_fit(data)).genes, "DESeq2": run_deseq2(data)}
            for method, genes in results.items():
                called = differs[genes["fdr"] <= 0.05]
                ranked = differs[np.lexsort((genes["p_value"].fillna(1), genes["fdr"].fillna(1)))]
                hits = ranked.cumsum()
                best = hits[hits >= 0.95 * np.arange(1, len(hits) + 1)].max()
                shares = called.sum() / differs.sum(), 1 - called.mean(), best / differs.sum()
                rows.append((method, *(100 * share for share in shares)))
        table = pd.DataFrame(rows, columns=["method", "found", "false", "found at a true 5%"])
        for row in table.groupby("method", as_index=False).mean().to_dict("records"):
            yield {"flat genes %": 100 * flat} | row


PARTS = {
    part.__name__: part for part in (batch, donor, flattery, cost, null, halves, deseq2, power)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the real tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)
    warnings.simplefilter("ignore", pc.InputWarning)
    for name in arguments.parts or PARTS:
        table = pd.DataFrame(PARTS[name](arguments.data)).round(3).to_string(index=False)
        print(PARTS[name].__doc__, table, sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
