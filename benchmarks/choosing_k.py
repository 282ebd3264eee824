"""How well the command chooses the number of themes, on simulated and on real counts.

    python benchmarks/choosing_k.py [--data FOLDER] [--seeds N] [--most K] [--jobs N] [NAME ...]

A name is a true number of themes to simulate, or one of the real tables. By default all are run.
"""

import argparse
import time
import warnings
from pathlib import Path

from gene_function import changing, read_study

import pyro_contagion as pc

TRUE_SIZES = ("3", "6", "12")
TABLES = ("yeast", "tcell", "liver", "cellcycle", "circadian")
# The search and the rule were developed on the seeds before this one.
FIRST_SEED = 20


def choose(tables, options):
    """The choice for each table, with a seed of its own, and the seconds that each took."""
    model = pc.DiBNB(2, alpha="symmetric")
    began, found = time.perf_counter(), []
    for seed, data in enumerate(tables, FIRST_SEED):
        found.append(pc.select_themes(model, data, rule="reproducible", seed=seed, **options))
    return found, (time.perf_counter() - began) / len(found)


def simulated(n_themes, n_seeds, options):
    model = pc.DiBNB(n_themes)
    seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
    tables = [pc.simulate(model, 2000, 8, seed, replicates=2).data for seed in seeds]
    found, seconds = choose(tables, options)
    chosen = [one.best for one in found]
    near = sum(abs(size - n_themes) <= 1 for size in chosen)
    return f"Simulated, K = {n_themes}: {chosen}; {near} of {n_seeds} within one; {seconds:.0f} s"


def real(name, folder, n_seeds, options):
    data = read_study(folder, name)
    found, seconds = choose([data] * n_seeds, options | {"genes": changing(data, ())})
    chosen = [one.best for one in found]
    alike = ", ".join(f"{one.table['agreement'][one.best]:.2f}" for one in found)
    edges = sum(one.at_edge or one.best == one.table.index[0] for one in found)
    return f"{name}: {chosen}; {edges} at an edge; halves agree on {alike}; {seconds:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[*TRUE_SIZES, *TABLES])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int, help="By default 10 simulated, and 5 a real table.")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--most", type=int, default=20, help="The largest number of themes to try.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.InputWarning)  # the circadian table is a cut one
    options = {"candidates": range(2, given.most + 1), "n_jobs": given.jobs}
    for name in given.names:
        if name in TABLES:
            print(real(name, given.data, given.seeds or 5, options), flush=True)
        else:
            print(simulated(int(name), given.seeds or 10, options), flush=True)


if __name__ == "__main__":
    main()
