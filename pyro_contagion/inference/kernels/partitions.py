"""Exact inference for θ and z, by a sum over the partitions of a gene's epochs into blocks.

With f_tk the likelihood of epoch t under theme k and A = Σ α_k,

    p(y) = Γ(A) / Γ(A + T) · F(all epochs),    F(S) = Σ_U h(U) F(S \\ U),    F(∅) = 1,

where U runs over the subsets of S that hold its lowest epoch, and h(U) = (|U| - 1)! Σ_k α_k
Π_{t in U} f_tk. Sets of epochs are bit masks. An unobserved epoch has f = 1 and sums out.
The products are kept for the subsets of each half of the epochs, and multiplied as needed.
"""

from __future__ import annotations

import math

import numpy as np

from .mean_field import load_tile, scale_tile
from .runtime import kernel
from .special import log


@kernel
def _block_weights(n_epochs: int) -> np.ndarray:
    """(|S| - 1)! for each set S."""
    weights, sizes = np.ones(1 << n_epochs), np.zeros(1 << n_epochs, np.int64)
    for s in range(1, len(sizes)):
        sizes[s] = sizes[s >> 1] + (s & 1)
        weights[s] = math.gamma(sizes[s])
    return weights


@kernel
def _products(likelihood: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out[S]`, themes x lanes, with `out[0]` Π f, for each set S of epochs from `first`."""
    rows, factors = out.reshape(len(out), -1), likelihood.reshape(len(likelihood), -1)
    t = 0
    while 1 << t < len(out):
        for s in range(1 << t):
            old, new, factor = rows[s], rows[s + (1 << t)], factors[first + t]
            for i in range(len(old)):
                value = old[i] * factor[i]
                new[i] = value if value > 1e-120 else 0.0  # subnormal numbers are slow
        t += 1


@kernel
def _sum_partitions(
    likelihood: np.ndarray,
    prior: np.ndarray,
    weights: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    h: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill the products of the `early` and the `late` epochs, `h` and, with F, `total`."""
    n_themes, lanes = prior.shape
    for k in range(n_themes):
        for n in range(lanes):
            early[0, k, n], late[0, k, n] = prior[k, n], 1.0
    _products(likelihood, 0, early)
    _products(likelihood, len(likelihood) // 2, late)
    for s in range(1, len(h)):
        a, b, weight = s % len(early), s // len(early), weights[s]
        for n in range(lanes):
            h[s, n] = 0.0
        for k in range(n_themes):
            for n in range(lanes):
                h[s, n] += weight * early[a, k, n] * late[b, k, n]
    for n in range(lanes):
        total[0, n] = 1.0
    spare = np.empty(lanes)
    for s in range(1, len(h)):
        for n in range(lanes):
            spare[n] = 0.0
        others = rest = s ^ (s & -s)
        while True:
            block, left = np.uint64(s ^ rest), np.uint64(rest)
            for n in range(lanes):
                spare[n] += h[block, n] * total[left, n]
            if rest == 0:
                break
            rest = (rest - 1) & others
        for n in range(lanes):
            total[s, n] = spare[n]


@kernel
def _work_space(n_epochs: int, n_themes: int) -> tuple[np.ndarray, ...]:
    """The arrays of `_sum_partitions`. Genes run side by side, as many as stay in the cache."""
    lanes, half = max(min(8192 >> n_epochs, 128), 32), n_epochs // 2
    return (
        np.empty((n_epochs, n_themes, lanes)),
        np.empty((n_themes, lanes)),
        _block_weights(n_epochs),
        np.empty((1 << half, n_themes, lanes)),
        np.empty((1 << (n_epochs - half), n_themes, lanes)),
        np.empty((1 << n_epochs, lanes)),
        np.empty((1 << n_epochs, lanes)),
    )


@kernel
def _fold(mass: np.ndarray, products: np.ndarray, phi: np.ndarray, start: int, width: int) -> None:
    """φ of one half's epochs, from the chance of each of its sets. `mass[0]` gets their sum."""
    rows, factors = mass.reshape(len(mass), -1), products.reshape(len(mass), -1)
    for s in range(len(rows)):
        for i in range(rows.shape[1]):
            rows[s, i] *= factors[s, i]
    inside = np.empty(mass.shape[1:])
    flat = inside.reshape(-1)
    for t in range(len(phi) - 1, -1, -1):  # sum the epochs out, last first
        flat[:] = 0.0
        for s in range(1 << t):
            low, high = rows[s], rows[s + (1 << t)]
            for i in range(len(flat)):
                flat[i] += high[i]
                low[i] += high[i]
        for k in range(len(inside)):
            out = phi[t, k, start : start + width]
            for n in range(width):
                out[n] = inside[k, n]


@kernel
def exact_genes(
    table: np.ndarray, observed: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """φ, usage, log p(y_n), and the expected number of blocks of each theme (genes x themes)."""
    n_epochs, n_themes, size = table.shape
    phi, log_evidence = np.empty_like(table), np.empty(size)
    usage, blocks = np.empty((size, n_themes)), np.empty((size, n_themes))
    likelihood, prior, weights, early, late, h, total = _work_space(n_epochs, n_themes)
    lanes, last, half = prior.shape[1], len(h) - 1, n_epochs // 2
    in_early, in_late = np.empty_like(early), np.empty_like(late)
    offset, seen, spare = np.empty(lanes), np.empty((n_epochs, lanes)), np.empty(lanes)
    for start in range(0, size, lanes):
        width = min(lanes, size - start)
        scale_tile(table, start, likelihood, offset)
        load_tile(alpha, start, prior)
        load_tile(observed, start, seen)
        _sum_partitions(likelihood, prior, weights, early, late, h, total)
        # Block S has theme k with probability (|S| - 1)! F(the rest) / F(all) times its product.
        in_early.reshape(-1)[:], in_late.reshape(-1)[:] = 0.0, 0.0
        for n in range(lanes):
            offset[n] += log(total[last, n])
            h[0, n] = 1.0 / total[last, n]
        for s in range(1, last + 1):
            a, b, rest = s % len(early), s // len(early), np.uint64(last - s)
            for n in range(lanes):
                spare[n] = weights[s] * total[rest, n] * h[0, n]
            for k in range(n_themes):
                for n in range(lanes):
                    in_early[a, k, n] += spare[n] * late[b, k, n]
                for n in range(lanes):
                    in_late[b, k, n] += spare[n] * early[a, k, n]
        _fold(in_early, early, phi[:half], start, width)
        _fold(in_late, late, phi[half:], start, width)
        for k in range(n_themes):
            spare[:] = 0.0
            for t in range(n_epochs):
                row = phi[t, k, start : start + width]
                for n in range(width):
                    spare[n] += seen[t, n] * row[n]
            for n in range(width):
                usage[start + n, k], blocks[start + n, k] = spare[n], in_early[0, k, n]
        spare[:] = 0.0
        for k in range(n_themes):
            for n in range(lanes):
                spare[n] += prior[k, n]
        for t in range(n_epochs):
            for n in range(lanes):
                offset[n] -= log(spare[n] + t)
        for n in range(width):
            log_evidence[start + n] = offset[n]
    return phi, usage, log_evidence, blocks


@kernel
def _choose(weights: np.ndarray, uniform: float) -> int:
    left = uniform * weights.sum()
    for i in range(len(weights)):
        left -= weights[i]
        if left < 0:
            return i
    return int(weights.argmax())  # rounding left a sliver


@kernel
def draw_assignments(
    table: np.ndarray, alpha: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Independent draws of z from its exact posterior, as draws x genes x epochs."""
    n_epochs, n_themes, size = table.shape
    z = np.empty((n_draws, size, n_epochs), np.int16)
    likelihood, prior, weights, early, late, h, total = _work_space(n_epochs, n_themes)
    n_sets, lanes = h.shape
    offset, themes = np.empty(lanes), np.empty(n_themes)
    for start in range(0, size, lanes):
        scale_tile(table, start, likelihood, offset)
        load_tile(alpha, start, prior)
        _sum_partitions(likelihood, prior, weights, early, late, h, total)
        for n in range(min(lanes, size - start)):
            for draw in range(n_draws):
                s = n_sets - 1
                while s:
                    others, rest = s ^ (s & -s), 0
                    left = rng.random() * total[s, n] - h[s, n]
                    while left >= 0 and rest != others:  # largest blocks first
                        rest = (rest - others) & others
                        left -= h[s ^ rest, n] * total[rest, n]
                    for k in range(n_themes):
                        themes[k] = prior[k, n]
                        for t in range(n_epochs):
                            if (s ^ rest) >> t & 1:
                                themes[k] *= likelihood[t, k, n]
                    theme = _choose(themes, rng.random())
                    for t in range(n_epochs):
                        if (s ^ rest) >> t & 1:
                            z[draw, start + n, t] = theme
                    s = rest
    return z
