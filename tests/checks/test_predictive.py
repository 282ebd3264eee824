from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import pyro_contagion as pc
from pyro_contagion.checks.predictive import verdict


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
    # A free δ can widen until it makes as many zeros, and fail on other statistics instead.
    model = pc.DiNB(3, priors={"delta": 1.0})
    check = pc.check_predictive(quick_fit(model, with_table(data, data.table * kept)))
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


def evenness(data):
    return (data.table % 2 == 0).mean(axis=None)


def test_a_statistic_of_your_own_catches_what_the_stock_ones_miss(cavi, quick_fit):
    own = {"even": evenness, "dip": lambda data: -data.table.mean().groupby(data.epochs).mean()}
    assert pc.check_predictive(cavi, statistics=own).passed
    table = cavi.data.table
    rounded = with_table(cavi.data, table + table % 2 * (table > 10))
    fit = quick_fit(cavi.model, rounded)
    assert pc.check_predictive(fit).passed
    check = pc.check_predictive(fit, statistics=own)
    assert failures(check) == {"even"}
    assert "the statistic 'even' is too high" in check.verdict
    rows = check.table.set_index("statistic")
    assert rows.loc["even", "observed"] == evenness(rounded)
    assert list(rows.loc["dip", "epoch"]) == list(fit.profiles.index)
    low, high = pc.plot.predictive(check, axes=Figure().subplots(1, 7))[-1].get_ylim()
    assert low < rows.loc["dip", "lower"].min() < rows.loc["dip", "upper"].max() < high

    drawn = pc.to_arviz(check).posterior_predictive["y"]
    assert drawn.shape == (1, 40, *table.shape)
    assert float((drawn % 2 == 0).mean()) == pytest.approx(rows.loc["even", "expected"])
    for ax in pc.plot.densities(check, axes=Figure().subplots(1, 5)):
        x, y = ax.lines[-1].get_data()
        assert (len(ax.lines), y.sum() * (x[1] - x[0])) == (41, pytest.approx(1))


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ([evenness], "must map names"),
        ({"zeros": evenness}, "already"),
        ({"table": lambda data: data.table}, "'table' must return a number"),
        ({"nothing": lambda data: np.nan}, "'nothing' is NaN"),
    ],
)
def test_bad_statistics_are_refused(cavi, statistics, message):
    with pytest.raises(pc.InputError, match=message):
        pc.check_predictive(cavi, statistics=statistics)


class Shift(pc.Term):
    parameters: ClassVar = {"shift": (0.0, torch.distributions.constraints.real)}
    priors: ClassVar = {"shift": torch.distributions.Normal(0.0, 0.3)}

    def factors(self, cells, shift):
        slope = torch.gradient(cells.mu.log(), dim=-2)[0]
        return {"rate": (shift * cells.lay_out(slope, ("epoch", "theme"))).exp()}


def test_a_true_model_with_a_shift_in_time_passes(quick_fit):
    mu = np.exp(1.2 * np.sin(0.8 * np.arange(8)[:, None] + [0, 3]))
    model = pc.DiP(2, terms=[Shift()])
    truth = pc.simulate(model, 150, 8, profiles=100 * mu / mu.sum(0), mean_total=3000, alpha=0.02)
    fit = quick_fit(model, truth.data, "svi", n_starts=1, max_iter=10)
    assert theme_spread(fit)["passed"]
    new = pc.simulate(fit).estimates["shift"]
    assert abs(np.corrcoef(new, fit.estimates["shift"])[0, 1]) < 0.3


def test_checks_keep_to_the_genes_that_the_themes_were_learned_from(simulation, quick_fit):
    chosen = simulation.data.table.index[::3]
    fit = quick_fit(simulation.model, simulation.data, genes=chosen)
    alone = quick_fit(simulation.model, simulation.data.take(range(0, 300, 3)))
    assert pc.check_predictive(fit).table.equals(pc.check_predictive(alone).table)
    assert pc.compare(fit, fit).table.equals(pc.compare(alone, alone).table)
    assert "different genes" in pc.compare(fit, quick_fit(fit.model, fit.data)).verdict
    assert list(pc.to_arviz(fit, n_draws=2).posterior["gene"]) == list(chosen)
    assert list(pc.to_arviz(fit, n_draws=2, genes=["gene_2"]).posterior["gene"]) == ["gene_2"]
    assert pc.simulate(fit).data.table.index.equals(chosen)
