"""How well DiBNB predicts and describes real counts, and its memberships in simulation.

python benchmarks/trust.py [--data FOLDER] [replicates] [checks] [simulated]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from gene_function import K, libraries, read_study
from scipy import optimize, stats

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes

GENES = 2000  # of each real table, drawn at random


def free_means(old, new):
    """The mean log score of a negative binomial for each gene, with a free mean at each epoch.

    The mean has a flat prior on its logarithm, and the dispersion a grid of values whose weights
    are learned for each decile of expression. Both are integrated out, the first on a grid.
    """
    sizes, steps = np.geomspace(0.5, 3000, 12)[:, None, None], np.linspace(-4.5, 4.5, 19)
    before, after = np.zeros((2, len(sizes), len(old.table)))
    for epoch in old.timeline.index:
        (y, s), (y_new, s_new) = (
            (d.table.loc[:, d.epochs == epoch].to_numpy(), d.size_factors[d.epochs == epoch].values)
            for d in (old, new)
        )
        total = y.sum(axis=1, keepdims=True) + 0.5
        width = np.sqrt(1 / total + 1 / (sizes * len(s)))
        rate = total / s.sum() * np.exp(width * steps)

        def log_p(counts, factors, rate=rate):
            pairs = zip(counts.T[..., None], factors, strict=True)
            return sum(stats.nbinom.logpmf(c, sizes, sizes / (sizes + f * rate)) for c, f in pairs)

        fitted = log_p(y, s) + np.log(width) + 0.5 * np.log(rate / (rate + 1))  # proper at 0
        before += np.logaddexp.reduce(fitted, axis=2)
        after += np.logaddexp.reduce(fitted + log_p(y_new, s_new), axis=2)
    decile = pd.qcut(old.table.sum(axis=1).rank(method="first"), 10, labels=False).to_numpy()
    scores = np.empty(len(decile))
    for genes in (decile == i for i in range(10)):

        def evidence(prior, terms):
            weights = stats.norm.logpdf(np.log(sizes[:, 0]), prior[0], 0.3 + np.exp(prior[1]))
            return np.logaddexp.reduce(terms + weights - np.logaddexp.reduce(weights), axis=0)

        terms = before[:, genes]
        prior = optimize.minimize(lambda p, t=terms: -evidence(p, t).mean(), [3.0, 0.0]).x
        scores[genes] = evidence(prior, after[:, genes]) - evidence(prior, terms)
    return scores.mean()


def replicates(folder):
    """Each replicate is left out in turn. Gains are in nats a count."""
    rows = []
    for study in ("yeast", "tcell", "liver"):
        data = read_study(folder, study, GENES)
        replicate = data.epochs.groupby(data.epochs.to_numpy()).cumcount().to_numpy()
        for left_out in np.unique(replicate):
            old, new = (libraries(data, (replicate == left_out) == side) for side in (False, True))
            ours, papers = (
                pc.score_libraries(pc.fit(family(K), old, "exact"), new).mean()
                for family in (pc.DiBNB, pc.DiNB)
            )
            gains = (ours - np.array([papers, free_means(old, new)])) / new.table.shape[1]
            rows.append({"table": study, "over DiNB": gains[0], "over free means": gains[1]})
    print(pd.DataFrame(rows).groupby("table", sort=False).agg(["mean", "min", "max"]).round(3))


def checks(folder):
    for study in ("yeast", "tcell", "liver", "cellcycle"):
        check = pc.check_predictive(pc.fit(pc.DiBNB(K), read_study(folder, study, GENES), "exact"))
        passed = check.table.groupby("statistic")["passed"].agg(lambda p: f"{p.sum()}/{len(p)}")
        spread = check.table.set_index("statistic").loc["theme_spread"]
        print(f"{study}: {passed.to_dict()}; theme spread {spread.observed / spread.expected:.2f}")
        print(check.verdict, flush=True)


def simulated(_):
    """The truth about a gene's top theme, less what the fit states, in bins of that."""
    print("| Simulation | Measure | to 0.5 | to 0.7 | to 0.9 | to 1 |\n|---|---|---|---|---|---|")
    cases = {
        "α = 0.02, 60 counts a gene": {"alpha": 0.02, "mean_total": 60},
        "α = 0.02": {"alpha": 0.02},
        "α = 0.1": {},
        "α = 0.1, 10 themes": {"n_themes": 10},
        "α = 0.5": {"alpha": 0.5},
        "α = 0.01, themes as close as their spread": {"alpha": 0.01, "profiles": 0.25},
    }
    for name, options in cases.items():
        parts = []
        for seed in range(3):
            given = dict(options)
            model = pc.DiBNB(given.pop("n_themes", 5))
            if "profiles" in given:
                shapes = np.random.default_rng(seed).lognormal(0, given["profiles"], (6, 5))
                given["profiles"] = 100 * shapes / shapes.sum(axis=0)
            truth = pc.simulate(model, 3000, 6, seed, replicates=3, **given)
            fit = pc.fit(model, truth.data, "exact")
            found = fit.memberships.to_numpy()[:, match_themes(fit, truth)]
            top, theta = found.argmax(axis=1), truth.memberships.to_numpy()
            right, share = top == theta.argmax(axis=1), theta[range(len(top)), top]
            pairs = {
                "label against its chance": (right, chance_of_label(fit)),
                "label against membership": (right, found.max(axis=1)),
                "θ against membership": (share, found.max(axis=1)),
            }
            for measure, (true, stated) in pairs.items():
                parts.append(pd.DataFrame({"gap": true - stated, "stated": stated, "of": measure}))
        for measure, table in pd.concat(parts, ignore_index=True).groupby("of", sort=False):
            edges = pd.cut(table["stated"], [0, 0.5, 0.7, 0.9, 1], include_lowest=True)
            bins = table.groupby(edges, observed=False)["gap"].agg(["mean", "size"])
            gaps = [f"{gap:+.2f}" if size >= 100 else "" for gap, size in bins.to_numpy()]
            print(f"| {name} | {measure} | {' | '.join(gaps)} |", flush=True)


def chance_of_label(fit):
    """The posterior probability that each gene's label is its top theme."""
    theta = pc.to_arviz(fit, groups="posterior", n_draws=400).posterior["theta"]
    return (theta.idxmax("theme") == fit.labels.to_numpy()).mean(("chain", "draw")).to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=["replicates", "checks", "simulated"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)
    for name in arguments.sections:
        {"replicates": replicates, "checks": checks, "simulated": simulated}[name](arguments.data)


if __name__ == "__main__":
    main()
