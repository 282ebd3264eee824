"""Special functions without branches or library calls, so that loops over genes vectorise.

The C library's `log` and `lgamma` take one number at a time. These agree with them to about
1e-14 on positive, normal numbers, and check nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from .runtime import inline, reduction

#: lgamma and its derivatives are taken at z + SHIFT, where Stirling's series is exact enough.
SHIFT = 8.0
#: From here on the series is within 1e-10 with no shift.
UNSHIFTED = 4.0
#: From here on, three of its terms are as good as five.
FAR = 16.0
#: What `lgamma_parts` leaves out.
PARTS_CONSTANT = 0.5 * math.log(2.0 * math.pi) - SHIFT


def _shortened(series: list[float], n_terms: int, *ends: float) -> tuple[float, ...]:
    """A power series in fewer terms, highest first, that meet it at Chebyshev's nodes."""
    nodes = Chebyshev.basis(n_terms, ends).convert(kind=Polynomial)
    return tuple((Polynomial(series) % nodes).coef[::-1].tolist())


_LOG_2 = math.log(2.0)
_ATANH = _shortened([2.0 / n for n in range(1, 25, 2)], 7, 0.0, 0.04)
_EXP = _shortened([1.0 / math.factorial(n) for n in range(15)], 11, -_LOG_2 / 2, _LOG_2 / 2)
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}
# Stirling's series in 1 / z². Each has a form for z from `SHIFT`, `UNSHIFTED` and `FAR` on.
_FORMS = (5, SHIFT), (5, UNSHIFTED), (3, FAR)
_LGAMMA, _DIGAMMA, _TRIGAMMA = (
    tuple(_shortened(series, n_terms, 0.0, least**-2) for n_terms, least in _FORMS)
    for series in (
        [b / (n * (n - 1)) for n, b in _BERNOULLI.items()],
        [b / n for n, b in _BERNOULLI.items()],
        list(_BERNOULLI.values()),
    )
)


def _bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(context: Any, x: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _float(context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _bitcast


@inline
def _horner(x: float, coefficients: tuple[float, ...]) -> float:
    """A polynomial of even degree, in two chains that the processor runs side by side."""
    square, even, odd = x * x, coefficients[0], coefficients[1]
    for i in range(2, len(coefficients) - 1, 2):
        even = even * square + coefficients[i]
        odd = odd * square + coefficients[i + 1]
    return even * square + (odd * x + coefficients[-1])


@inline
def log_ratio(p: float, q: float, difference: float) -> float:
    """log(p / q), to full relative precision near 1 when `difference` is an accurate p - q."""
    exponent = (_bits(p) - _bits(q) + (1 << 51)) & -(1 << 52)  # in its place among a float's bits
    q = _float(_bits(q) + exponent)
    s = (difference if exponent == 0 else p - q) / (p + q)
    return np.int32(exponent >> 32) * (_LOG_2 / 2**20) + s * _horner(s * s, _ATANH)


@inline
def log(x: float) -> float:
    return log_ratio(x, 1.0, x - 1.0)


@inline
def exp(x: float) -> float:
    """exp(x) for |x| < 700."""
    n = np.floor(x * (1.0 / _LOG_2) + 0.5)
    return _float(_bits(_horner(x - n * _LOG_2, _EXP)) + (np.int64(np.int32(n)) << 52))


@inline
def lgamma_rest(z: float) -> float:
    """lgamma(z) - z log(z + SHIFT) + z, which stays small however large z is."""
    w, u = z + SHIFT, z * (z + 7.0)
    rising = u * (u + 6.0) * (u + 10.0) * (u + 12.0)  # z (z + 1) ... (z + 7)
    w3 = w * w * w
    w6 = w3 * w3
    p, q, r = w6 * w6 * w3, rising * rising, 1.0 / w
    return 0.5 * log_ratio(p, q, p - q) + r * _horner(r * r, _LGAMMA[0]) + PARTS_CONSTANT


@inline
def lgamma_parts(z: float) -> tuple[float, float]:
    """p and s with `lgamma_rest` = log(p) / 2 + s + a constant, so several can share a log."""
    w, u = z + SHIFT, z * (z + 7.0)
    rising = u * (u + 6.0) * (u + 10.0) * (u + 12.0)
    both = 1.0 / (rising * w)
    r, w3 = both * rising, w * w * w
    ratio = w3 * w3 * w3 * both
    return ratio * ratio * r, r * _horner(r * r, _LGAMMA[0])


@inline
def lgamma(z: float) -> float:
    return z * log(z + SHIFT) - z + lgamma_rest(z)


@inline
def stirling_gap(z: float) -> float:
    """z log z - z - lgamma(z), without the cancellation."""
    return -z * log_ratio(z + SHIFT, z, SHIFT) - lgamma_rest(z)


@inline
def polygammas(z: float) -> tuple[float, float]:
    """digamma(z) - log(z + SHIFT), and trigamma(z)."""
    w, u, du = z + SHIFT, z * (z + 7.0), 2.0 * z + 7.0
    rising = u * (u + 6.0) * (u + 10.0) * (u + 12.0)
    both = 1.0 / (rising * w)  # one division serves for two
    r, inverse = both * rising, both * w
    gradient = (((4.0 * u + 84.0) * u + 504.0) * u + 720.0) * inverse
    curvature = ((12.0 * u + 168.0) * u + 504.0) * inverse
    first = gradient * du  # the sum of 1 / (z + i)
    second = first * first - curvature * du * du - 2.0 * gradient  # the sum of its squares
    shifted = _polygamma_series(r, _DIGAMMA[0], _TRIGAMMA[0])
    return shifted[0] - first, shifted[1] + second


@inline
def stirling_series(r: float) -> float:
    """lgamma(z) - (z - 1/2) log z + z, for z = 1 / r of `UNSHIFTED` or more."""
    return r * _horner(r * r, _LGAMMA[1]) + (PARTS_CONSTANT + SHIFT)


@inline
def stirling_rise(z: float, step: float, far: bool) -> float:
    """What a step adds to lgamma(z) - (z - 1/2) log z + z, for z from `UNSHIFTED` or `FAR` on."""
    both = 1.0 / (z * (z + step))
    after, before = both * z, both * (z + step)
    return after * _form(after, _LGAMMA, far) - before * _form(before, _LGAMMA, far)


@inline
def _form(r: float, forms: Any, far: bool) -> float:
    return _horner(r * r, forms[2]) if far else _horner(r * r, forms[1])


@inline
def polygamma_series(r: float, far: bool) -> tuple[float, float]:
    """digamma(z) - log z, and trigamma(z), for z = 1 / r from `UNSHIFTED` or `FAR` on."""
    if far:
        return _polygamma_series(r, _DIGAMMA[2], _TRIGAMMA[2])
    return _polygamma_series(r, _DIGAMMA[1], _TRIGAMMA[1])


@inline
def _polygamma_series(
    r: float, first: tuple[float, ...], second: tuple[float, ...]
) -> tuple[float, float]:
    r2 = r * r
    return -0.5 * r - r2 * _horner(r2, first), r + r2 * (0.5 + r * _horner(r2, second))


@inline
def polygamma_rise(z: float, step: float, far: bool) -> tuple[float, float]:
    """What a step adds to digamma(z) - log z and to trigamma(z), for z as in `stirling_rise`."""
    both = 1.0 / (z * (z + step))
    after, before = polygamma_series(both * z, far), polygamma_series(both * (z + step), far)
    return after[0] - before[0], after[1] - before[1]


@inline
def digamma(z: float) -> float:
    return log(z + SHIFT) + polygammas(z)[0]


@reduction
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
