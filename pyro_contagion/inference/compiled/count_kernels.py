"""Poisson and negative-binomial log-likelihoods and their derivatives, for a chunk of genes.

Counts `y` and exposures `x` = ω_n s_j are epochs x replicates x genes; an exposure of 0 marks a
cell that isn't observed. Tables and φ are epochs x themes x the genes from `start` to `stop`.
Large terms are paired before they are added, so counts of 1e12 lose no precision.
"""

from __future__ import annotations

import numpy as np

from ..kernels.runtime import inline, kernel, reduction
from ..kernels.special import (
    PARTS_CONSTANT,
    SHIFT,
    UNSHIFTED,
    dot,
    lgamma_parts,
    lgamma_rest,
    log,
    log_ratio,
    polygamma_series,
    polygammas,
    stirling_gap,
    stirling_series,
)

_LEAST_PHI = 1e-16
# Up to this count, terms that aren't paired still cancel to within 1e-8.
_MODEST = 1e6
# The replicates whose gamma functions share a logarithm.
_SHARED_LOGS = 4


@inline
def _saturated(y: float) -> float:
    """log Poisson(y | y)."""
    safe = max(y, 1.0)
    return min(y, 1.0) * (stirling_gap(safe) - log(safe))


@kernel
def _pool_replicates(
    y: np.ndarray, x: np.ndarray, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    total, exposure = np.zeros(stop - start), np.zeros(stop - start)
    for r in range(len(y)):
        ys, xs = y[r, start:stop], x[r, start:stop]
        for n in range(stop - start):
            total[n] += ys[n]
            exposure[n] += xs[n]
    return total, exposure


@kernel
def poisson_table(
    y: np.ndarray, x: np.ndarray, start: int, stop: int, mu: np.ndarray, log_gap: np.ndarray
) -> np.ndarray:
    """Σ_j log Poisson(y_nj | x_nj μ_tk). `log_gap` is E[log μ] - log E[μ], or 0 for a point."""
    size = stop - start
    table = np.empty((len(mu), mu.shape[1], size))
    base = np.empty(size)
    for t in range(len(mu)):
        total, exposure = _pool_replicates(y[t], x[t], start, stop)
        base[:] = 0.0
        for r in range(y.shape[1]):
            ys, xs = y[t, r, start:stop], x[t, r, start:stop]
            for n in range(size):
                p, q = xs[n] * total[n], ys[n] * exposure[n]
                term = ys[n] * log_ratio(p, q, p - q) + _saturated(ys[n])
                base[n] += term if ys[n] > 0 else 0.0
        for k in range(mu.shape[1]):
            out, rate, gap = table[t, k], mu[t, k], log_gap[t, k]
            for n in range(size):
                m, count = exposure[n] * rate, total[n]
                term = count * (log_ratio(m, count, m - count) + gap)
                out[n] = base[n] + (term if count > 0 else 0.0) - (m - count)
    return table


@kernel
def poisson_statistics(
    y: np.ndarray, x: np.ndarray, start: int, stop: int, phi: np.ndarray
) -> np.ndarray:
    """Σ_n φ y and Σ_n φ x, the numerator and denominator of μ, as 2 x epochs x themes."""
    sums = np.empty((2, len(phi), phi.shape[1]))
    for t in range(len(phi)):
        total, exposure = _pool_replicates(y[t], x[t], start, stop)
        for k in range(phi.shape[1]):
            sums[0, t, k] = dot(phi[t, k], total)
            sums[1, t, k] = dot(phi[t, k], exposure)
    return sums


@kernel
def theme_free_terms(y: np.ndarray, x: np.ndarray, start: int, stop: int) -> np.ndarray:
    """What `negative_binomial_table` adds for every theme alike, as epochs x genes."""
    terms = np.zeros((len(y), stop - start))
    for t in range(len(y)):
        base, paired = terms[t], _needs_pairing(y[t], start, stop)
        for r in range(y.shape[1]):
            ys, xs = y[t, r, start:stop], x[t, r, start:stop]
            for n in range(len(base)):
                base[n] += _saturated(ys[n])
            for n in range(0 if paired else len(base)):  # Σ y log(x μ / y) needs no log a theme
                base[n] += ys[n] * log(xs[n] / ys[n]) if xs[n] * ys[n] > 0 else 0.0
    return terms


def negative_binomial_table(
    y: np.ndarray,
    x: np.ndarray,
    start: int,
    stop: int,
    mu: np.ndarray,
    kappa: np.ndarray,
    noise: np.ndarray,
    terms: np.ndarray | None = None,
) -> np.ndarray:
    """Σ_j log NB(y_nj | mean x_nj μ_tk, size κ_tk / noise_n).

    `noise` is for the chunk, and so are the `theme_free_terms`, if the caller has kept them.
    """
    terms = theme_free_terms(y, x, start, stop) if terms is None else terms
    return _negative_binomial_table(y, x, start, stop, mu, kappa, noise, terms)


@kernel
def _negative_binomial_table(
    y: np.ndarray,
    x: np.ndarray,
    start: int,
    stop: int,
    mu: np.ndarray,
    kappa: np.ndarray,
    noise: np.ndarray,
    terms: np.ndarray,
) -> np.ndarray:
    size, uniform = stop - start, _all_one(noise)
    table = np.empty((len(mu), mu.shape[1], size))
    seen, kappas = np.empty(size), np.empty(size)
    used, total, product = np.empty(y.shape[1], np.bool_), np.empty(size), np.empty(size)
    for t in range(len(mu)):
        seen[:], total[:], product[:] = 0.0, 0.0, 1.0
        base, paired = terms[t], _needs_pairing(y[t], start, stop)
        for r in range(y.shape[1]):
            ys, xs = y[t, r, start:stop], x[t, r, start:stop]
            used[r] = _any_seen(xs)
            for n in range(size):
                seen[n] += 1.0 if xs[n] > 0 else 0.0
                total[n] += ys[n] if xs[n] > 0 and not paired else 0.0
        for k in range(mu.shape[1]):
            out, rate, shared = table[t, k], mu[t, k], kappa[t, k]
            gap, log_rate = stirling_gap(shared), log(rate)
            if uniform:
                for n in range(size):
                    kappas[n] = shared
                    out[n] = base[n] + total[n] * log_rate + seen[n] * gap
            else:
                for n in range(size):
                    kappas[n] = shared / noise[n]
                    out[n] = base[n] + total[n] * log_rate + seen[n] * stirling_gap(kappas[n])
            for r in range(y.shape[1]):
                ys, xs = y[t, r, start:stop], x[t, r, start:stop]
                if paired:
                    _add_cells(ys, xs, rate, kappas, out)
                    continue
                if used[r]:
                    _add_modest_cells(ys, xs, rate, kappas, product, out)
                if r % _SHARED_LOGS == _SHARED_LOGS - 1 or r == y.shape[1] - 1:
                    for n in range(size):
                        out[n] += 0.5 * log(product[n])
                        product[n] = 1.0
    return table


@kernel
def _add_modest_cells(
    y: np.ndarray,
    x: np.ndarray,
    rate: float,
    kappa: np.ndarray,
    product: np.ndarray,
    out: np.ndarray,
) -> None:
    """`_add_cells` less y log(m / y), and less half the log of what it multiplies `product` by."""
    if not _any_under(kappa, UNSHIFTED):
        for n in range(len(out)):
            count, m, size = y[n], x[n] * rate, kappa[n]
            inverse = 1.0 / (count + size)
            term = (count + size) * log_ratio(count + size, m + size, count - m)
            out[n] += term + stirling_series(inverse) if m > 0 else 0.0
            product[n] *= inverse if m > 0 else 1.0
        return
    for n in range(len(out)):
        count, m, size = y[n], x[n] * rate, kappa[n]
        factor, rest = lgamma_parts(count + size)
        term = (count + size) * log_ratio(count + size + SHIFT, m + size, count - m + SHIFT)
        out[n] += term + rest + PARTS_CONSTANT if m > 0 else 0.0
        product[n] *= factor if m > 0 else 1.0


@kernel
def _needs_pairing(y: np.ndarray, start: int, stop: int) -> bool:
    over = 0
    for r in range(len(y)):
        counts = y[r, start:stop]
        for n in range(len(counts)):
            over += counts[n] > _MODEST
    return over > 0


@kernel
def _any_under(values: np.ndarray, limit: float) -> bool:
    under = 0
    for n in range(len(values)):
        under += values[n] < limit
    return under > 0


@kernel
def _all_one(values: np.ndarray) -> bool:
    others = 0
    for n in range(len(values)):
        others += values[n] != 1.0
    return others == 0


@kernel
def _add_cells(
    y: np.ndarray, x: np.ndarray, rate: float, kappa: np.ndarray, out: np.ndarray
) -> None:
    for n in range(len(out)):
        count, m, size = y[n], x[n] * rate, kappa[n]
        w, safe = count + size + SHIFT, max(count, 1.0)
        term = (
            size * log_ratio(w, m + size, count - m + SHIFT)
            + count * log_ratio(m * w, safe * (m + size), size * (m - count) + SHIFT * m)
            + lgamma_rest(count + size)
        )
        out[n] += term if m > 0 else 0.0


@kernel
def negative_binomial_statistics(
    y: np.ndarray,
    x: np.ndarray,
    start: int,
    stop: int,
    phi: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    noise: np.ndarray,
    each_gene: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over φ for the M-step: 4 x epochs x themes and, if asked, three sums by gene.

    They are Σ φ w y and Σ φ w x with w = κ / (m + κ), the numerator and denominator of μ, then
    the gradient and minus the curvature of the bound in log κ. By gene, they are the last two and
    the gradient in log ω.
    """
    size = stop - start
    sums, by_gene = np.zeros((4, len(mu), mu.shape[1])), np.zeros((3, size))
    members, spare = np.empty(size, np.uint32), np.empty((3, size))
    kappas, gaps, rises = np.empty(size), np.empty((2, size)), np.empty((2, size))
    own, uniform = np.zeros((3, size)), _all_one(noise)
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            genes = members_of(phi[t, k], 0.5, members)
            rate, sizes = mu[t, k], kappas[: len(genes)]
            if uniform:
                sizes[:] = kappa[t, k]
                gaps[0, : len(genes)], gaps[1, : len(genes)] = _polygamma_gaps(kappa[t, k])
            else:
                multiples = gather(noise, genes, spare[0])
                for n in range(len(genes)):
                    sizes[n] = kappa[t, k] / multiples[n]
                    gaps[0, n], gaps[1, n] = _polygamma_gaps(sizes[n])
            shares = gather(phi[t, k], genes, spare[0])
            for r in range(y.shape[1]):
                xs = gather(x[t, r, start:stop], genes, spare[1])
                if not _any_seen(xs):
                    continue
                ys = gather(y[t, r, start:stop], genes, spare[2])
                _polygamma_rises(ys, xs, rate, sizes, gaps, rises)
                for i, total in enumerate(_sum_cells(ys, xs, rate, sizes, rises, shares)):
                    sums[i, t, k] += total
                if each_gene:
                    _add_by_gene(ys, xs, rate, sizes, rises, shares, own)
            for i in range(3 if each_gene else 0):
                for n, gene in enumerate(genes):
                    by_gene[i, gene] += own[i, n]
                    own[i, n] = 0.0
    return sums, by_gene


@kernel
def members_of(phi: np.ndarray, most: float, out: np.ndarray) -> np.ndarray:
    """The genes whose φ can show in a sum. Once α is small, that is about one in K.

    Past the share `most`, gathering them would cost more than it saves, so all genes are given.
    """
    found = 0
    for n in range(len(phi)):
        out[found] = n
        found += phi[n] > _LEAST_PHI
    if found > most * len(phi):
        found = len(phi)
        for n in range(found):
            out[n] = n
    return out[:found]


@kernel
def gather(values: np.ndarray, genes: np.ndarray, out: np.ndarray) -> np.ndarray:
    if len(genes) == len(values):
        return values
    for n in range(len(genes)):
        out[n] = values[genes[n]]
    return out[: len(genes)]


@inline
def _polygamma_gaps(z: float) -> tuple[float, float]:
    """digamma(z) - log z, and trigamma(z) - 1 / z."""
    rest, trigamma = polygammas(z)
    return rest + log_ratio(z + SHIFT, z, SHIFT), trigamma - 1.0 / z


@kernel
def _any_seen(x: np.ndarray) -> bool:
    for value in x:  # noqa: SIM110, as Numba has no `any` of a generator
        if value > 0:
            return True
    return False


@kernel
def _polygamma_rises(
    y: np.ndarray, x: np.ndarray, rate: float, kappa: np.ndarray, gaps: np.ndarray, out: np.ndarray
) -> None:
    """What each count adds to κ's digamma, less log(1 + m / κ), and to its trigamma, plus 1 / κ."""
    first, second = out[0], out[1]
    shift = SHIFT if _any_under(kappa, UNSHIFTED) else 0.0
    for n in range(len(y) if shift else 0):
        first[n], second[n] = polygammas(y[n] + kappa[n])
    for n in range(0 if shift else len(y)):
        first[n], second[n] = polygamma_series(1.0 / (y[n] + kappa[n]), False)
    for n in range(len(y)):
        m = x[n] * rate
        first[n] += log_ratio(y[n] + kappa[n] + shift, m + kappa[n], y[n] - m + shift) - gaps[0, n]
        second[n] -= gaps[1, n]


@inline
def _cell(
    count: float, x: float, rate: float, size: float, first: float, second: float, phi: float
) -> tuple[float, float, float, float]:
    """A cell's part in the four sums, given its `_polygamma_rises`."""
    m = x * rate
    inverse, weight = 1.0 / (m + size), phi * size if m > 0 else 0.0
    residual = (m - count) * inverse
    gradient = weight * (first + residual)
    curvature = weight * size * (inverse * (1.0 + residual) - second) - gradient
    return weight * inverse * count, weight * inverse * x, gradient, curvature


@reduction
def _sum_cells(
    y: np.ndarray, x: np.ndarray, rate: float, kappa: np.ndarray, rises: np.ndarray, phi: np.ndarray
) -> tuple[float, float, float, float]:
    numerator = denominator = gradients = curvatures = 0.0
    for n in range(len(y)):
        a, b, gradient, curvature = _cell(
            y[n], x[n], rate, kappa[n], rises[0, n], rises[1, n], phi[n]
        )
        numerator, denominator = numerator + a, denominator + b
        gradients, curvatures = gradients + gradient, curvatures + curvature
    return numerator, denominator, gradients, curvatures


@kernel
def _add_by_gene(
    y: np.ndarray,
    x: np.ndarray,
    rate: float,
    kappa: np.ndarray,
    rises: np.ndarray,
    phi: np.ndarray,
    out: np.ndarray,
) -> None:
    gradients, curvatures, in_omega = out[0], out[1], out[2]
    for n in range(len(y)):
        a, b, gradient, curvature = _cell(
            y[n], x[n], rate, kappa[n], rises[0, n], rises[1, n], phi[n]
        )
        gradients[n], curvatures[n] = gradients[n] + gradient, curvatures[n] + curvature
        in_omega[n] += a - rate * b
