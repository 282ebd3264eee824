"""One pass over the genes, which never holds more than a chunk of φ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..interface import Likelihood
from ..kernels.runtime import chunks
from .e_steps import EStep, single_theme
from .given_theta import Chunk

Result = TypeVar("Result")

#: (genes, φ) -> statistics, which are added up over chunks; lists are joined.
Collector = Callable[[slice, np.ndarray], dict[str, Any]]


class Sweep(NamedTuple):
    """Each gene's bound and its usage Σ_t φ_ntk (genes x themes), and sums for the M-step."""

    bounds: np.ndarray
    usage: np.ndarray
    statistics: dict[str, Any]


def rows_of(alpha: np.ndarray, n_themes: int, genes: Any = slice(None)) -> np.ndarray:
    """α as one row for all genes, or as the rows of these genes."""
    rows = alpha[genes] if alpha.ndim == 2 else np.broadcast_to(alpha, (1, n_themes))
    return np.require(rows, float, ["C", "W"])


def chunk_of(
    likelihood: Likelihood,
    alpha: np.ndarray,
    usage: np.ndarray | None = None,
    genes: slice | None = None,
) -> Chunk:
    """An E-step's arguments for some of the likelihood's genes, or for all."""
    genes = slice(0, len(likelihood.rows)) if genes is None else genes
    sites, shares, seen = likelihood.backend.sites, likelihood.log_shares, likelihood.cells.seen
    blank = np.zeros((genes.stop - genes.start, sites.n_themes))
    return Chunk(
        likelihood.table(genes),
        np.require(shares[genes] if len(shares) > 1 else shares, float, ["C", "W"]),
        likelihood.carry,
        seen[genes],
        rows_of(alpha, sites.n_themes, genes),
        blank if usage is None else np.ascontiguousarray(usage[genes]),
        genes,
        sites.design.keys[likelihood.rows[genes]],
    )


def each_chunk(
    work: Callable[[Chunk], Result],
    likelihood: Likelihood,
    alpha: np.ndarray,
    usage: np.ndarray | None = None,
) -> list[Result]:
    """`work` on each chunk of the genes."""
    likelihood.prepare()
    tasks = chunks(len(likelihood.rows), likelihood.chunk_size)
    return likelihood.backend.map(lambda s: work(chunk_of(likelihood, alpha, usage, s)), tasks)


def sweep(
    likelihood: Likelihood,
    alpha: np.ndarray,
    usage: np.ndarray | None,
    e_step: EStep,
    collect: Collector | None = None,
) -> Sweep:
    """Update every gene from its present `usage`, with the themes and α held."""
    n_genes, n_themes = len(likelihood.rows), likelihood.backend.sites.n_themes
    bounds, updated = np.empty(n_genes), np.empty((n_genes, n_themes))

    def work(chunk: Chunk) -> dict[str, Any]:
        phi, updated[chunk.genes], bounds[chunk.genes], sums = e_step(chunk)
        statistics = {**sums, **(collect(chunk.genes, phi) if collect else {})}
        if len(phi) > 1 and "levels" not in sums:
            levels = phi.sum(axis=(1, 2)) * chunk.seen.any(axis=1)
            statistics["levels"] = [levels / np.maximum(levels.sum(axis=0), 1e-300)]
        return statistics

    return Sweep(bounds, updated, add_up(each_chunk(work, likelihood, alpha, usage)))


def add_up(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The chunks' statistics as one."""
    return {key: sum((part[key] for part in parts[1:]), parts[0][key]) for key in parts[0]}


def first_usage(likelihood: Likelihood, alpha: np.ndarray) -> np.ndarray:
    """A start for each gene, from the mixture, which needs none itself."""
    return sweep(likelihood, alpha, None, single_theme).usage
