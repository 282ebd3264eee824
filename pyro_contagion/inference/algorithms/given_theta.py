"""The exact posterior of a gene's level and themes, given weights for θ.

The weights are θ itself where that is known or drawn, and exp(E[log θ]) under mean-field. Themes
that carry over form a hidden Markov model, which takes the forward-backward recursions.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

_LEAST_LOG = -300.0


class Chunk(NamedTuple):
    """What an E-step is given about some genes.

    Attributes:
        table: log p(y_nt | level, theme), as levels x epochs x themes x genes.
        log_shares: of the levels, with one row or one a gene.
        carry: epochs x themes x themes, or None if epochs are independent.
        seen: genes x epochs, 0 where an epoch is missing.
        alpha: α, or θ where that is fixed, with one row or one a gene.
        usage: the genes' expected draws from θ at the last pass, genes x themes.
        genes: their place among the genes of the pass, as a slice or as positions.
        keys: hashes of their counts.
    """

    table: np.ndarray
    log_shares: np.ndarray
    carry: np.ndarray | None
    seen: np.ndarray
    alpha: np.ndarray
    usage: np.ndarray
    genes: Any
    keys: np.ndarray


class Posterior(NamedTuple):
    """φ, joint with the level and in the table's shape; each gene's usage and bound; and sums."""

    phi: np.ndarray
    usage: np.ndarray
    bounds: np.ndarray
    sums: Mapping[str, Any] = {}


def given_weights(chunk: Chunk, log_theta: np.ndarray) -> Posterior:
    """The posterior, with the log of its normaliser as the bound. `log_theta` is by gene."""
    if chunk.carry is not None:
        return _forward_backward(chunk, log_theta)
    joint = chunk.table + log_theta.T
    joint -= (top := joint.max(axis=2, keepdims=True))
    phi = np.exp(joint, out=joint)
    total = phi.sum(axis=2, keepdims=True)
    levels = ((top + np.log(total))[:, :, 0] * chunk.seen.T).sum(axis=1) + chunk.log_shares.T
    phi *= softmax(levels, axis=0)[:, None, None] / total
    usage = np.einsum("gtkn,nt->nk", phi, chunk.seen)
    return Posterior(np.ascontiguousarray(phi), usage, logsumexp(levels, axis=0))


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


def _forward_backward(chunk: Chunk, log_theta: np.ndarray) -> Posterior:
    assert chunk.carry is not None
    ahead, _, theta, levels = _backward(chunk, log_theta)
    n_epochs, n_levels, n_themes, size = ahead.shape
    phi, usage = np.empty(chunk.table.shape), np.zeros((n_themes, size))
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
        usage += drawn.sum(axis=0)
        phi[:, t] = now = drawn + (carry.T @ source) * ahead[t]
    return Posterior(phi, usage.T.copy(), logsumexp(levels, axis=0), {"moves": moves})


def draw_states(
    chunk: Chunk, log_theta: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of level * K + theme from `given_weights`, as draws x genes x epochs."""
    _, n_epochs, n_themes, size = chunk.table.shape
    states, genes = np.empty((n_draws, size, n_epochs), np.int16), np.arange(size)
    if chunk.carry is None:
        phi = given_weights(chunk, log_theta).phi.transpose(3, 0, 1, 2)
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
