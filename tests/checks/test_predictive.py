from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_contagion as pc
from pyro_contagion.checks.misfit import verdict


def failures(check):
    return set(check.table["statistic"][~check.table["passed"]])


def with_table(data, values):
    table = pd.DataFrame(values, data.table.index, data.table.columns)
    return pc.Counts(table, data.epochs, data.size_factors)


def test_well_specified_simulations_pass(quick_fit):
    flavors, passed = ("basic", "normalized", "conditional", "smoothed", "normalized"), 0
    for seed in range(20):
        model = (pc.DiP, pc.DiNB)[seed % 2](4, flavors[seed % 5])
        n_epochs, replicates = ((10, 1), (5, 3))[seed // 10]
        data = pc.simulate(model, 400, n_epochs, seed, replicates=replicates).data
        passed += pc.check_predictive(quick_fit(model, data)).passed
    assert passed >= 18


def theme_spread(fit):
    return pc.check_predictive(fit).table.set_index("statistic").loc["theme_spread"]


def test_a_peaked_theme_with_wide_spread_raises_no_false_alarm(quick_fit):
    # Its genes' totals swing widely, and the drawn tables must keep those swings.
    profiles = np.array([[70, 6, 6, 6, 6, 6], [6, 6, 6, 6, 6, 70], [5, 15, 30, 30, 15, 5]]).T
    options = {"profiles": profiles, "dispersion": profiles / 8, "alpha": 0.02}
    truth = pc.simulate(pc.DiBNB(3), 2000, 6, replicates=3, mean_total=2000, **options)
    found = theme_spread(quick_fit(truth.model, truth.data))
    assert found["passed"]
    assert found["observed"] == pytest.approx(found["expected"], rel=0.1)


def test_a_few_huge_genes_don_t_blind_the_theme_spread(quick_fit):
    omega = np.random.default_rng(0).lognormal(2, 2.5, 1000)
    data = pc.simulate(pc.DiNB(3, priors={"omega": omega}), 1000, 10, alpha=0.02).data
    fit = quick_fit(pc.DiNB(3), data)
    assert theme_spread(fit)["passed"]
    narrow, wide = (theme_spread(replace(fit, dispersion=fit.dispersion * x)) for x in (0.6, 2))
    assert narrow["observed"] > narrow["upper"]
    assert wide["observed"] < wide["lower"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("n_epochs", "replicates", "statistic"), [(10, 1, "theme_spread"), (5, 2, "replicate_spread")]
)
def test_poisson_fails_on_overdispersed_counts(quick_fit, seed, n_epochs, replicates, statistic):
    data = pc.simulate(pc.DiNB(4), 600, n_epochs, seed, replicates=replicates).data
    check = pc.check_predictive(quick_fit(pc.DiP(4), data), n_draws=20)
    assert not check.passed
    assert statistic in failures(check)
    assert "DiNB" in check.advice
    assert check.verdict in str(check)


def test_poisson_fails_on_yeast(yeast, quick_fit):
    check = pc.check_predictive(quick_fit(pc.DiP(6), yeast), n_draws=10)
    assert "between replicates is too high at 6 of 6" in check.verdict
    assert "DiNB" in check.advice


def test_dropouts_fail_the_zeros(quick_fit):
    data = pc.simulate(pc.DiNB(3), 500, 5, replicates=2, mean_total=1000).data
    kept = np.random.default_rng(0).random(data.table.shape) > 0.05
    check = pc.check_predictive(quick_fit(pc.DiNB(3), with_table(data, data.table * kept)))
    assert "zeros" in failures(check)
    assert "more zeros" in check.advice


def test_outliers_fail_the_extremes(simulation, quick_fit):
    data = simulation.data
    spikes = np.where(np.random.default_rng(0).random(data.table.shape) < 0.015, 30, 1)
    fit = quick_fit(pc.DiNB(3, dispersion="epoch"), with_table(data, data.table * spikes))
    assert "extremes" in failures(pc.check_predictive(fit))


def test_levels_that_the_basic_flavor_lacks_fail_the_papers_ratio(quick_fit):
    data = pc.simulate(pc.DiP(3), 400, 5).data
    check = pc.check_predictive(quick_fit(pc.DiP(1, "basic"), data))
    assert "variance_to_mean" in failures(check)
    observed = check.table.query("statistic == 'variance_to_mean'")["observed"]
    np.testing.assert_allclose(observed, data.table.var(ddof=0) / data.table.mean())


def test_missing_counts_and_unequal_replicates(simulation, quick_fit):
    data = simulation.data
    table = data.table.iloc[:, 1:].astype(float)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    table.iloc[0], table.iloc[1] = np.nan, 0
    data = pc.Counts(table, data.epochs[table.columns], data.size_factors[table.columns])
    check = pc.check_predictive(quick_fit(pc.DiNB(3), data))
    assert (check.passed, check.advice, check.n_genes) == (True, "", 298)
    assert list(check.table.query("statistic == 'replicate_spread'")["epoch"]) == [1, 2, 3, 4]


def test_the_seed_fixes_the_result_and_torch_is_left_alone(cavi):
    state = torch.get_rng_state()
    first, again, other = (pc.check_predictive(cavi, n_draws=10, seed=s).table for s in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)
    assert torch.equal(state, torch.get_rng_state())


def test_bad_input_is_refused(cavi):
    with pytest.raises(pc.InputError, match="n_draws"):
        pc.check_predictive(cavi, n_draws=2)
    with pytest.raises(pc.InputError, match="Expected the Fit"):
        pc.check_predictive(cavi.data)


def test_the_verdict_gives_sizes_and_says_what_bears_on_the_themes():
    columns = ["statistic", "epoch", "observed", "expected", "lower", "upper", "passed"]
    rows = [
        ("zeros", "0h", 0.03, 0.01, 0.0, 0.02, False),
        ("zeros", "2h", 0.01, 0.01, 0.0, 0.02, True),
        ("replicate_spread", "0h", 9.0, 3.0, 2.0, 4.0, False),
    ]
    mild, serious = (verdict(pd.DataFrame(some, columns=columns)) for some in (rows[:2], rows))
    assert "too high at 1 of 2 epochs (3.0% against the model's 1.0%, at 0h)" in mild
    assert "genes with low counts, and bears little on the themes" in mild
    assert "(3 times the model's, at 0h)" in serious
    assert "memberships are too sure" in serious
