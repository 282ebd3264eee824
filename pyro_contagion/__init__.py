"""Temporal themes in gene-by-time count tables, with mixed-membership models in Pyro."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without importing torch.
_HOMES = {
    "Counts": "data.counts",
    "FitWarning": "errors",
    "InputError": "errors",
    "read_counts": "data.read",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
