import subprocess
import sys

import numpy as np
import pytest

import pyro_contagion as pc
from pyro_contagion.data.moments import describe

MEANS = [30.1172, 26.5542, 28.1718, 31.5446, 26.0307, 26.6489, 27.3122, 25.1990, 27.1513, 20.8160]
SIGMA = [11.1733, 9.8514, 10.4516, 11.7029, 9.6572, 9.8866, 10.1327, 9.3487, 10.0730, 7.7226]


def one_theme(seed, delta, n_genes=400, n_epochs=40, replicates=1):
    """Simulated counts with a flat theme. Many epochs make a gene's total nearly its true ω."""
    rng, mu = np.random.default_rng(seed), 100 / n_epochs
    depths = rng.uniform(0.5, 2, n_epochs * replicates)
    rates = rng.lognormal(2, 0.5, (n_genes, 1)) * depths
    rates = rates * (rng.gamma(mu / delta, delta, rates.shape) if delta else mu)
    return pc.Counts(rng.poisson(rates), np.repeat(np.arange(n_epochs), replicates), depths)


def test_the_papers_means_give_its_sigma_column():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(10_000, 5.0))
    table = np.column_stack([rng.multinomial(round(mean * 10_000), weights) for mean in MEANS])
    found = describe(pc.Counts(table, size_factors=None)).table
    np.testing.assert_allclose(found["mean"], MEANS)
    np.testing.assert_allclose(found["sigma"], SIGMA, atol=1e-4)
    np.testing.assert_allclose(found["variance"], table.var(axis=0, ddof=1))
    np.testing.assert_allclose(found["sqrt_ratio"] ** 2, found["variance"] / found["mean"])


@pytest.mark.parametrize("replicates", [1, 3])
def test_xi_recovers_delta(replicates):
    table = describe(one_theme(0, 0.5, replicates=replicates)).table
    assert table["xi"].mean() == pytest.approx(0.5, rel=0.07)
    np.testing.assert_allclose(table["zeta"], np.log(1 + table["xi"]))


def test_standard_errors_match_the_spread_over_repeats():
    tables = [describe(one_theme(seed, 0.5)).table for seed in range(10)]
    for name in ("sigma", "xi", "zeta"):
        spread = np.std([table[name] for table in tables])
        reported = np.sqrt(np.mean([table[f"{name}_se"] ** 2 for table in tables]))
        assert reported == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize(("delta", "emission"), [(0, "poisson"), (0.3, "nb")])
def test_advice(delta, emission, replicates):
    found = describe(one_theme(1, delta, n_epochs=6, replicates=replicates))
    assert found.emission == emission
    assert f"--emission {emission}" in str(found)
    assert (found.replicate_dispersion is None) == (replicates == 1)


def test_replicates_tell_themes_from_noise():
    found = describe(pc.simulate(pc.DiP(4), 500, 6, replicates=2).data)
    assert (found.table["xi"] > 3 * found.table["xi_se"]).all()
    assert found.replicate_dispersion == pytest.approx(1, abs=0.08)
    assert found.emission == "poisson"


def test_missing_counts_and_empty_genes_drop_out():
    data = one_theme(2, 0.5, n_epochs=5, replicates=2)
    table = np.vstack([data.table.to_numpy(float), np.zeros((300, 10))])
    table[np.random.default_rng(0).random(table.shape) < 0.1] = np.nan
    holed = describe(pc.Counts(table, data.epochs.to_numpy(), data.size_factors.to_numpy()))
    columns = ["mean", "sigma"]
    np.testing.assert_allclose(holed.table[columns], describe(data).table[columns], rtol=0.04)


def test_bad_input():
    with pytest.raises(pc.InputError, match="must be Counts"):
        describe(np.ones((5, 5)))
    with pytest.raises(pc.InputError, match="at least 3 genes"):
        describe(pc.Counts([[1, 2], [0, 0], [3, 4]], size_factors=None))


def test_yeast_needs_the_negative_binomial(yeast):
    found = describe(yeast)
    assert found.emission == "nb"
    assert found.table.index.equals(yeast.timeline.index)
    assert np.isfinite(found.table).all(axis=None)


def test_needs_no_torch():
    code = "import sys, pyro_contagion.data.moments; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
