"""The one loop that runs every method, with its stopping rule."""

from __future__ import annotations

from statistics import fmean
from typing import Protocol

import numpy as np
from tqdm.auto import tqdm

from ...errors import InputError
from .e_steps import RESTART_EVERY

#: Iterations over which the objective must hold still. They include a restart of every gene.
WINDOW = RESTART_EVERY + 1


class Algorithm(Protocol):
    #: Whether the objective is a Monte Carlo estimate.
    noisy: bool

    def step(self) -> float:
        """Run one iteration and return the objective, in nats over all genes."""

    def refine(self) -> bool:
        """Take smaller steps from now on, or return False if there is no use in that."""


def stalled(history: list[float], tolerance: float, noisy: bool) -> bool:
    """Whether the objective has stopped moving or, if it is noisy, stopped rising."""
    if noisy:
        earlier, recent = history[-2 * WINDOW : -WINDOW], history[-WINDOW:]
        return len(earlier) == WINDOW and fmean(recent) - fmean(earlier) < tolerance
    return len(history) >= WINDOW and float(np.ptp(history[-WINDOW:])) < tolerance


def climb(algorithm: Algorithm, max_iter: int, tolerance: float) -> bool:
    """Whether the objective settled. Only its height matters, so nothing is then refined."""
    history: list[float] = []
    for _ in range(max_iter):
        history.append(algorithm.step())
        if stalled(history, tolerance, algorithm.noisy):
            return True
    return False


def run(
    algorithm: Algorithm, n_genes: int, max_iter: int, tol: float, label: str | None = None
) -> tuple[list[float], bool]:
    """The objective at each iteration, and whether it converged. A `label` shows progress."""
    history: list[float] = []
    since = 0
    with tqdm(desc=label, disable=label is None, unit=" iterations") as bar:
        for _ in range(max_iter):
            history.append(float(algorithm.step()))
            if not np.isfinite(history[-1]):
                raise InputError(
                    f"The objective became {history[-1]} at iteration {len(history)}. A prior or "
                    "the emission gives these counts no probability, or the steps are too large."
                )
            bar.set_postfix_str(f"{history[-1] / n_genes:.4f} nats a gene", refresh=False)
            bar.update()
            if stalled(history[since:], tol * n_genes, algorithm.noisy):
                if not algorithm.refine():
                    return history, True
                since = len(history)
    return history, False
