import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_contagion as pc
from pyro_contagion.inference import fit as fitting
from pyro_contagion.inference.intervals import draw_sites
from tests.reference import agreement

TARGET = torch.tensor([0.2, 0.3, 0.5])


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiNB(3), 150, 4, replicates=2).data


def tight(value):
    return dist.LogNormal(np.log(value), 1e-3)


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
@pytest.mark.parametrize(
    ("flavor", "site", "prior", "value"),
    [
        ("normalized", "alpha", tight(0.7), 0.7),
        ("normalized", "mu", dist.Gamma(1e6, 1e6 / 20), 20),
        ("normalized", "delta", torch.distributions.Gamma(1e6, 1e6 / 3), 3),
        ("normalized", "zeta", tight(0.5), 0.5),
        ("normalized", "omega", tight(2.0), 2),
        ("conditional", "reference", tight(80.0), 80),
        ("conditional", "sigma", tight(60.0), 60),
        ("conditional", "xi", tight(9.0), 9),
        ("conditional", "rho", dist.Dirichlet(1e7 * TARGET), TARGET),
        ("smoothed", "eta", dist.Dirichlet(1e7 * TARGET), TARGET),
    ],
)
def test_a_tight_prior_pulls_the_posterior_to_it(data, flavor, site, prior, value):
    fit = pc.fit(pc.DiNB(3, flavor, {site: prior}), data, n_starts=1, max_iter=60)
    draws = draw_sites(fit, 10)[site]
    np.testing.assert_allclose(draws, np.broadcast_to(value, draws.shape), rtol=0.05)
    if site == "zeta":
        np.testing.assert_allclose(fit.dispersion, np.expm1(0.5), rtol=0.05)


def test_flat_priors_give_the_default_fit(data):
    flat = {"mu": dist.LogNormal(0.0, 100.0), "alpha": dist.LogNormal(0.0, 100.0)}
    default, fit = pc.fit(pc.DiNB(3), data), pc.fit(pc.DiNB(3, priors=flat), data)
    np.testing.assert_allclose(fit.profiles, default.profiles, rtol=0.03)
    assert agreement(fit.labels, default.labels) > 0.97
    assert fit.elbo == pytest.approx(default.elbo, abs=0.05 * 150)


def test_gamma_factors_of_svi_match_the_closed_form():
    data = pc.simulate(pc.DiP(3), 300, 5, mean_total=60).data
    model = pc.DiP(3, priors={"mu": dist.Gamma(3.0, 0.1)})
    cavi, svi = pc.fit(model, data, "cavi", tol=1e-9), pc.fit(model, data)
    shape = cavi.params["mu.scale"] ** -2
    # Over themes, φ sums to 1, and so the factors hold the prior and all of the data.
    np.testing.assert_allclose(shape.sum(axis=1), 3 * 3.0 + data.table.sum())
    np.testing.assert_allclose((shape / cavi.profiles).sum(axis=1), 0.3 + cavi.omega.sum())
    np.testing.assert_allclose(svi.profiles, cavi.profiles, rtol=0.01)
    np.testing.assert_allclose(svi.params["mu.scale"] ** -2, shape, rtol=0.03)
    spread = draw_sites(cavi, 400)["mu"].std(axis=0) / cavi.profiles
    np.testing.assert_allclose(spread, shape**-0.5, rtol=0.2)


def test_intervals_warn_where_sigma_is_taken_as_known(data):
    with pytest.warns(pc.FitWarning, match="σ_t came from the counts"):
        pc.profile_intervals(pc.fit(pc.DiNB(3, "smoothed"), data, "cavi"), n_draws=10)


def test_a_hierarchical_prior_gets_factors_for_its_inner_sites(data):
    def pooled():
        level = pyro.sample("level", dist.Normal(0.0, 5.0))
        return dist.LogNormal(level, 1.0)

    fit = pc.fit(pc.DiNB(3, priors={"mu": pooled}), data)
    levels = draw_sites(fit, 200)["level"]
    assert fit.latent == ("level", "mu")
    # Given μ, the level's posterior is normal, with about the variance 1 / 12.
    assert levels.mean() == pytest.approx(np.log(fit.profiles).to_numpy().mean(), abs=0.1)
    assert levels.std() == pytest.approx(12**-0.5, rel=0.25)


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_a_function_may_give_each_gene_its_own_alpha(data):
    weights = torch.linspace(1, 2, 150)[:, None].expand(150, 3)
    model = pc.DiNB(3, priors={"alpha": lambda: pyro.sample("a", dist.Gamma(1.0, 1.0)) * weights})
    fit = pc.fit(model, data, max_iter=2)
    np.testing.assert_allclose(fit.alpha, fit.estimates["a"] * weights.numpy(), rtol=1e-6)
    posterior = pc.to_arviz(fit, genes=["gene_150"], n_draws=4)["posterior"]
    np.testing.assert_allclose(posterior["alpha"][0, :, 0, 0], 2 * posterior["a"][0])


def test_a_dirichlet_prior_on_theta_is_a_fixed_alpha(data):
    fit = pc.fit(pc.DiNB(3, priors={"theta": dist.Dirichlet(torch.full((3,), 0.5))}), data, "cavi")
    assert fit.alpha.tolist() == [0.5] * 3
    assert fit.elbo == pc.fit(pc.DiNB(3, alpha=0.5), data, "cavi").elbo


@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
@pytest.mark.parametrize(
    ("flavor", "site", "value"),
    [
        ("normalized", "mu", [[40, 10, 20], [30, 20, 20], [20, 30, 20], [10, 40, 40]]),
        ("normalized", "zeta", 0.5),
        ("conditional", "sigma", [70, 80, 75, 60]),
        ("conditional", "xi", 4.0),
        ("conditional", "eta", [0.2, 0.3, 0.5]),
    ],
)
@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_fixed_values_stay_fixed(data, method, flavor, site, value):
    fit = pc.fit(pc.DiNB(3, flavor, {site: value}), data, method, n_starts=1, max_iter=5)
    delta = fit.dispersion.to_numpy()
    found = {
        "mu": fit.profiles,
        "zeta": np.log1p(delta),
        "sigma": fit.profiles.sum(axis=1),
        "xi": delta.sum(axis=1),
        "eta": delta / delta.sum(axis=1, keepdims=True),
    }[site]
    np.testing.assert_allclose(found, np.broadcast_to(value, found.shape))


def test_the_reference_level_only_rescales_the_profiles(data):
    default = pc.fit(pc.DiNB(3), data, "cavi")
    empirical = pc.fit(pc.DiNB(3, reference="empirical"), data, "cavi")
    fixed = pc.fit(pc.DiNB(3, priors={"reference": 50}), data, "cavi")
    assert empirical.omega.mean() == pytest.approx(1)
    np.testing.assert_allclose(default.omega, data.table.sum(axis=1) / 2 / 100)
    np.testing.assert_allclose(fixed.profiles, default.profiles / 2, rtol=1e-4)


def discrete():
    return 1.0 + pyro.sample("count", dist.Poisson(3.0))


@pytest.mark.parametrize(
    ("flavor", "priors", "message"),
    [
        ("normalized", {"thetta": 1}, "Did you mean 'theta'"),
        ("basic", {"lambda": 1}, "Did you mean 'mu'"),
        ("normalized", {"rho": dist.Dirichlet(TARGET)}, "normalized flavor .* no site 'rho'"),
        ("basic", {"omega": 1}, "basic flavor .* no site 'omega'"),
        ("normalized", {"mu": np.ones((3, 4))}, r"'mu' has shape \(3, 4\).*epochs x themes"),
        ("normalized", {"mu": dist.Gamma(torch.ones(5), 1)}, r"'mu' has shape \(5,\)"),
        ("normalized", {"theta": dist.Dirichlet(torch.ones(4))}, r"'theta' has shape \(4,\)"),
        ("normalized", {"mu": lambda: torch.ones(2, 4, 3)}, r"'mu' has shape \(2, 4, 3\)"),
        ("normalized", {"mu": dist.Normal(0.0, 1.0)}, "'mu' has the wrong support"),
        ("normalized", {"mu": dist.Poisson(3.0)}, "'mu' has the wrong support"),
        ("normalized", {"mu": lambda: dist.Normal(0.0, 1.0)}, "'mu' has the wrong support"),
        ("smoothed", {"rho": dist.Gamma(1.0, 1.0)}, "'rho' has the wrong support"),
        ("smoothed", {"rho": [0.5, 0.5, 0.5]}, "'rho' must be finite and on the simplex"),
        ("normalized", {"mu": lambda: -torch.ones(3)}, "'mu' must be finite and positive"),
        ("normalized", {"mu": lambda: None}, "must return a tensor or a distribution"),
        ("normalized", {"mu": "flat"}, "a distribution, a fixed value or a function"),
        ("normalized", {"mu": discrete}, "'count' is discrete"),
        ("normalized", {"delta": 1, "zeta": 1}, "Give only one"),
    ],
)
def test_a_bad_prior_is_refused_before_training(data, monkeypatch, flavor, priors, message):
    monkeypatch.delattr(fitting, "find_start")
    with pytest.raises(pc.InputError, match=message):
        pc.fit(pc.DiNB(3, flavor, priors), data)


@pytest.mark.parametrize(
    ("family", "site", "prior"),
    [
        (pc.DiNB, "mu", dist.Gamma(1.0, 1.0)),
        (pc.DiP, "mu", dist.LogNormal(0.0, 1.0)),
        (pc.DiP, "alpha", dist.Gamma(1.0, 1.0)),
        (pc.DiP, "omega", lambda: torch.ones(1)),
    ],
)
def test_cavi_refuses_priors_that_it_cannot_solve(data, family, site, prior):
    with pytest.raises(pc.InputError, match=f"prior on '{site}'.*method='svi'"):
        pc.fit(family(3, priors={site: prior}), data, "cavi")
