"""Runs independent tasks in this process, in joblib's worker processes or on a Dask cluster.

joblib's pool is the only one, and the package starts no other process. Its workers are fresh
interpreters and not forks, so they hold none of the caller's files or locks, and they end with it.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import joblib
import numba
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_limits

from ..errors import InputError, check_integer

Task = TypeVar("Task")
Result = TypeVar("Result")
Finished = Generator[tuple[int, Any], None, None]

#: Each worker loads torch, so more than this many are started only on request.
_MOST_BY_DEFAULT = 8
_POLL_SECONDS = 0.1

# Thread limits and warning filters belong to the process, so its tasks take turns.
_TURN = threading.RLock()


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    on_result: Callable[[int, Result], object] | None = None,
) -> Iterator[Result]:
    """Yield `function(task)` for each task, in the tasks' order. Workers use one thread each.

    Args:
        function: picklable by cloudpickle. Bind what all tasks share, such as the counts, with
            `functools.partial`: it is sent to a Dask cluster once.
        n_jobs: worker processes; 1 runs the tasks here and -1 uses every core. By default one a
            core, up to 8 and up to NUMBA_NUM_THREADS.
        scheduler: the address of a Dask scheduler, in place of `n_jobs`. A lost worker's tasks
            are run again by the others.
        on_result: called here with a task's position and result as soon as it finishes, even
            if earlier tasks are still running.

    Raises:
        ChildProcessError: if a worker here is killed, or a task keeps killing a cluster's.
    """
    check_workers(n_jobs, scheduler)
    tasks = list(tasks)
    if scheduler is not None and tasks:
        return _in_order(_on_dask(function, tasks, scheduler), on_result)
    if n_jobs is None:
        threads = numba.config.NUMBA_NUM_THREADS
        n_jobs = min(joblib.cpu_count(), threads, _MOST_BY_DEFAULT)
    n_workers = min(joblib.cpu_count() if n_jobs == -1 else n_jobs, len(tasks))
    return _in_order(_on_this_machine(function, tasks, n_workers), on_result)


def check_workers(n_jobs: object, scheduler: object) -> None:
    """Refuse a bad `n_jobs` or `scheduler`, without connecting to anything."""
    if n_jobs not in (None, -1):
        check_integer("n_jobs, unless it is -1,", n_jobs)
    if scheduler is None:
        return
    if n_jobs is not None:
        raise InputError("n_jobs and scheduler are both given. A cluster has its own workers.")
    host, _, port = str(scheduler).rpartition("://")[2].rpartition(":")
    if not (isinstance(scheduler, str) and host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(
            f"scheduler must be a Dask address such as 'tcp://HOST:8786', not {scheduler!r}."
        )


def can_travel(value: object) -> bool:
    """Whether a worker can be sent this. A user's code may hold what can't be pickled."""
    try:
        cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError):
        return False
    return True


def _in_order(finished: Finished, on_result: Callable[[int, Any], object] | None) -> Iterator[Any]:
    waiting, due = {}, 0
    with closing(finished):  # an error here must stop the workers too
        for position, result in finished:
            if on_result:
                on_result(position, result)
            waiting[position] = result
            while due in waiting:
                yield waiting.pop(due)
                due += 1


def _run(position: int, task: Any, function: Callable, in_worker: bool = True) -> tuple[int, Any]:
    config: Any = numba.config
    # BLAS and OpenMP sums depend on the number of threads, so they get one in this process too.
    with _TURN, threadpool_limits(1):
        threads = config.NUMBA_NUM_THREADS
        config.NUMBA_NUM_THREADS = 1 if in_worker else threads
        try:
            return position, function(task)
        finally:
            config.NUMBA_NUM_THREADS = threads


def _on_this_machine(function: Callable, tasks: list[Any], n_workers: int) -> Finished:
    if n_workers <= 1:
        yield from (_run(*numbered, function, in_worker=False) for numbered in enumerate(tasks))
        return
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            n_workers,
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
            initializer=_start_worker,
            initargs=(os.getpid(),),
        )
    try:
        yield from pool(joblib.delayed(_run)(*numbered, function) for numbered in enumerate(tasks))
    except TerminatedWorkerError as error:
        raise ChildProcessError(
            f"One of {n_workers} worker processes was killed, most likely for lack of memory. "
            "Each holds its own copy of the counts, so use fewer: n_jobs=1 (--jobs 1) needs least."
        ) from error


def _start_worker(parent: int) -> None:
    # Ctrl-C reaches every process of a terminal. The parent answers it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this process when its parent ends. A parent that is killed can't stop it."""
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        multiprocessing.parent_process().join()
    else:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
    os._exit(1)


def _on_dask(function: Callable, tasks: list[Any], scheduler: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install it with: pip install 'pyro-contagion[dask]'"
        ) from None
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"The cluster at {scheduler} has no workers yet; waiting.", stacklevel=3)
        # A task and not scattered data, so that the scheduler can make it again if its worker
        # is lost. Closures and partials keep Dask from rewriting the containers inside them.
        shared = client.submit(lambda: function, pure=False)
        futures = [
            client.submit(partial(_run, position, task), shared, pure=False, priority=-position)
            for position, task in enumerate(tasks)
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker as error:
                raise ChildProcessError(
                    f"One fit ended every worker that the cluster at {scheduler} gave it to, most "
                    "likely for lack of memory. Raise the workers' memory limit."
                ) from error
            future.release()  # or the loss of its worker would run it again
