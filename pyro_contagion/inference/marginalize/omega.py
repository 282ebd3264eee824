"""Integrates each gene's log ω_n out under a flat prior, by quadrature.

A gene's total is a noisy guide to ω_n, and a biased one once the gene changes theme. Taken as
known, it hides part of the gene's spread and counts against mixing, so memberships are too sure.

The rule is the trapezoid's, whose error falls faster than any power of the spacing. Unlike
Gauss-Hermite it copes with several modes, which a gene has when its themes are in doubt. Each
level of a gene has a line of nodes of its own, since a strength changes how well ω is known. Only
nodes with weight are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..interface import Likelihood, Nodes
from ..kernels.mean_field import weigh
from ..kernels.partitions import exact_genes
from ..kernels.runtime import chunks
from .e_step import (
    Chunk,
    EStep,
    Expectations,
    add_up,
    block_sums,
    known_theta,
    rows_of,
    single_theme,
)
from .monte_carlo import draw_exact, exact_e_step, log_evidence
from .reweighting import FixedSample

_DIFFERENCE = 0.01
# The curvature in log ω that is assumed of a gene whose counts give less.
_LEAST_CURVATURE = 4.0
# A mode this many standard deviations off is neared by Newton's steps before any node is laid.
_FAR, _NEWTON_STEPS = 10.0, 6
_GOLDEN = (5**0.5 - 1) / 2


class Rule(NamedTuple):
    """How finely to integrate.

    Attributes:
        spacing: between nodes, in standard deviations of log ω given the themes.
        depth: the nats by which a node may fall short of the gene's best, and still be kept.
        search: the same for going on outward, in case of another mode.
        roulette: whether a deeper node is kept by chance, and then stands for those that weren't.
            Dropping them all counts against any move from where the nodes were placed, so a search
            stops short, and its curvature is too high.
        reach: the most nodes to each side.
    """

    spacing: float
    depth: float
    search: float
    roulette: bool = False
    reach: int = 24


#: For results, and for EM's steps. The second's errors have either sign, so they cancel over genes.
FINE, COARSE = Rule(1.1, 8.0, 11.0), Rule(2.4, 3.0, 9.0, roulette=True)
#: For each gene's results at every draw of the shared sites.
WIDE = Rule(1.4, 11.0, 14.0)
#: For a posterior mode and its curvature, which EM's rule would miss by enough to show in coverage.
MEDIUM = Rule(1.7, 4.0, 11.0, roulette=True)


def rule_for_draws(genes_a_theme: float) -> Rule:
    """For the sum over so many genes, at every draw from their posterior.

    The fewer they are, the further the draws move, and the deeper a node that may come to count.
    """
    moves = min(60 / np.sqrt(genes_a_theme), 14.0)
    return Rule(WIDE.spacing, MEDIUM.depth + moves, MEDIUM.search + moves, roulette=True)


class QuadratureGrid(NamedTuple):
    """The nodes of a chunk of `genes`, and the distance in log ω that each stands for."""

    genes: slice
    nodes: Nodes
    spacing: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        """Each node's gene, counted within the chunk."""
        return self.nodes.rows - self.genes.start


class Solved(NamedTuple):
    """A chunk's posterior: z's at each node, the nodes' own, and what an E-step gives by gene."""

    phi: np.ndarray
    weights: np.ndarray
    theme_counts: np.ndarray
    bounds: np.ndarray
    sums: dict[str, Any]


@dataclass(frozen=True)
class OmegaQuadrature:
    """Nodes in ω and the level for a likelihood's genes. They also serve at nearby values.

    Each method takes that likelihood, or the same genes' at other values, and `prior`: α, or θ
    where that is given.

    Attributes:
        z: how the themes are integrated out at each node: "enumerated", "sum" or "sampled".
        samples: by each grid's first gene, the draws that are reweighted in place of sampling.
    """

    grids: list[QuadratureGrid]
    z: str
    samples: Mapping[int, FixedSample] = field(default_factory=dict)

    @classmethod
    def place(
        cls, likelihood: Likelihood, prior: np.ndarray, z: str, rule: Rule = FINE
    ) -> OmegaQuadrature:
        """Nodes wherever a gene's ω and level have weight."""
        likelihood.prepare()
        tasks = chunks(len(likelihood.rows))
        return cls(
            likelihood.backend.map(lambda s: _place(likelihood, prior, z, rule, s), tasks), z
        )

    @classmethod
    def given(cls, likelihood: Likelihood, z: str) -> OmegaQuadrature:
        """One node for each gene and level, at the likelihood's own ω."""
        lines = [(genes, _lines(likelihood, genes)) for genes in chunks(len(likelihood.rows))]
        return cls(
            [QuadratureGrid(genes, nodes, np.ones(len(nodes.rows))) for genes, nodes in lines], z
        )

    def with_samples(
        self, likelihood: Likelihood, prior: np.ndarray, n_draws: int, n_sweeps: int, effort: int
    ) -> OmegaQuadrature:
        """The same with a fixed sample of each gene's z, which makes every answer smooth.

        `effort` is that of the sampler that finds each gene's log p(y_n) at these values.
        """
        sampler = exact_e_step(self.z, likelihood, 0, effort)
        evidence = self.e_step(likelihood, prior, sampler).bounds
        shape = likelihood.cells.seen.shape[1], likelihood.backend.sites.n_themes

        def work(grid: QuadratureGrid) -> tuple[QuadratureGrid, FixedSample]:
            rng = np.random.default_rng(grid.genes.start)
            chosen, themes, fresh = _draw(likelihood, prior, grid, self.z, n_draws, rng, n_sweeps)
            kept, chosen = np.unique(chosen, return_inverse=True)
            nodes = Nodes(*(part[kept] for part in grid.nodes))
            grid = QuadratureGrid(grid.genes, nodes, grid.spacing[kept])
            chain, chosen = likelihood.carry is not None, chosen.reshape(themes.shape[:2])
            sample = FixedSample(chosen, themes, fresh, (*shape, len(kept)), chain)
            sample.anchor(_log_joint(likelihood, prior, grid, sample), evidence[grid.genes])
            return grid, sample

        pairs = self._map(likelihood, work)
        samples = {grid.genes.start: sample for grid, sample in pairs}
        return OmegaQuadrature([grid for grid, _ in pairs], self.z, samples)

    def effective_shares(self, likelihood: Likelihood, prior: np.ndarray) -> np.ndarray:
        """The share of each gene's fixed sample that its weights leave effective."""

        def work(grid: QuadratureGrid) -> np.ndarray:
            sample = self.samples[grid.genes.start]
            return sample.effective_shares(
                sample.weigh(_log_joint(likelihood, prior, grid, sample))[0]
            )

        return np.concatenate(self._map(likelihood, work))

    def shifted(self, fraction: float) -> OmegaQuadrature:
        """The same rule, with each node moved by this fraction of its spacing."""
        grids = [
            QuadratureGrid(
                genes, nodes._replace(omega=nodes.omega * np.exp(fraction * spacing)), spacing
            )
            for genes, nodes, spacing in self.grids
        ]
        return OmegaQuadrature(grids, self.z)

    def e_step(
        self,
        likelihood: Likelihood,
        prior: np.ndarray,
        sampler: EStep | None = None,
        least: float | None = None,
    ) -> Expectations:
        """Each gene's log p(y_n) and theme counts, with the statistics "levels" and "log_omega".

        Args:
            sampler: where z is sampled, the sampler to go on with. By default a long run.
            least: if given, the statistics also have what an M-step needs, from each φ over this.
        """
        seen, n_levels = likelihood.cells.seen, likelihood.log_shares.shape[1]
        bounds, theme_counts = (
            np.empty(len(seen)),
            np.empty((len(seen), likelihood.backend.sites.n_themes)),
        )
        solve = self.solver(likelihood, prior, sampler)

        def work(grid: QuadratureGrid) -> dict[str, Any]:
            genes, nodes, _ = grid
            phi, weights, theme_counts[genes], bounds[genes], sums = solve(grid)
            pool = pooling(grid.owners, weights)
            levels = pool @ np.eye(n_levels).take(nodes.levels, axis=0)
            sums["levels"] = [levels.T * seen[genes].any(axis=1)]
            sums["log_omega"] = [pool @ np.log(np.maximum(nodes.omega, 1e-300))]
            if least is None:
                return sums
            weigh(phi, weights, least, joint := np.empty_like(phi))
            found = likelihood.statistics_at(nodes, joint).items()
            return sums | {
                n: [_by_gene(v[0], grid)] if isinstance(v, list) else v for n, v in found
            }

        return Expectations(bounds, theme_counts, add_up(self._map(likelihood, work)))

    def log_evidence(self, likelihood: Likelihood, prior: np.ndarray, **effort: Any) -> np.ndarray:
        """Estimates of log p(y_n) as runs x genes. `effort` is for `log_evidence`."""

        def work(grid: QuadratureGrid) -> np.ndarray:
            if sample := self.samples.get(grid.genes.start):
                return sample.weigh(_log_joint(likelihood, prior, grid, sample))[1][None]
            runs = log_evidence(_as_genes(likelihood, prior, grid.nodes), self.z, **effort)
            runs += _log_shares(likelihood, grid.nodes)
            return np.stack([_normalize(likelihood, grid, run)[1] for run in runs])

        return np.concatenate(self._map(likelihood, work), axis=1)

    def responsibilities(self, likelihood: Likelihood, prior: np.ndarray) -> np.ndarray:
        """The probability of each level and theme, as genes x epochs x levels x themes."""
        n_levels, solve = likelihood.log_shares.shape[1], self.solver(likelihood, prior)

        def work(grid: QuadratureGrid) -> np.ndarray:
            phi, weights, theme_counts, *_ = solve(grid)
            groups = grid.owners * n_levels + grid.nodes.levels
            pooled = (
                pooling(groups, weights, len(theme_counts) * n_levels)
                @ phi.reshape(-1, len(groups)).T
            )
            return pooled.reshape(len(theme_counts), n_levels, *phi.shape[:2]).swapaxes(1, 2)

        return np.concatenate(self._map(likelihood, work))

    def draw(
        self, likelihood: Likelihood, prior: np.ndarray, n_draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Joint draws: `draw_exact`'s states and which are fresh, then each one's node.

        A node is given by its ω and its spacing, each as draws x genes.
        """
        seen, n_themes = likelihood.cells.seen, likelihood.backend.sites.n_themes
        states, fresh = (np.empty((n_draws, *seen.shape), spec) for spec in (np.int16, bool))
        omega, spacing = np.empty((2, n_draws, len(seen)))
        for grid in self.grids:
            if sample := self.samples.get(grid.genes.start):
                weights = sample.weigh(_log_joint(likelihood, prior, grid, sample))[0]
                chosen, themes, fresh[:, grid.genes] = sample.draw(weights, n_draws, rng)
            else:
                chosen, themes, fresh[:, grid.genes] = _draw(
                    likelihood, prior, grid, self.z, n_draws, rng
                )
            states[:, grid.genes] = grid.nodes.levels[chosen][..., None] * n_themes + themes
            omega[:, grid.genes], spacing[:, grid.genes] = (
                grid.nodes.omega[chosen],
                grid.spacing[chosen],
            )
        return states, fresh, omega, spacing

    def _map(self, likelihood: Likelihood, work: Callable[[QuadratureGrid], Any]) -> list[Any]:
        likelihood.prepare()
        return likelihood.backend.map(work, self.grids)

    def solver(
        self, likelihood: Likelihood, prior: np.ndarray, sampler: EStep | None = None
    ) -> Callable[[QuadratureGrid], Solved]:
        """What gives a grid's posterior."""
        if self.samples:
            return lambda grid: _reweigh(likelihood, prior, grid, self.samples[grid.genes.start])
        if self.z == "sum":
            return lambda grid: _sum_each_node(likelihood, prior, grid)
        e_step = sampler or exact_e_step(self.z, likelihood)
        return lambda grid: _solve_each_gene(likelihood, prior, grid, e_step)


def _lines(likelihood: Likelihood, genes: slice) -> Nodes:
    """Each of these genes at each level, at the likelihood's ω."""
    n_levels, size = likelihood.log_shares.shape[1], genes.stop - genes.start
    levels, owners = np.divmod(np.arange(n_levels * size), size)
    return Nodes(owners + genes.start, levels, likelihood.cells.omega[genes][owners])


def _place(
    likelihood: Likelihood, prior: np.ndarray, z: str, rule: Rule, genes: slice
) -> QuadratureGrid:
    rows, levels, omega = _lines(likelihood, genes)
    owners, size = rows - genes.start, genes.stop - genes.start

    def at(lines: Any, shifts: Any) -> Nodes:
        return Nodes(rows[lines], levels[lines], omega[lines] * np.exp(shifts))

    mode, spacing, peak = np.zeros((3, len(rows)))
    line = np.arange(len(rows))
    for _ in range(_NEWTON_STEPS):
        log_density, gradient, curvature = _expansion(likelihood, prior, z, at(line, mode[line]))
        mode[line] += (step := np.clip(gradient / curvature, -1.0, 1.0))
        spacing[line] = rule.spacing / np.sqrt(curvature)
        peak[line] = log_density + gradient * step / 2 + np.log(spacing[line])
        if not len(line := line[np.abs(step) * np.sqrt(curvature) > _FAR]):
            break
    peaks = peak.reshape(-1, size)

    # Each line is walked both ways, for as long as it rises or stays near the gene's best.
    line = np.flatnonzero(peaks >= peaks.max(axis=0) - 1.5 * rule.search).repeat(2)
    way = np.resize([-1.0, 1.0], len(line))
    # With a node on the mode the rule errs high, which would reward ever tighter themes. A quarter
    # of a step to either side, that error vanishes.
    keys = likelihood.backend.sites.design.keys[likelihood.rows[genes]]
    side = np.where(keys & np.uint64(1 << 40), 0.25, -0.25)[owners[line]]
    shift = mode[line] + spacing[line] * (way / 2 + side)
    best, last, tried = np.full(size, -np.inf), np.full(len(line), np.inf), []
    for _ in range(rule.reach):
        nodes = at(line, shift)
        log_density = log_evidence(_as_genes(likelihood, prior, nodes), z)[0]
        log_density = log_density + _log_shares(likelihood, nodes) + np.log(spacing[line])
        _raise(best, owners[line], log_density)
        tried.append((line, shift, log_density))
        going = (log_density > last) | (log_density > best[owners[line]] - rule.search)
        if not (going := going & (omega[line] > 0)).any():
            break
        line, way, last = line[going], way[going], log_density[going]
        shift = shift[going] + way * spacing[line]
    line, shift, log_density = map(np.concatenate, zip(*tried, strict=True))
    chance = np.exp(np.fmin(log_density - best[owners[line]] + rule.depth, 0.0))
    # Each node's lot comes from its gene's counts and its place, so the order of rows can't matter.
    place = np.floor((shift - mode[line]) / spacing[line]) + 2 * rule.reach * levels[line]
    lots = (keys[owners[line]] / 2**64 + _GOLDEN * place) % 1 if rule.roulette else 1.0
    kept = np.flatnonzero(chance >= lots)
    kept = kept[np.argsort(line[kept], kind="stable")]
    return QuadratureGrid(genes, at(line[kept], shift[kept]), spacing[line[kept]] / chance[kept])


def _expansion(
    likelihood: Likelihood, prior: np.ndarray, z: str, nodes: Nodes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log density at each node, and its gradient and curvature in log ω given the themes."""
    chunk = _as_genes(likelihood, prior, nodes)
    if z == "sum":
        phi, _, log_density, _ = exact_genes(chunk.table[0], chunk.seen, chunk.alpha)
    else:  # a rough φ will do, since it only sets where to begin and how far to step
        phi = (single_theme if z == "sampled" else known_theta)(chunk).phi[0]
        log_density = log_evidence(chunk, z)[0]
    down, up = (
        likelihood.table_at(nodes._replace(omega=nodes.omega * np.exp(shift))) - chunk.table[0]
        for shift in (-_DIFFERENCE, _DIFFERENCE)
    )
    gradient = np.einsum("tkn,tkn->n", up - down, phi) / (2 * _DIFFERENCE)
    # A root mean square over themes, so that a tight one is resolved beside a loose one.
    curvature = np.sqrt(np.einsum("tkn,tkn->tn", np.square(up + down), phi)).sum(axis=0)
    curvature = np.maximum(curvature / _DIFFERENCE**2, _LEAST_CURVATURE)
    return log_density + _log_shares(likelihood, nodes), gradient, curvature


def _as_genes(likelihood: Likelihood, prior: np.ndarray, nodes: Nodes) -> Chunk:
    """A chunk in which each node stands as a gene with one level."""
    table, rows = likelihood.table_at(nodes), nodes.rows
    return Chunk(
        table[None],
        np.zeros((1, 1)),
        likelihood.carry,
        likelihood.cells.seen.take(rows, axis=0),
        rows_of(prior, table.shape[1], rows),
        np.broadcast_to(0.0, (len(rows), table.shape[1])),
        rows,
        likelihood.backend.sites.design.keys[likelihood.rows[rows]],
    )


def _as_levels(
    likelihood: Likelihood, prior: np.ndarray, grid: QuadratureGrid
) -> Iterator[tuple[np.ndarray, Chunk]]:
    """Chunks in which a gene's nodes stand as its levels, so that any E-step takes ω with z.

    Each has the genes with one number of nodes, and comes with those nodes as levels x genes.
    """
    flat, counts = _as_genes(likelihood, prior, grid.nodes), np.bincount(grid.owners)
    log_weights = _log_shares(likelihood, grid.nodes) + np.log(grid.spacing)
    order, firsts = np.argsort(grid.owners, kind="stable"), counts.cumsum() - counts
    for count in np.unique(counts):
        nodes = order[firsts[counts == count] + np.arange(count)[:, None]]
        by_gene = {
            name: getattr(flat, name)[nodes[0]]
            for name in ("seen", "theme_counts", "genes", "keys")
        }
        chunk = flat._replace(
            table=np.stack([flat.table[0].take(row, axis=2) for row in nodes]),
            log_shares=np.ascontiguousarray(log_weights[nodes].T),
            alpha=flat.alpha[nodes[0]] if len(flat.alpha) > 1 else flat.alpha,
            **by_gene,
        )
        yield nodes, chunk


def _draw(
    likelihood: Likelihood,
    prior: np.ndarray,
    grid: QuadratureGrid,
    z: str,
    n_draws: int,
    rng: np.random.Generator,
    n_sweeps: int | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Joint draws of each gene's node, its themes, and which of those are fresh."""
    shape = n_draws, *likelihood.cells.seen[grid.genes].shape
    chosen, themes, fresh = (
        np.empty(shape[:2], int),
        np.empty(shape, np.int16),
        np.empty(shape, bool),
    )
    for nodes, chunk in _as_levels(likelihood, prior, grid):
        genes = chunk.genes - grid.genes.start
        states, fresh[:, genes] = draw_exact(chunk, z, n_draws, rng, n_sweeps)
        places, themes[:, genes] = np.divmod(states, chunk.table.shape[2])
        chosen[:, genes] = np.take_along_axis(nodes, places[..., 0], axis=0)
    return chosen, themes, fresh


def _alpha_of(likelihood: Likelihood, prior: np.ndarray, grid: QuadratureGrid) -> np.ndarray:
    """α with a row for each of the grid's genes."""
    shape = len(likelihood.rows), likelihood.backend.sites.n_themes
    return np.broadcast_to(prior, shape)[grid.genes]


def _log_joint(
    likelihood: Likelihood, prior: np.ndarray, grid: QuadratureGrid, sample: FixedSample
) -> np.ndarray:
    table, by_node = likelihood.table_at(grid.nodes), _log_shares(likelihood, grid.nodes)
    return sample.log_joint(table, by_node, _alpha_of(likelihood, prior, grid), likelihood.carry)


def _reweigh(
    likelihood: Likelihood, prior: np.ndarray, grid: QuadratureGrid, sample: FixedSample
) -> Solved:
    by_draw, bounds = sample.weigh(_log_joint(likelihood, prior, grid, sample))
    phi, theme_counts, sums = sample.expect(by_draw, _alpha_of(likelihood, prior, grid))
    weights, counted = phi[0].sum(axis=0), likelihood.cells.seen[grid.genes].any(axis=1)
    phi /= np.maximum(weights, 1e-300)
    return Solved(phi, weights, theme_counts * np.reshape(counted, (-1, 1)), bounds, sums)


def _sum_each_node(likelihood: Likelihood, prior: np.ndarray, grid: QuadratureGrid) -> Solved:
    chunk = _as_genes(likelihood, prior, grid.nodes)
    phi, theme_counts, log_densities, blocks = exact_genes(chunk.table[0], chunk.seen, chunk.alpha)
    weights, bounds = _normalize(
        likelihood, grid, log_densities + _log_shares(likelihood, grid.nodes)
    )
    pool = pooling(grid.owners, weights)
    sums = block_sums(chunk.alpha, len(phi), pool @ blocks)
    return Solved(phi, weights, pool @ theme_counts, bounds, sums)


def _solve_each_gene(
    likelihood: Likelihood, prior: np.ndarray, grid: QuadratureGrid, e_step: EStep
) -> Solved:
    seen, n_themes = likelihood.cells.seen[grid.genes], likelihood.backend.sites.n_themes
    phi, parts, genes = np.empty((seen.shape[1], n_themes, len(grid.spacing))), [], []
    for nodes, chunk in _as_levels(likelihood, prior, grid):
        found = e_step(chunk)
        phi[:, :, nodes] = np.moveaxis(found.phi, 0, 2)
        parts.append(
            {**found.sums, "theme_counts": [found.theme_counts.T], "bounds": [found.bounds]}
        )
        genes.append(chunk.genes)
    order = np.argsort(np.concatenate(genes))
    sums = {
        name: [np.concatenate(value, axis=-1)[..., order]] if isinstance(value, list) else value
        for name, value in add_up(parts).items()
    }
    if "gene_blocks" in sums:  # their variance is over all the genes, and not within each group
        sums |= block_sums(chunk.alpha, seen.shape[1], sums["gene_blocks"][0].T)
    weights, (theme_counts,), (bounds,) = (
        phi[0].sum(axis=0),
        sums.pop("theme_counts"),
        sums.pop("bounds"),
    )
    phi /= np.maximum(weights, 1e-300)
    return Solved(phi, weights, theme_counts.T, bounds * seen.any(axis=1), sums)


def _normalize(
    likelihood: Likelihood, grid: QuadratureGrid, log_densities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's probability and each gene's log p(y_n), from the nodes' log densities."""
    owners, counted = grid.owners, likelihood.cells.seen[grid.genes].any(axis=1)
    best = np.full(counted.size, -np.inf)
    _raise(best, owners, log_densities)
    weights = np.exp(log_densities - best[owners]) * grid.spacing
    totals = np.bincount(owners, weights)
    return weights / totals[owners], (best + np.log(totals)) * counted


def _log_shares(likelihood: Likelihood, nodes: Nodes) -> np.ndarray:
    shares = likelihood.log_shares
    return shares[nodes.rows if len(shares) > 1 else 0, nodes.levels]


def _raise(best: np.ndarray, owners: np.ndarray, log_densities: np.ndarray) -> None:
    # A cached kernel's float64 is a copy of NumPy's own, for which `at` takes 30 times as long.
    np.maximum.at(best, owners, log_densities.view(float))


def pooling(groups: np.ndarray, weights: np.ndarray, n_groups: int | None = None) -> csc_array:
    """The matrix that takes a row for each node to their weighted sum in each group."""
    shape = n_groups or groups.max() + 1, len(groups)
    return csc_array((weights, groups, np.arange(len(groups) + 1)), shape)


def _by_gene(by_node: np.ndarray, grid: QuadratureGrid) -> np.ndarray:
    """The sum over each gene's nodes, which run along the last axis."""
    pool = pooling(grid.owners, np.ones(len(grid.spacing)))
    return (pool @ by_node.reshape(-1, by_node.shape[-1]).T).T.reshape(*by_node.shape[:-1], -1)
