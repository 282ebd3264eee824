"""The compiled kernels against SciPy and against the plain updates."""

import mpmath
import numba
import numpy as np
import pytest
from scipy import special, stats

import pyro_contagion as pc
from pyro_contagion.inference.compiled import count_kernels as likelihoods
from pyro_contagion.inference.compiled import odds_kernels
from pyro_contagion.inference.kernels import mean_field
from pyro_contagion.inference.kernels import special as fast

T, R, K, N = 5, 2, 4, 150


@pytest.fixture
def chunk():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2, (T, R, N)) * (rng.random((T, R, N)) > 0.2)
    y = rng.poisson(x * rng.gamma(2, 3, x.shape)).astype(float)
    return y, x, rng.gamma(2, 3, (T, K)), rng.lognormal(1, 2, (T, K)), rng.lognormal(0, 1, N)


def scipy_cells(y, x, mu, kappa=None):
    """Epochs x themes x replicates x genes."""
    y, mean = y[:, None], x[:, None] * mu[..., None, None]
    if kappa is None:
        return stats.poisson.logpmf(y, mean)
    return stats.nbinom.logpmf(y, kappa, kappa / (kappa + mean))


@pytest.mark.parametrize(
    ("function", "reference"),
    [
        (fast.log, np.log),
        (fast.lgamma, special.gammaln),
        (fast.digamma, special.digamma),
        (lambda z: fast.polygammas(z)[1], lambda z: special.polygamma(1, z)),
        (lambda z: fast.exp(-min(z, 690.0)), lambda z: np.exp(-np.minimum(z, 690))),
    ],
)
def test_special_functions(function, reference):
    z = np.geomspace(1e-8, 1e15, 2000)
    np.testing.assert_allclose([function(v) for v in z], reference(z), rtol=1e-12, atol=1e-13)


def test_tables(chunk):
    y, x, mu, kappa, noise = chunk
    found = likelihoods.poisson_table(y, x, 10, N, mu, 0 * mu)
    np.testing.assert_allclose(found, scipy_cells(y, x, mu).sum(2)[..., 10:], atol=1e-8, rtol=0)
    for scale in (np.ones(N), noise):
        found = likelihoods.negative_binomial_table(y, x, 10, N, mu, kappa, scale[10:])
        expected = scipy_cells(y, x, mu, kappa[..., None, None] / scale).sum(2)[..., 10:]
        np.testing.assert_allclose(found, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("kappa", [0.5, 40.0, 1e8])
def test_counts_of_1e12_lose_no_precision(kappa):
    y, mean = 1e12 + 1234567, 1e12
    with mpmath.workdps(50):
        c, m, k = map(mpmath.mpf, (y, mean, kappa))
        poisson = c * mpmath.log(m) - m - mpmath.loggamma(c + 1)
        binomial = mpmath.loggamma(c + k) - mpmath.loggamma(k) - mpmath.loggamma(c + 1)
        binomial += c * mpmath.log(m / (m + k)) + k * mpmath.log(k / (m + k))
    cells, one = (np.full((1, 1, 1), y), np.full((1, 1, 1), mean), 0, 1), np.ones((1, 1))
    found = likelihoods.negative_binomial_table(*cells, one, kappa * one, np.ones(1))
    assert found.item() == pytest.approx(float(binomial), abs=1e-8)
    found = likelihoods.poisson_table(*cells, one, 0 * one)
    assert found.item() == pytest.approx(float(poisson), abs=1e-8)


@pytest.mark.parametrize("density", [1, 0.7, 0.2, 0])
def test_derivatives_match_finite_differences(chunk, density):
    y, x, mu, kappa, noise = chunk
    rng = np.random.default_rng(1)
    phi = rng.random((T, K, N)) * (rng.random((T, K, N)) < density)
    arguments = y, x, 0, N, phi, mu, kappa, noise, True
    sums, by_gene = likelihoods.negative_binomial_statistics(*arguments)

    def bound(a=0.0, b=0.0):
        sizes = kappa[..., None, None] / noise * np.exp(b)
        return phi * scipy_cells(y, x, mu * np.exp(a), sizes).sum(2)

    h = 1e-3
    slope = (bound(b=h) - bound(b=-h)) / (2 * h)
    bend = (2 * bound() - bound(b=h) - bound(b=-h)) / h**2
    in_mu = (bound(a=h) - bound(a=-h)).sum(2) / (2 * h)
    np.testing.assert_allclose(sums[0] - mu * sums[1], in_mu, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(sums[2:], [slope.sum(2), bend.sum(2)], rtol=1e-4, atol=1e-3)
    expected = np.sum([slope, bend, (bound(a=h) - bound(a=-h)) / (2 * h)], axis=(1, 2))
    np.testing.assert_allclose(by_gene, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("rows", [1, N])
@pytest.mark.parametrize("powers", [[1.0], [0.5, 1.0, 2.0]])
def test_gene_updates_equal_the_papers(chunk, rows, powers):
    y, x, mu, kappa, _ = chunk
    rng = np.random.default_rng(2)
    table = np.stack([scipy_cells(y, x, mu**g, kappa[..., None, None]).sum(2) for g in powers])
    seen, alpha = (x > 0).any(axis=1).T.astype(float, order="C"), rng.uniform(0.02, 1, (rows, K))
    theme_counts, shares = (
        rng.dirichlet(np.ones(K), N) * T,
        rng.dirichlet(np.ones(len(powers)), rows),
    )
    found = mean_field.update_genes(table, np.log(shares), seen, alpha, theme_counts, 1, 3, 0.0)

    def expected_log(nu):
        return special.digamma(nu) - special.digamma(nu.sum(axis=1, keepdims=True))

    def log_beta(a):
        return special.gammaln(a).sum(axis=1) - special.gammaln(a.sum(axis=1))

    log_f, nu, mask = table.transpose(3, 0, 1, 2), alpha + theme_counts, seen[:, None, :, None]
    for _ in range(4):
        logits = expected_log(nu)[:, None, None] + log_f
        given_level = special.softmax(logits, axis=-1)
        scores = (special.logsumexp(logits, axis=-1, keepdims=True) * mask).sum(axis=(2, 3))
        level = special.softmax(scores + np.log(shares), axis=1)
        phi = level[..., None, None] * given_level * mask
        nu = alpha + phi.sum(axis=(1, 2))
    bounds = (phi * (expected_log(nu)[:, None, None] + log_f)).sum(axis=(1, 2, 3))
    bounds -= special.xlogy(phi, given_level).sum(axis=(1, 2, 3))
    bounds -= special.rel_entr(level, shares).sum(axis=1)
    bounds -= log_beta(alpha) - log_beta(nu) + ((nu - alpha) * expected_log(nu)).sum(axis=1)
    np.testing.assert_allclose(found[0].transpose(3, 0, 1, 2), phi, atol=1e-8, rtol=0)
    np.testing.assert_allclose(alpha + found[1], nu, atol=1e-8, rtol=0)
    np.testing.assert_allclose(found[2], bounds, atol=1e-8)


def test_restarts_free_a_gene_from_the_wrong_theme():
    table = np.zeros((1, 6, 3, 1))
    table[:, :, 2] = 3.0
    stuck = table, np.zeros((1, 1)), np.ones((1, 6)), np.full((1, 3), 0.02), np.array([[6.0, 0, 0]])
    assert mean_field.update_genes(*stuck, 1, 50, 1e-9)[1].argmax() == 0
    assert mean_field.update_genes(*stuck, 2, 50, 1e-9)[1].argmax() == 2


def test_the_starts_mixture_equals_its_definition():
    rng = np.random.default_rng(3)
    table, weights = rng.normal(0, 3, (T, K, N)), rng.dirichlet(np.ones(K), 1)
    phi, theme_counts, evidence = mean_field.assign_main_themes(
        table, np.ones((N, T)), weights, 0.1
    )
    moves = 0.9 * np.eye(K) + 0.1 * weights  # main theme x the epoch's theme
    paths = np.einsum("mk,tkn->tmkn", moves, np.exp(table))
    main = weights.T * paths.sum(axis=2).prod(axis=0)
    expected = np.einsum("mn,tmkn->tkn", main / main.sum(0), paths / paths.sum(2, keepdims=True))
    np.testing.assert_allclose(evidence, np.log(main.sum(axis=0)))
    np.testing.assert_allclose(phi, expected)
    np.testing.assert_allclose(theme_counts, expected.sum(axis=0).T)


@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
def test_results_do_not_depend_on_the_thread_count(monkeypatch, method):
    data, fits = pc.simulate(pc.DiNB(3), 2500, 13 if method == "exact" else 4).data, []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        fits.append(pc.fit(pc.DiNB(3), data, method, n_starts=2))
    assert fits[0].memberships.equals(fits[1].memberships)
    assert fits[0].history.equals(fits[1].history)


@pytest.mark.parametrize("kappa", [0.05, 3.99, 4.0, 60.0, 1e6])
def test_the_beta_negative_binomial_on_each_side_of_the_shift(kappa):
    rng = np.random.default_rng(0)
    odds, sizes = rng.lognormal(0, 3, (1, 40)), rng.lognormal(3, 2, (1, 40))
    totals, table, one = rng.poisson(odds * sizes) * 1.0, np.empty((1, 1, 40)), np.ones((1, 1))
    odds_kernels.odds_table(totals, sizes, odds, 0 * odds, one, kappa * one, table, 0)

    def log_beta_ratio(o, y, r):
        a, b = kappa * (1 + o), kappa * (1 + 1 / o) + 1
        return float(mpmath.log(mpmath.beta(a + y, b + r) / mpmath.beta(a, b)))

    with mpmath.workdps(50):
        cells = np.concatenate([odds, totals, sizes]).T
        expected = [log_beta_ratio(*map(mpmath.mpf, cell)) for cell in cells]
    np.testing.assert_allclose(table[0, 0], expected, rtol=1e-12, atol=1e-8)


@pytest.mark.parametrize("n_replicates", [1, 9])
def test_counts_just_too_small_to_pair_keep_their_precision(n_replicates):
    y, mean, kappa = 999_000.0, 1e6, 40.0
    with mpmath.workdps(50):
        c, m, k = map(mpmath.mpf, (y, mean, kappa))
        expected = mpmath.loggamma(c + k) - mpmath.loggamma(k) - mpmath.loggamma(c + 1)
        expected += c * mpmath.log(m / (m + k)) + k * mpmath.log(k / (m + k))
    cells, one = [np.full((1, n_replicates, 1), v) for v in (y, mean / 20)], np.ones((1, 1))
    found = likelihoods.negative_binomial_table(*cells, 0, 1, 20 * one, kappa * one, np.ones(1))
    assert found.item() / n_replicates == pytest.approx(float(expected), abs=1e-8)
