"""Three files stand for every one of version 3. Never write them again.

Each holds a fit to 12 simulated genes. saved_version_3.nc is DiBNB by CAVI at 13 epochs, with the
noise floor that version 3 added. saved_version_3_integrated.nc is exact DiBNB at 4 epochs, which
integrated ω out and didn't record that. saved_version_3_donors.nc has a column `donor` of numbers,
which was then fitted as a slope.
"""

from pathlib import Path

from numpy.testing import assert_allclose

import pyro_contagion as pc


def test_the_model_still_means_the_same():
    fit = pc.load(Path(__file__).with_name("saved_version_3.nc"))
    assert_allclose(fit.estimates["noise_floor"][:3], [0.0850635, 1e-06, 0.0244469091], atol=1e-9)
    assert_allclose(pc.log_likelihood(fit)[:3], [-56.96397756, -70.49909885, -57.91074974], 1e-8)
    assert (fit.marginalization.z, fit.marginalization.omega) == ("mean-field", "totals")


def test_omega_is_still_integrated_out():
    fit = pc.load(Path(__file__).with_name("saved_version_3_integrated.nc"))
    assert (fit.marginalization.z, fit.marginalization.omega) == ("sum", "integrated")
    found = pc.transform(fit, fit.data.take([0, 1, 2])).iloc[:, 0]
    assert_allclose(found, [0.951741116581, 0.956571204715, 0.016749059603], 1e-8)


def test_numbered_donors_are_still_a_slope():
    fit = pc.load(Path(__file__).with_name("saved_version_3_donors.nc"))
    assert "'donor' is fitted as one slope" in repr(fit)
    assert_allclose(
        pc.log_likelihood(fit, fit.data.take([0, 1, 2])),
        [-27.45634271, -37.22809076, -33.22399607],
        1e-8,
    )
