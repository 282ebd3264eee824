"""How kernels are compiled and spread over threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np

from .cache import CachedKernel

Result = TypeVar("Result")

#: Genes in one task. It is fixed, so sums add up in one order on any number of threads.
CHUNK = 1024

_WORKER = "pyro_contagion"
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code on disk for later processes."""
    if numba.config.DISABLE_JIT:
        return function
    return CachedKernel(function, {}, _OPTIONS | options | {"nopython": True})


def reduction(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be regrouped, which lets them vectorise."""
    return kernel(function, fastmath={"contract", "reassoc"})


def inline(function: Callable[..., Any]) -> Any:
    """A scalar function that is pasted into the loops that call it."""
    return numba.njit(function, forceinline=True, **_OPTIONS)


def map_threads(work: Callable[[Any], Result], tasks: Sequence[Any]) -> list[Result]:
    """Run `work` on each task, on up to NUMBA_NUM_THREADS threads, and keep the order.

    The threads are Python's. Numba's own pools can abort after a fork or under Dask.
    """
    _keep_freed_memory()
    threads = numba.config.NUMBA_NUM_THREADS
    nested = threading.current_thread().name.startswith(_WORKER)
    if threads == 1 or len(tasks) == 1 or nested:
        return list(map(work, tasks))
    return list(_pool(threads, os.getpid()).map(work, tasks))


def chunks(n_genes: int, size: int = CHUNK) -> list[slice]:
    """Even chunks of the genes, one for each task."""
    n_chunks = -(-n_genes // size)
    edges = [n_genes * i // n_chunks for i in range(n_chunks + 1)]
    return list(map(slice, edges, edges[1:]))


@cache
def _keep_freed_memory() -> None:
    """glibc gives a freed block back to the system unless it has seen a larger one freed, up to
    32 MB. Each chunk's arrays would then be paged in anew, which can take a fifth of a fit."""
    np.empty(32_000_000, np.uint8)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, since a fork inherits a pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_WORKER)
