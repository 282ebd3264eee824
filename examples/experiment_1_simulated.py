"""The paper's first experiment: label accuracy and held-out likelihood on simulated genes.

The paper doesn't give its settings. The first ones here are those of its retina study: 10 epochs,
15 themes, α = 0.066 and a mean total of 270. The others show how much the result depends on K.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes

ALPHA = 0.066
METHODS = {
    "nDiP": lambda data, k, seed: pc.fit(pc.DiP(k, "normalized"), data, "cavi", seed),
    "cDiP": lambda data, k, seed: pc.fit(pc.DiP(k, "conditional"), data, "cavi", seed),
    "independence": pc.baselines.independence,
    "independence, true alpha": lambda *given: pc.baselines.independence(*given, alpha=ALPHA),
    "PoissonL": pc.baselines.poisson_l,
    "PoissonC": pc.baselines.poisson_c,
    "k-means": pc.baselines.kmeans,
}
WITH_LIKELIHOOD = ["nDiP", "cDiP", "independence"]


def accuracy(result, truth):
    """The percentage of the result's genes whose top theme is the true one, once themes pair up."""
    partners = result.profiles.columns[match_themes(result, truth)]
    wanted = truth.labels[result.labels.index].map(pd.Series(partners, truth.profiles.columns))
    return 100 * (result.labels == wanted).mean()


def run(n_themes, seed, n_genes=1000, n_held_out=100):
    """A row for each method, on one simulated table."""
    truth = pc.simulate(pc.DiP(n_themes), n_genes + n_held_out, 10, seed, alpha=ALPHA)
    training, held_out = map(truth.data.take, np.split(np.arange(len(truth.labels)), [n_genes]))
    rows = []
    for name, method in METHODS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.FitWarning)  # counted in `converged`
            result = method(training, n_themes, seed)
        row = {"accuracy": accuracy(result, truth), "converged": result.converged}
        if name in WITH_LIKELIHOOD:
            row["held_out"] = pc.baselines.log_likelihood_given_totals(result, held_out).mean()
        rows.append({"themes": n_themes, "method": name, **row})
    return pd.DataFrame(rows)


def summary(results, column, digits):
    def spread(values):
        return f"{values.mean():.{digits}f} +/- {values.std():.{digits}f}"

    kept = results.dropna(subset=column)
    return kept.pivot_table(column, "method", "themes", spread, sort=False).to_string()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--themes", type=int, nargs="+", default=[15, 10, 5])
    parser.add_argument("--genes", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args(argv)
    runs = [(k, seed, options.genes) for k in options.themes for seed in range(options.seeds)]
    results = pd.concat(Parallel(options.jobs)(delayed(run)(*each) for each in runs))
    print(f"Simulated genes; mean +/- standard deviation over {options.seeds} seeds")
    print("\nAccuracy, % (the paper: nDiP 75.95, cDiP 70.32, independence 63.25)")
    print(summary(results, "accuracy", 1))
    print("\nHeld-out log-likelihood given the gene's total, nats a gene")
    print(summary(results, "held_out", 2))
    print(f"\n{results['converged'].sum()} of {len(results)} fits converged")
    return results


if __name__ == "__main__":
    main()
