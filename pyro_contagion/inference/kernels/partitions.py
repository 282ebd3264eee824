"""Exact inference for θ and z, by a sum over the partitions of a gene's epochs into blocks.

With f_tk the likelihood of epoch t under theme k and A = Σ α_k,

    p(y) = Γ(A) / Γ(A + T) · F(all epochs),    F(S) = Σ_U h(U) F(S \\ U),    F(∅) = 1,

where U runs over the subsets of S that hold its lowest epoch, and h(U) = (|U| - 1)! Σ_k α_k
Π_{t in U} f_tk. Sets of epochs are bit masks. An unobserved epoch has f = 1 and sums out.
"""

from __future__ import annotations

import math

import numpy as np

from .mean_field import load_tile, scale_tile
from .runtime import kernel

LANES = 32


@kernel
def _block_weights(n_epochs: int) -> np.ndarray:
    """(|S| - 1)! for each set S."""
    weights, sizes = np.ones(1 << n_epochs), np.zeros(1 << n_epochs, np.int64)
    for s in range(1, len(sizes)):
        sizes[s] = sizes[s >> 1] + (s & 1)
        weights[s] = math.gamma(sizes[s])
    return weights


@kernel
def _products(likelihood: np.ndarray, prior: np.ndarray, k: int, out: np.ndarray) -> None:
    """α_k Π_{t in S} f_tk for each set S."""
    for n in range(LANES):
        out[0, n] = prior[k, n]
    for t in range(len(likelihood)):
        factor = likelihood[t, k]
        for s in range(1 << t):
            old, new = out[s], out[s + (1 << t)]
            for n in range(LANES):
                value = old[n] * factor[n]
                new[n] = value if value > 1e-120 else 0.0  # subnormal numbers are slow


@kernel
def _sum_partitions(
    likelihood: np.ndarray,
    prior: np.ndarray,
    weights: np.ndarray,
    products: np.ndarray,
    h: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill `h` and, with F, `total`."""
    h[:] = 0.0
    for k in range(len(prior)):
        _products(likelihood, prior, k, products)
        for s in range(1, len(h)):
            for n in range(LANES):
                h[s, n] += weights[s] * products[s, n]
    total[0] = 1.0
    for s in range(1, len(h)):
        out, lowest = total[s], s & -s
        out[:] = 0.0
        others = rest = s ^ lowest
        while True:
            block = s ^ rest
            for n in range(LANES):
                out[n] += h[block, n] * total[rest, n]
            if rest == 0:
                break
            rest = (rest - 1) & others


@kernel
def exact_genes(
    table: np.ndarray, observed: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """φ, usage, log p(y_n), and the expected number of blocks of each theme (genes x themes)."""
    n_epochs, n_themes, size = table.shape
    n_sets, weights = 1 << n_epochs, _block_weights(n_epochs)
    phi, log_evidence = np.empty_like(table), np.empty(size)
    usage, blocks = np.zeros((size, n_themes)), np.empty((size, n_themes))
    likelihood, prior = np.empty((n_epochs, n_themes, LANES)), np.empty((n_themes, LANES))
    mass, h, total = np.empty((n_sets, LANES)), np.empty((n_sets, LANES)), np.empty((n_sets, LANES))
    offset, inside = np.empty(LANES), np.empty(LANES)
    for start in range(0, size, LANES):
        width = min(LANES, size - start)
        scale_tile(table, start, likelihood, offset)
        load_tile(alpha, start, prior)
        _sum_partitions(likelihood, prior, weights, mass, h, total)
        whole = total[n_sets - 1]
        for k in range(n_themes):
            _products(likelihood, prior, k, mass)
            mass[0] = 0.0
            for s in range(1, n_sets):  # the probability of block s with theme k
                for n in range(LANES):
                    mass[s, n] *= weights[s] * total[n_sets - 1 - s, n]
            for t in range(n_epochs - 1, -1, -1):  # sum the epochs out, last first
                inside[:] = 0.0
                for s in range(1 << t):
                    low, high = mass[s], mass[s + (1 << t)]
                    for n in range(LANES):
                        inside[n] += high[n]
                        low[n] += high[n]
                for n in range(width):
                    phi[t, k, start + n] = inside[n] / whole[n]
                    usage[start + n, k] += observed[start + n, t] * inside[n] / whole[n]
            for n in range(width):
                blocks[start + n, k] = mass[0, n] / whole[n]
        for n in range(width):
            log_evidence[start + n] = math.log(whole[n]) + offset[n]
            concentration = prior[:, n].sum()
            for t in range(n_epochs):
                log_evidence[start + n] -= math.log(concentration + t)
    return phi, usage, log_evidence, blocks


@kernel
def choose(weights: np.ndarray, uniform: float) -> int:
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
    n_sets, weights = 1 << n_epochs, _block_weights(n_epochs)
    z = np.empty((n_draws, size, n_epochs), np.int16)
    likelihood, prior = np.empty((n_epochs, n_themes, LANES)), np.empty((n_themes, LANES))
    mass, h, total = np.empty((n_sets, LANES)), np.empty((n_sets, LANES)), np.empty((n_sets, LANES))
    offset, themes = np.empty(LANES), np.empty(n_themes)
    for start in range(0, size, LANES):
        scale_tile(table, start, likelihood, offset)
        load_tile(alpha, start, prior)
        _sum_partitions(likelihood, prior, weights, mass, h, total)
        for n in range(min(LANES, size - start)):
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
                    theme = choose(themes, rng.random())
                    for t in range(n_epochs):
                        if (s ^ rest) >> t & 1:
                            z[draw, start + n, t] = theme
                    s = rest
    return z
