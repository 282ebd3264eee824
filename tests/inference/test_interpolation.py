from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.inference.interpolation import predict_profiles

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def test_a_random_walk_gives_a_brownian_bridge_in_each_condition():
    table = pc.simulate(pc.DiP(2), 20, 5).data.table
    sheet = pd.DataFrame({"condition": list("saabb"), "time": [0, 2, 8, 4, 8]}, table.columns)
    model = pc.DiP(2, priors={"mu": pc.priors.RandomWalk(1.5)})
    fit = pc.fit(model, pc.Counts(table, sheet, None), n_starts=1, max_iter=1)
    mu = np.random.default_rng(0).lognormal(3, 1, (5, 2))
    fit = replace(fit, draws={"mu": np.broadcast_to(mu, (1, 4000, 5, 2)).copy()})
    found, logs = np.log(predict_profiles(fit, [0, 3.5, 10], probability=0.6827)), np.log(mu)
    assert found.index.names == ["condition", "time", "theme"]
    for place, mean, variance in [
        (("a", 3.5), 0.75 * logs[1] + 0.25 * logs[2], 1.5 * 4.5 / 6),
        (("b", 3.5), 0.125 * logs[0] + 0.875 * logs[3], 3.5 * 0.5 / 4),
        (("b", 10), logs[4], 2.0),
        (("a", 0), logs[0], 0.0),
    ]:
        deviation = 1.5 * np.sqrt(variance / 8)
        wanted = np.c_[mean - deviation, mean + deviation]
        ends = found.loc[place, ["lower", "upper"]]
        np.testing.assert_allclose(ends, wanted, atol=0.08 * deviation + 1e-9)


def test_a_periodic_kernel_fills_gaps_that_a_line_cannot():
    times = np.arange(0, 24.0, 1.5)
    mu = np.exp(np.sin(2 * np.pi * times[:, None] / 10 + [0, 2]))
    mu = 100 * mu / mu[::2].sum(axis=0)
    data = pc.simulate(pc.DiP(2), 100, 8, times=times[::2], profiles=mu[::2], alpha=0.01).data
    fit = pc.fit(pc.DiP(2, priors={"mu": pc.priors.GaussianProcess(period=10)}), data, n_starts=2)
    found = predict_profiles(fit, times[:-1], n_draws=200)
    assert found.index.names == ["time", "theme"]
    sampled = pc.profile_intervals(fit, n_draws=200)
    np.testing.assert_allclose(found.loc[times[::2]], sampled)
    logs = np.log(found["estimate"].unstack().to_numpy())
    truth = np.log(mu[:-1, np.argsort(-mu[0])[np.argsort(np.argsort(-logs[0]))]])
    line = (logs[:-1:2] + logs[2::2]) / 2
    assert np.abs(logs - truth)[1::2].mean() < 0.5 * np.abs(line - truth[1::2]).mean()

    with pytest.raises(pc.InputError, match="finite numbers"):
        predict_profiles(fit, ["soon"])
    for priors, message in [({}, "no prior"), ({"mu": pc.priors.SharedCourse()}, "SharedCourse")]:
        with pytest.raises(pc.InputError, match=message):
            predict_profiles(replace(fit, model=pc.DiP(2, priors=priors)), [1.0])
