"""The wording of messages about input, and the warning for input that needs a second look."""

from __future__ import annotations

import inspect
import shlex
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def option(name: str, value: object = True) -> str:
    """Spell an option for Python and for the command line: `strand='x' (--strand x)`."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    items = value if isinstance(value, list) else [value]
    return f"{name}={value!r} ({' '.join(f'--{flag} {shlex.quote(str(x))}' for x in items)})"


def plural(number: int, noun: str) -> str:
    """Count something: "1 library", "1,200 libraries"."""
    if number != 1:
        noun = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun}"


def as_text(label: object) -> str:
    """A label as it is written within a longer one: 4.0 is "4"."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


class InputWarning(UserWarning):
    """The input could be used, but needs a second look. The message says how to settle it."""


def caution(message: str) -> str:
    """Warn at the caller's own line, and return the message, to be kept among the notes."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
    return message
