"""The counts' likelihood given the sites that all genes share, with θ, z and ω integrated out.

The model is run on a minibatch that repeats each gene once for each of its nodes in ω. The
gradient is the expected complete-data gradient, which the back end's `surrogate` carries.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...errors import InputError, listing
from ...models.kinds import Values
from ...models.tracing import (
    Substitute,
    alpha_in,
    as_array,
    is_derived,
    is_mode,
    log_shares_in,
    plates_of,
    samples_in,
)
from ..interface import Backend, Likelihood
from ..kernels.partitions import exact_genes
from ..kernels.runtime import CHUNK, map_threads
from .e_steps import known_theta, mix_levels, summed
from .given_theta import Chunk, Posterior, choose, draw_states
from .omega import Grid, known_grid, place_grid
from .sampling import MAX_SUMMED_EPOCHS, draw_exact
from .sweep import add_up, chunk_of

# Cells x themes in one run of the model.
_MAX_CELLS = 10_000_000


def estimates_omega(backend: Backend) -> bool:
    sites = backend.sites
    return sites.design.scaled and "omega" in backend.gene_axes.keys() - sites.fixed.keys()


def hindrance(backend: Backend) -> str | None:
    """Why the genes can't be integrated out of this model, if they can't."""
    sites, survey = backend.sites, backend.survey
    own = (backend.gene_axes.keys() & survey.defaults.keys()) - sites.fixed.keys()
    if "carry" in sites.kinds:
        return "its themes carry over between epochs, and the sum takes independent ones"
    if survey.theta is None and survey.alpha is None:
        return "its prior on 'theta' isn't Dirichlet"
    if survey.theta is None and sites.design.n_epochs > MAX_SUMMED_EPOCHS:
        return (
            f"the sum over partitions takes up to {MAX_SUMMED_EPOCHS} epochs, and these counts "
            f"have {sites.design.n_epochs}"
        )
    if own:
        return f"each gene has its own {listing(sorted(own))}"
    if "reference" in sites.priors.keys() - sites.fixed.keys():
        return "a prior on 'reference' has nothing to act on once ω is integrated out"
    if backend.obstacle:
        return "it gives a gene no likelihood under each theme"
    if not backend.splits:
        return "its code gives other answers on a minibatch than on the whole table"
    return None


class Genes(NamedTuple):
    """Each gene's log p(y_n), E[θ_n] times its concentration, and E[log ω_n]."""

    log_likelihood: np.ndarray
    concentration: np.ndarray
    log_omega: np.ndarray


class Batch:
    """One run of the model on a grid's nodes, under whatever handler sets the shared sites."""

    def __init__(self, backend: Backend, grid: Grid) -> None:
        self.grid, rows = grid, grid.spread(grid.genes)
        given = {"omega": torch.from_numpy(grid.omega)}
        if (theta := backend.known_theta) is None:
            given["theta"] = backend.sites.even_theta(len(rows))
        with Substitute(given):
            self.trace = backend.trace(poutine.Trace(), torch.from_numpy(rows))
        self.likelihood: Likelihood = backend.read(self.trace, rows)
        self.alpha = alpha_in(self.trace)
        self.prior = as_array(self.alpha) if theta is None else theta[rows]

    def _each_part(self, work: Callable[[Chunk, Grid], Any]) -> list[Any]:
        """`work(chunk, grid)` on threads."""
        self.likelihood.prepare()
        return map_threads(
            lambda part: work(chunk_of(self.likelihood, self.prior, None, part[0]), part[1]),
            list(self.grid.split(CHUNK)),
        )

    def _posterior(self, chunk: Chunk) -> tuple[Posterior, np.ndarray]:
        """The posterior at each node, and the expected blocks of each theme as nodes x themes."""
        if self.alpha is None:
            return known_theta(chunk), chunk.usage
        each = [exact_genes(table, chunk.seen, chunk.alpha) for table in chunk.table]
        found, levels = mix_levels(chunk, [Posterior(*parts[:3]) for parts in each])
        return found, np.einsum("gn,gnk->nk", levels, [parts[3] for parts in each])

    def genes(self) -> Genes:
        def work(chunk: Chunk, grid: Grid) -> Genes:
            found, _ = self._posterior(chunk)
            totals, weights = grid.weigh(found.bounds)
            nu = chunk.alpha if self.alpha is None else chunk.alpha + found.usage
            log_omega = grid.pool(weights * np.log(grid.omega))
            return Genes(totals, grid.pool(weights[:, None] * nu), log_omega)

        return Genes(*map(np.concatenate, zip(*self._each_part(work), strict=True)))

    def log_likelihood(self) -> Tensor:
        """Σ_n log p(y_n), with its gradient in the trace's values."""

        def work(chunk: Chunk, grid: Grid) -> dict[str, Any]:
            found, blocks = self._posterior(chunk)
            totals, weights = grid.weigh(found.bounds)
            phi = found.phi * weights
            return self.likelihood.statistics(chunk.genes, phi) | {
                "total": totals.sum(),
                "nodes": [(phi[:, 0].sum(axis=1).T, blocks * weights[:, None], weights)],
            }

        sums = add_up(self._each_part(work))
        levels, blocks, weights = (
            torch.from_numpy(np.concatenate(arrays)) for arrays in zip(*sums["nodes"], strict=True)
        )
        expected = self.likelihood.surrogate(self.trace, sums)
        expected = expected + (levels.T * log_shares_in(self.trace)).sum()
        if self.alpha is not None:
            total, n_epochs = self.alpha.sum(-1), self.likelihood.cells.seen.shape[1]
            normaliser = (total + n_epochs).lgamma() - total.lgamma()
            expected = expected + (blocks * self.alpha.log()).sum() - (weights * normaliser).sum()
        return sums["total"] + (expected - expected.detach())

    def draw(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """For each part of the genes, a joint draw of ω and their states, and their α or θ."""
        for place, grid in self.grid.split(CHUNK):
            chunk, sizes = chunk_of(self.likelihood, self.prior, None, place), np.diff(grid.edges)
            weights = np.zeros((len(sizes), sizes.max()))
            found = grid.weigh(self._posterior(chunk)[0].bounds)[1]
            weights[np.arange(sizes.max()) < sizes[:, None]] = found
            nodes = grid.edges[:-1] + choose(weights, rng)
            by_node = {n: getattr(chunk, n) for n in ("log_shares", "seen", "alpha", "usage")}
            chunk = chunk._replace(
                table=chunk.table.take(nodes, axis=-1),
                **{name: rows[nodes] for name, rows in by_node.items() if len(rows) > 1},
            )
            if self.alpha is None:
                states = draw_states(chunk, np.log(np.maximum(chunk.alpha, 1e-300)), 1, rng)
            else:
                states = draw_exact(chunk, 1, rng)[0]
            yield grid.omega[nodes], states[0], np.broadcast_to(chunk.alpha, chunk.usage.shape)


class Marginal:
    """The likelihood of a back end's genes, for shared sites near `values`.

    Use it inside `backend.running`. Genes without counts say nothing, and are left out.

    Args:
        rows: the genes, if not all.
    """

    def __init__(self, backend: Backend, values: Values, rows: np.ndarray | None = None) -> None:
        self.backend, design = backend, backend.sites.design
        rows = np.arange(design.n_genes) if rows is None else rows
        self.rows = rows[design.cells.seen[rows].any(axis=1)]
        self.grids: list[Grid] = []
        if not len(self.rows):
            return
        grid = known_grid(likelihood := backend.at(backend.inputs(values, {})).take(self.rows))
        with substituted(values, backend), torch.no_grad():
            _refuse_gene_factors(Batch(backend, next(grid.split(2))[1]).trace)
            if estimates_omega(backend):
                prior = np.concatenate([self._prior(part) for part in self._split(grid)])
                e_step = summed if backend.known_theta is None else known_theta
                grid = place_grid(likelihood, prior, e_step)
        self.grids = self._split(grid)

    def _prior(self, grid: Grid) -> np.ndarray:
        shape = len(grid.genes), self.backend.sites.n_themes
        return np.broadcast_to(Batch(self.backend, grid).prior, shape)

    def _split(self, grid: Grid) -> list[Grid]:
        sites = self.backend.sites
        cells = sites.design.panel.y[..., 0].size * sites.n_themes
        return [part for _, part in grid.split(max(_MAX_CELLS // cells, 1))]

    def batches(self, draw: Values, shift: float = 0.0) -> Iterator[Batch]:
        """The runs at a draw of the shared sites. `shift` moves the nodes, in their spacing."""
        for grid in self.grids:
            if shift and estimates_omega(self.backend):
                grid = grid._replace(omega=grid.omega * np.exp(shift * grid.spread(grid.spacing)))
            with substituted(draw, self.backend), torch.no_grad():
                batch = Batch(self.backend, grid)
            yield batch

    def genes(self, draw: Values) -> Genes:
        """The genes `self.rows`, given a draw of the shared sites."""
        parts = [batch.genes() for batch in self.batches(draw)]
        return Genes(*map(np.concatenate, zip(*parts, strict=True)))


def substituted(values: Values, backend: Backend) -> Substitute:
    """A handler that gives the sites that all genes share these values."""
    shared = values.keys() - backend.gene_axes.keys() - backend.sites.fixed.keys() - {"theta"}
    return Substitute({name: torch.tensor(values[name]) for name in shared})


def _refuse_gene_factors(trace: poutine.Trace) -> None:
    for name, site in samples_in(trace):
        weighs = site["is_observed"] and not is_derived(site) and not is_mode(site)
        if weighs and plates_of(site) == {"gene"} and name != "theta":
            raise InputError(
                f"The site {name!r} weighs each gene beside its counts, so the genes can't be "
                "integrated out. Use method='svi' with the mean-field guide."
            )
