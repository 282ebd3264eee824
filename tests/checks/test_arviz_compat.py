"""Runs under ArviZ 0.23 and under 1.x, and needs neither torch, Pyro nor Numba."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from pyro_contagion.checks import arviz_compat

OLD = az.__version__.startswith("0.")
COORDS = {
    "gene": pd.Index([f"g{n}" for n in range(12)]),
    "theme": pd.Index(["theme_1", "theme_2", "theme_3"]),
    "epoch": pd.Index([0, 15]),
    "library": pd.CategoricalIndex(["b1", "b2", "a1", "a2"]),
}
SAMPLE = ("chain", "draw")


@pytest.fixture
def groups():
    rng = np.random.default_rng(0)

    def sites(chains):
        return {
            "theta": ((*SAMPLE, "gene", "theme"), rng.dirichlet([1, 2, 3], (chains, 400, 12))),
            "z": ((*SAMPLE, "gene", "epoch"), rng.integers(3, size=(chains, 400, 12, 2))),
            "mu": ((*SAMPLE, "epoch", "theme"), rng.gamma(5, size=(chains, 400, 2, 3))),
            "inner": ((*SAMPLE, "inner_dim_0"), rng.normal(size=(chains, 400, 5))),
        }

    def counts(chains):
        return {"y": ((*SAMPLE, "gene", "library"), rng.poisson(9, (chains, 400, 12, 4)))}

    return {
        "posterior": sites(2),
        "posterior_predictive": counts(2),
        "log_likelihood": {"y": ((*SAMPLE, "gene"), rng.normal(-20, 0.1, (2, 400, 12)))},
        "prior": sites(1),
        "prior_predictive": counts(1),
        "observed_data": {"y": (("gene", "library"), rng.poisson(9, (12, 4)))},
        "constant_data": {"alpha": (("fit", "theme"), np.ones((2, 3)))},
    }


def test_the_container_keeps_values_and_labels(groups):
    export = arviz_compat.container(groups, COORDS, {"method": "svi"})
    assert isinstance(export, az.InferenceData if OLD else xr.DataTree)
    for group, variables in groups.items():
        for name, (dims, values) in variables.items():
            assert export[group][name].dims == dims
            np.testing.assert_array_equal(export[group][name], values)
    cell = export.posterior_predictive["y"].sel(chain=1, draw=7, gene="g3", library="a1")
    assert cell == groups["posterior_predictive"]["y"][1][1, 7, 3, 2]
    assert list(export.posterior["epoch"]) == [0, 15]
    assert export.posterior.attrs["method"] == "svi"


def test_arviz_summarises_the_container(groups):
    summary = az.summary(arviz_compat.container(groups, COORDS, {}), ["mu"], kind="stats")
    expected = groups["posterior"]["mu"][1][..., 1, 2].mean()
    assert float(summary.loc["mu[15, theme_3]", "mean"]) == pytest.approx(expected, abs=0.06)


def test_loo_takes_a_log_likelihood_only_if_it_has_draws(groups):
    loo = az.loo(arviz_compat.container(groups, COORDS, {}))
    # The harmonic mean of a log-normal is exp(mean - variance / 2).
    assert loo["elpd_loo" if OLD else "elpd"] == pytest.approx(12 * -20.005, abs=0.05)
    groups["log_likelihood"] = {"y": (("chain", "gene"), np.full((2, 12), -20.0))}
    with pytest.raises((AttributeError, KeyError, ValueError), match="draw"):
        az.loo(arviz_compat.container(groups, COORDS, {}))


def test_r_hat_equals_the_textbook_formula():
    draws = np.random.default_rng(0).normal(size=(2, 500, 4))
    draws[1, :, 1] += 3
    within, between = draws.var(axis=1, ddof=1).mean(axis=0), draws.mean(axis=1).var(axis=0, ddof=1)
    draws[..., 2], draws[..., 3] = 1.0, [[0.0], [1.0]]
    r_hat = arviz_compat.r_hat(draws)
    np.testing.assert_allclose(r_hat[:2], np.sqrt(499 / 500 + between / within)[:2])
    np.testing.assert_allclose(arviz_compat.r_hat(1 - 1e-9 * draws[..., :2]), r_hat[:2], 1e-4)
    assert r_hat[2] == 1
    assert r_hat[3] > 100
    assert arviz_compat.r_hat(draws[..., :0]).shape == (0,)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto(shape).rvs((30, 4000), random_state=0)
    assert arviz_compat.pareto_k(np.log(weights) - 800).mean() == pytest.approx(shape, abs=0.08)


def test_pareto_k_of_weights_without_a_tail():
    log_weights = np.zeros((2, 1000))
    log_weights[1, :2] = 1.0
    np.testing.assert_array_equal(arviz_compat.pareto_k(log_weights), [-np.inf, np.nan])


def test_compare_takes_held_out_scores():
    rng, genes = np.random.default_rng(0), [f"g{n}" for n in range(400)]
    good = pd.Series(rng.normal(-30, 5, 400), genes)
    loss = rng.normal(1, 0.5, 400)
    scores = {
        "poor": arviz_compat.elpd(good - loss, 0.0, 5),
        "good": arviz_compat.elpd(good, good.sum() + 12, 5),
    }
    assert scores["good"]["p_loo" if OLD else "p"] == pytest.approx(12)
    assert f"{good.sum():.2f}" in str(scores["good"])
    table = az.compare(scores)
    assert list(table.index) == ["good", "poor"]
    assert abs(table.loc["poor", "elpd_diff"]) == pytest.approx(loss.sum(), rel=0.02)
    assert table.loc["poor", "dse"] == pytest.approx(20 * loss.std(), rel=0.05)


def test_the_module_loads_no_heavy_library():
    code = (
        "import sys, pyro_contagion.checks.arviz_compat\n"
        "sys.exit(bool({'torch', 'pyro', 'numba', 'arviz'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
