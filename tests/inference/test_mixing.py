"""Runs under ArviZ 0.23 and under 1.x, and needs neither torch, Pyro nor Numba."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from pyro_contagion.inference.mixing import MAX_R_HAT, bulk_ess, has_mixed, r_hat


def chains(*shape, correlation=0.0):
    """Autoregressive draws, whose ESS is their number times (1 - ρ) / (1 + ρ)."""
    return lfilter([1], [1, -correlation], np.random.default_rng(0).standard_normal(shape), axis=1)


def test_the_ess_is_that_of_the_slowest_value_and_takes_little_memory():
    draws = np.stack([chains(4, 8000, correlation=rho) for rho in (0.0, 0.6, 0.3)], axis=-1)
    assert bulk_ess(draws) == pytest.approx(32_000 * 0.4 / 1.6, rel=0.15)
    tracemalloc.start()
    bulk_ess(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * draws.nbytes


@pytest.mark.parametrize(("shift", "scale"), [(1.0, 1.0), (0.0, 3.0)])
def test_one_value_of_one_chain_that_differs_is_seen(shift, scale):
    draws = chains(4, 1000, 2, 3)
    draws[..., 0, 0] = 1.0  # a constant is no fault
    assert has_mixed({"mu": draws})
    draws[0, :, 1, 2] = shift + scale * draws[0, :, 1, 2]
    assert r_hat(draws) > 1.05
    assert not has_mixed({"mu": draws})


def test_a_single_chain_is_compared_with_itself():
    draws = chains(1, 2001)
    assert r_hat(draws) < MAX_R_HAT < r_hat(draws + np.linspace(0, 2, 2001))


@pytest.mark.parametrize(
    "draws",
    [
        np.ones((4, 500)),
        np.arange(4.0)[:, None] * np.ones(500),
        chains(1, 1),
        chains(4, 3),
        np.dstack([chains(4, 500), np.full((4, 500), np.nan)]),
    ],
    ids=["stuck", "stuck apart", "one draw", "three draws", "not a number"],
)
def test_chains_that_show_nothing_have_not_mixed(draws):
    assert not has_mixed({"mu": draws})


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder as Linux does")
def test_arviz_is_imported_late_and_needs_no_writable_home(tmp_path):
    (tmp_path / "file").touch()
    code = (
        "import sys, numpy, pyro_contagion.inference.mixing as mixing\n"
        "assert not {'torch', 'pyro', 'numba', 'arviz'} & set(sys.modules)\n"
        "assert mixing.r_hat(numpy.arange(40.0).reshape(2, 20)) > 2"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file")}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code], check=True, cwd=root, env=environment)
