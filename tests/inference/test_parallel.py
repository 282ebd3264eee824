import os
import socket
import sys
import time

import numba
import pandas as pd
import pytest
import threadpoolctl

import pyro_contagion as pc
from pyro_contagion.inference.parallel import run_tasks


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:  # fmt: skip
        yield cluster


@pytest.fixture(params=["joblib", "dask"])
def workers(request):
    if request.param == "joblib":
        return {"n_jobs": 2}
    return {"scheduler": request.getfixturevalue("cluster").scheduler_address}


def test_results_come_in_order_and_are_announced_as_they_finish(workers, tmp_path):
    flag, announced = tmp_path / "second finished", []

    def square(x):
        for _ in range(1200):
            if x or flag.exists():
                return x * x, os.getpid()
            time.sleep(0.05)
        raise TimeoutError

    def note(position, result):
        announced.append(position)
        flag.touch()

    squares, processes = zip(*run_tasks(square, range(6), on_result=note, **workers), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25)
    assert announced[0] != 0
    assert sorted(announced) == list(range(6))
    assert len(set(processes) - {os.getpid()}) == 2


def test_workers_have_one_thread_and_tasks_arrive_whole(workers):
    def look(task):
        pools = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        return task, pools | {numba.config.NUMBA_NUM_THREADS}

    tasks = [(len, "ab"), {"a": [1]}]  # Dask would call the first, left to itself
    assert list(run_tasks(look, tasks, **workers)) == [(task, {1}) for task in tasks]


def test_an_error_reaches_the_caller(workers):
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda x: 1 / x, [1, 0, 2], **workers))


def test_a_killed_worker_gets_advice_and_the_next_call_works():
    with pytest.raises(ChildProcessError, match=r"lack of memory.*--jobs 1"):
        list(run_tasks(lambda x: x or os._exit(9), [1, 0], n_jobs=2))
    assert list(run_tasks(abs, [-1, -2], n_jobs=2)) == [1, 2]


def test_this_process_keeps_its_kernel_threads(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    assert list(run_tasks(lambda _: numba.config.NUMBA_NUM_THREADS, [0], n_jobs=1)) == [3]


def test_a_sweep_is_the_same_on_any_workers_and_survives_losing_one(cluster, tmp_path):
    data = pc.simulate(pc.DiNB(3), 150, 5).data
    fuse, caller = tmp_path / "fuse", os.getpid()

    class Doomed(pc.DiNB):
        """Ends the first worker that starts a fit with three themes."""

        def __getattribute__(self, name):
            if name == "priors" and self.n_themes == 3 and os.getpid() != caller:
                try:
                    fuse.touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
            return super().__getattribute__(name)

    def sweep(model, **workers):
        return pc.select_themes(model, data, [2, 3, 4], n_folds=3, **workers).scores

    here = sweep(pc.DiNB(2), n_jobs=1)
    on_dask = sweep(Doomed(2), scheduler=cluster.scheduler_address)
    assert fuse.exists()
    pd.testing.assert_frame_equal(on_dask, here, check_exact=True)
    pd.testing.assert_frame_equal(sweep(pc.DiNB(2), n_jobs=2), here, check_exact=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_jobs": 0}, "n_jobs"),
        ({"n_jobs": 1.5}, "n_jobs"),
        ({"scheduler": "not an address"}, "Dask address"),
        ({"scheduler": "tcp://:99999"}, "Dask address"),
        ({"scheduler": 8786}, "Dask address"),
        ({"scheduler": "not an address", "n_jobs": 2}, "both given"),
    ],
)
def test_bad_options_are_refused_at_once(options, cause):
    with pytest.raises(pc.InputError, match=cause):
        run_tasks(abs, [1], **options)


def test_a_scheduler_that_does_not_answer_and_no_dask(monkeypatch):
    dask = pytest.importorskip("dask")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        ours.bind(("127.0.0.1", 0))  # held by this test, and never listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(pc.InputError, match="No Dask scheduler answers"):
            list(run_tasks(abs, [1], scheduler=address))
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(pc.InputError, match=r"pyro-contagion\[dask\]"):
            list(run_tasks(abs, [1], scheduler=address))
