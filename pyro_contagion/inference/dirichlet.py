"""Closed forms and Newton steps for the Dirichlet: θ's expectations, α, and conjugate priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import digamma, gammaln

from ..models.priors import Values, base_of
from ..models.sites import Sites
from .kernels.mean_field import polygamma_sums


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


#: An unused theme's α_k tends to 0, and where genes don't differ α tends to infinity.
LIMITS = (1e-6, 1e4)
# As Σ α tends to 0, the α_k still weigh the themes. They can't once they all reach their limit.
_LEAST_MEAN = 3e-5


def newton_step(
    alpha: np.ndarray, theme_counts: np.ndarray, gradient: np.ndarray | None = None
) -> np.ndarray:
    """Newton-Raphson's step in log α on the bound, with ν = α + theme counts moving along.

    Holding ν instead has the same fixed point, but at α = 0.02 needs hundreds of iterations.
    CAVI leaves the `gradient` in log α to be worked out here, and SVI brings Pyro's.
    """
    full = np.array(np.broadcast_to(alpha, theme_counts.shape[1]))
    first, second = polygamma_sums(full, theme_counts)
    totals = full.sum(keepdims=True), theme_counts @ np.ones((len(full), 1))
    (shared_first,), (shared_second,) = polygamma_sums(*totals)
    gain, cost = _pool(alpha, full * first), _pool(alpha, full * shared_first)
    gradient = gain - cost if gradient is None else gradient
    hessian = np.diag(_pool(alpha, full**2 * second) + gain - cost)
    hessian -= shared_second * np.outer(_pool(alpha, full), _pool(alpha, full))
    if np.linalg.eigvalsh(hessian).max() < -1e-12:
        step = np.linalg.solve(hessian, -gradient)
    else:  # not concave here; Minka's fixed point always climbs
        step = np.log(np.maximum(1 + gradient / cost, 1e-300))
    new = alpha * np.exp(np.clip(step, -1.0, 1.0))
    if new.mean() < _LEAST_MEAN:
        new = alpha * np.exp(np.clip(step - np.average(step, weights=alpha), -1.0, 1.0))
        new *= _LEAST_MEAN / new.mean()
    return np.log(np.clip(new, *LIMITS) / alpha)


def from_blocks(alpha: np.ndarray, sums: Mapping[str, Any]) -> np.ndarray:
    """Exact EM's step, from the expected number of "blocks" of epochs with each theme.

    "draws" is Σ_n E[digamma(Σ α + the gene's draws from θ) - digamma(Σ α)]. EM alone crawls in
    Σ α where that is small. So given the "information" on log Σ α, the sum takes Fisher's step.
    """
    blocks = sums["blocks"]
    new = _pool(alpha, blocks) * len(alpha) / len(blocks) / sums["draws"]
    if "information" in sums:
        gradient = blocks.sum() - np.broadcast_to(alpha, len(blocks)).sum() * sums["draws"]
        step = gradient / (sums["information"] + 1.5 * abs(gradient) + 1e-3)
        new *= np.exp(step) * alpha.sum() / new.sum()
    return limited(new)


def limited(alpha: np.ndarray) -> np.ndarray:
    """α within its limits, with the themes' weights kept where Σ α is too small."""
    return np.clip(alpha * max(_LEAST_MEAN / alpha.mean(), 1.0), *LIMITS)


def from_shares(alpha: np.ndarray, theme_counts: np.ndarray) -> np.ndarray:
    """The single-theme mixture's weights, scaled to keep Σ α."""
    shares = _pool(alpha, theme_counts.sum(axis=0) + 1.0)
    return alpha.sum() * shares / shares.sum()


def mixing(alpha: np.ndarray, n_epochs: int, n_themes: int) -> float:
    """The share of genes that draw from θ more than once, rather than repeat their first draw."""
    earlier = np.arange(1, n_epochs)
    return float(1 - np.prod(earlier / (earlier + alpha.mean() * n_themes)))


def at_floor(alpha: np.ndarray) -> bool:
    return bool(alpha.mean() < 1.05 * _LEAST_MEAN)


def _pool(alpha: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return terms if len(alpha) == len(terms) else terms.sum(keepdims=True)


#: By site: (β,) for ρ, (γ,) for η, and (shape, rate) for Poisson rates μ.
Conjugate = dict[str, tuple[np.ndarray, ...]]


def conjugate_priors(sites: Sites, poisson: bool) -> Conjugate:
    shape, found = (sites.design.n_epochs, sites.n_themes), {}
    for name, prior in sites.priors.items():
        prior = base_of(prior)
        if name in ("rho", "eta") and isinstance(prior, torch.distributions.Dirichlet):
            tensors = [prior.concentration]
        elif name == "mu" and poisson and isinstance(prior, torch.distributions.Gamma):
            tensors = [prior.concentration, prior.rate]
        else:
            continue
        found[name] = tuple(tensor.detach().expand(shape).numpy() for tensor in tensors)
    return found


def conjugate_terms(priors: Conjugate, values: Values) -> float:
    total = 0.0
    for name in sorted(priors.keys() - {"mu"}):
        (beta,) = priors[name]  # the density of log-ratios, whose mode exists for any β > 0
        total += (beta * np.log(values[name]) - gammaln(beta)).sum() + gammaln(beta.sum(1)).sum()
    if "mu_shape" in values:  # minus the KL divergence of μ's Gamma factor from its prior
        (a0, b0), a = priors["mu"], values["mu_shape"]
        b = a / values["mu"]
        terms = (a - a0) * digamma(a) - gammaln(a) + gammaln(a0) + a0 * np.log(b / b0)
        total -= (terms + a * (b0 - b) / b).sum()
    return float(total)
