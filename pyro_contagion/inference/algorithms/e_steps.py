"""What a pass does with each gene: mean-field, the starts' mixture, or the sum over partitions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..kernels.mean_field import update_genes
from ..kernels.mixture import NEGLIGIBLE, add_weighted, assign_main_themes, weigh
from ..kernels.partitions import exact_genes
from ..table_2 import expected_log_theta, log_beta
from .given_theta import Chunk, Posterior, given_weights

EStep = Callable[[Chunk], Posterior]

#: Genes get every restart on one pass in this many. The stopping rule looks at least as far back.
RESTART_EVERY = 4

# The chance that an epoch strays. On simulations 0.1 to 0.5 do alike, and 0 does worse.
_STRAY = 0.1


def _climb(n_starts: int, max_steps: int, tolerance: float, chunk: Chunk) -> Posterior:
    arrays = chunk.table, chunk.log_shares, chunk.seen, chunk.alpha, chunk.usage
    if chunk.carry is None:
        return Posterior(*update_genes(*arrays, n_starts, max_steps, tolerance))
    start, best = chunk.usage, _climb_chain(chunk, chunk.usage, max_steps, tolerance)
    if n_starts > 2:  # the optimum for independent epochs is the fresh start
        other = _climb_chain(chunk, update_genes(*arrays, 4, 15, 1e-3)[1], max_steps, tolerance)
        start = np.where((other.bounds > best.bounds + 1e-10)[:, None], other.usage, best.usage)
        best = _climb_chain(chunk, start, 0, tolerance)
    return best


def _climb_chain(chunk: Chunk, usage: np.ndarray, max_steps: int, tolerance: float) -> Posterior:
    """The paper's updates, with forward-backward for φ and only fresh draws counted in ν."""
    for _ in range(min(max_steps, 50) + 1):
        log_theta = expected_log_theta(chunk.alpha + usage)
        found, before = given_weights(chunk, log_theta), usage
        if np.abs((usage := found.usage) - before).max() <= tolerance:
            break
    prior = log_beta(chunk.alpha + usage) - log_beta(chunk.alpha) - (usage * log_theta).sum(axis=1)
    return found._replace(bounds=found.bounds + prior)


def mean_field(n_passes: int) -> EStep:
    """The paper's ν and φ updates. Each gene has local optima, so it is also restarted."""
    if n_passes % RESTART_EVERY == 0:
        return partial(_climb, 4, 15, 1e-3)
    return partial(_climb, 2, 2, 1e-3)


def settle(chunk: Chunk) -> Posterior:
    """The last pass: every restart, and then the best of them to its end."""
    return _climb(1, 500, 1e-9, chunk._replace(usage=_climb(4, 40, 1e-3, chunk).usage))


def known_theta(chunk: Chunk) -> Posterior:
    """The exact posterior where θ is fixed, and is passed in place of α."""
    with np.errstate(divide="ignore"):
        return given_weights(chunk, np.log(chunk.alpha))


def single_theme(chunk: Chunk) -> Posterior:
    """The mixture that gives each gene one main theme, with weights in proportion to α."""
    weights = chunk.alpha / chunk.alpha.sum(axis=1, keepdims=True)
    each = [assign_main_themes(table, chunk.seen, weights, _STRAY) for table in chunk.table]
    return mix_levels(chunk, [Posterior(*found) for found in each], NEGLIGIBLE)[0]


def summed(chunk: Chunk, least: float = 0.0) -> Posterior:
    """The exact posterior of independent epochs, at a cost of 3^T a gene.

    `least` is as in `mix_levels`, and bears on neither the bounds nor the usage.
    """
    each = [exact_genes(table, chunk.seen, chunk.alpha) for table in chunk.table]
    found, weights = mix_levels(chunk, [Posterior(*parts[:3]) for parts in each], least)
    blocks = _mixed([parts[3] for parts in each], weights)
    return found._replace(
        sums={**found.sums, **block_sums(chunk.alpha, chunk.seen.shape[1], blocks)}
    )


def block_sums(alpha: np.ndarray, n_epochs: int, blocks: np.ndarray) -> dict[str, Any]:
    """What `alpha.from_blocks` takes, from each gene's expected blocks of each theme."""
    return {
        "blocks": blocks.sum(axis=0),
        "draws": len(blocks) * (1 / (alpha[0].sum() + np.arange(n_epochs))).sum(),
        # A gene's slope in log Σ α is its expected number of blocks, less a constant.
        "information": len(blocks) * blocks.sum(axis=1).var(),
    }


def mix_levels(
    chunk: Chunk, each: list[Posterior], least: float = 0.0
) -> tuple[Posterior, np.ndarray]:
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
    usage = _mixed([found.usage for found in each], weights)
    sums = {"levels": [weights * (chunk.seen @ np.ones(chunk.seen.shape[1]) > 0)]}
    return Posterior(phi, usage, top + np.log(total), sums), weights


def _mixed(each: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The levels' arrays of genes x themes, summed with each gene's weights."""
    total = np.zeros(each[0].shape)
    for rows, weight in zip(each, weights, strict=True):
        add_weighted(rows, weight, total)
    return total
