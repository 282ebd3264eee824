"""The density with θ, z and ω integrated out, against sums and integrals done the long way."""

import itertools

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import special, stats

import pyro_contagion as pc
from pyro_contagion.inference.algorithms.laplace import Density
from pyro_contagion.inference.backend import open_backend
from pyro_contagion.inference.marginalize.plan import Marginalization

LOG_OMEGA = np.linspace(-7, 5, 801)
PRIORS = {"mu": dist.LogNormal(2.5, 1.0)}


def poisson(y, depth, mean, kappa, size):
    return stats.poisson.logpmf(y, mean[:, None] * depth).sum(axis=1)


def negative_binomial(y, depth, mean, kappa, size):
    return stats.nbinom.logpmf(y, kappa, kappa / (kappa + mean[:, None] * depth)).sum(axis=1)


def beta_negative_binomial(y, depth, mean, kappa, size):
    r, odds = size * depth, mean / size
    a, b = kappa * (1 + odds), kappa * (1 + 1 / odds) + 1
    splits = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
    return splits.sum() + special.betaln(a + y.sum(), b + r.sum()) - special.betaln(a, b)


def gene_likelihoods(data, emission, values):
    """log p(y_n), by every z and strength on a fine grid in log ω."""
    mu, alpha = values["mu"], values["alpha"]
    kappa, (n_epochs, n_themes) = mu / values.get("delta", 1.0), mu.shape
    shares = values.get("strength_shares")
    powers = {1.0: 1.0} if shares is None else dict(zip((0.5, 1.0, 2.0), shares, strict=True))
    epoch, depth = data.timeline.index.get_indexer(data.epochs), data.size_factors.to_numpy()
    found = []
    for n, counts in enumerate(data.table.to_numpy()):
        terms = []
        for power, share in powers.items():
            rate, table = mu**power / (mu**power).sum(axis=0) * mu.sum(axis=0), {}
            for t, k in np.ndindex(mu.shape):
                here = (epoch == t) & ~np.isnan(counts)
                size = values["tau"][n] * values["w"][t] if "tau" in values else None
                mean = np.exp(LOG_OMEGA) * rate[t, k]
                table[t, k] = emission(
                    counts[here], depth[here], mean, kappa[t, k] / power**2, size
                )
            for z in itertools.product(range(n_themes), repeat=n_epochs):
                uses = alpha + np.bincount(z, minlength=n_themes)
                prior = (special.gammaln(uses) - special.gammaln(alpha)).sum() + np.log(share)
                prior += special.gammaln(alpha.sum()) - special.gammaln(uses.sum())
                terms.append(prior + sum(table[cell] for cell in enumerate(z)))
        found.append(special.logsumexp(terms) + np.log(LOG_OMEGA[1] - LOG_OMEGA[0]))
    return np.array(found)


def brute_force(density, emission, point):
    edges = np.cumsum([shape.numel() for shape in density.shapes])[:-1]
    free = dict(zip(density.names, np.split(point, edges), strict=True))
    values = density.read(point)[0] | density.backend.sites.fixed
    mu = np.exp(free["mu"]).reshape(3, 2)
    values |= {"mu": 100 * mu / mu.sum(axis=0), "alpha": np.exp(free["alpha"])}
    prior = stats.norm.logpdf(free.pop("mu"), 2.5, 1.0).sum()
    prior += stats.norm.logpdf(np.concatenate(list(free.values())), 0.0, 3.0).sum()
    return prior + gene_likelihoods(density.backend.data, emission, values).sum()


@pytest.mark.parametrize(
    ("family", "emission"),
    [(pc.DiP, poisson), (pc.DiNB, negative_binomial), (pc.DiBNB, beta_negative_binomial)],
)
@pytest.mark.parametrize("backend", ["compiled", "traced"])
def test_the_density_and_its_gradient_equal_brute_force(family, emission, backend):
    factors = [0.7, 1.3, 1.0, 0.9, 1.5, 0.8]
    truth = pc.simulate(family(2), 5, 3, replicates=2, alpha=0.5, size_factors=factors)
    table = truth.data.table.astype(float)
    table.iloc[0, 1], table.iloc[1] = np.nan, [0, 1, 0, 0, 2, 0]
    data = pc.Counts(table, truth.data.epochs, factors)
    engine = open_backend(backend, family(2, priors=PRIORS), data)
    shared = {n: v for n, v in truth.estimates.items() if n in engine.structure.defaults}
    with engine.running():
        density = Density(
            engine,
            Marginalization("sum", "integrated"),
            engine.complete(engine.structure.defaults | shared),
        )
        rng = np.random.default_rng(0)
        point = density.start + 0.02 * rng.standard_normal(len(density.start))
        height, slope = density(point)
        assert height == pytest.approx(brute_force(density, emission, point), abs=3e-3)
        for direction in rng.standard_normal((3, len(point))):
            up, down = (
                brute_force(density, emission, point + h * direction) for h in (1e-5, -1e-5)
            )
            assert slope @ direction == pytest.approx((up - down) / 2e-5, rel=3e-3, abs=0.02)


@pytest.mark.parametrize("rough", [True, False])
def test_the_nodes_that_are_left_out_do_not_add_up_over_genes(rough):
    truth = pc.simulate(pc.DiNB(2), 3000, 2, alpha=0.5, mean_total=60)
    engine = open_backend("compiled", pc.DiNB(2), truth.data)
    with engine.running():
        shared = {name: truth.estimates[name] for name in engine.structure.defaults}
        density = Density(engine, Marginalization("sum", "integrated"), shared, rough)
        values, log_prior = density.read(density.start)
        found = density(density.start)[0] - log_prior
    mu, alpha, counts = values["mu"], values["alpha"], truth.data.table.to_numpy()
    kappa, grid = mu / values["delta"], LOG_OMEGA[::4]
    mean = np.exp(grid)[:, None, None] * mu * truth.data.size_factors.to_numpy()[:, None]
    cells = stats.nbinom.pmf(counts[:, None, :, None], kappa, kappa / (kappa + mean))
    pairs = (np.outer(alpha, alpha) + np.diag(alpha)) / (alpha.sum() * (alpha.sum() + 1))
    each = np.einsum("ngk,kl,ngl->n", cells[:, :, 0], pairs, cells[:, :, 1]) * (grid[1] - grid[0])
    assert found == pytest.approx(np.log(each[counts.any(axis=1)]).sum(), abs=1.5)
