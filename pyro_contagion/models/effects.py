"""What DiNB may give each gene beside θ and ω: a dispersion g_n and an amplitude a_n.

Each is a positive point estimate, shrunk towards 1 by a standard normal prior on its logarithm.
"""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .sites import LOCAL, Sites

DISPERSION, AMPLITUDE = "gene_dispersion", "gene_amplitude"

#: Each effect's parameter, by the name that it has in a trace and in a Fit.
EFFECTS = {DISPERSION: LOCAL + "log_dispersion", AMPLITUDE: LOCAL + "log_amplitude"}

# A rate of 0 would mark its cell as missing.
LEAST_LOG_FACTOR = -100.0


def draw_effects(sites: Sites, genes: Tensor) -> dict[str, Tensor]:
    """The model's effects for these genes. Call it inside the gene plate."""

    def draw(name: str) -> Tensor:
        ones = np.ones(sites.design.n_genes)
        log = pyro.param(EFFECTS[name], lambda: torch.tensor(sites.start.get(name, ones)).log())
        return pyro.sample(name, dist.Normal(0.0, 1.0), obs=log[genes]).exp()

    return {name: draw(name) for name in sites.effects}


def stretch(mu: Tensor, amplitude: Tensor) -> Tensor:
    """The factors that raise each profile to the power a_n and keep its sum over epochs.

    μ is epochs x themes, and the result is genes x epochs x themes.
    """
    log_mu = mu.log()
    log_factor = (amplitude[:, None, None] * log_mu).log_softmax(-2) - log_mu.log_softmax(-2)
    return log_factor.clamp(min=LEAST_LOG_FACTOR).exp()
