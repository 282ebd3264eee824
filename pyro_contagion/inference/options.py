"""`fit`'s options, checked against each other and against the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import torch
from pyro.optim import PyroOptim

from ..errors import InputError, check_choice, check_integer
from ..models.model import MixedMembership
from ..models.parts.emissions import NegativeBinomial
from ..models.variants import options_of

_SVI_ONLY = ("guide", "optimizer", "loss", "batch_size", "device")


@dataclass(frozen=True)
class Options:
    method: str = "svi"
    n_starts: int = 8
    max_iter: int = 1000
    tol: float = 1e-4
    dispersion_update: str = "maximize"
    guide: str | Callable = "mean-field"
    optimizer: Any = None
    loss: Any = None
    batch_size: int | None = None
    device: str = "cpu"
    progress: bool = False
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("svi", "cavi", "exact"))
        check_choice("dispersion_update", self.dispersion_update, ("maximize", "moments"))
        check_choice("backend", self.backend, ("auto", "compiled", "traced"))
        check_integer("n_starts", self.n_starts)
        check_integer("max_iter", self.max_iter)
        if not isinstance(self.tol, Real) or not self.tol >= 0:
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}.")
        if not callable(self.guide):
            check_choice("guide, unless it is a function,", self.guide, ("mean-field", "collapsed"))
        if self.optimizer is not None and not isinstance(self.optimizer, PyroOptim):
            raise InputError("optimizer must come from pyro.optim, such as Adam({'lr': 0.05}).")
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size)
        try:
            torch.zeros(1, device=self.device).cpu()
        except (RuntimeError, AssertionError, TypeError, NotImplementedError) as error:
            raise InputError(f"device {self.device!r} can't be used: {error}") from None
        if self.method != "svi" and (
            given := [name for name in self.changed() if name in _SVI_ONLY]
        ):
            raise InputError(f"{given[0]} is an option of method='svi', not of {self.method!r}.")

    def changed(self) -> dict[str, Any]:
        """The options that shape the result and differ from their defaults."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if getattr(self, field.name) != field.default
            and field.name not in ("method", "progress")
        }

    def check(self, model: MixedMembership) -> None:
        """Refuse what this method can't do with this model."""
        if self.dispersion_update == "moments":
            if type(model.emission) is not NegativeBinomial or "gene" in options_of(model).values():
                raise InputError(
                    "dispersion_update='moments' needs DiNB with dispersion 'theme' or 'epoch', "
                    "and without gene amplitudes."
                )
            if self.method == "svi":
                raise InputError("dispersion_update='moments' needs method='cavi' or 'exact'.")
        if self.method != "svi" and model.subsample_size is not None:
            raise InputError(f"The model's subsample_size needs method='svi', not {self.method!r}.")
        if self.batch_size is not None and model.subsample_size is not None:
            raise InputError("batch_size and the model's subsample_size are both given. Keep one.")
        if callable(self.guide) and (self.batch_size or model.subsample_size):
            raise InputError("A guide of your own is trained on all genes; leave out minibatches.")
