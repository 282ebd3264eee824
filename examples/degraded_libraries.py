"""A term: long transcripts lose reads in degraded libraries, by an amount that is learned."""

import numpy as np
import pandas as pd
from torch.distributions import constraints

import pyro_contagion as pc


class Degradation(pc.Term):
    """Library j multiplies gene n's mean by exp(-loss_j · length_n), about a mean loss of 0."""

    parameters = {"loss": (0.0, constraints.real, ("library",))}  # noqa: RUF012

    def __init__(self, lengths):
        self.lengths = (lengths - lengths.mean()) / lengths.std()  # a Series, by gene id

    def factors(self, cells, loss):
        length = cells.by_gene(self.lengths[cells.data.table.index])
        return {"mean": (-(loss - loss.mean()) * length).exp()}


def main():
    """Simulated counts in which two of ten libraries are degraded."""
    genes = [f"gene_{n + 1}" for n in range(300)]
    term = Degradation(pd.Series(np.random.default_rng(0).normal(size=300), genes))
    loss = np.array([0, 0, 0.6, 0, 0, 0, 0, 0.4, 0, 0])
    truth = pc.simulate(pc.DiNB(3, priors={"loss": loss}, terms=[term]), 300, 5, replicates=2)

    plain = pc.fit(pc.DiNB(3), truth.data, "exact")
    fit = pc.fit(pc.DiNB(3, terms=[term]), truth.data, "exact")
    found = fit.estimates["loss"] - np.median(fit.estimates["loss"])
    print("true loss", loss, "fitted", found.round(2), sep="\n")
    print(f"The term gains {(fit.elbo - plain.elbo) / 300:.2f} nats a gene.")
    return loss, found, fit, plain


if __name__ == "__main__":
    main()
