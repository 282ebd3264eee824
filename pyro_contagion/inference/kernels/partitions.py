"""Exact inference for θ and z, by a sum over the partitions of a gene's epochs into blocks.

With f_tk the likelihood of epoch t under theme k and A = Σ α_k,

    p(y) = Γ(A) / Γ(A + T) · F(all epochs),    F(S) = Σ_U h(U) F(S \\ U),    F(∅) = 1,

where U runs over the subsets of S that hold its lowest epoch, and h(U) = (|U| - 1)! Σ_k α_k
Π_{t in U} f_tk. Sets of epochs are bit masks. An unobserved epoch has f = 1 and sums out.
The products are kept for the subsets of each half of the epochs, and multiplied as needed.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .lanes import WIDTH, each, load, matrix, multiply, store
from .mean_field import TILE, load_tile, scale_tile
from .runtime import inline, kernel
from .special import log

# A floor on products, since subnormal numbers are slow.
_LEAST = 1e-120


@kernel
def _block_weights(n_epochs: int) -> np.ndarray:
    """(|S| - 1)! for each set S."""
    weights, sizes = np.ones(1 << n_epochs), np.zeros(1 << n_epochs, np.int64)
    for s in range(1, len(sizes)):
        sizes[s] = sizes[s >> 1] + (s & 1)
        weights[s] = math.gamma(sizes[s])
    return weights


@kernel
def _products(likelihood: np.ndarray, first: int, n: int, out: np.ndarray) -> None:
    """Fill `out[S]`, themes x lanes, with `out[0]` Π f, for each set S of epochs from `first`."""
    t = 0
    while 1 << t < len(out):
        for k in range(out.shape[1]):
            factor = load(likelihood, (first + t, k, n))
            for s in range(1 << t):
                store(out, (s + (1 << t), k, 0), max(load(out, (s, k, 0)) * factor, each(_LEAST)))
        t += 1


@kernel
def _sum_partitions(
    likelihood: np.ndarray,
    prior: np.ndarray,
    n: int,
    weights: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    h: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill the products of the `early` and the `late` epochs, `h` and, with F, `total`.

    Their lanes are the tile's genes from `n` on.
    """
    for k in range(len(prior)):
        store(early, (0, k, 0), load(prior, (k, n)))
        store(late, (0, k, 0), each(1.0))
    _products(likelihood, 0, n, early)
    _products(likelihood, len(likelihood) // 2, n, late)
    multiply(late, early, h.reshape(len(late), len(early), WIDTH), False, True)
    for s in range(1, len(h)):
        store(h, (s, 0), load(h, (s, 0)) * each(weights[s]))
    store(total, (0, 0), each(1.0))
    for s in range(1, len(h)):
        others = rest = s ^ (s & -s)
        found = load(h, (s, 0))
        while rest:
            found += load(h, (s ^ rest, 0)) * load(total, (rest, 0))
            rest = (rest - 1) & others
        store(total, (s, 0), found)


@kernel
def _work_space(n_epochs: int, n_themes: int) -> tuple[np.ndarray, ...]:
    """The arrays of `_sum_partitions`."""
    n_sets, n_early = 1 << n_epochs, 1 << (n_epochs // 2)
    return (
        np.empty((n_epochs, n_themes, TILE)),
        np.empty((n_themes, TILE)),
        _block_weights(n_epochs),
        matrix(n_early, n_themes),
        matrix(n_sets // n_early, n_themes),
        matrix(1, n_sets)[0],
        matrix(1, n_sets)[0],
    )


@kernel
def _fold(
    mass: np.ndarray, products: np.ndarray, phi: np.ndarray, blocks: np.ndarray, n: int
) -> None:
    """φ of one half's epochs and the expected blocks, from the chance of each of its sets."""
    for k in range(len(blocks)):
        for s in range(len(mass)):
            store(mass, (s, k, 0), load(mass, (s, k, 0)) * load(products, (s, k, 0)))
        for t in range(len(phi) - 1, -1, -1):  # sum the epochs out, last first
            inside = each(0.0)
            for s in range(1 << t):
                high = load(mass, (s + (1 << t), k, 0))
                inside += high
                store(mass, (s, k, 0), load(mass, (s, k, 0)) + high)
            store(phi, (t, k, n), inside)
        store(blocks, (k, n), load(mass, (0, k, 0)))


@inline
def _evidence(total: np.ndarray, prior: np.ndarray, n: int, n_epochs: int) -> Any:
    """F(all epochs) Γ(A) / Γ(A + T)."""
    alpha_sum, rising = each(0.0), each(1.0)
    for k in range(len(prior)):
        alpha_sum += load(prior, (k, n))
    for t in range(n_epochs):
        rising = rising * (alpha_sum + each(t))
    return load(total, (len(total) - 1, 0)) / rising


@kernel
def exact_evidence(table: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """log p(y_n) alone, in a third of `exact_genes`' time."""
    n_epochs, n_themes, size = table.shape
    likelihood, prior, weights, early, late, h, total = _work_space(n_epochs, n_themes)
    log_evidence, offset, evidence = np.empty(size), np.empty(TILE), np.ones(TILE)
    for start in range(0, size, TILE):
        scale_tile(table, start, likelihood, offset)
        if start == 0 or len(alpha) > 1:
            load_tile(alpha, start, prior)
        for n in range(0, TILE, WIDTH):
            _sum_partitions(likelihood, prior, n, weights, early, late, h, total)
            store(evidence, (n,), _evidence(total, prior, n, n_epochs))
        for n in range(min(TILE, size - start)):
            log_evidence[start + n] = offset[n] + log(evidence[n])
    return log_evidence


@kernel
def exact_genes(
    table: np.ndarray, observed: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """φ, theme counts, log p(y_n), and each theme's expected blocks (genes x themes)."""
    n_epochs, n_themes, size = table.shape
    phi, log_evidence = np.empty_like(table), np.empty(size)
    theme_counts, blocks = np.empty((size, n_themes)), np.empty((size, n_themes))
    likelihood, prior, weights, early, late, h, total = _work_space(n_epochs, n_themes)
    last, half, chances = len(h) - 1, n_epochs // 2, h.reshape(len(late), len(early), WIDTH)
    in_early, in_late = matrix(len(early), n_themes), matrix(len(late), n_themes)
    found, used, opened = np.empty_like(likelihood), np.empty_like(prior), np.empty_like(prior)
    offset, seen, evidence = np.empty(TILE), np.empty((n_epochs, TILE)), np.ones(TILE)
    for start in range(0, size, TILE):
        width = min(TILE, size - start)
        scale_tile(table, start, likelihood, offset)
        if start == 0 or len(alpha) > 1:
            load_tile(alpha, start, prior)
        load_tile(observed, start, seen)
        for n in range(0, width, WIDTH):
            _sum_partitions(likelihood, prior, n, weights, early, late, h, total)
            # Block S has theme k with chance (|S| - 1)! F(the rest) / F(all) times its product.
            store(evidence, (n,), _evidence(total, prior, n, n_epochs))
            inverse = each(1.0) / load(total, (last, 0))
            store(h, (0, 0), each(0.0))
            for s in range(1, last + 1):
                store(h, (s, 0), each(weights[s]) * load(total, (last - s, 0)) * inverse)
            multiply(chances, late, in_early, True, False)
            multiply(chances, early, in_late, False, False)
            _fold(in_early, early, found[:half], opened, n)
            _fold(in_late, late, found[half:], opened, n)
            for k in range(n_themes):
                draws = each(0.0)
                for t in range(n_epochs):
                    draws += load(seen, (t, n)) * load(found, (t, k, n))
                store(used, (k, n), draws)
        for t in range(n_epochs):
            for k in range(n_themes):
                out = phi[t, k, start : start + width]
                for n in range(width):
                    out[n] = found[t, k, n]
        for n in range(width):
            log_evidence[start + n] = offset[n] + log(evidence[n])
            for k in range(n_themes):
                theme_counts[start + n, k], blocks[start + n, k] = used[k, n], opened[k, n]
    return phi, theme_counts, log_evidence, blocks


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
    offset, themes = np.empty(TILE), np.empty(n_themes)
    for start in range(0, size, TILE):
        scale_tile(table, start, likelihood, offset)
        load_tile(alpha, start, prior)
        for n in range(min(TILE, size - start)):
            lane = n % WIDTH
            if lane == 0:
                _sum_partitions(likelihood, prior, n, weights, early, late, h, total)
            for draw in range(n_draws):
                s = len(h) - 1
                while s:
                    others, rest = s ^ (s & -s), 0
                    left = rng.random() * total[s, lane] - h[s, lane]
                    while left >= 0 and rest != others:  # largest blocks first
                        rest = (rest - others) & others
                        left -= h[s ^ rest, lane] * total[rest, lane]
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
