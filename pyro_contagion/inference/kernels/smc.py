"""Sequential Monte Carlo over epochs, for series too long to sum and for themes that carry over.

With θ integrated out, fresh themes follow a Pólya urn: P(k) ∝ α_k + the draws of k so far. A
small α makes the first draw nearly final, so a plain filter would lose the theme that later epochs
favour. Particles are therefore steered by a guess at each theme's future evidence. The guess
cancels from the estimate of p(y_n), which stays unbiased.

A particle's entry at an epoch is its theme, plus K if the theme was carried over.
"""

from __future__ import annotations

import math

import numpy as np

from .collapsed_gibbs import uniform
from .runtime import kernel
from .special import digamma, dot, exp


@kernel
def _prepare(
    table: np.ndarray, n: int, alpha: np.ndarray, likelihood: np.ndarray, future: np.ndarray
) -> float:
    """Scale the gene's likelihood, and return the log of the factor taken out.

    Row t of `future` is how well each theme, with some straying, explains the epochs after t.
    """
    n_epochs, n_themes = likelihood.shape
    offset, total, flat = 0.0, alpha.sum(), likelihood.reshape(-1)
    for t in range(n_epochs):
        top = -np.inf
        for k in range(n_themes):
            top = max(top, table[t, k, n])
        offset += top
        for k in range(n_themes):
            likelihood[t, k] = max(table[t, k, n] - top, -300.0)
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
    stray = total / (total + 0.5 * n_epochs)
    future[n_epochs - 1] = 1.0
    for t in range(n_epochs - 2, -1, -1):
        elsewhere, top = stray * dot(alpha, likelihood[t + 1]) / total, 0.0
        for k in range(n_themes):
            future[t, k] = future[t + 1, k] * ((1.0 - stray) * likelihood[t + 1, k] + elsewhere)
            top = max(top, future[t, k])
        for k in range(n_themes):
            future[t, k] = max(future[t, k] / top, 1e-100)
    return offset


@kernel
def _filter(
    likelihood: np.ndarray,
    future: np.ndarray,
    alpha: np.ndarray,
    carry: np.ndarray,
    state: np.uint64,
    urns: np.ndarray,
    children: np.ndarray,
    masses: np.ndarray,
    family: np.ndarray,
) -> tuple[float, int, np.uint64]:
    """One estimate of log p(y), the number of distinct particles left, and the random state.

    Each step weighs every child of every particle, then resamples. Copies of a particle are kept
    as one, with a mass, which a small α makes the usual case. `family` gets each particle's parent
    and entry at each epoch, and `urns[T % 2]` and `masses[0]` the last particles.
    """
    n_epochs, n_themes = likelihood.shape
    n_particles, n_entries = children.shape
    for k in range(n_themes):
        urns[0, 0, k] = alpha[k]
    alive, log_evidence, masses[0, 0] = 1, 0.0, 1.0
    for t in range(n_epochs):
        now, after, total = t % 2, 1 - t % 2, 0.0
        for p in range(alive):
            ahead, size, fresh = 0.0, 0.0, 1.0
            for k in range(n_themes):
                ahead += urns[now, p, k] * future[t, k]
                size += urns[now, p, k]
            scale = masses[0, p] / (size + 1.0)
            masses[1, p], masses[2, p] = ahead, size + 1.0
            if n_entries > n_themes:
                before = family[1, t - 1, p] % n_themes if t else 0
                for k in range(n_themes):
                    step = carry[t, before, k]
                    children[p, n_themes + k] = scale * step * likelihood[t, k]
                    children[p, n_themes + k] *= ahead + future[t, k]
                    total, fresh = total + children[p, n_themes + k], fresh - step
            scale *= max(fresh, 0.0) / size
            for k in range(n_themes):
                children[p, k] = scale * urns[now, p, k] * likelihood[t, k] * (ahead + future[t, k])
                total += children[p, k]
        log_evidence += math.log(total)
        state, position = uniform(state)
        taken, born, unit = 0, 0, n_particles / total
        for p in range(alive):
            for entry in range(n_entries):
                position += children[p, entry] * unit
                if position >= taken + 1 and taken < n_particles:
                    copies, k = min(int(position), n_particles) - taken, entry % n_themes
                    for other in range(n_themes):
                        urns[after, born, other] = urns[now, p, other]
                    urns[after, born, k] += 1.0 if entry < n_themes else 0.0
                    steer = (masses[1, p] + future[t, k]) / masses[2, p]
                    masses[0, born] = copies / n_particles / steer
                    family[0, t, born], family[1, t, born] = p, entry
                    taken, born = taken + copies, born + 1
        alive = born
    return log_evidence, alive, state


@kernel
def filter_genes(
    table: np.ndarray,
    alpha: np.ndarray,
    carry: np.ndarray,
    states: np.ndarray,
    n_runs: int,
    n_particles: int,
    smooth: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Independent estimates of log p(y_n), as runs x genes, and with `smooth` the particles.

    `table` is epochs x themes x genes. `carry` is epochs x themes x themes, or empty.

    Returns:
        The estimates, and for the last run: the particles' entries (genes x particles x epochs),
        their weights (genes x particles), and E[α_k (digamma(α_k + draws of k) - digamma(α_k))]
        by theme, with the same for the sums over themes, without its factor, in a last column.
    """
    n_epochs, n_themes, size = table.shape
    kept = size if smooth else 0
    estimates, weights = np.empty((n_runs, size)), np.zeros((kept, n_particles))
    paths, blocks = (
        np.zeros((kept, n_particles, n_epochs), np.int16),
        np.zeros((kept, n_themes + 1)),
    )
    likelihood, future = np.empty((n_epochs, n_themes)), np.empty((n_epochs, n_themes))
    urns, masses = np.empty((2, n_particles, n_themes)), np.empty((3, n_particles))
    children = np.empty((n_particles, n_themes * (2 if len(carry) else 1)))
    family = np.empty((2, n_epochs, n_particles), np.int64)
    for n in range(size):
        prior, state, alive = alpha[min(n, len(alpha) - 1)], states[n], 0
        offset = _prepare(table, n, prior, likelihood, future)
        for run in range(n_runs):
            estimates[run, n], alive, state = _filter(
                likelihood, future, prior, carry, state, urns, children, masses, family
            )
            estimates[run, n] += offset
        for p in range(alive if smooth else 0):
            weights[n, p], urn, ancestor = masses[0, p], urns[n_epochs % 2, p], p
            for t in range(n_epochs - 1, -1, -1):
                paths[n, p, t], ancestor = family[1, t, ancestor], family[0, t, ancestor]
            for k in range(n_themes):
                if urn[k] > prior[k]:
                    blocks[n, k] += masses[0, p] * prior[k] * (digamma(urn[k]) - digamma(prior[k]))
            blocks[n, n_themes] += masses[0, p] * (digamma(urn.sum()) - digamma(prior.sum()))
    return estimates, paths, weights, blocks


@kernel
def tally(
    paths: np.ndarray, weights: np.ndarray, n_themes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From weighted particles: φ, each gene's fresh draws, and the moves of all genes.

    The moves are epochs x themes x (themes + 1): from each theme, those carried on as each theme,
    and last those followed by a fresh draw.
    """
    size, n_particles, n_epochs = paths.shape
    phi, theme_counts = np.zeros((n_epochs, n_themes, size)), np.zeros((size, n_themes))
    moves = np.zeros((n_epochs, n_themes, n_themes + 1))
    for n in range(size):
        for p in range(n_particles):
            weight, before = weights[n, p], 0
            for t in range(n_epochs if weight > 0 else 0):
                k, fresh = paths[n, p, t] % n_themes, paths[n, p, t] < n_themes
                phi[t, k, n] += weight
                theme_counts[n, k] += weight if fresh else 0.0
                moves[t, before, n_themes if fresh else k] += weight
                before = k
    return phi, theme_counts, moves
