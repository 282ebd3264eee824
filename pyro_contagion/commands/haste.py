"""Time saved around the work: on imports, on the exit, and by a second core."""

from __future__ import annotations

import atexit
import ctypes
import gc
import multiprocessing
import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TypeVar

Result = TypeVar("Result")


@contextmanager
def own_process() -> Iterator[None]:
    """Settings for a process that runs one command and ends."""
    # The matrices are small, and BLAS's idle threads spin on cores that the kernels need.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(50_000, 10, 50)
    _keep_pages()
    status = None

    @atexit.register  # first, so that it runs after the handlers that stop workers
    def leave() -> None:
        """Skip the freeing of every module, which takes a third of a second."""
        if isinstance(status, int):
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            os._exit(status)

    try:
        yield
    except SystemExit as stop:
        status = stop.code
        raise


def _keep_pages() -> None:
    """Have glibc hold on to freed memory, which each pass over the genes would page in anew."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, megabytes in ((trim_threshold, 128), (top_pad, 32), (mmap_threshold, 32)):
            mallopt(option, megabytes << 20)


@contextmanager
def lasting() -> Iterator[None]:
    """For imports, which make a million objects that every collection would walk in vain."""
    gc.collect()  # or the garbage so far would last too
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Begin `work` in a forked process, and give a function that waits for its result.

    If there is no core to spare, or the process fails, that function does the work itself. So
    any error is raised here, as usual. Threads wouldn't help with work that holds the GIL.
    """
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield work
        return
    with ExitStack() as stack:
        try:
            # Not a pipe, which would keep the process and its memory until it was read.
            file = stack.enter_context(tempfile.TemporaryFile())
            process = multiprocessing.get_context("fork").Process(target=_aside, args=(work, file))
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                process.start()  # Python warns of the kernels' threads, which are idle by now
        except OSError:
            yield work
            return
        stack.callback(process.join)
        stack.callback(process.kill)

        def finish() -> Result:
            process.join()
            if process.exitcode:
                return work()
            file.seek(0)
            return pickle.load(file)

        yield finish


def _aside(work: Callable[[], object], file: IO[bytes]) -> None:
    try:
        os.nice(5)  # the parent's work is the longest, so it should keep a core to itself
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)  # OpenMP's threads don't survive a fork, and waiting hangs
        pickle.dump(work(), file)
        file.flush()
    except BaseException:
        sys.exit(1)
