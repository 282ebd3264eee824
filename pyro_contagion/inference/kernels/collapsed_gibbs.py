"""Gibbs sampling of a gene's themes with θ integrated out, for series too long to sum.

In the Chinese-restaurant form, a gene's epochs sit in blocks, and each block draws a theme in
proportion to α. The state is the partition alone. Given it, the gene's level and its blocks'
themes have an exact posterior, which is what is averaged. They are then drawn, and each epoch is
reseated. A block changes its theme whole, so the chain mixes however small α is.

A stream of random numbers for each gene, so that neither rows nor threads affect its draws.

The generator is SplitMix64, whose state is one integer.
"""

from __future__ import annotations

import numpy as np

from .runtime import inline, kernel
from .special import exp

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def streams(keys: np.ndarray, *seed: int) -> np.ndarray:
    """A state for each gene's key, which differs for each seed."""
    return keys ^ np.random.SeedSequence(seed).generate_state(1, np.uint64)


@inline
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """The next state, and a draw from [0, 1)."""
    state = state + _STEP
    bits = (state ^ (state >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return state, np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


_LEAST_LOG = -300.0


@kernel
def sample_genes(
    table: np.ndarray,
    log_shares: np.ndarray,
    observed: np.ndarray,
    alpha: np.ndarray,
    states: np.ndarray,
    assignments: np.ndarray,
    n_burn: int,
    n_sweeps: int,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """φ, theme counts, each theme's expected blocks, and the counts' squared Monte Carlo error.

    The first four arguments are those of `update_genes`.

    Args:
        states: each gene's random stream.
        assignments: genes x epochs; epochs with one number share a block. It is updated in place.
        draws: draws x genes x epochs, filled from evenly spaced sweeps with level * K + theme.
    """
    n_levels, n_epochs, n_themes, size = table.shape
    width = n_levels * n_themes
    phi, errors = np.empty_like(table), np.zeros(size)
    theme_counts, blocks = np.zeros((size, n_themes)), np.zeros((size, n_themes))
    log_f, likelihood = np.empty((n_epochs, width)), np.empty((n_epochs, width))
    posterior, total = np.empty((n_epochs, width)), np.empty((n_epochs, width))
    fresh, mass = np.empty((n_epochs, n_levels)), np.empty((n_epochs, n_levels))
    prior, level, shares = np.empty(width), np.empty(n_levels), np.empty(n_levels)
    assignment, sizes = np.empty(n_epochs, np.int64), np.empty(n_epochs, np.int64)
    themes, names = np.empty(n_epochs, np.int64), np.empty(max(n_epochs, n_themes), np.int64)
    weights, early = np.empty(n_epochs), np.empty(n_themes)
    for n in range(size):
        state, row = states[n], min(n, len(alpha) - 1)
        for g in range(n_levels):
            shares[g] = exp(max(log_shares[min(n, len(log_shares) - 1), g], _LEAST_LOG))
            for k in range(n_themes):
                prior[g * n_themes + k] = alpha[row, k]
                for t in range(n_epochs):
                    log_f[t, g * n_themes + k] = table[g, t, k, n]
        for t in range(n_epochs):
            assignment[t] = assignments[n, t]
            for i in range(width):
                likelihood[t, i] = log_f[t, i]
        _exponentiate(likelihood, n_epochs, prior, fresh)
        total[:] = 0.0
        for sweep in range(-n_burn, n_sweeps):
            n_blocks = _number_blocks(assignment, sizes, names)
            _weigh_blocks(log_f, assignment, n_blocks, prior, shares, posterior, mass, level)
            state, u = uniform(state)
            g = 0
            while g < n_levels - 1 and (u := u - level[g]) >= 0:
                g += 1
            first = g * n_themes
            for b in range(n_blocks):
                state, u = uniform(state)
                themes[b] = _pick(posterior, b, prior, first, n_themes, u * mass[b, g])
            if sweep >= 0:
                _add(posterior, mass, level, prior, assignment, n_blocks, total, blocks, n)
                if sweep + 1 == n_sweeps // 2:
                    _sum_usage(total, observed[n], n_sweeps // 2, early)
                if len(draws):
                    for t in range(n_epochs):
                        draws[sweep * len(draws) // n_sweeps, n, t] = themes[assignment[t]]

            for t in range(n_epochs):
                sizes[assignment[t]] -= 1
                edge, vacant = 0.0, n_blocks
                for b in range(n_blocks):
                    edge += sizes[b] * likelihood[t, themes[b]]
                    weights[b], vacant = edge, b if sizes[b] == 0 else vacant
                state, u = uniform(state)
                u *= edge + fresh[t, g]
                if u < edge:
                    b = 0
                    while weights[b] <= u:
                        b += 1
                else:
                    b, n_blocks = vacant, max(n_blocks, vacant + 1)
                    sizes[b], themes[b] = 0, _pick(likelihood, t, prior, first, n_themes, u - edge)
                assignment[t] = b
                sizes[b] += 1

        _sum_usage(total, observed[n], n_sweeps, theme_counts[n])
        for k in range(n_themes):
            blocks[n, k] /= n_sweeps
            errors[n] += (theme_counts[n, k] - early[k]) ** 2 if n_sweeps > 1 else 0.0
        for t in range(n_epochs):
            assignments[n, t] = assignment[t]
            for g in range(n_levels):
                for k in range(n_themes):
                    phi[g, t, k, n] = total[t, g * n_themes + k] / n_sweeps
    return phi, theme_counts, blocks, errors


@kernel
def _number_blocks(assignment: np.ndarray, sizes: np.ndarray, names: np.ndarray) -> int:
    """Number the blocks from 0 without gaps, and count their epochs."""
    names[:] = -1
    n_blocks = 0
    for t in range(len(assignment)):
        if names[assignment[t]] < 0:
            names[assignment[t]], sizes[n_blocks] = n_blocks, 0
            n_blocks += 1
        assignment[t] = names[assignment[t]]
        sizes[assignment[t]] += 1
    return n_blocks


@kernel
def _exponentiate(rows: np.ndarray, n_rows: int, prior: np.ndarray, mass: np.ndarray) -> None:
    """Turn logarithms into shares of each row's largest. `mass` gets Σ_k α_k of them by level."""
    width, n_levels = rows.shape[1], mass.shape[1]
    n_themes, flat = width // n_levels, rows.reshape(-1)
    for b in range(n_rows):
        top = -np.inf
        for i in range(width):
            top = max(top, rows[b, i])
        for i in range(width):
            rows[b, i] = max(rows[b, i] - top, _LEAST_LOG)
    for i in range(n_rows * width):
        flat[i] = exp(flat[i])
    for b in range(n_rows):
        for g in range(n_levels):
            total = 0.0
            for i in range(g * n_themes, (g + 1) * n_themes):
                total += prior[i] * rows[b, i]
            mass[b, g] = total


@kernel
def _weigh_blocks(
    log_f: np.ndarray,
    assignment: np.ndarray,
    n_blocks: int,
    prior: np.ndarray,
    shares: np.ndarray,
    posterior: np.ndarray,
    mass: np.ndarray,
    level: np.ndarray,
) -> None:
    """Each block's likelihood under each level and theme, and the posterior of the level."""
    for b in range(n_blocks):
        for i in range(log_f.shape[1]):
            posterior[b, i] = 0.0
    for t in range(len(assignment)):
        b = assignment[t]
        for i in range(log_f.shape[1]):
            posterior[b, i] += log_f[t, i]
    _exponentiate(posterior, n_blocks, prior, mass)
    for g in range(len(level)):
        level[g] = shares[g]
    for b in range(n_blocks):
        total = 0.0
        for g in range(len(level)):
            level[g] *= mass[b, g]
            total += level[g]
        for g in range(len(level)):
            level[g] = max(level[g] / total, 1e-100)


@kernel
def _pick(rows: np.ndarray, row: int, prior: np.ndarray, first: int, n: int, left: float) -> int:
    """The entry, among `n` from `first`, at which α times the row has summed to `left`."""
    for i in range(first, first + n - 1):
        left -= prior[i] * rows[row, i]
        if left < 0:
            return i
    return first + n - 1


@kernel
def _add(
    posterior: np.ndarray,
    mass: np.ndarray,
    level: np.ndarray,
    prior: np.ndarray,
    assignment: np.ndarray,
    n_blocks: int,
    total: np.ndarray,
    blocks: np.ndarray,
    n: int,
) -> None:
    """Normalise the blocks' posterior, and add it to their epochs' and to the gene's blocks."""
    n_themes = blocks.shape[1]
    for b in range(n_blocks):
        for g in range(len(level)):
            scale = level[g] / mass[b, g]
            for k in range(n_themes):
                posterior[b, g * n_themes + k] *= scale * prior[k]
                blocks[n, k] += posterior[b, g * n_themes + k]
    for t in range(len(assignment)):
        b = assignment[t]
        for i in range(total.shape[1]):
            total[t, i] += posterior[b, i]


@kernel
def _sum_usage(
    total: np.ndarray, seen: np.ndarray, n_sweeps: int, theme_counts: np.ndarray
) -> None:
    theme_counts[:] = 0.0
    for t in range(len(total)):
        for first in range(0, total.shape[1], len(theme_counts)):
            for k in range(len(theme_counts)):
                theme_counts[k] += seen[t] * total[t, first + k] / n_sweeps
