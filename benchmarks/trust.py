"""Whether DiBNB's memberships are borne out: by replicates on real counts, and in simulation.

python benchmarks/trust.py [--data FOLDER] [replicates] [checks] [simulated]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from gene_function import STUDIES, K, read_study
from scipy import optimize, stats

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes

CONFIDENT = 0.9
SCORED = 2000  # genes, drawn at random


def libraries(data, chosen, table=None):
    names, table = data.table.columns[chosen], data.table if table is None else table
    epochs = pd.Categorical(data.epochs[names], data.timeline.index, ordered=True)
    return pc.Counts(table[names], epochs, data.size_factors[names])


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


def found_again(fit, new):
    """The share of all labels, and of confident ones, that the new libraries give again."""
    same = pc.transform(fit, new).idxmax(axis=1) == fit.labels
    return same.mean(), same[fit.memberships.max(axis=1) >= CONFIDENT].mean()


def found_again_if_right(fit, data, kept):
    """The same for counts drawn from the fit, in the design of `data`."""
    given = {name: fit.estimates[name] for name in ("mu", "delta", "alpha", "w", "strength_shares")}
    given |= {"omega": fit.omega.to_numpy() + 1e-9, "tau": fit.estimates["tau"]}
    shape = len(data.table), len(data.timeline)
    order = np.argsort(data.timeline.index.get_indexer(data.epochs), kind="stable")
    factors = data.size_factors.to_numpy()[order]
    options = {"replicates": len(order) // shape[1], "size_factors": factors}
    drawn = pc.simulate(pc.DiBNB(K, priors=given), *shape, **options).data.table
    table = pd.DataFrame(drawn.to_numpy(), data.table.index, data.table.columns[order])
    refit = pc.fit(pc.DiBNB(K), libraries(data, kept, table), "exact", start=fit)
    return found_again(refit, libraries(data, ~kept, table))


def replicates(folder):
    """Each replicate is left out in turn. Gains are in nats a count."""
    rows = []
    for study in [name for name in STUDIES if name != "Cell cycle"]:
        data = read_study(folder, study)
        replicate = data.epochs.groupby(data.epochs.to_numpy()).cumcount().to_numpy()
        for left_out in np.unique(replicate):
            kept = replicate != left_out
            old, new = libraries(data, kept), libraries(data, ~kept)
            fit, papers = (pc.fit(family(K), old, "exact") for family in (pc.DiBNB, pc.DiNB))
            some = np.random.default_rng(0).permutation(len(data.table))[:SCORED]
            scored, n_counts = new.take(some), new.table.shape[1]
            ours = pc.score_libraries(fit, scored).mean()
            row = {
                "table": study,
                "over DiNB": (ours - pc.score_libraries(papers, scored).mean()) / n_counts,
                "over free means": (ours - free_means(old.take(some), scored)) / n_counts,
                "confident": (fit.memberships.max(axis=1) >= CONFIDENT).mean(),
            }
            row["all again"], row["confident again"] = found_again(fit, new)
            if left_out == 0:
                row["all if right"], row["confident if right"] = found_again_if_right(
                    fit, data, kept
                )
            rows.append(row)
            print(pd.Series(row).to_json(double_precision=3), flush=True)
    print(pd.DataFrame(rows).groupby("table", sort=False).mean().round(3).to_string())


def checks(folder):
    for study in STUDIES:
        fit = pc.fit(pc.DiBNB(K), read_study(folder, study), "exact")
        check, top = pc.check_predictive(fit), fit.memberships.max(axis=1)
        passed = check.table.groupby("statistic")["passed"].agg(lambda p: f"{p.sum()}/{len(p)}")
        print(f"{study}: {(top >= CONFIDENT).mean():.0%} confident; {passed.to_dict()}")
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
