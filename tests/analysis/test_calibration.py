import numpy as np
import pyro.distributions as dist
import pytest
from matplotlib.figure import Figure

import pyro_contagion as pc
from pyro_contagion.analysis.calibration import check_calibration


def test_an_exact_posterior_passes():
    # With one theme and ω = 1, CAVI's Gamma factor is the posterior.
    model = pc.DiP(1, "basic", {"mu": dist.Gamma(3.0, 0.3)})
    found = check_calibration(model, 5, 6, 12, method="cavi", n_starts=1, n_jobs=1)
    assert found.passed
    assert found.ranks["mu"].shape == (12, 6)
    assert found.coverage["mu"] == found.ranks["mu"].isin(range(5, 95)).mean(axis=None)
    assert found.coverage["mu"] == pytest.approx(0.9, abs=0.1)
    axes = pc.plot.calibration(found, axes=Figure().subplots(1, 2))
    assert sum(bar.get_height() for bar in axes[0].containers[1]) == 72


def test_mean_field_memberships_are_too_narrow_where_exact_ones_are_not():
    mu = np.array([[2.0, 3.0, 4.0]] * 6)  # so near that a count says little of its theme
    model = pc.DiP(3, "basic", {"mu": mu, "alpha": 1.0})
    options = {"n_genes": 20, "n_simulations": 25, "n_starts": 1, "n_jobs": 1}
    assert check_calibration(model, method="exact", **options).passed
    found = check_calibration(model, method="cavi", **options)
    assert not found.passed
    assert "'theta' is too narrow" in found.verdict


def test_bad_options_are_refused():
    for options, message in [({"n_simulations": 2}, "at least 5"), ({"methd": "nuts"}, "methd")]:
        with pytest.raises(pc.InputError, match=message):
            check_calibration(pc.DiP(2), **options)
