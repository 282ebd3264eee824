"""The paper's second experiment, on a simulated stand-in for Cai et al.'s table of 20 genes.

From the paper: five epochs; themes of 3, 4, 6 and 6 genes; the rates of themes 2 and 3; genes 7
and 13, ten times as abundant as their themes; and gene 10's counts. The rates of themes 1 and 4,
the outlier and the other genes' numbers are made up.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import pyro_contagion as pc

RATES = {
    1: (60, 30, 10, 5, 5),
    2: (10, 30, 30, 60, 10),
    3: (10, 10, 10, 10, 10),
    4: (5, 5, 10, 30, 60),
    "outlier": (40, 5, 40, 5, 20),
}
THEMES = pd.Series([1, 1, 1, 2, 2, 3, 2, 3, 3, 2, 3, 3, 3, *[4] * 6, "outlier"], range(1, 21))
ABUNDANT = [7, 13]
GENE_10 = (4, 10, 16, 14, 6)

METHODS = {
    "nDiP": lambda data, k, seed: pc.fit(pc.DiP(k, "normalized"), data, "cavi", seed),
    "cDiP": lambda data, k, seed: pc.fit(pc.DiP(k, "conditional"), data, "cavi", seed),
    "independence": pc.baselines.independence,
    "PoissonL": pc.baselines.poisson_l,
}


def stand_in(seed):
    rates = pd.DataFrame([RATES[theme] for theme in THEMES], THEMES.index, range(1, 6))
    rates.loc[ABUNDANT] *= 10
    table = pd.DataFrame(np.random.default_rng(seed).poisson(rates), rates.index, rates.columns)
    table.loc[10] = GENE_10
    return pc.Counts(table, size_factors=None)


def measure(result):
    """Name each fitted theme after the true theme that it shares most genes with, one to one."""
    drawn = THEMES.drop([10, 20]).to_numpy(int)
    labels = result.memberships.to_numpy().argmax(axis=1)
    shared = np.eye(4)[np.delete(labels, [9, 19])].T @ np.eye(4)[drawn - 1]
    found = linear_sum_assignment(shared, maximize=True)[1][labels] + 1
    top = result.memberships.to_numpy().max(axis=1)
    return {
        "right of 18": (np.delete(found, [9, 19]) == drawn).sum(),
        "abundant right of 2": sum(found[gene - 1] == THEMES[gene] for gene in ABUNDANT),
        "gene 10 in theme 2": found[9] == 2,
        "gene 10 in theme 3": found[9] == 3,
        "top membership": top.mean(),
        "gene 10's top": top[9],
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    n_seeds = parser.parse_args(argv).seeds
    rows = []
    for seed in range(n_seeds):
        for name, method in METHODS.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pc.FitWarning)  # counted in `converged`
                result = method(stand_in(seed), 4, seed)
            rows.append({"method": name, **measure(result), "converged": result.converged})
    table = pd.DataFrame(rows).groupby("method", sort=False).mean()
    print(f"A simulated stand-in for the 20-gene table; means over {n_seeds} seeds")
    print(table.to_string(float_format="{:.2f}".format))
    return table


if __name__ == "__main__":
    main()
