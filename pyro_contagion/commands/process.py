"""The command's process: its settings, its garbage collector and its background thread."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any


@contextmanager
def tuned_process() -> Iterator[None]:
    """Settings for a process that runs one command and ends."""
    # The matrices are small, and BLAS's idle threads spin on cores that the kernels need.
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    # A thread back from a kernel or NumPy waits this long for one that is drawing.
    sys.setswitchinterval(2e-4)
    gc.set_threshold(50_000, 10, 50)
    _tune_malloc()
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


def _tune_malloc() -> None:
    """Have glibc hold on to freed memory, which each pass over the genes would page in anew."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, megabytes in ((trim_threshold, 128), (top_pad, 32), (mmap_threshold, 32)):
            mallopt(option, megabytes << 20)


@contextmanager
def gc_frozen() -> Iterator[None]:
    """For imports, which make a million objects that every collection would walk in vain."""
    gc.collect()  # or the garbage so far would last too
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def in_background(*tasks: Callable[[], Any]) -> list[Future[Any]]:
    """Run the tasks in turn on a new thread, and return at once with a future for each.

    A task must not run a model, since Pyro's and torch's settings belong to the process. Nor may
    it write a file: unlike an executor's, this thread is abandoned at an error or at Ctrl-C.
    Start none before torch is imported, or SciPy may look into the half-made module and fail.
    """
    futures: list[Future[Any]] = [Future() for _ in tasks]

    def run() -> None:
        for task, future in zip(tasks, futures, strict=True):
            try:
                future.set_result(task())
            except BaseException as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return futures
