"""The E-step: a pass over the genes, a chunk at a time, and what it does with each gene.

That is mean-field, the starts' mixture, the sum over partitions, or the exact posterior given
weights for θ.
The weights are θ itself where that is known or drawn, and exp(E[log θ]) under mean-field. Themes
that carry over form a hidden Markov model, which takes the forward-backward recursions.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import logsumexp, softmax

from ..dirichlet import expected_log_theta, log_beta
from ..interface import Likelihood
from ..kernels.mean_field import NEGLIGIBLE, add_weighted, assign_main_themes, update_genes, weigh
from ..kernels.partitions import exact_genes
from ..kernels.runtime import chunks

_LEAST_LOG = -300.0


class Chunk(NamedTuple):
    """What an E-step is given about some genes.

    Attributes:
        table: log p(y_nt | level, theme), as levels x epochs x themes x genes.
        log_shares: of the levels, with one row or one a gene.
        carry: epochs x themes x themes, or None if epochs are independent.
        seen: genes x epochs, 0 where an epoch is missing.
        alpha: α, or θ where that is fixed, with one row or one a gene.
        theme_counts: the genes' expected draws from θ at the last pass, genes x themes.
        genes: their place among the genes of the pass, as a slice or as positions.
        keys: hashes of their counts.
    """

    table: np.ndarray
    log_shares: np.ndarray
    carry: np.ndarray | None
    seen: np.ndarray
    alpha: np.ndarray
    theme_counts: np.ndarray
    genes: Any
    keys: np.ndarray


class GenePosterior(NamedTuple):
    """φ, joint with the level, in the table's shape; each gene's theme counts and bound; sums."""

    phi: np.ndarray
    theme_counts: np.ndarray
    bounds: np.ndarray
    sums: Mapping[str, Any] = {}


def posterior_given_theta(chunk: Chunk, log_theta: np.ndarray) -> GenePosterior:
    """The posterior, with the log of its normaliser as the bound. `log_theta` is by gene."""
    if chunk.carry is not None:
        return _forward_backward(chunk, log_theta)
    joint = chunk.table + log_theta.T
    joint -= (top := joint.max(axis=2, keepdims=True))
    phi = np.exp(joint, out=joint)
    total = phi.sum(axis=2, keepdims=True)
    levels = ((top + np.log(total))[:, :, 0] * chunk.seen.T).sum(axis=1) + chunk.log_shares.T
    phi *= softmax(levels, axis=0)[:, None, None] / total
    theme_counts = np.einsum("gtkn,nt->nk", phi, chunk.seen)
    return GenePosterior(np.ascontiguousarray(phi), theme_counts, logsumexp(levels, axis=0))


class _Backward(NamedTuple):
    """`ahead[t]` is p(y_t onward | theme at t), over `scales[t]` and all that follow it."""

    ahead: np.ndarray
    scales: np.ndarray
    theta: np.ndarray
    levels: np.ndarray


def _backward(chunk: Chunk, log_theta: np.ndarray) -> _Backward:
    assert chunk.carry is not None
    top = chunk.table.max(axis=2, keepdims=True)
    ahead = np.exp(np.maximum(chunk.table - top, _LEAST_LOG)).swapaxes(0, 1).copy()
    theta, scales = np.exp(np.maximum(log_theta.T, _LEAST_LOG)), np.empty(ahead[:, :, :1].shape)
    for t in reversed(range(len(ahead))):
        fresh = 1 - chunk.carry[t].sum(axis=1, keepdims=True)
        before = chunk.carry[t] @ ahead[t] + fresh * (theta * ahead[t]).sum(axis=1, keepdims=True)
        scales[t] = before.max(axis=1, keepdims=True)
        ahead[t] /= scales[t]
        if t:
            ahead[t - 1] *= before / scales[t]
    levels = np.log(scales).sum(axis=0)[:, 0] + top.sum(axis=1)[:, 0]
    return _Backward(ahead, scales, theta, levels * chunk.seen.any(axis=1) + chunk.log_shares.T)


def _forward_backward(chunk: Chunk, log_theta: np.ndarray) -> GenePosterior:
    assert chunk.carry is not None
    ahead, _, theta, levels = _backward(chunk, log_theta)
    n_epochs, n_levels, n_themes, size = ahead.shape
    phi, theme_counts = np.empty(chunk.table.shape), np.zeros((n_themes, size))
    moves = np.empty((n_epochs, n_themes, n_themes + 1))
    now = np.zeros((n_levels, n_themes, size))
    now[:, 0] = softmax(levels, axis=0) * chunk.seen.any(axis=1)
    for t, carry in enumerate(chunk.carry):
        fresh, drawn = 1 - carry.sum(axis=1, keepdims=True), theta * ahead[t]
        afresh = fresh * drawn.sum(axis=1, keepdims=True)
        source = now / np.maximum(carry @ ahead[t] + afresh, 1e-300)
        drawn *= (source * fresh).sum(axis=1, keepdims=True)
        moves[t, :, :-1] = carry * (source @ ahead[t].swapaxes(1, 2)).sum(axis=0)
        moves[t, :, -1] = (source * afresh).sum(axis=(0, 2))
        theme_counts += drawn.sum(axis=0)
        phi[:, t] = now = drawn + (carry.T @ source) * ahead[t]
    return GenePosterior(phi, theme_counts.T.copy(), logsumexp(levels, axis=0), {"moves": moves})


def draw_states(
    chunk: Chunk, log_theta: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of level * K + theme from `posterior_given_theta`, as draws x genes x epochs."""
    _, n_epochs, n_themes, size = chunk.table.shape
    states, genes = np.empty((n_draws, size, n_epochs), np.int16), np.arange(size)
    if chunk.carry is None:
        phi = posterior_given_theta(chunk, log_theta).phi.transpose(3, 0, 1, 2)
        for draw in states:
            level = choose(phi[:, :, 0].sum(axis=2), rng)
            draw[:] = level[:, None] * n_themes + choose(phi[genes, level], rng)
        return states
    ahead, _, theta, levels = _backward(chunk, log_theta)
    for draw in states:
        level, theme = choose(softmax(levels, axis=0).T, rng), np.zeros(size, int)
        for t, carry in enumerate(chunk.carry):
            steps = carry[theme] + (1 - carry.sum(axis=1))[theme, None] * theta.T
            theme = choose(steps * ahead[t, level, :, genes], rng)
            draw[:, t] = level * n_themes + theme
    return states


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A position along the last axis, in proportion to the weights."""
    edges = weights.cumsum(axis=-1)
    uniform = rng.random((*weights.shape[:-1], 1)) * edges[..., -1:]
    return (edges[..., :-1] <= uniform).sum(axis=-1)


EStep = Callable[[Chunk], GenePosterior]

#: Genes get every restart on one pass in this many. The stopping rule looks at least as far back.
RESTART_EVERY = 4

# The chance that an epoch strays. On simulations 0.1 to 0.5 do alike, and 0 does worse.
_STRAY = 0.1


def _optimize(n_starts: int, max_steps: int, tolerance: float, chunk: Chunk) -> GenePosterior:
    arrays = chunk.table, chunk.log_shares, chunk.seen, chunk.alpha, chunk.theme_counts
    if chunk.carry is None:
        return GenePosterior(*update_genes(*arrays, n_starts, max_steps, tolerance))
    start, best = (
        chunk.theme_counts,
        _optimize_chain(chunk, chunk.theme_counts, max_steps, tolerance),
    )
    if n_starts > 2:  # the optimum for independent epochs is the fresh start
        other = _optimize_chain(chunk, update_genes(*arrays, 4, 15, 1e-3)[1], max_steps, tolerance)
        start = np.where(
            (other.bounds > best.bounds + 1e-10)[:, None], other.theme_counts, best.theme_counts
        )
        best = _optimize_chain(chunk, start, 0, tolerance)
    return best


def _optimize_chain(
    chunk: Chunk, theme_counts: np.ndarray, max_steps: int, tolerance: float
) -> GenePosterior:
    """The paper's updates, with forward-backward for φ and only fresh draws counted in ν."""
    for _ in range(min(max_steps, 50) + 1):
        log_theta = expected_log_theta(chunk.alpha + theme_counts)
        found, before = posterior_given_theta(chunk, log_theta), theme_counts
        if np.abs((theme_counts := found.theme_counts) - before).max() <= tolerance:
            break
    prior = (
        log_beta(chunk.alpha + theme_counts)
        - log_beta(chunk.alpha)
        - (theme_counts * log_theta).sum(axis=1)
    )
    return found._replace(bounds=found.bounds + prior)


def mean_field(n_passes: int) -> EStep:
    """The paper's ν and φ updates. Each gene has local optima, so it is also restarted."""
    if n_passes % RESTART_EVERY == 0:
        return partial(_optimize, 4, 15, 1e-3)
    return partial(_optimize, 2, 2, 1e-3)


def settle(chunk: Chunk) -> GenePosterior:
    """The last pass: every restart, and then the best of them to its end."""
    return _optimize(
        1, 500, 1e-9, chunk._replace(theme_counts=_optimize(4, 40, 1e-3, chunk).theme_counts)
    )


def known_theta(chunk: Chunk) -> GenePosterior:
    """The exact posterior where θ is fixed, and is passed in place of α."""
    with np.errstate(divide="ignore"):
        return posterior_given_theta(chunk, np.log(chunk.alpha))


def single_theme(chunk: Chunk) -> GenePosterior:
    """The mixture that gives each gene one main theme, with weights in proportion to α."""
    weights = chunk.alpha / chunk.alpha.sum(axis=1, keepdims=True)
    each = [assign_main_themes(table, chunk.seen, weights, _STRAY) for table in chunk.table]
    return mix_levels(chunk, [GenePosterior(*found) for found in each], NEGLIGIBLE)[0]


def summed(chunk: Chunk, least: float = 0.0) -> GenePosterior:
    """The exact posterior of independent epochs, at a cost of 3^T a gene.

    `least` is as in `mix_levels`, and bears on neither the bounds nor the theme counts.
    """
    each = [exact_genes(table, chunk.seen, chunk.alpha) for table in chunk.table]
    found, weights = mix_levels(chunk, [GenePosterior(*parts[:3]) for parts in each], least)
    blocks = _mixed([parts[3] for parts in each], weights)
    return found._replace(
        sums={**found.sums, **block_sums(chunk.alpha, chunk.seen.shape[1], blocks)}
    )


def block_sums(alpha: np.ndarray, n_epochs: int, blocks: np.ndarray) -> dict[str, Any]:
    """What `alpha.from_blocks` takes, from each gene's expected blocks of each theme."""
    return {
        "gene_blocks": [blocks.T],
        "blocks": blocks.sum(axis=0),
        "draws": len(blocks) * (1 / (alpha[0].sum() + np.arange(n_epochs))).sum(),
        # A gene's gradient in log Σ α is its expected number of blocks, less a constant.
        "information": len(blocks) * blocks.sum(axis=1).var(),
    }


def mix_levels(
    chunk: Chunk, each: list[GenePosterior], least: float = 0.0
) -> tuple[GenePosterior, np.ndarray]:
    """Join the posteriors given each level. Also returns the levels' own, as levels x genes.

    With several levels, a φ under `least` becomes 0.
    """
    if len(each) == 1:
        return each[0]._replace(phi=each[0].phi[None]), np.ones((1, len(chunk.seen)))
    joint = np.array([found.bounds for found in each]) + chunk.log_shares.T
    weights = np.exp(joint - (top := joint.max(axis=0)))
    weights /= (total := weights.sum(axis=0))
    phi = np.empty(chunk.table.shape)
    for found, weight, out in zip(each, weights, phi, strict=True):
        weigh(found.phi, weight, least, out)
    theme_counts = _mixed([found.theme_counts for found in each], weights)
    sums = {"levels": [weights * (chunk.seen @ np.ones(chunk.seen.shape[1]) > 0)]}
    return GenePosterior(phi, theme_counts, top + np.log(total), sums), weights


def _mixed(each: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The levels' arrays of genes x themes, summed with each gene's weights."""
    total = np.zeros(each[0].shape)
    for rows, weight in zip(each, weights, strict=True):
        add_weighted(rows, weight, total)
    return total


Result = TypeVar("Result")

#: (genes, φ) -> statistics, which are added up over chunks. Lists are joined, and their arrays
#: have the genes along the last axis.
Collector = Callable[[slice, np.ndarray], dict[str, Any]]


class Expectations(NamedTuple):
    """Each gene's bound and theme counts Σ_t φ_ntk (genes x themes), and sums for the M-step."""

    bounds: np.ndarray
    theme_counts: np.ndarray
    statistics: dict[str, Any]


def rows_of(alpha: np.ndarray, n_themes: int, genes: Any = slice(None)) -> np.ndarray:
    """α as one row for all genes, or as the rows of these genes."""
    rows = alpha[genes] if alpha.ndim == 2 else np.broadcast_to(alpha, (1, n_themes))
    return np.require(rows, float, ["C", "W"])


def chunk_of(
    likelihood: Likelihood,
    alpha: np.ndarray,
    theme_counts: np.ndarray | None = None,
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
        blank if theme_counts is None else np.ascontiguousarray(theme_counts[genes]),
        genes,
        sites.design.keys[likelihood.rows[genes]],
    )


def each_chunk(
    work: Callable[[Chunk], Result],
    likelihood: Likelihood,
    alpha: np.ndarray,
    theme_counts: np.ndarray | None = None,
) -> list[Result]:
    """`work` on each chunk of the genes."""
    likelihood.prepare()
    tasks = chunks(len(likelihood.rows), likelihood.chunk_size)
    return likelihood.backend.map(
        lambda s: work(chunk_of(likelihood, alpha, theme_counts, s)), tasks
    )


def run_e_step(
    likelihood: Likelihood,
    alpha: np.ndarray,
    theme_counts: np.ndarray | None,
    e_step: EStep,
    collect: Collector | None = None,
) -> Expectations:
    """Update every gene from its present `theme_counts`, with the themes and α held."""
    n_genes, n_themes = len(likelihood.rows), likelihood.backend.sites.n_themes
    bounds, updated = np.empty(n_genes), np.empty((n_genes, n_themes))

    def work(chunk: Chunk) -> dict[str, Any]:
        phi, updated[chunk.genes], bounds[chunk.genes], sums = e_step(chunk)
        statistics = {**sums, **(collect(chunk.genes, phi) if collect else {})}
        if len(phi) > 1 and "levels" not in sums:
            levels = phi.sum(axis=(1, 2)) * chunk.seen.any(axis=1)
            statistics["levels"] = [levels / np.maximum(levels.sum(axis=0), 1e-300)]
        return statistics

    return Expectations(bounds, updated, add_up(each_chunk(work, likelihood, alpha, theme_counts)))


def add_up(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The chunks' statistics as one."""
    return {key: sum((part[key] for part in parts[1:]), parts[0][key]) for key in parts[0]}


def initial_theme_counts(likelihood: Likelihood, alpha: np.ndarray) -> np.ndarray:
    """A start for each gene, from the mixture, which needs none itself."""
    return run_e_step(likelihood, alpha, None, single_theme).theme_counts
