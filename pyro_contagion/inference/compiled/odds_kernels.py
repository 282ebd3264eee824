"""The beta negative binomial's log-likelihood and derivatives, for a chunk of genes.

The theme bears on an epoch's counts only through their sum Y and the sum R of their sizes, so
`totals`, `sizes` and the odds at μ = 1, `scale`, are epochs x genes. R is 0 where nothing is seen.

The loops are short on purpose. In a long one, each step waits for the one before, and the processor
can't reach the next genes' work to fill the gap.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernels.runtime import inline, kernel, reduction
from ..kernels.special import (
    FAR,
    SHIFT,
    UNSHIFTED,
    lgamma,
    lgamma_parts,
    log,
    log_ratio,
    polygamma_rise,
    polygammas,
    stirling_rise,
)
from .count_kernels import gather, members_of

#: The odds are kept within this factor of 1, as they are in `SharedOdds`.
_REACH = 1e15
_LOG_REACH = math.log(_REACH)


@inline
def _odds(scale: float, rate: float) -> float:
    return min(max(scale * rate, 1 / _REACH), _REACH)


@kernel
def _shapes(scale: np.ndarray, rate: float, kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """The beta prime's a and b - 1."""
    a, b = np.empty(len(scale)), np.empty(len(scale))
    for n in range(len(scale)):
        odds = _odds(scale[n], rate)
        a[n] = kappa * (1.0 + odds)
        b[n] = a[n] / odds
    return a, b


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
    logs = np.empty(totals.shape[1])
    for t in range(len(mu)):
        y, r, base = totals[t], sizes[t], splits[t]
        for n in range(len(logs)):
            logs[n] = log(max(scale[t, n], 1e-300))
        for k in range(mu.shape[1]):
            out = table[t, k, first : first + len(logs)]
            a, b = _shapes(scale[t], mu[t, k], kappa[t, k])
            if kappa[t, k] >= UNSHIFTED:
                _tight_log_betas(y, r, a, b, logs, math.log(mu[t, k]), kappa[t, k] >= FAR, out)
            else:
                _log_betas(y, r, a, b, out)
            for n in range(len(out)):
                out[n] = out[n] + base[n] if r[n] > 0 else 0.0


@kernel
def _tight_log_betas(
    totals: np.ndarray,
    sizes: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    log_scale: np.ndarray,
    log_rate: float,
    far: bool,
    out: np.ndarray,
) -> None:
    """`_log_betas` in half the time. Both shapes exceed κ, so Stirling's series needs no shift.

    The 1 in b is counted with R. The shapes' ratio is then the odds, whose logarithm is known.
    """
    for n in range(len(out)):
        a, b, y, r = first[n], second[n], totals[n], sizes[n] + 1.0
        whole, cross = a + b + y + r, y * b - r * a
        out[n] = (a + y - 0.5) * log_ratio((a + y) * (a + b), a * whole, cross)
        out[n] += (b + r - 0.5) * log_ratio((b + r) * (a + b), b * whole, -cross)
    for n in range(len(out)):
        a, b, y, r = first[n], second[n], totals[n], sizes[n]
        log_odds = min(max(log_scale[n] + log_rate, -_LOG_REACH), _LOG_REACH)
        term = (y + r) * log_ratio(max(a, b), a + b, -min(a, b))
        term += (y if log_odds < 0 else -r) * log_odds
        out[n] += term - 0.5 * log_ratio(a + b + y + r + 1.0, a + b, y + r + 1.0)
    for n in range(len(out) if far else 0):
        out[n] += _stirling_terms(first[n], second[n], totals[n], sizes[n] + 1.0, True)
    for n in range(0 if far else len(out)):
        out[n] += _stirling_terms(first[n], second[n], totals[n], sizes[n] + 1.0, False)


@inline
def _stirling_terms(a: float, b: float, y: float, r: float, far: bool) -> float:
    return stirling_rise(a, y, far) + stirling_rise(b, r, far) - stirling_rise(a + b, y + r, far)


@kernel
def _log_betas(
    totals: np.ndarray, sizes: np.ndarray, first: np.ndarray, second: np.ndarray, out: np.ndarray
) -> None:
    """ln B(a + Y, b + R) - ln B(a, b), from the two `_shapes`."""
    above = np.empty(len(out))
    for n in range(len(out)):
        above[n], out[n] = _beta_parts(first[n] + totals[n], second[n] + 1.0 + sizes[n])
    for n in range(len(out)):
        below, rest = _beta_parts(first[n], second[n] + 1.0)
        above[n], out[n] = above[n] / below, out[n] - rest
    for n in range(len(out)):
        a, b, y, r = first[n], second[n] + 1.0, totals[n], sizes[n]
        whole = a + b + y + r + SHIFT
        term = y * log_ratio(a + y + SHIFT, whole, -(b + r)) + 0.5 * log(above[n])
        out[n] += term + r * log_ratio(b + r + SHIFT, whole, -(a + y))
    for n in range(len(out)):
        a, b, y, r = first[n], second[n] + 1.0, totals[n], sizes[n]
        term = a * log_ratio(a + y + SHIFT, a + SHIFT, y)
        term += b * log_ratio(b + r + SHIFT, b + SHIFT, r)
        out[n] += term - (a + b) * log_ratio(a + b + y + r + SHIFT, a + b + SHIFT, y + r)


@inline
def _beta_parts(a: float, b: float) -> tuple[float, float]:
    """`lgamma_parts` of B(a, b)."""
    (p1, s1), (p2, s2), (q, t) = lgamma_parts(a), lgamma_parts(b), lgamma_parts(a + b)
    return p1 * p2 / q, s1 + s2 - t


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
    """Sums over φ, as 4 x epochs x themes: the gradient and information in log μ, then in log κ.

    φ is read from its gene `first` on. `by_gene`, unless it is empty, has each gene's gradient in
    log ω added to it.
    """
    size = totals.shape[1]
    sums, members = np.empty((4, len(mu), mu.shape[1])), np.empty(size, np.uint32)
    spare, rises = np.empty((4, size)), np.empty((6, size))
    for t in range(len(mu)):
        for k in range(mu.shape[1]):
            weights = phi[t, k, first : first + size]
            genes = members_of(weights, 0.8, members)
            y, r = gather(totals[t], genes, spare[0]), gather(sizes[t], genes, spare[1])
            a, b = _shapes(gather(scale[t], genes, spare[2]), mu[t, k], kappa[t, k])
            shares = gather(weights, genes, spare[3])
            _derivatives(y, r, a, b, kappa[t, k], rises)
            sums[:, t, k] = _sum_cells(r, a, b, kappa[t, k], rises, shares)
            for n in range(len(genes) if len(by_gene) else 0):
                gradient = _in_rate(a[n] / b[n], kappa[t, k], rises[0, n], rises[1, n])
                by_gene[genes[n]] += shares[n] * gradient
    return sums


@kernel
def _rises(
    z: np.ndarray, steps: np.ndarray, kappa: float, first: np.ndarray, second: np.ndarray
) -> None:
    """What a step adds to digamma less log(z + κ's shift), and to trigamma. No z is under κ."""
    if kappa >= FAR:
        for n in range(len(z)):
            first[n], second[n] = polygamma_rise(z[n], steps[n], True)
    elif kappa >= UNSHIFTED:
        for n in range(len(z)):
            first[n], second[n] = polygamma_rise(z[n], steps[n], False)
    else:
        for n in range(len(z)):
            after, before = polygammas(z[n] + steps[n]), polygammas(z[n])
            first[n], second[n] = after[0] - before[0], after[1] - before[1]


@kernel
def _derivatives(
    totals: np.ndarray,
    sizes: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    kappa: float,
    out: np.ndarray,
) -> None:
    """`out` gets the gradients in a and b, a spare row, and trigamma's rises at a, b and a + b."""
    shift = 0.0 if kappa >= UNSHIFTED else SHIFT
    in_a, in_b, in_c, in_aa, in_bb, in_cc = out[0], out[1], out[2], out[3], out[4], out[5]
    _rises(first, totals, kappa, in_a, in_aa)
    _rises(second + 1.0, sizes, kappa, in_b, in_bb)
    _rises(first + second + 1.0, totals + sizes, kappa, in_c, in_cc)
    for n in range(len(totals)):
        a, b, y, r = first[n], second[n] + 1.0, totals[n], sizes[n]
        c, sa, sb = a + b + shift, a + shift, b + shift
        in_a[n] += log_ratio((sa + y) * c, sa * (c + y + r), y * b - r * sa) - in_c[n]
        in_b[n] += log_ratio((sb + r) * c, sb * (c + y + r), r * a - y * sb) - in_c[n]


@inline
def _information(odds: float, a: float, r: float) -> float:
    """On log μ, where the variances from the gene's level and from its counts add.

    The level's information runs from κ at small odds to κ + 1 at large ones. Taken as κ, it
    makes the steps of a loose theme swing to and fro.
    """
    return r * odds * (a + odds) / ((1.0 + odds) * (a + odds + r * odds))


@reduction
def _sum_cells(
    sizes: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    kappa: float,
    rises: np.ndarray,
    phi: np.ndarray,
) -> tuple[float, float, float, float]:
    """The chain rule from the `_shapes` and their `_derivatives` to log μ and log κ."""
    in_a, in_b, in_aa, in_bb, in_cc = rises[0], rises[1], rises[3], rises[4], rises[5]
    in_mu = information = in_kappa = curvatures = 0.0
    for n in range(len(phi)):
        a, b = first[n], second[n]
        gradient = a * in_a[n] + b * in_b[n]
        in_mu += phi[n] * _in_rate(a / b, kappa, in_a[n], in_b[n])
        information += phi[n] * _information(a / b, a, sizes[n])
        in_kappa += phi[n] * gradient
        curvatures -= phi[n] * (
            gradient + a * a * in_aa[n] + b * b * in_bb[n] - (a + b) ** 2 * in_cc[n]
        )
    return in_mu, information, in_kappa, curvatures


@inline
def _in_rate(odds: float, kappa: float, in_a: float, in_b: float) -> float:
    return kappa * (odds * in_a - in_b / odds)
