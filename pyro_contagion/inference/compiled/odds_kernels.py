"""The beta negative binomial's log-likelihood and derivatives, for a chunk of genes.

The theme bears on an epoch's counts only through their sum Y and the sum R of their sizes, so
`totals`, `sizes` and the odds at μ = 1, `scale`, are epochs x genes. R is 0 where nothing is seen.
"""

from __future__ import annotations

import numpy as np

from ..kernels.runtime import inline, kernel
from ..kernels.special import (
    SHIFT,
    UNSHIFTED,
    dot,
    lgamma,
    lgamma_parts,
    log_ratio,
    polygamma_rise,
    polygammas,
    stirling_rise,
)
from .count_kernels import gather, members_of

#: The odds are kept within this factor of 1, as they are in `SharedOdds`.
_REACH = 1e15


@inline
def _shapes(scale: float, rate: float, kappa: float) -> tuple[float, float, float]:
    """The odds' mean o, and the beta prime's a and b."""
    odds = min(max(scale * rate, 1 / _REACH), _REACH)
    a = kappa * (1.0 + odds)
    return odds, a, a / odds + 1.0


@kernel
def split_terms(y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Σ_j lnΓ(y + r) - lnΓ(r) - ln y!, as epochs x genes, from epochs x replicates x genes."""
    terms = np.zeros((len(y), y.shape[2]))
    for t in range(len(y)):
        for j in range(y.shape[1]):
            counts, rs, out = y[t, j], sizes[t, j], terms[t]
            for n in range(len(out)):
                r = max(rs[n], 1e-300)
                term = lgamma(counts[n] + r) - lgamma(r) - lgamma(counts[n] + 1.0)
                out[n] += term if counts[n] > 0 else 0.0
    return terms


@kernel
def odds_table(
    totals: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    splits: np.ndarray,
    mu: np.ndarray,
    kappa: np.ndarray,
    table: np.ndarray,
    first: int,
) -> None:
    """Write `splits` + ln B(a + Y, b + R) - ln B(a, b) to `table`, from its gene `first` on."""
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            out = table[t, k, first : first + totals.shape[1]]
            if kappa[t, k] >= UNSHIFTED:
                _tight_log_betas(
                    totals[t], sizes[t], scale[t], splits[t], mu[t, k], kappa[t, k], out
                )
            else:
                _log_betas(totals[t], sizes[t], scale[t], splits[t], mu[t, k], kappa[t, k], out)


@kernel
def _tight_log_betas(
    totals: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    splits: np.ndarray,
    rate: float,
    kappa: float,
    out: np.ndarray,
) -> None:
    """`_log_betas` in half the time. Both a and b exceed κ, so Stirling's series needs no shift."""
    for n in range(len(out)):
        _, a, b = _shapes(scale[n], rate, kappa)
        y, r, c = totals[n], sizes[n], a + b
        whole, cross = c + y + r, y * b - r * a
        term = (a + y - 0.5) * log_ratio((a + y) * c, a * whole, cross)
        term += (b + r - 0.5) * log_ratio((b + r) * c, b * whole, -cross)
        out[n] = term + stirling_rise(a, y) + stirling_rise(b, r)
    for n in range(len(out)):
        _, a, b = _shapes(scale[n], rate, kappa)
        y, r, c = totals[n], sizes[n], a + b
        term = y * log_ratio(a, c, -b) + r * log_ratio(b, c, -a)
        term -= 0.5 * log_ratio(c + y + r, c, y + r) + stirling_rise(c, y + r)
        out[n] = out[n] + term + splits[n] if r > 0 else 0.0


@kernel
def _log_betas(
    totals: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    splits: np.ndarray,
    rate: float,
    kappa: float,
    out: np.ndarray,
) -> None:
    # Two loops, since one would be too long for the compiler to keep in vector registers.
    for n in range(len(out)):
        _, a, b = _shapes(scale[n], rate, kappa)
        y, r = totals[n], sizes[n]
        p1, s1 = lgamma_parts(a + y)
        p2, s2 = lgamma_parts(b + r)
        p3, s3 = lgamma_parts(a + b)
        q1, t1 = lgamma_parts(a)
        q2, t2 = lgamma_parts(b)
        q3, t3 = lgamma_parts(a + b + y + r)
        p, q = p1 * p2 * p3, q1 * q2 * q3
        out[n] = 0.5 * log_ratio(p, q, p - q) + (s1 - t1) + (s2 - t2) + (s3 - t3)
    for n in range(len(out)):
        _, a, b = _shapes(scale[n], rate, kappa)
        y, r, c = totals[n], sizes[n], a + b
        whole, first, second = c + y + r + SHIFT, a + y + SHIFT, b + r + SHIFT
        term = y * log_ratio(first, whole, -(b + r)) + r * log_ratio(second, whole, -(a + y))
        term += a * log_ratio(first, a + SHIFT, y) + b * log_ratio(second, b + SHIFT, r)
        term -= c * log_ratio(whole, c + SHIFT, y + r)
        out[n] = out[n] + term + splits[n] if r > 0 else 0.0


@kernel
def odds_statistics(
    totals: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    phi: np.ndarray,
    first: int,
    mu: np.ndarray,
    kappa: np.ndarray,
    by_gene: np.ndarray,
) -> np.ndarray:
    """Sums over φ, as 4 x epochs x themes: the slope and information in log μ, then in log κ.

    φ is read from its gene `first` on. `by_gene`, unless it is empty, has each gene's slope in
    log ω added to it.
    """
    size = totals.shape[1]
    sums, cells = np.empty((4, len(mu), mu.shape[1])), np.empty((4, size))
    members, spare = np.empty(size, np.uint32), np.empty((4, size))
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            weights = phi[t, k, first : first + size]
            genes = members_of(weights, members)
            y, r = gather(totals[t], genes, spare[0]), gather(sizes[t], genes, spare[1])
            odds = gather(scale[t], genes, spare[2])
            if kappa[t, k] >= UNSHIFTED:
                _tight_derivatives(y, r, odds, mu[t, k], kappa[t, k], cells)
            else:
                _derivatives(y, r, odds, mu[t, k], kappa[t, k], cells)
            shares = gather(weights, genes, spare[3])
            for i in range(4):
                sums[i, t, k] = dot(shares, cells[i])
            for n in range(len(genes) if len(by_gene) else 0):
                by_gene[genes[n]] += shares[n] * cells[0, n]
    return sums


@inline
def _information(odds: float, a: float, r: float) -> float:
    """On log μ, where the variances from the gene's level and from its counts add.

    The level's information runs from κ at small odds to κ + 1 at large ones. Taken as κ, it
    makes the steps of a loose theme swing to and fro.
    """
    return r * odds * (a + odds) / ((1.0 + odds) * (a + odds + r * odds))


@inline
def _rise(z: float, step: float) -> tuple[float, float]:
    """What a step adds to digamma, less what it adds to log(z + SHIFT); and to trigamma."""
    after, before = polygammas(z + step), polygammas(z)
    return after[0] - before[0], after[1] - before[1]


@kernel
def _derivatives(
    totals: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    rate: float,
    kappa: float,
    out: np.ndarray,
) -> None:
    in_mu, information, in_kappa, bends = out[0], out[1], out[2], out[3]
    for n in range(len(totals)):
        _, a, b = _shapes(scale[n], rate, kappa)
        y, r = totals[n], sizes[n]
        first, second = _rise(a + b, y + r)
        in_a, in_aa = _rise(a, y)
        in_b, in_bb = _rise(b, r)
        in_mu[n], in_kappa[n] = in_a - first, in_b - first
        bends[n] = a * a * in_aa + (b - 1.0) ** 2 * in_bb - (a + b - 1.0) ** 2 * second
    for n in range(len(totals)):
        odds, a, b = _shapes(scale[n], rate, kappa)
        y, r, c = totals[n], sizes[n], a + b + SHIFT
        whole, sa, sb = c + y + r, a + SHIFT, b + SHIFT
        in_a = in_mu[n] + log_ratio((sa + y) * c, sa * whole, y * b - r * sa)
        in_b = in_kappa[n] + log_ratio((sb + r) * c, sb * whole, r * a - y * sb)
        slope = a * in_a + (b - 1.0) * in_b
        in_mu[n], in_kappa[n] = kappa * (odds * in_a - in_b / odds), slope
        bends[n] = -(slope + bends[n])
        information[n] = _information(odds, a, r)


@kernel
def _tight_derivatives(
    totals: np.ndarray,
    sizes: np.ndarray,
    scale: np.ndarray,
    rate: float,
    kappa: float,
    out: np.ndarray,
) -> None:
    """`_derivatives`, as `_tight_log_betas` is `_log_betas`."""
    in_mu, information, in_kappa, bends = out[0], out[1], out[2], out[3]
    for n in range(len(totals)):
        _, a, b = _shapes(scale[n], rate, kappa)
        y, r = totals[n], sizes[n]
        first, second = polygamma_rise(a + b, y + r)
        in_a, in_aa = polygamma_rise(a, y)
        in_b, in_bb = polygamma_rise(b, r)
        in_mu[n], in_kappa[n] = in_a - first, in_b - first
        bends[n] = a * a * in_aa + (b - 1.0) ** 2 * in_bb - (a + b - 1.0) ** 2 * second
    for n in range(len(totals)):
        odds, a, b = _shapes(scale[n], rate, kappa)
        y, r, c = totals[n], sizes[n], a + b
        whole, cross = c + y + r, y * b - r * a
        in_a = in_mu[n] + log_ratio((a + y) * c, a * whole, cross)
        in_b = in_kappa[n] + log_ratio((b + r) * c, b * whole, -cross)
        slope = a * in_a + (b - 1.0) * in_b
        in_mu[n], in_kappa[n] = kappa * (odds * in_a - in_b / odds), slope
        bends[n] = -(slope + bends[n])
        information[n] = _information(odds, a, r)
