"""Stand-ins for a user's own code, which a saved fit names but doesn't hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

from pyro.optim import PyroOptim

from ..errors import InputError
from .model import MixedMembership
from .parts.emissions import Emission


class Absent:
    """Stands for a function or object, and says how to restore it when it is used.

    Args:
        name: the name of the function, or of the object's class.
        argument: the argument of `load` that restores it.
    """

    def __init__(self, name: str, argument: str) -> None:
        self._name, self._argument = name, argument

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"This needs code of your own ({self._name}), which a saved fit doesn't hold. Load "
            f"the fit with it: load(path, {self._argument}=...)."
        )

    def __repr__(self) -> str:
        return f"<{self._name}, not loaded>"


class AbsentOptimizer(Absent, PyroOptim):
    pass


class AbsentEmission(Absent, Emission):
    def distribution(self, *args: Any, **parameters: Any) -> NoReturn:
        self()


class AbsentModel(MixedMembership):
    """A model whose settings can be read, but which can't be run."""

    _description: Mapping[str, Any]
    _missing: Absent

    def _spec(self) -> NoReturn:  # every use of a model on counts starts here
        self._missing()

    def __repr__(self) -> str:
        return (
            f"{self._description['class']}(n_themes={self.n_themes}, flavor={self.flavor!r}, "
            f"not loaded: {self._missing._name})"
        )


def name_of(code: Any) -> str:
    """The name under which a function, or an instance of a class, is recorded."""
    if isinstance(code, Absent):
        return code._name
    if isinstance(code, PyroOptim):
        code = code.pt_optim_constructor
    code = getattr(code, "func", code)  # inside functools.partial
    return getattr(code, "__name__", type(code).__name__)
