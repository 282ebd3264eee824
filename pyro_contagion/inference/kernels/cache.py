"""Compiled kernels on disk, so that a process needn't compile what an earlier one has.

Numba's own cache watches only a kernel's own file, checks nothing that it loads, and writes its
index before the data under names that it reuses. Here there is no index. Each kernel and signature
has one file, named by a digest of all that went into the machine code and sealed by a checksum.
A file that is absent, damaged or half written is then just a miss, and writers need no lock.
"""

from __future__ import annotations

import hashlib
import multiprocessing
import os
import pickle
import re
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import is_jitted
from numba.misc.appdirs import user_cache_dir

#: Past this size, a folder loses the files that have gone unused the longest.
MAX_BYTES = 100_000_000

_PACKAGE = __name__.partition(".")[0]
_SUFFIX = ".kernel"
# Numba's settings that change the machine code.
_SETTINGS = "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE"
_EXTENDS_NUMBA = re.compile(rb"numba(\.| import .*)(core|extending)")


class CachedKernel(CPUDispatcher):
    """What `numba.njit` returns, but it looks on disk before it compiles."""

    def __init__(self, function: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(function, *args, **kwargs)
        sources(_package_of(function))  # now, as the files may be edited before the first call

    def compile(self, signature: Any) -> Any:
        arguments, returned = sigutils.normalize_signature(signature)
        with global_compiler_lock:
            if arguments in self.overloads:
                return self.overloads[arguments].entry_point
            name = f"{self.py_func.__name__.strip('<>')}-{key(self, arguments, returned)}{_SUFFIX}"
            if (result := _load(name, self.targetctx)) is not None:
                self.stats.cache_hits[signature] += 1
                self.targetctx.insert_user_function(
                    result.entry_point, result.fndesc, [result.library]
                )
                self.add_overload(result)
                return result.entry_point
            _announce()
            entry_point = super().compile(signature)
            _save(name, self.overloads[arguments])
            return entry_point


# The key


def key(kernel: CachedKernel, *signature: Any) -> str:
    """A digest of the compiler, the processor, and all that the kernel is compiled from."""
    package = _package_of(kernel.py_func)
    parts = [
        (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
        kernel.targetctx.codegen().magic_tuple(),  # the system, the processor and its features
        [getattr(numba.config, name, None) for name in _SETTINGS],
        _extensions(_PACKAGE),
        _extensions(package),
        *_describe((kernel, signature), package, set()),
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def sources(package: str = _PACKAGE) -> dict[str, bytes]:
    """By module name, the text of a package's files. Later edits don't change what is running."""
    file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    paths = {package: file}
    for folder in map(Path, getattr(sys.modules.get(package), "__path__", ())):
        for path in sorted(folder.rglob("*.py")):
            name = ".".join([package, *path.relative_to(folder).with_suffix("").parts])
            paths[name.removesuffix(".__init__")] = path
    found = {}
    for name, path in paths.items():
        with suppress(OSError):  # such as an editor's dangling link
            found[name] = path.read_bytes()
    return found


@cache
def _extensions(package: str) -> str:
    """A digest of the files that add types or overloads, which a kernel uses without naming.

    An overload counts only by this text, so its constants belong in its own file.
    """
    texts = filter(_EXTENDS_NUMBA.search, sources(package).values())
    return hashlib.sha256(b"".join(texts)).hexdigest()


def _describe(value: Any, package: str, seen: set[int]) -> Iterator[Any]:
    """A value, and all that it refers to, in terms that are the same in every process.

    Functions and classes of `package` count by their file and by their loaded code. Constants
    count by value, so it doesn't matter where they come from.
    """
    parts: Any = ()
    if is_jitted(value):
        parts = value.targetoptions, value.locals, value.py_func
    elif isinstance(value, FunctionType | type):
        yield value.__module__, value.__qualname__
        if _package_of(value) in (package, _PACKAGE) and id(value) not in seen:
            seen.add(id(value))
            text = sources(_package_of(value)).get(value.__module__, b"")
            yield hashlib.sha256(text).hexdigest()
            parts = _referents(value)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_consts, value.co_names, value.co_varnames
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple | list):
        yield len(value)
        parts = *getattr(value, "_fields", ()), *value
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, numba.types.Type):  # whose name leaves out a named tuple's fields
        parts = [getattr(value, n, None) for n in ("name", "instance_class", "fields", "types")]
    elif hasattr(value, "__wrapped__"):  # an intrinsic
        parts = [value.__wrapped__]
    else:
        yield repr(value)  # if that holds an address, the kernel is compiled each time
    for part in parts:
        yield from _describe(part, package, seen)


def _referents(value: FunctionType | type) -> list[Any]:
    """A function's code and the values that it can read, or an enumeration's members."""
    if isinstance(value, type):
        return list(value) if isinstance(value, EnumType) else []
    names = sorted(_names(value.__code__))
    found = [value.__code__, value.__defaults__]
    found += [cell.cell_contents for cell in value.__closure__ or ()]
    found += [value.__globals__[name] for name in names if name in value.__globals__]
    opened: set[ModuleType] = set()
    for item in found:  # which grows, to follow `module.constant`
        if isinstance(item, ModuleType) and item not in opened:
            opened.add(item)
            if item.__name__.partition(".")[0] == _package_of(value):
                found += [vars(item)[name] for name in names if name in vars(item)]
    return found


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def _package_of(value: FunctionType | type) -> str:
    return (value.__module__ or "").partition(".")[0]


# The files


class _Codec(caching.CompileResultCacheImpl):
    """Numba's `reduce` and `rebuild`, without its search for a folder."""

    def __init__(self) -> None:
        pass


def _folders() -> list[Path]:
    """Where kernels are kept. All are read, and the first that takes a file is written."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, _PACKAGE)]
    return [Path(__file__).with_name("__pycache__"), Path(user_cache_dir(_PACKAGE, False))]


def _seal(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _load(name: str, context: Any) -> Any:
    """The compiled kernel in the first sound file of this name, or None."""
    for folder in _folders():
        try:
            content = (folder / name).read_bytes()
        except OSError:
            continue
        seal, payload = content[:32], content[32:]
        if seal == _seal(name, payload):
            with suppress(OSError):
                os.utime(folder / name)  # marks it as used
            context.refresh()
            with suppress(Exception):  # compiling is always right
                return _Codec().rebuild(context, pickle.loads(payload))
    return None


def _save(name: str, result: Any) -> None:
    if result.library.has_dynamic_globals:  # addresses, which hold only in this process
        return
    payload = serialize.dumps(_Codec().reduce(result))
    for folder in _folders():
        temporary = folder / f"{secrets.token_hex(8)}{_SUFFIX}"  # pruned, if a kill leaves it
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_seal(name, payload) + payload)
            temporary.replace(folder / name)
        except OSError as error:
            cause = error.strerror
            with suppress(OSError):
                temporary.unlink()
        else:
            _prune(folder)
            return
    if any(map(_is_writable, _folders())):  # or `_announce` has told of it
        _say_once(
            f"Compiled kernels could not be saved ({cause}), so the next run compiles them again. "
            "NUMBA_CACHE_DIR sets their folder."
        )


def _prune(folder: Path) -> None:
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # another process may be pruning too
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                path.unlink()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _announce() -> None:
    """Explain the pause of a first run."""
    outlook = "later runs skip this"
    if not any(map(_is_writable, _folders())):
        outlook = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
    _say_once(f"Compiling kernels for this machine; {outlook}.")


@cache
def _say_once(message: str) -> None:
    if multiprocessing.parent_process() is None:  # each worker would say it again
        with suppress(OSError):
            print(message, file=sys.stderr)
