"""The priors for which coordinate ascent has an update, and their part of its objective."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import digamma, gammaln

from ..models.kinds import Values
from ..models.priors import base_of
from ..models.sites import Sites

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
