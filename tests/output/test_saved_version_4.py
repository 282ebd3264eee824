"""saved_version_4.nc stands for every file of its version. Never write it again.

It holds an exact fit of DiNB to 12 simulated genes at 9 epochs, with the marginalization that
version 4 added.
"""

from pathlib import Path

from numpy.testing import assert_allclose

import pyro_contagion as pc


def test_the_model_still_means_the_same():
    fit = pc.load(Path(__file__).with_name("saved_version_4.nc"))
    assert (fit.marginalization.z, fit.marginalization.omega) == ("sum", "integrated")
    found = pc.transform(fit, fit.data.take([0, 1, 2])).iloc[:, 0]
    assert_allclose(found, [0.017550782715, 0.999594157726, 0.999991026809], 1e-8)
    assert_allclose(pc.log_likelihood(fit)[:3], [-27.48887232, -32.54319734, -35.11057551], 1e-8)
