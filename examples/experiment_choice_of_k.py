"""How often `select_themes` finds the true number of themes in simulated counts."""

import argparse

import pandas as pd

import pyro_contagion as pc

TRUE = [3, 4, 5, 6, 7, 8, 3, 5, 6, 8]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=["DiP", "DiNB"], default="DiP")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args(argv)
    rows = []
    for seed, n_themes in enumerate(TRUE):
        model = getattr(pc, options.model)(n_themes)
        data = pc.simulate(model, n_genes=1500, n_epochs=8, seed=seed).data
        choice = pc.select_themes(
            model, data, range(2, 11), n_folds=options.folds, n_starts=1, n_jobs=options.jobs
        )
        rows.append({"true": n_themes, "recommended": choice.best})
    table = pd.DataFrame(rows).rename_axis("seed")
    print(f"1,500 simulated genes from {options.model}\n{table.T}")
    print(f"Within one in {(table['true'] - table['recommended']).abs().le(1).sum()} of 10 runs")
    return table


if __name__ == "__main__":
    main()
