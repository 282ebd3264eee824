"""The exact posterior of a gene's themes, with log ω_n integrated out under a flat prior.

A gene's total is a noisy guide to ω_n, and a biased one once the gene changes theme. Taken as
known, it hides part of the gene's spread and counts against mixing, so memberships are too sure.

The rule is the trapezoid's, which copes with several modes. Each level of a gene has a line of
nodes of its own, since a strength changes how well ω is known. Only nodes with weight are kept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..interface import Likelihood, Nodes
from ..kernels.mixture import SLIGHT, weigh
from ..kernels.partitions import draw_assignments, exact_evidence, exact_genes
from ..kernels.runtime import chunks
from .e_steps import block_sums
from .sweep import Sweep, add_up, rows_of

_DIFFERENCE, _MOST_STEPS = 0.01, 24
# The curvature in log ω that is assumed of a gene whose counts give less.
_LEAST_BEND = 4.0


class Rule(NamedTuple):
    """How finely to integrate.

    Attributes:
        spacing: between nodes, in standard deviations of log ω given the themes.
        depth: the nats by which a node may fall short of the gene's best, and still be kept.
        search: the same for going on outward, in case of another mode.
    """

    spacing: float
    depth: float
    search: float


#: For results, and for EM's steps. The second's errors have either sign, so they cancel over genes.
FINE, COARSE = Rule(1.1, 8.0, 11.0), Rule(2.4, 4.5, 4.5)


class Lattice(NamedTuple):
    """The nodes of a chunk of `genes`, and the distance in log ω that each covers.

    `at_totals` is each gene's log p(y_n) at its total's ω, from which the nodes were found.
    """

    genes: slice
    nodes: Nodes
    spacing: np.ndarray
    at_totals: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        """Each node's gene, counted within the chunk."""
        return self.nodes.rows - self.genes.start


class _AtNodes(NamedTuple):
    """The table, and `exact_genes`' results with the level's share in the `heights`."""

    table: np.ndarray
    phi: np.ndarray
    usage: np.ndarray
    heights: np.ndarray
    blocks: np.ndarray


def _solve(likelihood: Likelihood, alpha: np.ndarray, nodes: Nodes) -> _AtNodes:
    table = likelihood.table_at(nodes)
    prior = rows_of(alpha, table.shape[1], nodes.rows)
    found = _AtNodes(table, *exact_genes(table, likelihood.cells.seen.take(nodes.rows, 0), prior))
    return found._replace(heights=found.heights + _log_shares(likelihood, nodes))


def _heights(likelihood: Likelihood, alpha: np.ndarray, nodes: Nodes) -> np.ndarray:
    table = likelihood.table_at(nodes)
    prior = rows_of(alpha, table.shape[1], nodes.rows)
    return exact_evidence(table, prior) + _log_shares(likelihood, nodes)


def _log_shares(likelihood: Likelihood, nodes: Nodes) -> np.ndarray:
    shares = likelihood.log_shares
    return shares[nodes.rows if len(shares) > 1 else 0, nodes.levels]


def place(likelihood: Likelihood, alpha: np.ndarray, rule: Rule) -> list[Lattice]:
    """Nodes wherever the genes' ω and level have weight, at the likelihood's values."""
    likelihood.prepare()
    tasks = chunks(len(likelihood.rows))
    return likelihood.backend.map(lambda genes: _place(likelihood, alpha, rule, genes), tasks)


def _place(likelihood: Likelihood, alpha: np.ndarray, rule: Rule, genes: slice) -> Lattice:
    n_levels, size = likelihood.log_shares.shape[1], genes.stop - genes.start
    levels, owners = np.divmod(np.arange(n_levels * size), size)  # of each line
    omega = likelihood.cells.omega[genes][owners]

    def at(lines: Any, shifts: Any) -> Nodes:
        return Nodes(owners[lines] + genes.start, levels[lines], omega[lines] * np.exp(shifts))

    first = _solve(likelihood, alpha, at(..., 0.0))
    beside = (likelihood.table_at(at(..., shift)) for shift in (-_DIFFERENCE, _DIFFERENCE))
    down, up = (table - first.table for table in beside)
    slope = np.einsum("tkn,tkn->n", up - down, first.phi) / (2 * _DIFFERENCE)
    # A root mean square over themes, so that a tight one is resolved beside a loose one.
    bend = np.sqrt(np.einsum("tkn,tkn->tn", np.square(up + down), first.phi)).sum(axis=0)
    bend = np.maximum(bend / _DIFFERENCE**2, _LEAST_BEND)
    spacing, mode = rule.spacing / np.sqrt(bend), np.clip(slope / bend, -1.0, 1.0)
    peaks = (first.heights + slope * mode / 2 + np.log(spacing)).reshape(n_levels, size)

    # Each line is walked both ways, for as long as it rises or stays near the gene's best.
    line = np.flatnonzero(peaks >= peaks.max(axis=0) - 1.5 * rule.search).repeat(2)
    way = np.resize([-1.0, 1.0], len(line))
    # With a node on the mode the rule errs high, which would reward ever tighter themes. A quarter
    # of a step to either side, that error vanishes.
    keys = likelihood.backend.sites.design.keys[likelihood.rows[genes]]
    side = np.where(keys & np.uint64(1 << 40), 0.25, -0.25)[owners[line]]
    shift = mode[line] + spacing[line] * (way / 2 + side)
    best, last, tried = np.full(size, -np.inf), np.full(len(line), np.inf), []
    for _ in range(_MOST_STEPS):
        height = _heights(likelihood, alpha, at(line, shift)) + np.log(spacing[line])
        _raise(best, owners[line], height)
        tried.append((line, shift, height))
        going = (height > last) | (height > best[owners[line]] - rule.search)
        if not (going := going & (omega[line] > 0)).any():
            break
        line, way, last = line[going], way[going], height[going]
        shift = shift[going] + way * spacing[line]
    line, shift, height = map(np.concatenate, zip(*tried, strict=True))
    kept = np.flatnonzero(height >= best[owners[line]] - rule.depth)
    kept = kept[np.argsort(line[kept], kind="stable")]
    at_totals = np.logaddexp.reduce(first.heights.reshape(n_levels, size))
    return Lattice(genes, at(line[kept], shift[kept]), spacing[line[kept]], at_totals)


def _raise(best: np.ndarray, owners: np.ndarray, heights: np.ndarray) -> None:
    # A cached kernel's float64 is a copy of NumPy's own, for which `at` takes 30 times as long.
    np.maximum.at(best, owners, heights.view(float))


def _integrate(
    likelihood: Likelihood, alpha: np.ndarray, lattice: Lattice
) -> tuple[_AtNodes, np.ndarray, np.ndarray]:
    """The posterior at each node, each node's probability, and each gene's log p(y_n)."""
    found, owners = _solve(likelihood, alpha, lattice.nodes), lattice.owners
    best = np.full(owners.max() + 1, -np.inf)
    _raise(best, owners, found.heights)
    weights = np.exp(found.heights - best[owners]) * lattice.spacing
    totals = np.bincount(owners, weights)
    counted = likelihood.cells.seen[lattice.genes].any(axis=1)
    return found, weights / totals[owners], (best + np.log(totals)) * counted


def _pooling(groups: np.ndarray, weights: np.ndarray, n_groups: int | None = None) -> csc_array:
    """The matrix that takes a row for each node to their weighted sum in each group."""
    shape = n_groups or groups.max() + 1, len(groups)
    return csc_array((weights, groups, np.arange(len(groups) + 1)), shape)


def sweep_scales(
    likelihood: Likelihood,
    alpha: np.ndarray,
    lattices: list[Lattice],
    collect: Callable[[Nodes, np.ndarray], np.ndarray] | None = None,
) -> Sweep:
    """`sweep` by the sum over partitions.

    With `collect`, it has the sums for α and the levels, and that function's as "slopes".
    """
    seen, n_themes = likelihood.cells.seen, likelihood.backend.sites.n_themes
    bounds, usage = np.empty(len(seen)), np.empty((len(seen), n_themes))

    def work(lattice: Lattice) -> dict[str, Any]:
        genes, nodes = lattice[:2]
        found, weights, bounds[genes] = _integrate(likelihood, alpha, lattice)
        pool = _pooling(lattice.owners, weights)
        usage[genes] = pool @ found.usage
        if collect is None:
            return {}
        sums = block_sums(rows_of(alpha, n_themes, genes), seen.shape[1], pool @ found.blocks)
        if (n_levels := likelihood.log_shares.shape[1]) > 1:
            levels = pool @ np.eye(n_levels).take(nodes.levels, axis=0)
            sums["levels"] = seen[genes].any(axis=1) @ levels
        phi = np.empty_like(found.phi)
        weigh(found.phi, weights, SLIGHT, phi)
        return sums | {"slopes": collect(nodes, phi)}

    likelihood.prepare()
    return Sweep(bounds, usage, add_up(likelihood.backend.map(work, lattices)))


def assignments(likelihood: Likelihood, alpha: np.ndarray, rule: Rule = FINE) -> np.ndarray:
    """The probability of each level and theme, as genes x epochs x levels x themes."""
    n_levels, parts = likelihood.log_shares.shape[1], []
    for lattice in place(likelihood, alpha, rule):
        found, weights, evidence = _integrate(likelihood, alpha, lattice)
        groups = lattice.owners * n_levels + lattice.nodes.levels
        pool = _pooling(groups, weights, len(evidence) * n_levels)
        phi = pool @ found.phi.reshape(-1, len(weights)).T
        parts.append(phi.reshape(len(evidence), n_levels, *found.phi.shape[:2]).swapaxes(1, 2))
    return np.concatenate(parts)


def draw_scaled(
    likelihood: Likelihood, alpha: np.ndarray, n_draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Joint draws of ω, as draws x genes, and of level * K + theme, as draws x genes x epochs."""
    seen, n_themes = likelihood.cells.seen, likelihood.backend.sites.n_themes
    omega, states = np.empty((n_draws, len(seen))), np.empty((n_draws, *seen.shape), np.int16)
    for lattice in place(likelihood, alpha, FINE):
        genes, nodes, spacing = lattice[:3]
        found, weights, evidence = _integrate(likelihood, alpha, lattice)
        order = np.argsort(lattice.owners, kind="stable")
        edges, prior = weights[order].cumsum(), rows_of(alpha, n_themes, genes)
        for i in range(n_draws):  # gene n's nodes share the stretch from n to n + 1
            places = np.arange(len(evidence)) + rng.uniform(1e-9, 1 - 1e-9, len(evidence))
            chosen = order[np.searchsorted(edges, places)]
            themes = draw_assignments(found.table.take(chosen, axis=2), prior, 1, rng)[0]
            states[i, genes] = nodes.levels[chosen, None] * n_themes + themes
            within = spacing[chosen] * rng.uniform(-0.5, 0.5, len(chosen))
            omega[i, genes] = nodes.omega[chosen] * np.exp(within)
    return omega, states
