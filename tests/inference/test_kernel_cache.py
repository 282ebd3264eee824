import shutil
import subprocess
import sys
from pathlib import Path

from pyro_contagion.inference.kernels import runtime

CALLEE = "from .deep.runtime import inline\n@inline\ndef step(x):\n    return x + {}\n"
CALLER = """
from .callee import step
from .deep.runtime import kernel
@kernel
def twice(x):
    return step(step(x))
"""
PROGRAM = "from toy.caller import twice; print(twice(0), sum(twice.stats.cache_hits.values()))"


def test_a_kernel_is_compiled_again_only_when_compiled_code_changes(tmp_path):
    package = tmp_path / "toy"
    (package / "deep").mkdir(parents=True)
    shutil.copy(Path(runtime.__file__), package / "deep" / "runtime.py")
    (package / "caller.py").write_text(CALLER)

    def value_and_cache_hits():
        command = [sys.executable, "-B", "-c", PROGRAM]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return tuple(map(int, result.stdout.split()))

    (package / "callee.py").write_text(CALLEE.format(1))
    assert value_and_cache_hits() == (2, 0)
    (package / "plain.py").write_text("UNRELATED = 1\n")
    assert value_and_cache_hits() == (2, 1)
    (package / "callee.py").write_text(CALLEE.format(5))
    assert value_and_cache_hits() == (10, 0)
