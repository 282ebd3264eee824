"""A loss for `pyro.infer.SVI` that handles θ, z and y in closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions.util import detach, scale_and_mask
from scipy.special import digamma
from torch import Tensor

from ...data.counts import Counts
from ...models.guides import LOG_NU
from ...models.tracing import (
    STORY,
    Substitute,
    alpha_in,
    as_array,
    counts_in,
    is_derived,
    is_level,
    log_shares_in,
    samples_in,
)
from ..interface import Backend, chain_terms
from ..kernels.mean_field import polygamma_sums
from ..parameters import centred
from ..table_2 import expected_log_theta
from .e_steps import mean_field
from .given_theta import Chunk, Posterior
from .sweep import Sweep, sweep


class NaturalELBO:
    """Minus the mean-field ELBO of a model whose θ is Dirichlet.

    It has the expectation of `TraceEnum_ELBO`, but draws neither θ nor z. Each call first moves
    the minibatch's ν by natural-gradient steps of size 1, ν ← α + Σ_t φ, with restarts. The other
    parameters get their gradients through the model's trace, and are left to the optimiser.

    The `guide` that it is called with draws the factors alone, since q(z) follows from them.

    Attributes:
        statistics: the sums over φ of the last call.
        at_centres: the genes' bound at the last call, which draws don't disturb.
        centres: the model's trace at the factors' centres, at the last call.
        guide_trace: that call's draws.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend, self.n_calls, self.at_centres = backend, 0, -np.inf
        self.statistics: dict[str, Any] = {}

    def __call__(
        self, model: Callable, guide: Callable, data: Counts, subsample: Tensor | None = None
    ) -> Tensor:
        sites = self.backend.sites
        with Substitute({"theta": sites.even_theta()}, subsample):
            guide_trace = poutine.trace(guide).get_trace(data, subsample)
            drawn = centres = self.backend.trace(guide_trace, subsample)
            if self.backend.survey.latent:
                with torch.no_grad():
                    at_centres = centred(self.backend.model, sites, subsample)[1]
                    centres = self.backend.trace(at_centres, subsample)
        n_genes, self.centres, self.guide_trace = sites.design.n_genes, centres, guide_trace
        elbo = n_genes / (n_genes if subsample is None else len(subsample))
        elbo = elbo * self._genes(centres, drawn, subsample)
        closed = {*STORY, *dict(counts_in(drawn))}
        for sign, trace in ((1, drawn), (-1, guide_trace)):
            for name, site in samples_in(trace):
                if name not in closed and not is_derived(site) and not is_level(site):
                    # Detaching q leaves the path derivative, whose noise vanishes at the optimum.
                    fn = detach(site["fn"]) if sign < 0 and site["fn"].has_rsample else site["fn"]
                    terms = scale_and_mask(fn.log_prob(site["value"]), site["scale"], site["mask"])
                    elbo = elbo + sign * terms.sum()
        return -elbo

    def _genes(
        self, centres: poutine.Trace, drawn: poutine.Trace, subsample: Tensor | None
    ) -> Tensor:
        """The genes' bound at the drawn values, with ν and φ set at the factors' centres."""
        rows = None if subsample is None else as_array(subsample)
        at_draw = self.backend.read(drawn, rows)
        at_centres = at_draw if centres is drawn else self.backend.read(centres, rows)
        at_draw.prepare()

        def collect(genes: slice, phi: np.ndarray) -> dict[str, Any]:
            found = at_draw.statistics(genes, phi)
            if at_draw is not at_centres:
                found["at_draw"] = (phi * at_draw.table(genes)).sum()
            return found

        def e_step(chunk: Chunk) -> Posterior:
            found = climb(chunk)
            if at_draw is at_centres:
                return found
            return found._replace(
                sums={**found.sums, "at_centres": (found.phi * chunk.table).sum()}
            )

        # A gene in a minibatch was last seen long ago, so it gets every restart.
        climb = mean_field(self.n_calls if subsample is None else 0)
        self.n_calls += 1
        here: Any = slice(None) if rows is None else rows
        log_nu, alpha = pyro.param(LOG_NU).detach(), as_array(alpha_in(centres))
        usage = np.maximum(np.exp(as_array(log_nu[here])) - alpha, 0.0)
        result = sweep(at_centres, alpha, usage, e_step, collect)
        log_nu[here] = torch.as_tensor(np.log(alpha + result.usage))

        self.statistics, self.at_centres = result.statistics, result.bounds.sum()
        shift = result.statistics.get("at_draw", 0.0) - result.statistics.get("at_centres", 0.0)
        bound = self.at_centres + shift
        counts = at_draw.surrogate(drawn, result.statistics)
        above = _above_z(alpha, result)
        return bound + (counts - counts.detach()) + (above(drawn) - above(centres).detach())


def _above_z(alpha: np.ndarray, result: Sweep) -> Callable[[poutine.Trace], Tensor]:
    """E_q of the log priors of θ, the levels and a chain's steps, as a function of a trace."""
    n_genes, statistics = len(result.usage), result.statistics
    if alpha.ndim == 1:
        totals = alpha.sum(keepdims=True), result.usage @ np.ones((len(alpha), 1))
        log_theta = polygamma_sums(alpha, result.usage)[0] - polygamma_sums(*totals)[0]
        log_theta += n_genes * (digamma(alpha) - digamma(alpha.sum()))
    else:
        log_theta, n_genes = expected_log_theta(alpha + result.usage), 1

    def expectation(trace: poutine.Trace) -> Tensor:
        prior: Any = alpha_in(trace)
        normaliser = prior.sum(-1).lgamma().sum() - prior.lgamma().sum()
        total = n_genes * normaliser + (prior * torch.as_tensor(log_theta)).sum()
        if "levels" in statistics:
            levels = torch.as_tensor(np.concatenate(statistics["levels"], axis=1))
            total = total + (levels * log_shares_in(trace)).sum()
        if "moves" in statistics:
            total = total + chain_terms(trace.nodes["carry"]["value"], statistics["moves"])
        return total

    return expectation
