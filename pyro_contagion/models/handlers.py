"""Effect handlers and scopes that run any model at given values, and readers of its trace.

`isolated` runs Pyro without touching the caller's parameters, random state or settings.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from threadpoolctl import ThreadpoolController
from torch import Tensor

from .priors import LOCAL, Values, concentration_of

# Pyro's handler stack and parameter store are shared by all threads.
_LOCK = threading.RLock()


@cache
def _blas() -> ThreadpoolController:
    """Kept, since finding the libraries takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def float64() -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


@contextmanager
def isolated(seed: int, device: str = "cpu") -> Iterator[None]:
    """An empty parameter store, a seeded generator, float64, gradients and one thread.

    torch's and BLAS's sums depend on their number of threads, and results here must not.
    """
    with ExitStack() as stack:
        stack.enter_context(_LOCK)
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        stack.enter_context(_blas().limit(limits=1))
        on_cpu = torch.device(device).type == "cpu"
        stack.enter_context(torch.random.fork_rng(devices=[] if on_cpu else None))
        if on_cpu:
            torch.default_generator.manual_seed(seed)
        else:
            torch.manual_seed(seed)
            stack.enter_context(torch.device(device))
        stack.enter_context(pyro.get_param_store().scope())
        stack.enter_context(pyro.validation_enabled(False))
        stack.enter_context(poutine.block())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(float64())
        yield


#: The sites that the methods sum or integrate out, and the counts.
STORY = ("theta", "path", "z", "y")


def plates_of(site: Any) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"]} & {"gene", "epoch"}


def is_derived(site: Any) -> bool:
    return bool(site["infer"].get("_deterministic"))


def is_mode(site: Any) -> bool:
    """Whether the site is a point estimate under a prior, such as a gene's dispersion."""
    return bool(site["infer"].get("mode"))


def is_level(site: Any) -> bool:
    """Whether the site is a gene's discrete level, such as its strength, which is summed out."""
    discrete = getattr(site["fn"], "has_enumerate_support", False)
    return discrete and not site["is_observed"] and plates_of(site) == {"gene"}


def samples_in(trace: poutine.Trace) -> Iterator[tuple[str, Any]]:
    for name, site in trace.nodes.items():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield name, site


def level_in(trace: poutine.Trace) -> Any:
    return next((site for _, site in samples_in(trace) if is_level(site)), None)


def gene_axis(site: Any) -> int:
    """The axis of a value in the gene plate that runs over genes."""
    return -1 - site["fn"].event_dim


def log_prob_of(site: Any) -> Tensor:
    """A site's log density, masked but not scaled up from a minibatch."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"])


def as_array(tensor: Any) -> np.ndarray:
    """A copy of a tensor that kernels can read."""
    return np.array(tensor.detach().cpu().numpy(), order="C")


def tensors_in(trace: poutine.Trace) -> dict[str, Tensor]:
    """The value of θ and each site above z, but not the guide's own parameters."""
    return {
        name: site["value"]
        for name, site in trace.nodes.items()
        if site["type"] in ("sample", "param")
        and name not in STORY[1:]
        and not name.endswith((".loc", ".scale"))
        and not name.startswith(LOCAL)
        and (site["type"] == "param" or _is_estimate(site))
    }


def _is_estimate(site: Any) -> bool:
    if site_is_subsample(site) or is_level(site) or site["infer"].get("is_auxiliary"):
        return False
    return not (site["is_observed"] and "epoch" in plates_of(site))  # it may depend on z


def values_in(trace: poutine.Trace, genes: np.ndarray | None = None) -> Values:
    """`tensors_in` as arrays. `genes` picks rows of the gene plate."""
    values = {name: as_array(value) for name, value in tensors_in(trace).items()}
    for name, site in samples_in(trace):
        if genes is not None and name in values and "gene" in plates_of(site):
            values[name] = values[name].take(genes, axis=gene_axis(site))
    return values


class Substitute(Messenger):
    """Gives parameters and sites these values. One in the gene plate has a row for every gene.

    What the model itself has conditioned or substituted stays as it is.
    """

    def __init__(self, values: Mapping[str, Tensor], genes: Tensor | None = None) -> None:
        super().__init__()
        self.values, self.genes = values, genes

    def _pyro_param(self, msg: Any) -> None:
        if msg["name"] in self.values and msg["value"] is None:
            msg["value"] = self.values[msg["name"]]

    def _pyro_sample(self, msg: Any) -> None:
        free = not msg["is_observed"] or is_derived(msg) or is_mode(msg)
        if free and (value := self.values.get(msg["name"])) is not None:
            if self.genes is not None and "gene" in plates_of(msg):
                value = value.index_select(gene_axis(msg), self.genes)
            msg["value"] = value


class Seed(Substitute):
    """Gives these values to a guide that is being built, and hides the level, to be summed out."""

    def _pyro_sample(self, msg: Any) -> None:
        super()._pyro_sample(msg)
        if self.values and not site_is_subsample(msg) and is_level(msg):
            msg["stop"] = True


class EachTheme(Messenger):
    """Runs the model for several themes and every level at once, in place of drawing them.

    Themes run along dim -3 and levels along dim -4, left of the two plates.

    Args:
        themes: the themes. With none, the run is wanted for the sites above z, and handlers
            further out see neither z, nor a level, nor the counts.
        levels: one level for each gene, in place of every level.
    """

    def __init__(self, themes: Tensor | None = None, levels: Tensor | None = None) -> None:
        super().__init__()
        self.themes, self.levels = themes, levels

    def _pyro_sample(self, msg: Any) -> None:
        name, hidden = msg["name"], self.themes is None
        if name == "z" and (not msg["is_observed"] or is_derived(msg)):
            first = torch.zeros(msg["fn"].batch_shape[-2:], dtype=torch.long)
            msg["value"] = first if self.themes is None else self.themes[:, None, None]
        elif name == "path":
            msg["value"] = torch.zeros(msg["fn"].shape()[-2:], dtype=torch.long)
        elif not site_is_subsample(msg) and is_level(msg):
            levels = msg["fn"].enumerate_support(expand=False).flatten()
            chosen = levels[:, None] if self.levels is None else levels[self.levels][None]
            msg["value"] = levels[:1] if hidden else chosen[:, None, None]
        elif name != "y":
            return
        msg["stop"] = msg["stop"] or hidden


class AtStates(EachTheme):
    """Gives each gene its own level and themes, from level * K + theme as epochs x genes."""

    def __init__(self, states: Tensor, n_themes: int) -> None:
        super().__init__(torch.arange(1))
        self.z, self.level = states % n_themes, states[0] // n_themes

    def _pyro_sample(self, msg: Any) -> None:
        super()._pyro_sample(msg)
        if msg["name"] == "z":
            msg["value"] = self.z
        elif not site_is_subsample(msg) and is_level(msg):
            msg["value"] = msg["value"].flatten()[self.level]


def counts_in(trace: poutine.Trace) -> Iterator[tuple[str, Any]]:
    """`y`, and any other observation or factor that a model gives each gene at each epoch."""
    for name, site in samples_in(trace):
        if site["is_observed"] and not is_derived(site) and plates_of(site) == {"gene", "epoch"}:
            yield name, site


def table_in(trace: poutine.Trace) -> Tensor:
    """log p(y_nt | level, theme) from a run under `EachTheme`: levels x epochs x themes x genes."""
    table = sum((log_prob_of(site) for _, site in counts_in(trace)), torch.zeros(1, 1, 1, 1))
    level, z = level_in(trace), trace.nodes["z"]["value"]
    n_levels = 1 if level is None else len(level["value"])
    return table.expand(n_levels, len(z), -1, -1).transpose(1, 2)


def alpha_in(trace: poutine.Trace) -> Tensor | None:
    """α by theme, or genes x themes if genes differ in it; None unless θ is a latent Dirichlet."""
    site = trace.nodes["theta"]
    alpha = None if site["is_observed"] else concentration_of(site["fn"])
    shared = alpha is not None and alpha.dim() == 2 and (alpha.stride(0) == 0 or len(alpha) == 1)
    return alpha[0] if alpha is not None and shared else alpha


def log_shares_in(trace: poutine.Trace) -> Tensor:
    """The log probability of each level, as levels x genes or levels x 1."""
    if (level := level_in(trace)) is None:
        return torch.zeros(1, 1)
    return level["fn"].log_prob(level["value"]).flatten(1)
