"""A gene-specific α, which tilts annotated genes towards the theme of their annotation."""

import numpy as np
import pandas as pd

import pyro_contagion as pc


def annotated_alpha(annotation, themes):
    """α as genes x themes: 0.1, plus 1 for the annotated theme. Rows are matched by gene id."""
    return 0.1 + pd.DataFrame({theme: annotation == theme for theme in themes}).astype(float)


def main():
    """Simulated genes with few reads. Half are annotated, and a fifth of those at random."""
    truth = pc.simulate(pc.DiP(4), 800, 6, seed=1, mean_total=25)
    rng, themes = np.random.default_rng(0), truth.memberships.columns
    annotation = truth.labels.where(rng.random(800) > 0.2, rng.choice(themes, 800))
    annotation = annotation.where(rng.random(800) < 0.5)

    plain = pc.fit(pc.DiP(4), truth.data)
    informed = pc.fit(pc.DiP(4, priors={"alpha": annotated_alpha(annotation, themes)}), truth.data)
    # The plain fit's themes have no names, so give each the true theme of most of its genes.
    names = pd.crosstab(plain.labels, truth.labels).idxmax(axis=1)
    accuracy = {
        "plain": (plain.labels.map(names) == truth.labels).mean(),
        "annotated": (informed.labels == truth.labels).mean(),
    }
    print("share of genes in their true theme:", {k: f"{v:.2f}" for k, v in accuracy.items()})
    return accuracy


if __name__ == "__main__":
    main()
