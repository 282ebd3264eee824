"""The negative binomial with gene amplitudes: its table, its derivatives and its M-step.

A gene's rates under theme k are μ_k times the factors of `gene_effects.stretch`. The kernels
take those factors as part of the exposure, one theme at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...models.design import Cells
from ...models.parts.emissions import LEAST_LOG_FACTOR
from .count_kernels import negative_binomial_statistics, negative_binomial_table


def stretched(mu: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Each gene's rates, as epochs x themes x genes: μ to the power a_n, with its sum kept."""
    powers = np.exp(np.log(mu / mu.max(axis=0))[..., None] * amplitude)
    rates = powers * (mu.sum(axis=0)[:, None] / powers.sum(axis=0))
    return np.maximum(rates, np.exp(LEAST_LOG_FACTOR) * mu[..., None])


def _each_theme(
    cells: Cells, genes: slice, rates: np.ndarray, kappa: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Counts, their means, a rate of 1 and κ, as the kernels take them for a lone theme."""
    y, one = np.ascontiguousarray(cells.y[..., genes]), np.ones((len(kappa), 1))
    for k in range(kappa.shape[1]):
        yield y, cells.x[..., genes] * rates[:, k, None], one, kappa[:, [k]].copy()


def table(
    cells: Cells,
    genes: slice,
    mu: np.ndarray,
    kappa: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
) -> np.ndarray:
    """`Likelihood.table`, with `noise` and `amplitude` for the chunk."""
    themes = _each_theme(cells, genes, stretched(mu, amplitude), kappa)
    parts = [
        negative_binomial_table(y, x, 0, len(noise), rate, size, noise)
        for y, x, rate, size in themes
    ]
    return np.concatenate(parts, axis=1)


def statistics(
    cells: Cells,
    genes: slice,
    phi: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    noise: np.ndarray,
    amplitude: np.ndarray,
) -> dict[str, Any]:
    """`Likelihood.statistics`, and the bound's gradient and information in log a_n by theme."""
    rates = stretched(mu, amplitude)
    sums, by_gene = np.empty((4, *mu.shape)), np.zeros((3, len(noise)))
    gradient, information = np.empty_like(phi), np.empty_like(phi)  # in each gene's log rates
    for k, (y, m, one, size) in enumerate(_each_theme(cells, genes, rates, kappa)):
        arguments = y, m, 0, len(noise), phi[:, [k]].copy(), one, size, noise, True
        sums[..., [k]], part = negative_binomial_statistics(*arguments)
        by_gene += part
        weight = 1 / (1 + m * noise / size[..., None])
        gradient[:, k] = phi[:, k] * (weight * np.where(m > 0, y - m, 0.0)).sum(axis=1)
        information[:, k] = phi[:, k] * (weight * m).sum(axis=1)

    sums[:2] = through_power(mu, amplitude, rates, gradient, information)
    log_mu = np.log(mu)[..., None]
    lever = amplitude * (log_mu - (rates * log_mu).sum(axis=0) / rates.sum(axis=0))
    by_theme = np.stack([gradient * lever, information * lever**2]).sum(axis=1)  # in log a
    return {"sums": sums, "by_gene": [by_gene], "by_amplitude": [by_theme]}


def through_power(
    mu: np.ndarray,
    power: np.ndarray,
    rates: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
) -> np.ndarray:
    """The chain rule through log rate_t = log Σ μ + a log μ_t - log Σ μ^a.

    Args:
        rates: `stretched(mu, power)`. The bound's gradient and information in their logarithms have
            the same shape.

    Returns:
        The numerator and denominator of μ's update.
    """
    whole = gradient.sum(axis=0) / mu.sum(axis=0)[:, None]  # a power keeps the sum of the rates
    in_mu = (gradient - rates * whole) @ power + mu * whole.sum(axis=1)
    curvature = information @ np.maximum(power, 1.0) ** 2
    return np.array([curvature + np.maximum(in_mu, 0), (curvature + np.maximum(-in_mu, 0)) / mu])


def maximize(
    amplitude: np.ndarray, mu: np.ndarray, moved: np.ndarray | None, found: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """A Newton step in the amplitudes, and μ to go with it.

    Only the prior tells a steeper theme from larger amplitudes in its genes, and separate steps
    would crawl along that ridge. So each theme's steepness is solved for with the amplitudes.

    Args:
        moved: μ after its own step, which keeps all but its steepness; None to leave μ alone.
        found: the sums of `statistics`.
    """
    gradients, informations = np.concatenate(found["by_amplitude"], axis=2)
    gradient, information = gradients.sum(axis=0) - np.log(amplitude), informations.sum(axis=0) + 1
    if moved is not None:
        follows = informations / information
        steeper = (gradients - follows * gradient).sum(axis=1)
        steeper /= (informations * (1 - follows)).sum(axis=1) + 1
        steeper = np.clip(steeper, -0.3, 0.3)
        gradient = gradient - (steeper[:, None] * informations).sum(axis=0)

        shape, step = np.log(mu), np.log(moved / mu)
        shape -= np.average(shape, axis=0, weights=mu)
        weighted = found["sums"][0] * shape
        step -= shape * (weighted * step).sum(axis=0) / ((weighted * shape).sum(axis=0) + 1e-12)
        mu = stretched(mu * np.exp(step), np.exp(steeper)[:, None])[..., 0]
    return amplitude * np.exp(np.clip(gradient / information, -1, 1)), mu
