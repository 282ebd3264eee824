import numpy as np
import pyro.distributions as dist
import pytest

import pyro_contagion as pc
from tests.reference import eight_models


@eight_models
def test_counts_have_the_stated_mean_and_variance(model):
    factors = np.array([0.5, 2.0] * 4)
    truth = pc.simulate(model, 20_000, 4, replicates=2, size_factors=factors)
    z = truth.assignments.apply(truth.profiles.columns.get_indexer).to_numpy().repeat(2, axis=1)
    epochs = np.arange(4).repeat(2)
    mu = truth.profiles.to_numpy()[epochs, z]
    mean = truth.omega.to_numpy()[:, None] * factors * mu
    variance = mean
    if isinstance(model, pc.DiNB):
        variance = mean + mean**2 * truth.dispersion.to_numpy()[epochs, z] / mu
    scores = (truth.data.table.to_numpy() - mean) / np.sqrt(variance)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(scores.var(axis=0), 1, atol=0.05)


def test_defaults_are_as_documented():
    truth = pc.simulate(pc.DiNB(5), 20_000, 10)
    assert truth.data.table.sum(axis=1).mean() == pytest.approx(270, rel=0.02)
    np.testing.assert_allclose(truth.profiles.sum(), 100)
    np.testing.assert_allclose(truth.profiles / truth.dispersion, 20)
    # Under Dirichlet(α), two epochs share a theme with probability (α + 1) / (Kα + 1).
    assert (truth.assignments[0] == truth.assignments[1]).mean() == pytest.approx(1.1 / 1.5, 0.02)


def test_the_seed_fixes_the_table():
    first, again, other = (pc.simulate(pc.DiNB(3), 50, 4, seed).data for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_sites_follow_their_priors():
    model = pc.DiP(3, priors={"mu": dist.Gamma(1e6, 1e6 / 7), "omega": 2.0})
    truth = pc.simulate(model, 500, 4)
    np.testing.assert_allclose(truth.profiles, 7, rtol=0.01)
    assert truth.data.table.to_numpy().mean() == pytest.approx(14, rel=0.03)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pc.DiP(3), {"dispersion": 1.0}, "has no dispersion"),
        (pc.DiP(3, alpha=0.5), {"alpha": 0.1}, "has a prior on 'alpha'"),
        (pc.DiP(3), {"profiles": np.ones((3, 3))}, r"needs \(4, 3\)"),
        (pc.DiP(3), {"times": [0, 2, 1, 3]}, "increasing"),
    ],
)
def test_options_that_cannot_apply_are_refused(model, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.simulate(model, 10, 4, **options)


@pytest.mark.parametrize(
    "model", [pc.DiNB(2, dispersion="gene"), pc.DiBNB(2), pc.DiP(2, "smoothed")]
)
def test_a_fit_gives_new_genes_in_its_design(model):
    full = pc.simulate(model, 150, 4, replicates=2, size_factors=[0.5, 2.0] * 4).data
    table = full.table.iloc[:, :0:-1].astype(float)  # in another order, with a replicate short
    table.iloc[0, 0], table.iloc[1] = np.nan, 0
    data = pc.Counts(table, full.epochs[table.columns], full.size_factors[table.columns])
    fit = pc.fit(model, data, "cavi", n_starts=1)
    new = pc.simulate(fit, seed=1)
    assert new.data.table.isna().equals(table.isna())
    assert new.data.size_factors.equals(data.size_factors)
    assert not new.data.table.iloc[1].any()
    np.testing.assert_allclose(new.profiles, fit.profiles)
    assert (new.labels == fit.labels).mean() < 0.8

    many = pc.simulate(fit, 2000)
    assert many.data.table.index.is_unique
    powers = np.array([0.5, 1.0, 2.0])[many.estimates.get("strength", np.ones(2000, int))]
    mu = fit.profiles.to_numpy() ** powers[:, None, None]
    mu *= fit.profiles.sum().to_numpy() / mu.sum(axis=1, keepdims=True)
    themes = many.assignments[data.epochs].apply(fit.profiles.columns.get_indexer).to_numpy()
    rates = mu[np.arange(2000)[:, None], data.epochs.to_numpy(), themes]
    means = many.omega.to_numpy()[:, None] * data.size_factors.to_numpy() * rates
    np.testing.assert_allclose(many.data.table.sum(), means.sum(axis=0), rtol=0.08)
    with pytest.raises(pc.InputError, match="leave out 'n_epochs'"):
        pc.simulate(fit, n_epochs=3)
    with pytest.raises(pc.InputError, match="a model or a Fit"):
        pc.simulate(data)
