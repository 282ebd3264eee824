"""The parts of the paper's Table 2 that are used outside the kernels."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln


def expected_log_theta(nu: np.ndarray) -> np.ndarray:
    return digamma(nu) - digamma(nu.sum(axis=-1, keepdims=True))


def update_ratios(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """ρ_tk = A_tk / (B_tk + c_t), where c_t keeps ρ_t on the simplex. Table 2 has c_t = 0."""
    ratios = np.empty_like(numerator)
    for t, (a, b) in enumerate(
        zip(numerator, denominator - denominator.min(1, keepdims=True), strict=True)
    ):
        # The sum falls as c rises. It is above 1 where one term is, and below 1 past Σ A.
        low, high = (a - b).max(), a.sum()
        low = max(low, a[b.argmin()])
        c = brentq(_excess, low * (1 - 1e-9), high * (1 + 1e-9), (a, b), xtol=1e-300, maxiter=1000)
        ratios[t] = a / (b + c)
    return ratios / ratios.sum(axis=1, keepdims=True)


def _excess(c: float, a: np.ndarray, b: np.ndarray) -> float:
    return float((a / (b + c)).sum() - 1)


def divergence(nu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """KL(Dirichlet(ν_n) ‖ Dirichlet(α)) for each gene."""
    return log_beta(alpha) - log_beta(nu) + ((nu - alpha) * expected_log_theta(nu)).sum(axis=-1)


def log_beta(a: np.ndarray) -> np.ndarray:
    return gammaln(a).sum(axis=-1) - gammaln(a.sum(axis=-1))
