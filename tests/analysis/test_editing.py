import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import pyro_contagion as pc

# The last two are alike, so that a fit with three themes hides them in one.
PROFILES = np.array(
    [[60, 20, 10, 5, 5], [5, 20, 50, 20, 5], [4, 6, 10, 30, 50], [12, 6, 10, 12, 60]]
)
SHEET = pd.DataFrame({"run": ["a", "b"] * 5})


def simulated(**options):
    model = pc.DiBNB(4, priors={"strength_shares": [1e-6, 1 - 2e-6, 1e-6]}, **options)
    given = {"alpha": 0.001, "profiles": PROFILES.T, "dispersion": PROFILES.T / 60}
    return pc.simulate(model, 300, 5, replicates=2, mean_total=1000, samples=SHEET, **given)


@pytest.fixture(scope="module")
def truth():
    return simulated()


def home(fit, truth, theme):
    return fit.labels[truth.labels == theme].mode()[0]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (pc.DiBNB(3), "exact"),
        (pc.DiNB(3, alpha="symmetric"), "svi"),
        (pc.DiNB(3, "smoothed"), "cavi"),
        (pc.DiP(3, reference="empirical"), "cavi"),
    ],
)
def test_a_split_recovers_two_hidden_shapes(truth, model, method):
    if isinstance(model, pc.DiP):  # which would take overdispersion for shapes
        truth = pc.simulate(pc.DiP(4), 300, 5, mean_total=3000, alpha=0.001, profiles=PROFILES.T)
    fit = pc.fit(model, truth.data, method)
    hiding = home(fit, truth, "theme_3")
    assert hiding == home(fit, truth, "theme_4")
    split = pc.split_theme(fit, hiding)
    assert adjusted_rand_score(truth.labels, split.labels) > 0.9
    origins = pd.crosstab(fit.labels, split.labels).idxmax()
    for theme in truth.profiles:
        assert origins[home(split, truth, theme)] == home(fit, truth, theme)
    assert fit.model.n_themes == 3


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_merging_a_true_themes_halves_restores_it(truth):
    fit = pc.fit(pc.DiBNB(4), truth.data, "exact")
    theme = home(fit, truth, "theme_2")
    split = pc.split_theme(fit, theme)
    origins = pd.crosstab(fit.labels, split.labels).idxmax()
    halves = list(origins.index[origins == theme])
    assert len(halves) == 2
    merged = pc.merge_themes(split, halves)
    assert adjusted_rand_score(truth.labels, merged.labels) > 0.95
    heirs = pd.crosstab(merged.labels, split.labels).idxmax()
    assert list(heirs.index[heirs == home(merged, truth, "theme_2")]) == halves
    for name, profile in truth.profiles.items():
        np.testing.assert_allclose(merged.profiles[home(merged, truth, name)], profile, rtol=0.15)


def test_the_named_themes_merge_and_the_settings_stay(tmp_path):
    truth = simulated(covariates="run")
    model = pc.DiBNB(4, covariates="run", alpha="symmetric")
    pc.save(pc.fit(model, truth.data, "exact", 7, omega="totals", tol=1e-3), tmp_path / "fit.nc")
    fit = pc.load(tmp_path / "fit.nc")
    merged = pc.merge_themes(fit, [home(fit, truth, theme) for theme in ("theme_1", "theme_2")])
    assert adjusted_rand_score(truth.labels.replace("theme_2", "theme_1"), merged.labels) > 0.9
    assert (merged.method, merged.seed, merged.settings) == ("exact", 7, fit.settings)
    assert merged.alpha.nunique() == 1
    np.testing.assert_allclose(pc.covariate_effects(merged), pc.covariate_effects(fit))


def test_the_genes_that_themes_were_learned_from_stay(truth):
    chosen = (truth.labels != "theme_1").to_numpy()
    fit = pc.fit(pc.DiBNB(2), truth.data, "exact", genes=chosen, init="kmeans")
    split = pc.split_theme(fit, home(fit, truth, "theme_3"))
    assert adjusted_rand_score(truth.labels[chosen], split.labels[chosen]) > 0.9
    merged = pc.merge_themes(split, [home(split, truth, theme) for theme in ("theme_3", "theme_4")])
    np.testing.assert_allclose(merged.profiles, fit.profiles, rtol=0.1)
    for edited in (split, merged):
        assert edited.genes.equals(fit.genes)
        assert edited.labels.count() == 300


def test_down_to_one_theme_and_back(truth):
    fit = pc.fit(pc.DiNB(2), truth.data, "cavi")
    lone = pc.merge_themes(fit, fit.profiles.columns)
    assert set(lone.labels) == {"theme_1"}
    assert pc.split_theme(lone, "theme_1").elbo > lone.elbo + len(truth.labels)


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
@pytest.mark.parametrize(
    "priors",
    [{"alpha": [0.1, 0.2, 0.3]}, {"theta": dist.Dirichlet(torch.ones(3))}, {"mu": PROFILES[:3].T}],
)
def test_priors_with_a_value_for_each_theme_are_refused(truth, priors):
    fit = pc.fit(pc.DiNB(3, priors=priors), truth.data, "cavi", max_iter=2)
    with pytest.raises(pc.InputError, match="a value for each theme"):
        pc.merge_themes(fit, ["theme_1", "theme_2"])
    with pytest.raises(pc.InputError, match="a value for each theme"):
        pc.split_theme(fit, "theme_1")


def test_bad_input(truth):
    fit = pc.fit(pc.DiNB(3), truth.data, "cavi")
    for themes in ("theme_1", ["theme_1", "theme_1"], []):
        with pytest.raises(pc.InputError, match="two or more different"):
            pc.merge_themes(fit, themes)
    with pytest.raises(pc.InputError, match="must be one of 'theme_1'"):
        pc.split_theme(fit, 3)
    with pytest.raises(pc.InputError, match="Expected the Fit"):
        pc.split_theme(truth, "theme_1")
