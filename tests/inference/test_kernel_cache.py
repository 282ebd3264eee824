"""The kernel cache, with a toy package's tiny kernels in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

import pyro_contagion
from pyro_contagion.inference.kernels.cache import MAX_BYTES

DECORATORS = "from pyro_contagion.inference.kernels.runtime import inline, kernel, reduction\n"
FILES = {
    "__init__.py": "",
    "plain.py": "STEP = 1\n",
    "other.py": "import numpy as np\nTABLE = np.zeros(2000)\n",
    "callee.py": f"{DECORATORS}from .plain import STEP\n@inline\ndef step(x): return x + STEP\n",
    "overloads.py": """
from numba.extending import overload
@overload(ascii)
def implement(x): return lambda x: 0
""",
    "deep/caller.py": f"""{DECORATORS}
from .. import other, overloads
from ..callee import step
@kernel
def twice(x): return step(step(x)) + other.TABLE[1000] + ascii(x)
@reduction
def once(x): return step(x)
@kernel
def outer(x): return once(x) * 10
@kernel
def first(pair): return pair.a
""",
}
IMPORT = "from toy.deep.caller import *\n"
# The value, and how many signatures came from the cache.
REPORT = "print(sum(map(twice, {})), sum(twice.stats.cache_hits.values()))"
ONE = IMPORT + REPORT.format([0])
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"


class Toy(NamedTuple):
    root: Path

    def edit(self, name, old, new):
        path = self.root / "toy" / name
        path.write_text(path.read_text().replace(old, new))

    def start(self, program, **settings):
        environment = os.environ | settings | {
            "NUMBA_CACHE_DIR": str(self.root / "cache"),
            "PYTHONPATH": str(Path(pyro_contagion.__file__).parents[1]),
        }  # fmt: skip
        return subprocess.Popen(
            [sys.executable, "-B", "-c", program], cwd=self.root, env=environment, text=True,
            stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        )  # fmt: skip

    def run(self, program=ONE, says="", **settings):
        return finish(self.start(program, **settings), says)

    def files(self):
        return sorted((self.root / "cache").glob("*/*"))


def finish(process, says=""):
    out, err = process.communicate()
    assert process.returncode == 0, err
    assert says in err
    return tuple(map(float, out.split()))


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy" / "deep").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return Toy(tmp_path)


def test_a_kernel_is_compiled_again_only_when_what_it_is_made_from_changes(toy):
    assert toy.run() == (2, 0)
    toy.edit("plain.py", "\n", "\nUNRELATED = 1\n")
    assert toy.run(NUMBA_NUM_THREADS="3") == (2, 1)
    toy.edit("plain.py", "STEP = 1", "STEP = 5")
    assert toy.run() == (10, 0)
    toy.edit("callee.py", "x + STEP", "x - STEP")
    assert toy.run() == (-10, 0)
    toy.edit("other.py", "(2000)", "(2000); TABLE[1000] = 3")
    assert toy.run() == (-7, 0)
    toy.edit("overloads.py", "x: 0", "x: 100")
    assert toy.run() == (93, 0)


def test_another_processor_or_compiler_gets_a_kernel_of_its_own(toy):
    assert toy.run() == (2, 0)
    assert toy.run(NUMBA_CPU_NAME="generic") == (2, 0)
    assert toy.run("import numba; numba.__version__ += '.1'\n" + ONE) == (2, 0)


def test_an_edit_while_a_process_runs_does_not_pass_off_its_old_kernel_as_new(toy):
    new = FILES["overloads.py"].replace("x: 0", "x: 100")
    edit = f"import pathlib; pathlib.Path('toy/overloads.py').write_text({new!r})\n"
    assert toy.run(IMPORT + edit + ONE) == (2, 0)
    assert toy.run() == (102, 0)


def test_the_fields_of_a_named_tuple_count(toy):
    program = IMPORT + "import collections; P = collections.namedtuple('P', {!r})\n"
    program += "print(first(P(1, 2)))"
    assert toy.run(program.format("a b")) == (1,)
    assert toy.run(program.format("b a")) == (2,)


def test_a_new_kernel_can_call_a_cached_one(toy):
    assert toy.run(IMPORT + "print(once(1))") == (2,)
    assert toy.run(IMPORT + "print(outer(1), sum(once.stats.cache_hits.values()))") == (20, 1)


def test_damaged_files_are_built_again(toy):
    seven_types = "[np.dtype(code).type(1) for code in 'bhiqBfd']"
    program = f"import numpy as np\n{IMPORT}{REPORT.format(seven_types)}"
    assert toy.run(program) == (21, 0)
    cut, empty, garbage, flipped, missing, swapped, sound = toy.files()
    cut.write_bytes(cut.read_bytes()[:500])
    empty.write_bytes(b"")
    garbage.write_bytes(b"garbage" * 1000)
    content = bytearray(flipped.read_bytes())
    content[len(content) // 10] ^= 1
    flipped.write_bytes(content)
    missing.unlink()
    swapped.write_bytes(sound.read_bytes())
    assert toy.run(program) == (21, 1)
    assert toy.run(program) == (21, 7)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_failed_write_stops_nothing_and_leaves_nothing_stale(toy):
    assert toy.run() == (2, 0)
    before = toy.files()
    toy.edit("callee.py", "x + STEP", "x + 5")
    assert toy.run(FULL_DISK + ONE, says="could not be saved") == (10, 0)
    assert toy.files() == before
    assert toy.run() == (10, 0)


def test_processes_may_compile_at_once(toy):
    orders = [1, 0.5], [0.5, 1], [1, 0.5]
    for process in [toy.start(IMPORT + REPORT.format(order)) for order in orders]:
        assert finish(process)[0] == 5.5
    assert len(toy.files()) == 2
    assert toy.run(IMPORT + REPORT.format(orders[0])) == (5.5, 2)


def test_the_longest_unused_files_go_when_the_folder_is_too_large(toy):
    toy.run()
    (used,) = toy.files()
    older, newer, foreign = map(used.with_name, ("older.kernel", "newer.kernel", "notes.txt"))
    for age, path in enumerate((newer, older, foreign, used)):
        if path != used:
            path.touch()
            os.truncate(path, MAX_BYTES * 2 // 3)
        os.utime(path, (1e9 - age, 1e9 - age))
    assert toy.run(IMPORT + REPORT.format([0, 0.5])) == (4.5, 1)
    assert [path.exists() for path in (used, newer, foreign, older)] == [True, True, True, False]


def test_our_kernels_have_the_same_keys_in_every_process(toy):
    program = """
import importlib
from pyro_contagion.inference.kernels.cache import CachedKernel, key, sources
for name, text in sources().items():
    if ".kernels." in name or name.endswith("kernels"):
        for value in vars(importlib.import_module(name)).values():
            if isinstance(value, CachedKernel):
                print(int(key(value)[:12], 16))
"""
    one, other = map(finish, [toy.start(program, PYTHONHASHSEED=seed) for seed in "12"])
    assert len(set(one)) > 20
    assert one == other
