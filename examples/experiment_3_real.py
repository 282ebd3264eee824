"""The paper's third experiment, on any count table: the choice of K, and α.

On mouse retina SAGE libraries the paper chose 15 themes for cDiP and 10 for the independence
model, and estimated α as 0.066 and 1.355. Each seed here draws its own sample of genes.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pyro_contagion as pc

# The paper reports one α for each model, so all of them estimate one.
MODELS = {
    "cDiP": pc.DiP(2, "conditional", alpha="symmetric"),
    "nDiNB": pc.DiNB(2, "normalized", alpha="symmetric"),
    "independence": partial(pc.baselines.independence, alpha="symmetric"),
}


def refit(name, data, n_themes, seed):
    """The paper's variational EM, on all the sampled genes."""
    model = MODELS[name]
    if name == "independence":
        return model(data, n_themes, seed)
    return pc.fit(type(model)(n_themes, model.flavor, alpha="symmetric"), data, "cavi", seed)


def run(name, data, candidates, seed, n_jobs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.FitWarning)  # a collapse shows in `top membership`
        choice = pc.select_themes(
            MODELS[name], data, candidates, seed=seed, n_starts=1, n_jobs=n_jobs
        )
        result = refit(name, data, choice.best, seed)
    return {
        "model": name,
        "seed": seed,
        "K": choice.best,
        "rising": choice.at_edge,
        "held_out": choice.table.loc[choice.best, "held_out"],
        "alpha": result.alpha.mean(),
        "top membership": result.memberships.max(axis=1).mean(),
    }


def read(options):
    samples = options.samples
    if options.without:
        column, _, value = options.without.partition("=")
        sheet = pd.read_csv(samples, sep=None, engine="python", dtype=str)
        samples = sheet[sheet[column] != value]
    return pc.read_counts(options.counts, samples, options.epoch).filter(min_count=20)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts")
    parser.add_argument("--samples")
    parser.add_argument("--epoch", nargs="+")
    parser.add_argument("--without", metavar="COLUMN=VALUE", help="libraries to leave out")
    parser.add_argument("--themes", type=int, nargs="+", default=[2, 3, 5, 10, 15, 20])
    parser.add_argument("--genes", type=int, default=300, help="the size of each sample")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args(argv)
    if options.without and not options.samples:
        parser.error("--without needs --samples")
    data, rows = read(options), []
    size = min(options.genes, len(data.table))
    for seed in range(options.seeds):
        sample = data.take(np.random.default_rng(seed).choice(len(data.table), size, replace=False))
        rows += [run(name, sample, options.themes, seed, options.jobs) for name in MODELS]
    results = pd.DataFrame(rows)
    table = results.groupby("model", sort=False).agg(
        K=("K", lambda values: ", ".join(map(str, values))),
        still_rising=("rising", "sum"),
        held_out=("held_out", lambda values: ", ".join(map("{:.1f}".format, values))),
        alpha=("alpha", lambda values: ", ".join(map("{:.2g}".format, values))),
        top_membership=("top membership", "mean"),
    )
    print(f"{size:,} of {len(data.table):,} genes, {len(data.timeline)} epochs; one value a seed")
    print(table.to_string(float_format="{:.2f}".format))
    return results


if __name__ == "__main__":
    main()
