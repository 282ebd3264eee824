"""The exact posterior of θ and z where the sum over partitions is too dear, or doesn't apply."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp, softmax

from ..interface import Likelihood
from ..kernels.collapsed_gibbs import sample_genes, streams
from ..kernels.partitions import draw_assignments, exact_evidence
from ..kernels.smc import filter_genes, tally
from .e_step import (
    Chunk,
    EStep,
    GenePosterior,
    block_sums,
    choose,
    draw_states,
    known_theta,
    summed,
)

#: Gibbs sweeps, or particles, for a posterior that is reported.
FINAL_EFFORT = 256
_RUNS = 4


def exact_e_step(
    z: str, likelihood: Likelihood, seed: int = 0, effort: int = FINAL_EFFORT
) -> EStep:
    """The E-step that gives these genes' exact posterior in the way that a plan's `z` names."""
    if z == "sampled":
        n_genes, n_epochs = likelihood.cells.seen.shape
        return Sampler(n_genes, n_epochs, seed, effort)
    return summed if z == "sum" else known_theta


def log_evidence(
    chunk: Chunk, z: str, n_runs: int = 1, n_particles: int = 16, seed: tuple[int, ...] = (0,)
) -> np.ndarray:
    """log p(y_n) as runs x genes: one exact value, or independent sequential Monte Carlo runs."""
    if z == "enumerated":
        return known_theta(chunk).bounds[None]
    each = [
        exact_evidence(table, chunk.alpha)[None]
        if z == "sum"
        else _filter(chunk, table, n_runs, n_particles, False, *seed, level)[0]
        for level, table in enumerate(chunk.table)
    ]
    if len(each) == 1:
        return each[0] + chunk.log_shares.T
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
        self.assignments = np.full((n_genes, n_epochs), -1, np.int16)
        self.seed, self.effort, self.n_passes = seed, effort, 0

    @property
    def final(self) -> bool:
        """Whether to estimate the errors, which takes several runs of the particles."""
        return self.effort == FINAL_EFFORT

    def __call__(self, chunk: Chunk) -> GenePosterior:
        return self._gibbs(chunk) if chunk.carry is None else self._particles(chunk)

    def _sweeps(self, chunk: Chunk, draws: np.ndarray) -> tuple[np.ndarray, ...]:
        assignments, n_burn = self.assignments[chunk.genes], 1
        if (
            assignments[0, 0] < 0
        ):  # begin with each epoch in its likeliest theme under the theme counts
            logits = chunk.table.max(axis=0) + np.log(chunk.alpha + chunk.theme_counts).T
            assignments[:], n_burn = logits.argmax(axis=1).T, max(self.effort // 4, 8)
        states = streams(chunk.keys, 0, self.seed, self.n_passes)
        arrays = chunk.table, chunk.log_shares, chunk.seen, chunk.alpha, states, assignments
        found = sample_genes(*arrays, n_burn, max(self.effort, len(draws)), draws)
        self.assignments[chunk.genes] = assignments
        return found

    def _gibbs(self, chunk: Chunk) -> GenePosterior:
        phi, theme_counts, blocks, errors = self._sweeps(chunk, np.empty((0, 0, 0), np.int16))
        # p(y) = p(y, level) / p(level | y) holds for any level, and the likeliest is best known.
        levels, genes = phi[:, 0].sum(axis=1), np.arange(len(theme_counts))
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
        return GenePosterior(
            phi, theme_counts, bounds, sums | {"errors": [errors], "variance": variance.sum()}
        )

    def _particles(self, chunk: Chunk) -> GenePosterior:
        if not self.final:
            return self._smooth(chunk, 16 * self.effort, 0)
        runs = [self._smooth(chunk, self.effort, run) for run in range(_RUNS)]
        bounds, variance = pooled_runs(np.stack([run.bounds for run in runs]))
        each_run = np.stack([run.theme_counts for run in runs])
        errors = {"errors": [each_run.var(axis=0, ddof=1).sum(axis=1) / _RUNS]}
        phi = np.mean([run.phi for run in runs], axis=0)
        sums = {**runs[0].sums, **errors, "variance": variance.sum()}
        return GenePosterior(phi, each_run.mean(axis=0), bounds, sums)

    def _smooth(self, chunk: Chunk, n_particles: int, run: int) -> GenePosterior:
        n_themes, seen = chunk.table.shape[2], chunk.seen.any(axis=1)
        each = [_filter(chunk, t, 1, n_particles, True, self.seed, run) for t in chunk.table]
        joint = np.stack([found[0][0] for found in each]) + chunk.log_shares.T
        bounds = logsumexp(joint, axis=0)
        levels = np.exp(joint - bounds) * seen
        tallies = [
            tally(f[1], f[2] * w[:, None], n_themes) for f, w in zip(each, levels, strict=True)
        ]
        phi, theme_counts, moves = (np.stack(parts) for parts in zip(*tallies, strict=True))
        blocks = np.einsum("gn,gnk->k", levels, np.stack([found[3] for found in each]))
        sums = {"moves": moves.sum(axis=0), "blocks": blocks[:-1], "draws": blocks[-1]}
        return GenePosterior(phi, theme_counts.sum(axis=0), bounds * seen, sums)


def draw_exact(
    chunk: Chunk, z: str, n_draws: int, rng: np.random.Generator, n_sweeps: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of level * K + theme, as draws x genes x epochs, and which themes came from θ."""
    (n_genes, n_epochs), n_themes = chunk.seen.shape, chunk.table.shape[2]
    seed, genes = int(rng.integers(2**63)), np.arange(n_genes)
    fresh = np.ones((n_draws, n_genes, n_epochs), bool)
    if z == "enumerated":
        return draw_states(chunk, np.log(np.maximum(chunk.alpha, 1e-300)), n_draws, rng), fresh
    if z == "sampled" and chunk.carry is None:
        states = np.empty(fresh.shape, np.int16)
        sampler = Sampler(n_genes, n_epochs, seed, n_sweeps or max(FINAL_EFFORT, 4 * n_draws))
        sampler._sweeps(chunk._replace(genes=slice(None)), states)
        return states, fresh
    if chunk.carry is None:
        joint = np.stack([exact_evidence(table, chunk.alpha) for table in chunk.table], axis=1)
        each = [draw_assignments(table, chunk.alpha, n_draws, rng) for table in chunk.table]
    else:
        runs = [_filter(chunk, table, 1, FINAL_EFFORT, True, seed) for table in chunk.table]
        joint = np.stack([run[0][0] for run in runs], axis=1)
        each = [np.stack([r[1][genes, choose(r[2], rng)] for _ in range(n_draws)]) for r in runs]
    levels = softmax(joint + chunk.log_shares, axis=1)
    level = choose(np.broadcast_to(levels, (n_draws, *levels.shape)), rng)[..., None]
    entries = np.take_along_axis(np.stack(each), level[None], axis=0)[0]
    return (level * n_themes + entries % n_themes).astype(np.int16), entries < n_themes
