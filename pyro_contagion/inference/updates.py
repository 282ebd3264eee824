"""The paper's Table 2 in plain NumPy. The compiled kernels are tested against it.

`log_f` is log p(y_nt | theme k) and `phi` is φ, both genes x epochs x themes; `nu` is genes x
themes. `seen`, genes x epochs, is 0 where an epoch is missing.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, softmax, xlogy


def expected_log_theta(nu: np.ndarray) -> np.ndarray:
    return digamma(nu) - digamma(nu.sum(axis=-1, keepdims=True))


def update_phi(log_f: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """φ_ntk ∝ exp(E[log θ_nk]) p(y_nt | k)."""
    return softmax(expected_log_theta(nu)[:, None] + log_f, axis=-1)


def update_nu(alpha: np.ndarray, phi: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """ν_nk = α_k + Σ_t φ_ntk."""
    return alpha + (seen[..., None] * phi).sum(axis=1)


def update_rates(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """μ_tk = Σ_n φ_ntk y_nt / Σ_n φ_ntk ω_n, given the two sums."""
    return numerator / denominator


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


def bounds(
    log_f: np.ndarray, alpha: np.ndarray, nu: np.ndarray, phi: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Each gene's lower bound on log p(y_n), with every constant."""
    log_theta = expected_log_theta(nu)
    epochs = (phi * (log_theta[:, None] + log_f) - xlogy(phi, phi)).sum(axis=-1)
    divergence = _log_beta(alpha) - _log_beta(nu) + ((nu - alpha) * log_theta).sum(axis=-1)
    return (seen * epochs).sum(axis=1) - divergence


def _log_beta(a: np.ndarray) -> np.ndarray:
    return gammaln(a).sum(axis=-1) - gammaln(a.sum(axis=-1))
