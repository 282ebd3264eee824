"""The exact posterior of θ and z where the sum over partitions is too dear, or doesn't apply."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ..kernels.particles import filter_genes, tally
from ..kernels.partitions import draw_assignments
from ..kernels.restaurant import sample_genes
from ..kernels.streams import streams
from .e_steps import block_sums, summed
from .given_theta import Chunk, Posterior, choose

#: The sum costs 3^T a gene. One pass of it is worth its time up to here.
MAX_SUMMED_EPOCHS = 12

#: Gibbs sweeps, or particles, for a posterior that is reported.
FINAL_EFFORT = 256
_RUNS = 4


def can_sum(n_epochs: int, carry: np.ndarray | None, most: int = MAX_SUMMED_EPOCHS) -> bool:
    return carry is None and n_epochs <= most


def evidence_runs(chunk: Chunk, n_runs: int, n_particles: int, seed: tuple[int, ...]) -> np.ndarray:
    """Independent estimates of log p(y_n) by sequential Monte Carlo, as runs x genes."""
    each = [
        _filter(chunk, table, n_runs, n_particles, False, *seed, level)[0]
        for level, table in enumerate(chunk.table)
    ]
    return logsumexp(np.stack(each) + chunk.log_shares.T[:, None], axis=0)


def pooled_runs(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the runs' mean estimate for each gene, and its variance."""
    values = logsumexp(runs, axis=0) - np.log(len(runs))
    spread = np.exp(runs - values).var(axis=0, ddof=1) if len(runs) > 1 else np.zeros(len(values))
    return values, spread / len(runs)


def _filter(
    chunk: Chunk, table: np.ndarray, n_runs: int, n_particles: int, smooth: bool, *seed: int
) -> tuple[np.ndarray, ...]:
    carry = np.empty((0, 0, 0)) if chunk.carry is None else np.ascontiguousarray(chunk.carry)
    states = streams(chunk.keys, 1, *seed)
    return filter_genes(table, chunk.alpha, carry, states, n_runs, n_particles, smooth)


class Sampler:
    """An E-step by Monte Carlo: Gibbs sweeps for independent epochs, and particles for a chain.

    Each gene's Gibbs chain is kept between passes, so that a pass needs few sweeps. The bounds
    are sequential Monte Carlo's estimates of log p(y_n).

    Attributes:
        effort: the sweeps of a pass. It also sets the number of particles.
        n_passes: moves the sweeps' random streams along.
    """

    def __init__(self, n_genes: int, n_epochs: int, seed: int, effort: int = FINAL_EFFORT) -> None:
        self.seats = np.full((n_genes, n_epochs), -1, np.int16)
        self.seed, self.effort, self.n_passes = seed, effort, 0

    @property
    def final(self) -> bool:
        """Whether to estimate the errors, which takes several runs of the particles."""
        return self.effort == FINAL_EFFORT

    def __call__(self, chunk: Chunk) -> Posterior:
        return self._gibbs(chunk) if chunk.carry is None else self._particles(chunk)

    def _sweeps(self, chunk: Chunk, draws: np.ndarray) -> tuple[np.ndarray, ...]:
        seats, n_burn = self.seats[chunk.genes], 1
        if seats[0, 0] < 0:  # begin with each epoch in its likeliest theme under the usage
            logits = chunk.table.max(axis=0) + np.log(chunk.alpha + chunk.usage).T
            seats[:], n_burn = logits.argmax(axis=1).T, max(self.effort // 4, 8)
        states = streams(chunk.keys, 0, self.seed, self.n_passes)
        arrays = chunk.table, chunk.log_shares, chunk.seen, chunk.alpha, states, seats
        return sample_genes(*arrays, n_burn, max(self.effort, len(draws)), draws)

    def _gibbs(self, chunk: Chunk) -> Posterior:
        phi, usage, blocks, errors = self._sweeps(chunk, np.empty((0, 0, 0), np.int16))
        # p(y) = p(y, level) / p(level | y) holds for any level, and the likeliest is best known.
        levels, genes = phi[:, 0].sum(axis=1), np.arange(len(usage))
        best = levels.argmax(axis=0)
        table = chunk.table[0].copy()
        for level in range(1, len(levels)):
            np.copyto(table, chunk.table[level], where=best == level)
        n_runs, n_particles = (8, 64) if self.final else (1, 8)
        bounds, variance = pooled_runs(
            _filter(chunk, table, n_runs, n_particles, False, self.seed)[0]
        )
        shares = np.broadcast_to(chunk.log_shares, levels.T.shape)
        bounds += shares[genes, best] - np.log(levels[best, genes])
        sums = block_sums(chunk.alpha, len(table), blocks)
        return Posterior(
            phi, usage, bounds, sums | {"errors": [errors], "variance": variance.sum()}
        )

    def _particles(self, chunk: Chunk) -> Posterior:
        if not self.final:
            return self._smooth(chunk, 16 * self.effort, 0)
        runs = [self._smooth(chunk, self.effort, run) for run in range(_RUNS)]
        bounds, variance = pooled_runs(np.stack([run.bounds for run in runs]))
        usages = np.stack([run.usage for run in runs])
        errors = {"errors": [usages.var(axis=0, ddof=1).sum(axis=1) / _RUNS]}
        phi = np.mean([run.phi for run in runs], axis=0)
        sums = {**runs[0].sums, **errors, "variance": variance.sum()}
        return Posterior(phi, usages.mean(axis=0), bounds, sums)

    def _smooth(self, chunk: Chunk, n_particles: int, run: int) -> Posterior:
        n_themes, seen = chunk.table.shape[2], chunk.seen.any(axis=1)
        each = [_filter(chunk, t, 1, n_particles, True, self.seed, run) for t in chunk.table]
        joint = np.stack([found[0][0] for found in each]) + chunk.log_shares.T
        bounds = logsumexp(joint, axis=0)
        levels = np.exp(joint - bounds) * seen
        tallies = [
            tally(f[1], f[2] * w[:, None], n_themes) for f, w in zip(each, levels, strict=True)
        ]
        phi, usage, moves = (np.stack(parts) for parts in zip(*tallies, strict=True))
        blocks = np.einsum("gn,gnk->k", levels, np.stack([found[3] for found in each]))
        sums = {"moves": moves.sum(axis=0), "blocks": blocks[:-1], "draws": blocks[-1]}
        return Posterior(phi, usage.sum(axis=0), bounds * seen, sums)


def exact_posterior(chunk: Chunk, seed: int = 0) -> Posterior:
    """The sum where it can be had, and otherwise a long run of the sampler."""
    if can_sum(chunk.seen.shape[1], chunk.carry):
        return summed(chunk)
    return Sampler(len(chunk.seen), chunk.seen.shape[1], seed)(chunk._replace(genes=slice(None)))


def draw_exact(
    chunk: Chunk, n_draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of level * K + theme, as draws x genes x epochs, and which themes came from θ."""
    (n_genes, n_epochs), n_themes = chunk.seen.shape, chunk.table.shape[2]
    seed, genes = int(rng.integers(2**63)), np.arange(n_genes)
    fresh = np.ones((n_draws, n_genes, n_epochs), bool)
    if chunk.carry is None and not can_sum(n_epochs, None):
        states = np.empty(fresh.shape, np.int16)
        sampler = Sampler(n_genes, n_epochs, seed, max(FINAL_EFFORT, 4 * n_draws))
        sampler._sweeps(chunk._replace(genes=slice(None)), states)
        return states, fresh
    if chunk.carry is None:
        levels = summed(chunk).phi[:, 0].sum(axis=1).T
        each = [draw_assignments(table, chunk.alpha, n_draws, rng) for table in chunk.table]
    else:
        runs = [_filter(chunk, table, 1, FINAL_EFFORT, True, seed) for table in chunk.table]
        joint = np.stack([run[0][0] for run in runs], axis=1) + chunk.log_shares
        levels = np.exp(joint - joint.max(axis=1, keepdims=True))
        each = [np.stack([r[1][genes, choose(r[2], rng)] for _ in range(n_draws)]) for r in runs]
    level = np.stack([choose(levels, rng) for _ in range(n_draws)])[..., None]
    entries = np.take_along_axis(np.stack(each), level[None], axis=0)[0]
    return (level * n_themes + entries % n_themes).astype(np.int16), entries < n_themes
