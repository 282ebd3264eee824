"""Lets several fits of one model to the same counts do their common work only once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..data.counts import Counts
from ..models.kinds import Values

_DONE: ContextVar[list[tuple[Any, Counts, Values]] | None] = ContextVar("done", default=None)


@contextmanager
def shared_work() -> Iterator[None]:
    """The scope within which `once` remembers."""
    token = _DONE.set([])
    try:
        yield
    finally:
        _DONE.reset(token)


def once(settings: Any, data: Counts, work: Callable[[], Values]) -> Values:
    """The result of `work`, or a copy of an earlier one for equal settings and counts."""
    done = _DONE.get()
    for earlier, counts, result in done or ():
        if earlier == settings and counts.equals(data):
            return copy.deepcopy(result)
    result = work()
    if done is not None:
        done.append((settings, data, copy.deepcopy(result)))
    return result
