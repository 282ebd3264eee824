"""`fit`'s options, checked against each other and against the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import torch
from pyro.optim import PyroOptim

from ..errors import InputError, check_choice, check_integer
from ..models.model import MixedMembership, options_of
from ..models.parts.emissions import NegativeBinomial
from .parallel import check_workers

_SVI_ONLY = ("guide", "optimizer", "loss", "batch_size", "device")
_NUTS_ONLY = ("n_chains", "n_warmup", "target_accept")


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
    n_chains: int = 4
    n_warmup: int = 100
    n_draws: int = 1000
    target_accept: float = 0.8
    omega: str = "auto"
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("svi", "cavi", "exact", "nuts"))
        check_choice("dispersion_update", self.dispersion_update, ("maximize", "moments"))
        check_choice("backend", self.backend, ("auto", "compiled", "traced"))
        check_choice("omega", self.omega, ("auto", "totals", "integrated"))
        if self.omega == "integrated" and not (self.method == "exact" or self.keeps_draws):
            raise InputError(
                "omega='integrated' needs method='exact', method='nuts' or guide='marginal'. "
                "For a factor on ω under SVI, give 'omega' a prior."
            )
        if self.omega == "integrated" and self.dispersion_update == "moments":
            raise InputError("dispersion_update='moments' takes ω as given; leave out omega.")
        check_integer("n_starts", self.n_starts)
        check_integer("max_iter", self.max_iter)
        if not isinstance(self.tol, Real) or not self.tol >= 0:
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}.")
        if not callable(self.guide):
            guides = ("mean-field", "collapsed", "marginal")
            check_choice("guide, unless it is a function,", self.guide, guides)
        check_integer("n_chains", self.n_chains)
        check_workers(self.n_jobs, None)
        check_integer("n_warmup", self.n_warmup, 10)
        check_integer("n_draws", self.n_draws, 10)
        if not isinstance(self.target_accept, Real) or not 0 < float(self.target_accept) < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")
        if self.optimizer is not None and not isinstance(self.optimizer, PyroOptim):
            raise InputError("optimizer must come from pyro.optim, such as Adam({'lr': 0.05}).")
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size)
        try:
            torch.zeros(1, device=self.device).cpu()
        except (RuntimeError, AssertionError, TypeError, NotImplementedError) as error:
            raise InputError(f"device {self.device!r} can't be used: {error}") from None
        for name in self.changed():
            owner = "svi" if name in _SVI_ONLY else "nuts" if name in _NUTS_ONLY else self.method
            if owner != self.method:
                raise InputError(
                    f"{name} is an option of method={owner!r}, not of {self.method!r}."
                )
            if name == "n_draws" and not self.keeps_draws:
                raise InputError("n_draws is an option of method='nuts' and guide='marginal'.")
            if self.guide == "marginal" and name in _SVI_ONLY[1:]:
                raise InputError(f"guide='marginal' has a training of its own; leave out {name}.")

    @property
    def keeps_draws(self) -> bool:
        """Whether the method ends in draws of the sites that all genes share."""
        return self.method == "nuts" or self.guide == "marginal"

    def changed(self) -> dict[str, Any]:
        """The options that shape the result and differ from their defaults."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if getattr(self, field.name) != field.default
            and field.name not in ("method", "progress", "n_jobs")
        }

    def check(self, model: MixedMembership) -> None:
        """Refuse what this method can't do with this model."""
        if self.dispersion_update == "moments":
            if type(model.emission) is not NegativeBinomial or "gene" in options_of(model).values():
                raise InputError(
                    "dispersion_update='moments' needs DiNB with dispersion 'theme' or 'epoch', "
                    "and without gene amplitudes."
                )
            if self.method in ("svi", "nuts"):
                raise InputError("dispersion_update='moments' needs method='cavi' or 'exact'.")
        if self.method != "svi" and model.subsample_size is not None:
            raise InputError(f"The model's subsample_size needs method='svi', not {self.method!r}.")
        if self.guide == "marginal" and model.subsample_size is not None:
            raise InputError("guide='marginal' is trained on all genes; leave out subsample_size.")
        if self.batch_size is not None and model.subsample_size is not None:
            raise InputError("batch_size and the model's subsample_size are both given. Keep one.")
        if callable(self.guide) and (self.batch_size or model.subsample_size):
            raise InputError("A guide of your own is trained on all genes; leave out minibatches.")
