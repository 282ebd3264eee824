"""The loop that steps an iterative method, its stopping rule, and what a method returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Protocol

import numpy as np
from tqdm.auto import tqdm

from ...errors import InputError, listing
from ...models.guides import LOG_NU
from ...models.priors import Values
from ..interface import Backend
from ..marginalize.e_step import RESTART_EVERY, Expectations
from ..options import Options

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


def progress_bar(label: str | None, total: int, unit: str, steps: Iterable | None = None) -> tqdm:
    """A bar with the time left, which stays hidden without a `label`."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt} {unit}, {elapsed}, about {remaining} left"
    return tqdm(steps, label, total, disable=not label, unit=unit, bar_format=layout + "{postfix}")


def iterations_left(history: list[float], tolerance: float) -> int:
    """A guess, from how fast the gains shrink. These methods converge linearly."""
    if len(history) <= 2 * WINDOW:
        return 2 * WINDOW
    earlier, recent = np.abs(np.diff(history[-2 * WINDOW - 1 :: WINDOW])) + 1e-12
    windows = np.log((tolerance + 1e-12) / recent) / np.log(min(recent / earlier, 0.7))
    return int(WINDOW * max(windows, 1))


def optimize(algorithm: Algorithm, max_iter: int, tolerance: float) -> bool:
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
    with progress_bar(label, max_iter, "iterations") as bar:
        for _ in range(max_iter):
            history.append(float(algorithm.step()))
            if not np.isfinite(history[-1]):
                raise InputError(
                    f"The objective became {history[-1]} at iteration {len(history)}. A prior or "
                    "the emission gives these counts no probability, or the steps are too large."
                )
            bar.set_postfix_str(f"{history[-1] / n_genes:.4f} nats a gene", refresh=False)
            left = iterations_left(history[since:], tol * n_genes)
            bar.total = min(len(history) + left, max_iter)
            bar.update()
            if stalled(history[since:], tol * n_genes, algorithm.noisy):
                if not algorithm.refine():
                    bar.total = len(history)
                    return history, True
                since = len(history)
    return history, False


@dataclass(frozen=True)
class Solution:
    """`estimates` has the sites by name, "nu" where θ has one, and θ's own α as "prior"."""

    estimates: Values
    params: Values
    elbo: float
    history: list[float]
    converged: bool
    latent: tuple[str, ...] = ()
    errors: dict[str, float] | None = None
    draws: Values | None = None
    sample_stats: Values | None = None
    warnings: tuple[str, ...] = ()


def run_method(algorithm: Any, backend: Backend, options: Options) -> tuple[list[float], bool]:
    label = {"svi": "SVI", "cavi": "CAVI", "exact": "Exact EM"}[options.method]
    n_genes = backend.sites.design.n_genes
    return run(
        algorithm, n_genes, options.max_iter, options.tol, label if options.progress else None
    )


def set_nu(estimates: Values, params: Values, nu: np.ndarray) -> None:
    estimates["nu"], estimates["theta"] = nu, nu / nu.sum(axis=1, keepdims=True)
    params[LOG_NU] = np.log(nu)


def misjudged_scales(backend: Backend, method: str) -> tuple[str, ...]:
    """The warning, if any, for a `method` that takes a learned scale apart from what it scales."""
    if not (scales := backend.learned_scales):
        return ()
    return (
        f"The prior learns a scale ({listing(scales)}), which {method} can misjudge by far, and "
        "the pooling with it. Use method='nuts', and write a prior of your own non-centred.",
    )


def monte_carlo_errors(last: Expectations, scored: Expectations, estimates: Values) -> dict:
    """`Fit.monte_carlo_error`, from the passes that gave the memberships and the `elbo`."""
    totals = np.sum(estimates["nu"], axis=1)
    squares = np.concatenate(last.statistics.get("errors", [0 * totals])) / totals**2
    variance = scored.statistics.get("variance", 0.0)
    return {"elbo": float(variance**0.5), "memberships": float(squares.mean() ** 0.5)}
