"""The warning for input that was read, but perhaps not as it was meant."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class InputWarning(UserWarning):
    """The input could be used, but needs a second look. The message says how to settle it."""


def caution(message: str) -> str:
    """Warn at the caller's own line, and return the message, to be kept among the notes."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
    return message
