"""The stand-in on which DiBNB's starts compete, and the work that a command's fits share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.inference import starts
from pyro_contagion.inference.fitted import Fitted
from pyro_contagion.inference.sharing import shared_work

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiBNB(3), 120, 4, replicates=2, mean_total=400).data


def test_the_stand_in_is_a_normal_density_of_the_log_rates(data):
    fit = pc.fit(pc.DiBNB(3, "conditional", {"tau": 30.0, "w": 1.0}), data, "cavi", n_starts=1)
    exact = Fitted(fit).likelihood
    rough = exact.backend.rough().at(exact.values)
    rough.prepare()

    pooled = data.table.to_numpy().reshape(120, 4, 2).sum(axis=2)[..., None] + 0.5
    variance = 1 / pooled + 1 / 60 + (fit.dispersion / fit.profiles).to_numpy()
    rates = pooled / 2 / fit.omega.to_numpy()[:, None, None]
    expected = stats.norm(np.log(fit.profiles), np.sqrt(variance)).logpdf(np.log(rates))
    found = rough.table(slice(0, 120))[0].transpose(2, 0, 1)
    # Only the differences between themes rank a start.
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


def test_shared_work_is_done_once_and_changes_no_fit(data, monkeypatch):
    model, others = pc.DiBNB(3), pc.Counts(data.table + 1, data.epochs, data.size_factors)
    runs = [
        (model, data, "svi", 0),
        (model, data, "cavi", 0),  # the only one with an earlier one's start
        (model, data, "cavi", 1),
        (model, others, "cavi", 0),
        (pc.DiBNB(3, priors={"tau": 5.0}), data, "cavi", 0),
    ]
    alone = [pc.fit(*run, n_starts=2) for run in runs]
    searches, search = [], starts._search
    monkeypatch.setattr(starts, "_search", lambda *given: searches.append(1) or search(*given))
    with shared_work():
        together = [pc.fit(*run, n_starts=2) for run in runs]
    assert len(searches) == len(runs) - 1
    for ours, theirs in zip(together, alone, strict=True):
        pd.testing.assert_frame_equal(ours.memberships, theirs.memberships, check_exact=True)
