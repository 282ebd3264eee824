"""Sequential Monte Carlo over epochs, for series too long to sum exactly.

With θ integrated out, z follows a Pólya urn: P(z_t = k) ∝ α_k + the uses of k so far. A small α
makes the first draw nearly final, so a plain filter would lose the theme that later epochs
favour. Particles are therefore steered by a guess at each theme's future evidence. The guess
cancels from the estimate of p(y_n), which stays unbiased.
"""

from __future__ import annotations

import math

import numpy as np

from .runtime import kernel
from .special import dot


@kernel
def _look_ahead(likelihood: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Row t: how well each theme, with some straying, explains the epochs after t."""
    n_epochs, n_themes = likelihood.shape
    future, total = np.ones((n_epochs, n_themes)), alpha.sum()
    stray = total / (total + 0.5 * n_epochs)
    for t in range(n_epochs - 2, -1, -1):
        elsewhere = stray * dot(alpha, likelihood[t + 1]) / total
        for k in range(n_themes):
            future[t, k] = future[t + 1, k] * ((1.0 - stray) * likelihood[t + 1, k] + elsewhere)
        top = future[t].max()
        for k in range(n_themes):
            future[t, k] = max(future[t, k] / top, 1e-100)
    return future


@kernel
def _filter(
    likelihood: np.ndarray,
    alpha: np.ndarray,
    future: np.ndarray,
    n_particles: int,
    rng: np.random.Generator,
) -> float:
    """One estimate of log p(y). Each step weighs every child of every particle, then resamples.

    Copies of a particle are kept as one, with a count, which a small α makes the usual case.
    """
    n_epochs, n_themes = likelihood.shape
    urns, next_urns = np.empty((n_particles, n_themes)), np.empty((n_particles, n_themes))
    masses, children = np.ones(n_particles), np.empty((n_particles, n_themes))
    for k in range(n_themes):
        urns[0, k] = alpha[k]
    alive, log_evidence, concentration = 1, 0.0, alpha.sum()
    for t in range(n_epochs):
        total = 0.0
        for p in range(alive):
            ahead = dot(urns[p], future[t])
            for k in range(n_themes):
                children[p, k] = masses[p] * urns[p, k] * likelihood[t, k] * (ahead + future[t, k])
                total += children[p, k]
        log_evidence += math.log(total / (concentration + t))
        position, taken, born = rng.random(), 0, 0
        for p in range(alive):
            for k in range(n_themes):
                position += children[p, k] / total * n_particles
                copies = min(int(position), n_particles) - taken
                if copies > 0:
                    for other in range(n_themes):
                        next_urns[born, other] = urns[p, other]
                    next_urns[born, k] += 1.0
                    masses[born] = copies / n_particles / dot(next_urns[born], future[t])
                    taken, born = taken + copies, born + 1
        urns, next_urns, alive = next_urns, urns, born
    return log_evidence - math.log(concentration + n_epochs)


@kernel
def estimate_evidence(
    table: np.ndarray, alpha: np.ndarray, n_runs: int, n_particles: int, rng: np.random.Generator
) -> np.ndarray:
    """Independent estimates of log p(y_n), as runs x genes."""
    n_epochs, n_themes, size = table.shape
    estimates, likelihood = np.empty((n_runs, size)), np.empty((n_epochs, n_themes))
    for n in range(size):
        prior, offset = alpha[min(n, len(alpha) - 1)], 0.0
        for t in range(n_epochs):
            top = table[t, :, n].max()
            offset += top
            for k in range(n_themes):
                likelihood[t, k] = math.exp(table[t, k, n] - top)
        future = _look_ahead(likelihood, prior)
        for run in range(n_runs):
            estimates[run, n] = offset + _filter(likelihood, prior, future, n_particles, rng)
    return estimates
