"""Time saved around the work: on the garbage collector, and by a second core."""

from __future__ import annotations

import atexit
import gc
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def rare_collections() -> Iterator[None]:
    """The imports make a million lasting objects, which each full collection walks in vain."""
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, 10, 50)
    atexit.register(gc.freeze)  # and so would those of the interpreter's exit
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def meanwhile(write: Callable[[], object]) -> Iterator[Callable[[], object]]:
    """Begin writing files in a forked process, and give a function that sees them finished.

    If there is no core to spare, or the process fails, that function does the writing itself. So
    any error is raised here, as usual. Threads wouldn't help, since drawing holds the GIL.
    """
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield write
        return
    process = multiprocessing.get_context("fork").Process(target=_quietly, args=(write,))
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            process.start()  # Python warns of the kernels' threads, which are idle by now
    except OSError:
        yield write
        return

    def finish() -> object:
        process.join()
        return write() if process.exitcode else None

    try:
        yield finish
    finally:
        process.kill()
        process.join()


def _quietly(write: Callable[[], object]) -> None:
    import torch

    torch.set_num_threads(1)  # OpenMP's threads don't survive a fork, and waiting for them hangs
    try:
        write()
    except BaseException:
        sys.exit(1)
