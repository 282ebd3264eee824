"""How kernels are compiled, cached and spread over threads."""

from __future__ import annotations

import hashlib
import multiprocessing
import os
import re
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

Result = TypeVar("Result")

#: Genes in one task. It is fixed, so sums add up in one order on any number of threads.
CHUNK = 1024

_WORKER = "pyro_contagion"
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_COMPILES = re.compile(
    rb"@(\w+\.)?(kernel|reduction|inline|intrinsic|njit)\b|\b(kernel|reduction|inline|njit)\("
)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS | options)
    except RuntimeError:  # neither folder is writable
        _CompileNotice.outlook = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
        return numba.njit(function, **_OPTIONS | options)
    if not numba.config.DISABLE_JIT:
        # Numba watches only the kernel's own file, and has no public way to watch its callees.
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, _kernel_sources())
    return compiled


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
def _kernel_sources() -> bytes:
    """A digest of every file of the package that holds compiled code.

    Constants are compiled in too, so those that kernels read belong in such a file.
    """
    package = Path(__file__).parents[__name__.count(".") - 1]
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(filter(_COMPILES.search, sources))).digest()


@cache
def _keep_freed_memory() -> None:
    """glibc gives a freed block back to the system unless it has seen a larger one freed, up to
    32 MB. Each chunk's arrays would then be paged in anew, which can take a fifth of a fit."""
    np.empty(32_000_000, np.uint8)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, since a fork inherits a pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_WORKER)


class _CompileNotice(event.Listener):
    """Explains the pause of a first run. A cached kernel doesn't trigger it."""

    said = False
    outlook = "later runs skip this"

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        in_worker = multiprocessing.parent_process() is not None  # each would say it again
        if not self.said and not in_worker and module.startswith(__package__):
            self.said = True
            print(f"Compiling kernels for this machine; {self.outlook}.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
