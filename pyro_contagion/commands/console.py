"""What a command prints, and how it ends."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, TextIO

from ..errors import InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


@dataclass(frozen=True)
class Console:
    """Notes and results go to standard output, and warnings to standard error."""

    quiet: bool = False

    @property
    def shows_progress(self) -> bool:
        """Bars redraw their line, which only a terminal can do."""
        return not self.quiet and sys.stderr is not None and sys.stderr.isatty()

    def say(self, text: str = "") -> None:
        if not self.quiet:
            _write(sys.stdout, text)

    def warn(self, text: str) -> None:
        _write(sys.stderr, f"Warning: {text}")


@contextmanager
def guarded() -> Iterator[None]:
    """Print warnings as plain lines, and end with a message for what isn't a bug."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # not every terminal can show α
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_once, set())
            yield
    except InputError as error:
        _stop(f"Error: {error}", error, BAD_INPUT)
    except (OSError, MemoryError) as error:
        _stop(f"Error: {explain(error)}", error, FAILED)
    except KeyboardInterrupt as error:
        _stop("Interrupted.", error, INTERRUPTED)


def explain(error: Exception) -> str:
    if isinstance(error, InputError | ChildProcessError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Raise --min-count, lower --themes, or set --batch-size."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return f"{type(error).__name__}: {error}"


def _stop(message: str, error: BaseException, status: int) -> NoReturn:
    _write(sys.stderr, "\n".join([message, *getattr(error, "__notes__", ())]))
    raise SystemExit(status)


def _show_once(shown: set[str], message: Warning | str, *args: Any, **kwargs: Any) -> None:
    """A run makes several fits of one design, and each may give the same warning."""
    if str(message) not in shown:
        shown.add(str(message))
        Console().warn(str(message))


def _write(stream: TextIO, text: str) -> None:
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # `| head` has read enough, but the results must still be written
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
