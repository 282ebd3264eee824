"""saved_version_3.nc stands for every file of its version. Never write it again.

It holds a CAVI fit of DiBNB to 12 simulated genes at 13 epochs, with the noise floor that version 3
added.
"""

from pathlib import Path

from numpy.testing import assert_allclose

import pyro_contagion as pc


def test_the_model_still_means_the_same():
    fit = pc.load(Path(__file__).with_name("saved_version_3.nc"))
    assert_allclose(fit.estimates["noise_floor"][:3], [0.0850635, 1e-06, 0.0244469091], atol=1e-9)
    assert_allclose(pc.log_likelihood(fit)[:3], [-56.96397756, -70.49909885, -57.91074974], 1e-8)
