"""Runs Pyro without touching the caller's parameters, random state or settings."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import pyro
import torch
from pyro import poutine
from threadpoolctl import ThreadpoolController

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
