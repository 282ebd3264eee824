"""Lets several steps on the same counts do their common work only once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..data.counts import Counts

Result = TypeVar("Result")

_DONE: ContextVar[list[tuple[Any, Counts, Any]] | None] = ContextVar("done", default=None)


@contextmanager
def shared_work() -> Iterator[None]:
    """The scope within which `once` remembers."""
    token = _DONE.set([])
    try:
        yield
    finally:
        _DONE.reset(token)


def once(settings: Any, data: Counts, work: Callable[[], Result]) -> Result:
    """The result of `work`, or a copy of an earlier one for equal settings and counts."""
    done = _DONE.get()
    for earlier, counts, result in done or ():
        if earlier == settings and counts.equals(data):
            return copy.deepcopy(result)
    result = work()
    if done is not None:
        done.append((settings, data, copy.deepcopy(result)))
    return result
