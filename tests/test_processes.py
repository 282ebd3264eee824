"""The command and its workers as real processes: what they start, and how they end."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import pyro_contagion as pc
from pyro_contagion import cli
from pyro_contagion.output.files import RESULTS, results_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")

_PATIENCE = 120  # seconds, after which a test fails and doesn't hang

# Each task leaves its process's id in a file's name, and then never ends.
STALLED = """
import os, pathlib, signal, time
from pyro_contagion.inference import parallel

for number in (signal.SIGTERM, signal.SIGHUP):  # whatever the test runner ignores
    signal.signal(number, signal.SIG_DFL)
signal.signal(signal.SIGINT, signal.default_int_handler)

def stall(task):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    while True:
        time.sleep(1)

run_tasks = parallel.run_tasks
parallel.run_tasks = lambda function, tasks, **options: run_tasks(stall, tasks, **options)
"""
# As in the command, the process is tuned before any import that leaves a handler for the exit.
COMMAND = f"""
from pyro_contagion.__main__ import main, tuned_process

with tuned_process():
    exec({STALLED!r})
    main()
"""
FIT = "fit counts.tsv --samples samples.tsv --out out --method cavi --n-starts 1"


@pytest.fixture(autouse=True)
def counts(tmp_path):
    table = pc.simulate(pc.DiNB(2), 60, 4, seed=0, replicates=2, mean_total=600).data.table
    table.to_csv(tmp_path / "counts.tsv", sep="\t")
    sheet = pd.DataFrame({"sample": table.columns, "time": np.repeat(range(4), 2)})
    sheet.to_csv(tmp_path / "samples.tsv", sep="\t", index=False)


@pytest.fixture
def stalled(tmp_path):
    """Start a program, and give it and its two workers once both are at a task."""

    @contextmanager
    def start(program, words=""):
        command = [sys.executable, "-c", program, *words.split()]
        with (tmp_path / "err").open("w") as err:
            parent = psutil.Popen(
                command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=err, start_new_session=True
            )
        try:
            until(lambda: len(list(tmp_path.glob("*.pid"))) == 2 or parent.poll() is not None)
            assert parent.poll() is None, (tmp_path / "err").read_text()
            family = [parent, *parent.children(recursive=True)]
            yield parent, [int(file.stem) for file in tmp_path.glob("*.pid")]
            until(lambda: not any(map(is_alive, family)))
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(parent.pid, signal.SIGKILL)
            parent.wait()

    return start


def until(condition):
    end = time.monotonic() + _PATIENCE
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL", "SIGHUP", "SIGINT"])
def test_workers_end_with_their_parent(name, stalled):
    with stalled(STALLED + "list(parallel.run_tasks(None, range(4), n_jobs=2))") as (
        parent,
        workers,
    ):
        assert set(workers) <= {child.pid for child in parent.children()}
        parent.send_signal(getattr(signal, name))
    assert parent.returncode == -getattr(signal, name)


def test_a_kill_during_the_choice_of_themes_frees_the_folder_at_once(stalled, tmp_path):
    with stalled(COMMAND, f"{FIT} --jobs 2") as (parent, _):
        with pytest.raises(pc.InputError, match="Another run"):
            results_folder(tmp_path / "out", RESULTS, False).__enter__()
        parent.kill()
        parent.wait()
        with results_folder(tmp_path / "out", RESULTS, False):
            pass


def test_ctrl_c_during_the_stability_check_says_where_the_fit_is(stalled, tmp_path):
    with stalled(COMMAND, f"{FIT} --jobs 2 --themes 2 --stability") as (parent, _):
        os.killpg(parent.pid, signal.SIGINT)  # a terminal signals the workers too
    err = (tmp_path / "err").read_text()
    assert parent.returncode == 130
    assert err.endswith("Interrupted.\nThe finished fit is kept in out/unfinished.tmp/fit.nc.\n")
    assert "Traceback" not in err


def test_a_killed_worker_gets_advice(stalled, tmp_path):
    with stalled(COMMAND, f"{FIT} --jobs 2") as (parent, workers):
        os.kill(workers[0], signal.SIGKILL)
    err = (tmp_path / "err").read_text()
    assert parent.returncode == 1
    assert "Error: One of 2 worker processes was killed" in err
    assert "resumes" in err
    assert "Traceback" not in err


def test_the_quick_exit_keeps_the_status_the_output_and_the_handlers():
    program = """
import atexit
from pyro_contagion.commands.process import tuned_process
with tuned_process():
    atexit.register(print, "handled", end="")
    raise SystemExit(130)
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, "handled", "")


WATCHED = """
import os, sys
from pyro_contagion.__main__ import run
os.register_at_fork(before=lambda: print("FORKED", flush=True))
try:
    run()
finally:
    print(*sys.modules)
"""


def test_the_command_never_forks_and_its_threads_change_no_file(tmp_path, monkeypatch):
    words = f"{FIT} --themes 2 --method svi -q --out".split()
    command = [sys.executable, "-c", WATCHED, *words, "out"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    unwanted = {"FORKED", "arviz", "dask", "xarray", "matplotlib.pyplot"}
    assert "torch" in ended.stdout.split()
    assert not unwanted & set(ended.stdout.split())

    def in_turn(*tasks):
        with ThreadPoolExecutor(1) as pool:  # which waits for them
            return list(map(pool.submit, tasks))

    monkeypatch.chdir(tmp_path)
    Path("out").rename("threads")  # the report holds the command, which must be the same
    monkeypatch.setattr("pyro_contagion.commands.results.in_background", in_turn)
    with pytest.raises(SystemExit, match="0"):
        cli.main([*words, "out"])
    for name in set(RESULTS) - {"fit.nc"}:
        assert Path("threads", name).read_bytes() == Path("out", name).read_bytes(), name
