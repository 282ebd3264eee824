"""The E-step: one pass over the genes, which never holds more than a chunk of φ."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..models.design import Cells
from .kernels.mean_field import update_genes
from .kernels.mixture import assign_main_themes
from .kernels.partitions import exact_genes
from .kernels.runtime import map_chunks
from .likelihood import Likelihood

#: (table, seen, α, usage) -> (φ, usage, bounds), and for exact inference the blocks too.
LocalStep = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]

#: (cells, genes, φ) -> statistics, which are added up over chunks; lists are joined.
Collector = Callable[[Cells, slice, np.ndarray], dict[str, Any]]

#: Genes get every restart on one pass in this many. The stopping rule looks at least as far back.
RESTART_EVERY = 4

# The chance that an epoch strays. On simulations 0.1 to 0.5 do alike, and 0 does worse.
_STRAY = 0.1


class Sweep(NamedTuple):
    """Each gene's bound and its usage Σ_t φ_ntk (genes x themes), and sums for the M-step."""

    bounds: np.ndarray
    usage: np.ndarray
    statistics: dict[str, Any]


def _climb(n_starts: int, max_steps: int, tolerance: float, *chunk: np.ndarray) -> Any:
    return update_genes(*chunk, n_starts, max_steps, tolerance)


def settle(table: np.ndarray, seen: np.ndarray, alpha: np.ndarray, usage: np.ndarray) -> Any:
    """The last pass: every restart, and then the best of them to its end."""
    usage = update_genes(table, seen, alpha, usage, 4, 40, 1e-3)[1]
    return update_genes(table, seen, alpha, usage, 1, 500, 1e-9)


def mean_field(n_passes: int) -> LocalStep:
    """The paper's ν and φ updates. Each gene has local optima, so it is also restarted."""
    if n_passes % RESTART_EVERY == 0:
        return partial(_climb, 4, 15, 1e-3)
    return partial(_climb, 2, 2, 1e-3)


def single_theme(table: np.ndarray, seen: np.ndarray, alpha: np.ndarray, usage: np.ndarray) -> Any:
    """The mixture that gives each gene one main theme, with weights in proportion to α."""
    return assign_main_themes(table, seen, alpha / alpha.sum(axis=1, keepdims=True), _STRAY)


def exact(table: np.ndarray, seen: np.ndarray, alpha: np.ndarray, usage: np.ndarray) -> Any:
    return exact_genes(table, seen, alpha)


def known_theta(table: np.ndarray, seen: np.ndarray, theta: np.ndarray, usage: np.ndarray) -> Any:
    """The exact posterior of z where θ is fixed, and is passed in place of α."""
    with np.errstate(divide="ignore"):
        joint = table + np.log(theta.T)
    evidence = logsumexp(joint, axis=1, keepdims=True)
    phi = np.ascontiguousarray(np.exp(joint - evidence))
    return phi, np.einsum("tkn,nt->nk", phi, seen), evidence.sum(axis=(0, 1))


def rows_of(alpha: np.ndarray, n_themes: int, genes: Any = slice(None)) -> np.ndarray:
    """α as one row for all genes, or as the rows of these genes."""
    rows = alpha[genes] if alpha.ndim == 2 else np.broadcast_to(alpha, (1, n_themes))
    return np.require(rows, float, ["C", "W"])


def sweep(
    likelihood: Likelihood,
    cells: Cells,
    alpha: np.ndarray,
    usage: np.ndarray,
    local: LocalStep,
    collect: Collector | None = None,
) -> Sweep:
    """Update every gene from its present `usage`, with the themes and α held."""
    bounds, updated = np.empty(len(usage)), np.empty(usage.shape)

    def work(genes: slice) -> dict[str, Any]:
        prior, before = rows_of(alpha, usage.shape[1], genes), np.ascontiguousarray(usage[genes])
        results = local(likelihood.table(cells, genes), cells.seen[genes], prior, before)
        phi, updated[genes], bounds[genes], *blocks = results
        statistics = collect(cells, genes, phi) if collect else {}
        return statistics | ({"blocks": blocks[0].sum(axis=0)} if blocks else {})

    parts = map_chunks(work, len(usage))
    totals = {key: sum((part[key] for part in parts[1:]), parts[0][key]) for key in parts[0]}
    return Sweep(bounds, updated, totals)


def first_usage(likelihood: Likelihood, cells: Cells, alpha: np.ndarray) -> np.ndarray:
    """A start for each gene, from the mixture, which needs none itself."""
    blank = np.empty((len(cells.seen), likelihood.mu.shape[1]))
    return sweep(likelihood, cells, alpha, blank, single_theme).usage
