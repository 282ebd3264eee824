"""Slow, independent versions of what the package computes, written with SciPy's densities."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import linear_sum_assignment

import pyro_contagion as pc

FLAVORS = ("basic", "normalized", "conditional", "smoothed")
PAPERS = {
    f"{family.__name__}-{flavor}": family(3, flavor)
    for family in (pc.DiP, pc.DiNB)
    for flavor in FLAVORS
}
STOCK = PAPERS | {
    "DiNB-epoch": pc.DiNB(3, dispersion="epoch"),
    "DiNB-gene": pc.DiNB(3, dispersion="gene", amplitude="gene"),
    "DiP-sticky": pc.DiP(3, assignment=pc.Sticky()),
    **{f"DiBNB-{flavor}": pc.DiBNB(3, flavor) for flavor in FLAVORS},
    "DiBNB-sticky": pc.DiBNB(3, assignment=pc.Sticky()),
}


def table_of(models):
    return pytest.mark.parametrize("model", models.values(), ids=list(models))


eight_models = table_of(PAPERS)


def agreement(labels, others):
    """The share of labels that agree under the best matching of themes."""
    table = pd.crosstab(labels, others).to_numpy()
    return table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()


def ragged(model, n_genes=60, seed=0):
    """Simulated counts with unequal replicates, size factors, missing cells and a missing epoch."""
    factors = np.random.default_rng(seed).uniform(0.6, 1.6, 8)
    data = pc.simulate(model, n_genes, 4, seed, replicates=2, size_factors=factors, alpha=0.3).data
    table = data.table.drop(columns=data.table.columns[3]).astype(float)
    table.iloc[0, 0] = table.iloc[1, 2] = table.iloc[2, 3] = table.iloc[2, 4] = np.nan
    return pc.Counts(table, data.epochs[table.columns], data.size_factors[table.columns])


def nearby(fit):
    """The fit with a rate moved a tenth either way between two themes, which keeps σ_t."""
    for sign, epoch in itertools.product((-0.1, 0.1), range(len(fit.profiles))):
        mu = fit.profiles.copy()
        mu.iloc[epoch, :2] += sign * mu.iloc[epoch, :2].min() * np.array([1, -1])
        shares = (
            {"rho": mu.div(mu.sum(axis=1), axis=0).to_numpy()} if "rho" in fit.estimates else {}
        )
        yield replace(fit, profiles=mu, estimates=fit.estimates | shares)


def log_densities(fit, n):
    """{epoch: log p(y_nt | k) by theme} for the observed epochs of gene n."""
    found, rates = {}, fit.profiles
    if fit.gene_amplitude is not None:
        rates = rates ** fit.gene_amplitude.iloc[n]
        rates *= fit.profiles.sum() / rates.sum()
    for library, y in fit.data.table.iloc[n].dropna().items():
        epoch = fit.data.epochs[library]
        mu = fit.profiles.loc[epoch].to_numpy()
        mean = fit.omega.iloc[n] * fit.data.size_factors[library] * rates.loc[epoch].to_numpy()
        if fit.dispersion is None:
            log_p = stats.poisson.logpmf(y, mean)
        else:
            size = mu / fit.dispersion.loc[epoch].to_numpy()
            if fit.gene_dispersion is not None:
                size = size / fit.gene_dispersion.iloc[n]
            # At a size of millions, SciPy's logpmf loses 1e-8 to rounding, and its pmf doesn't.
            counts = y, size, size / (size + mean)
            log_p, p = stats.nbinom.logpmf(*counts), stats.nbinom.pmf(*counts)
            np.log(p, out=log_p, where=p > 1e-300)
        found[epoch] = found.get(epoch, 0) + log_p
    return found


def paper_bound(fit):
    """The bound at the fit's ν, and the ν that one more of the paper's updates would give."""
    alpha, total, updated = fit.alpha.to_numpy(), 0.0, []
    for n, nu in enumerate(fit.concentration.to_numpy()):
        log_theta = special.digamma(nu) - special.digamma(nu.sum())
        total += special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
        total += ((alpha - 1) * log_theta).sum() + stats.dirichlet(nu).entropy()
        updated.append(alpha.copy())
        for log_f in log_densities(fit, n).values():
            phi = special.softmax(log_theta + log_f)
            total += phi @ (log_theta + log_f) + stats.entropy(phi)
            updated[-1] += phi
    return total, np.array(updated)


def enumerate_gene(log_f, alpha):
    """log p(y), E[θ] and P(z_t = k), by a sum over every assignment of themes to epochs."""
    n_epochs, n_themes = log_f.shape
    z = np.array(list(itertools.product(range(n_themes), repeat=n_epochs)))
    chosen = np.eye(n_themes)[z]
    counts = chosen.sum(axis=1)
    joint = (chosen * log_f).sum(axis=(1, 2))
    joint += (special.gammaln(alpha + counts) - special.gammaln(alpha)).sum(axis=1)
    joint += special.gammaln(alpha.sum()) - special.gammaln(alpha.sum() + n_epochs)
    weights = special.softmax(joint)
    theta = weights @ (alpha + counts) / (alpha.sum() + n_epochs)
    return special.logsumexp(joint), theta, np.tensordot(weights, chosen, 1)
