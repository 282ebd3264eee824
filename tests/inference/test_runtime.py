import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_contagion

PROGRAM = """
import numpy as np
from pyro_contagion.inference.kernels.special import dot
print(dot(np.arange(4.0), np.arange(4.0)))
"""
IN_WORKERS = """
from pyro_contagion.inference.parallel import run_tasks
def square(x):
    import numpy as np
    from pyro_contagion.inference.kernels.special import dot
    return dot(np.float32([x]), np.float32([x]))
assert list(run_tasks(square, [2, 3], n_jobs=2)) == [4, 9]
"""


@pytest.fixture
def run(tmp_path):
    """Runs a kernel from a copy of the package in which no cache can be written."""
    package = tmp_path / "pyro_contagion"
    source = Path(pyro_contagion.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the folder's place stops root too, as permissions would not.
    (package / "inference" / "kernels" / "__pycache__").touch()

    def run(home, program=PROGRAM):
        environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        result = subprocess.run(
            [sys.executable, "-c", program], env=environment | {"HOME": str(home)}, cwd=tmp_path,
            capture_output=True, text=True, check=True,
        )  # fmt: skip
        assert float(result.stdout) == 14
        return result.stderr

    return run


def test_a_read_only_package_compiles_once(run, tmp_path):
    assert "later runs skip this" in run(tmp_path / "home")
    assert "Compiling" not in run(tmp_path / "home")


def test_with_nowhere_to_cache_the_notice_names_the_cure(run, tmp_path):
    (tmp_path / "home").touch()
    assert "NUMBA_CACHE_DIR" in run(tmp_path / "home")


def test_workers_do_not_repeat_the_notice(run, tmp_path):
    assert run(tmp_path / "home", IN_WORKERS + PROGRAM).count("Compiling") == 1
