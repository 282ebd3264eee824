"""log p(y_n) under a prior on θ that isn't Dirichlet, by importance sampling.

Half of a gene's draws come from its factors in the guide, and half from the prior. Each is weighed
against the mixture of the two, which bounds the weights however narrow the factors are.
"""

from __future__ import annotations

import numpy as np
import torch
from pyro import poutine
from scipy.special import logsumexp
from torch import Tensor

from ...models.distributions import log_of
from ...models.handlers import Substitute, as_array, log_prob_of, plates_of
from ...models.model import draw_factors
from ...models.priors import Values
from ..interface import Backend
from .e_step import Chunk, each_chunk, posterior_given_theta
from .marginal import substituted

# Draws x epochs x themes in one run of the model.
_MAX_CELLS = 1_000_000


@torch.no_grad()
def sampled_log_marginal(
    backend: Backend, values: Values, n_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's log p(y_n) at these shared values and ω, and its Monte Carlo variance.

    Call it inside `backend.running`, with the genes' factors in the parameter store.
    """
    sites, half, parts = backend.sites, -(-n_draws // 2), []
    size = max(_MAX_CELLS // (half * sites.design.n_epochs * sites.n_themes), 1)
    omega = {"omega": torch.tensor(values["omega"])} if "omega" in values else {}
    for genes in torch.arange(sites.design.n_genes).split(size):
        rows = genes.repeat(half)
        with substituted(values, backend), Substitute(omega, rows):
            both = [_log_weights(backend, rows, from_guide) for from_guide in (True, False)]
        log_weights = np.reshape(both, (2, half, len(genes)))
        estimate = logsumexp(log_weights, axis=(0, 1)) - np.log(2 * half)
        variance = np.exp(log_weights - estimate).var(axis=1).mean(axis=0) / (2 * half)
        # The log of a mean is low by half its variance, which would add up over genes.
        parts.append((estimate + variance / 2, variance))
    estimates, variances = map(np.concatenate, zip(*parts, strict=True))
    return estimates, variances


def _log_weights(backend: Backend, rows: Tensor, from_guide: bool) -> np.ndarray:
    """For one draw at each of these rows, which may repeat."""

    def guide_at(given: poutine.Trace) -> poutine.Trace:
        with poutine.trace() as tracer, poutine.replay(trace=given):
            draw_factors(backend.model, backend.data, rows)
        return tracer.trace

    guide = guide_at(poutine.Trace()) if from_guide else poutine.Trace()
    model = backend.trace(guide, rows)
    guide = guide if from_guide else guide_at(model)
    names = [n for n in backend.structure.latent if "gene" in plates_of(model.nodes[n])]
    log_p, log_q = (
        sum(log_prob_of(run.nodes[n]).reshape(-1, len(rows)).sum(0) for n in names if n != "omega")
        for run in (model, guide)
    )
    # Far outside a factor's reach, its density can underflow on the way back through a transform.
    ratio = np.nan_to_num(as_array(log_q - log_p), nan=-np.inf)
    log_theta = np.maximum(as_array(log_of(model.nodes["theta"]["value"])), -700.0)

    def given_theta(chunk: Chunk) -> np.ndarray:
        return posterior_given_theta(chunk, log_theta[chunk.genes]).bounds

    likelihood = backend.read(model, as_array(rows))
    bounds = np.concatenate(each_chunk(given_theta, likelihood, np.ones(backend.sites.n_themes)))
    return bounds - np.logaddexp(0.0, ratio) + np.log(2)
