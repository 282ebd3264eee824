"""The fits of a sweep, and the folder of their scores from which an interrupted one resumes."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd
import pyro
import scipy
import torch
from tqdm.auto import tqdm

from ...data.counts import Counts
from ...errors import InputError
from ...inference.kernels.cache import sources
from ...inference.parallel import run_tasks

_MANIFEST = "sweep.json"


class Task(NamedTuple):
    n_themes: int
    fold: int
    start: int


Records = dict[Task, dict[str, Any]]


def run_or_resume(
    work: Callable[[Task], dict[str, Any]],
    tasks: list[Task],
    store: Checkpoint | None,
    n_jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> Records:
    """Every task's record, from the checkpoint where it is there."""
    names = {task: "themes{}-fold{}-start{}".format(*task) for task in tasks}
    found = {task: store.read(names[task]) for task in tasks} if store else {}
    records = {task: record for task, record in found.items() if record is not None}
    todo = [task for task in tasks if task not in records]
    with tqdm(desc="Fits", total=len(tasks), initial=len(records), disable=not progress) as bar:

        def keep(position: int, record: dict[str, Any]) -> None:
            if store:
                store.write(names[todo[position]], record)
            bar.update()

        results = run_tasks(work, todo, n_jobs=n_jobs, scheduler=scheduler, on_result=keep)
        return records | dict(zip(todo, results, strict=True))


class Checkpoint:
    """JSON records by name, in a folder that belongs to one sweep.

    A folder that other code wrote is taken over, and none of its records is read. That code's
    scores may differ, and so may its digests of the very same settings.

    Args:
        identity: by name, everything that the records depend on.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be a folder's path, not a {type(folder).__name__}.")
        self.folder = Path(folder).expanduser()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"checkpoint {self.folder} can't be a folder: {error}") from None
        digests = {name: fingerprint(value) for name, value in identity.items()}
        digests["code"] = _code()
        earlier = self._load(self.folder / _MANIFEST)
        if earlier is None or earlier.get("code") != digests["code"]:
            self._store(self.folder / _MANIFEST, digests)
        elif changed := [name for name in digests if earlier.get(name) != digests[name]]:
            raise InputError(
                f"The checkpoint {self.folder} is from another sweep; these differ: "
                f"{', '.join(changed)}. Give another folder, or delete this one."
            )
        self._sweep = fingerprint(digests)

    def read(self, name: str) -> dict[str, Any] | None:
        """The record, or None if it is absent, damaged or from another sweep."""
        record = self._load(self.folder / f"{name}.json")
        if record is None or record.pop("seal", None) != self._seal(name, record):
            return None
        return record

    def write(self, name: str, record: dict[str, Any]) -> None:
        self._store(self.folder / f"{name}.json", record | {"seal": self._seal(name, record)})

    def _seal(self, name: str, record: dict[str, Any]) -> str:
        return fingerprint((self._sweep, name, json.dumps(record)))

    @staticmethod
    def _load(path: Path) -> dict[str, Any] | None:
        try:
            content = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return content if isinstance(content, dict) else None

    @staticmethod
    def _store(path: Path, content: dict[str, Any]) -> None:
        temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
        try:
            temporary.write_text(json.dumps(content))
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def _code() -> str:
    """A digest of the code that computes a record. The package's version is too coarse for that."""
    libraries = [library.__version__ for library in (numba, np, pyro, scipy, torch)]
    return fingerprint((sources(), sys.version_info[:2], list(map(str, libraries))))


def contents(data: Counts) -> dict[str, Any]:
    """By name, all that a model can read of the data. Covariates are columns of the sheet."""
    return {
        "counts": data.table,
        "epochs": (data.epochs, data.timeline),
        "size factors": data.size_factors,
        "offsets": data.offsets,
        "sample sheet": data.samples,
    }


def fingerprint(value: Any) -> str:
    """A digest of a value's contents, the same in every process. A pickle's bytes are not."""
    return hashlib.sha256(repr(_plain(value, ())).encode()).hexdigest()


def _plain(value: Any, inside: tuple[int, ...]) -> Any:
    """The value as nested lists of strings; `inside` holds its containers, to stop at a cycle."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if value is None or isinstance(value, str | bytes | int | float | np.generic):
        return repr(value)
    if id(value) in inside:
        return "cycle"
    parts = [_plain(part, (*inside, id(value))) for part in _parts(value)]
    unordered = isinstance(value, Mapping | set | frozenset)
    return [type(value).__name__, sorted(parts, key=repr) if unordered else parts]


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, np.ndarray | pd.Index):
        return [repr(value.tolist())]
    if isinstance(value, pd.DataFrame | pd.Series):
        return [*value.axes, value.to_numpy()]
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, FunctionType | type):
        return [value.__qualname__, *([] if _is_library(value) else _definition(value))]
    state = getattr(value, "__dict__", None)
    if state is None:
        return [getattr(value, "__name__", None)]
    # Left out: what a model or a distribution caches once it is used.
    arguments = value.arg_constraints if isinstance(value, torch.distributions.Distribution) else ()
    cached = {name for name in state if hasattr(type(value), name) and arguments} - {*arguments}
    return type(value), {n: v for n, v in state.items() if n not in {*cached, "_bound", "_inv"}}


def _is_library(value: FunctionType | type) -> bool:
    package = (value.__module__ or "").partition(".")[0]
    return package in {"abc", "builtins", "numpy", "pyro", "pyro_contagion", "scipy", "torch"}


def _definition(value: FunctionType | type) -> list[Any]:
    """The code of a user's prior, emission or model, and the values that it refers to."""
    if isinstance(value, type):
        own = {n: v for n, v in vars(value).items() if callable(v) or not n.startswith("_")}
        return [own, value.__bases__]
    names = _names(value.__code__)
    return [
        value.__code__,
        value.__defaults__,
        value.__kwdefaults__,
        [cell.cell_contents for cell in value.__closure__ or ()],
        {name: value.__globals__[name] for name in names & value.__globals__.keys()},
    ]


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
