"""A loss for `pyro.infer.SVI` that handles θ, z and y in closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions.util import detach, scale_and_mask
from pyro.poutine.util import prune_subsample_sites
from scipy.special import digamma
from torch import Tensor

from ..data.counts import Counts
from ..models.design import Cells
from ..models.effects import AMPLITUDE, DISPERSION
from ..models.guides import LOG_NU
from ..models.model import Latents
from ..models.sites import Sites
from .kernels.mean_field import polygamma_sums
from .likelihood import Likelihood, as_array, is_compiled
from .sweep import LocalStep, Sweep, mean_field, sweep
from .updates import expected_log_theta


class _Supply(poutine.messenger.Messenger):
    """Gives sites a value in place of a draw, and leaves them latent."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


class NaturalELBO:
    """Minus the mean-field ELBO of a model whose θ is Dirichlet.

    It has the expectation of `TraceEnum_ELBO`, but draws neither θ nor z. Each call first moves
    the minibatch's ν by natural-gradient steps of size 1, ν ← α + Σ_t φ, with restarts. The other
    parameters get their gradients through the model's trace, and are left to the optimiser.

    Attributes:
        statistics: the sums over φ of the last call.
        at_centres: the genes' bound at the last call, which draws don't disturb.
    """

    def __init__(self, sites: Sites) -> None:
        self.sites, self.n_calls, self.at_centres = sites, 0, -np.inf
        self.statistics: dict[str, Any] = {}
        # Kernels give gradients for μ, κ and gene effects only.
        self.compiled = (
            is_compiled(sites.emission)
            and not (sites.priors.keys() - sites.fixed.keys()) & {"omega", "reference"}
            and torch.get_default_device().type == "cpu"
        )

    def __call__(
        self, model: Callable, guide: Callable, data: Counts, subsample: Tensor | None = None
    ) -> Tensor:
        n_themes = self.sites.n_themes
        z = torch.arange(1 if self.compiled else n_themes)[:, None, None]
        theta = torch.full((n_themes,), 1 / n_themes)  # stands in for a draw that isn't needed
        with _Supply({"theta": theta, "z": z}):
            guide_trace = poutine.trace(guide).get_trace(data, subsample)
            model_trace = poutine.trace(poutine.replay(model, guide_trace)).get_trace(
                data, subsample
            )
        centres, drawn = (trace.nodes["_RETURN"]["value"] for trace in (guide_trace, model_trace))
        # A gene in a minibatch was last seen long ago, so it gets every restart.
        local = mean_field(self.n_calls if subsample is None else 0)
        self.n_calls += 1
        genes = self._genes(centres, drawn, model_trace.nodes["y"], subsample, local)
        elbo = model_trace.nodes["y"]["scale"] * genes
        for sign, trace in ((1, model_trace), (-1, guide_trace)):
            for name, site in prune_subsample_sites(trace).nodes.items():
                derived = site["infer"].get("_deterministic") if site["type"] == "sample" else True
                if not derived and name not in ("theta", "z", "y"):
                    # Detaching q leaves the path derivative, whose noise vanishes at the optimum.
                    fn = detach(site["fn"]) if sign < 0 and site["fn"].has_rsample else site["fn"]
                    terms = scale_and_mask(fn.log_prob(site["value"]), site["scale"], site["mask"])
                    elbo = elbo + sign * terms.sum()
        return -elbo

    def _genes(
        self, centres: Latents, drawn: Latents, y: Any, subsample: Tensor | None, local: LocalStep
    ) -> Tensor:
        """The genes' bound at the drawn values, with ν and φ set at the factors' centres."""
        rows: Any = slice(None) if subsample is None else as_array(subsample)
        cells = self.sites.design.cells
        cells = cells if subsample is None else cells.take(rows)
        if not self.compiled:
            exposure = self.sites.design.panel.size_factors[..., None] * as_array(centres.omega)
            cells = cells._replace(x=np.where(cells.x > 0, exposure, 0.0))
        at_centres, at_draw = self._likelihood(centres), self._likelihood(drawn)
        moved = not all(map(np.array_equal, _arrays(at_centres), _arrays(at_draw)))

        def collect(cells: Cells, genes: slice, phi: np.ndarray) -> dict[str, Any]:
            found = at_draw.statistics(cells, genes, phi) if self.compiled else {"phis": [phi]}
            if self.compiled and moved:
                shift = at_draw.table(cells, genes) - at_centres.table(cells, genes)
                found["shift"] = (phi * shift).sum()
            elif not self.compiled:
                found["shift"] = -(phi * at_centres.table(cells, genes)).sum()
            return found

        log_nu, alpha = pyro.param(LOG_NU).detach(), as_array(centres.alpha)
        usage = np.maximum(np.exp(as_array(log_nu[rows])) - alpha, 0.0)
        result = sweep(at_centres, cells, alpha, usage, local, collect)
        log_nu[rows] = torch.as_tensor(np.log(alpha + result.usage))

        self.statistics, self.at_centres = result.statistics, result.bounds.sum()
        bound = self.at_centres + result.statistics.get("shift", 0.0)
        if self.compiled:
            emissions = _with_kernel_gradients(drawn, at_draw, result.statistics)
        else:
            phi = torch.as_tensor(np.concatenate(result.statistics["phis"], axis=2))
            emissions = (phi.transpose(0, 1) * y["fn"].log_prob(y["value"])).sum()
        return bound + emissions + _prior_change(alpha, drawn.alpha, result, cells)

    def _likelihood(self, latents: Latents) -> Likelihood:
        parameters = {name: as_array(value) for name, value in latents.parameters.items()}
        effects = {name: as_array(value) for name, value in latents.effects.items()}
        return Likelihood(self.sites.emission, as_array(latents.mu), parameters, effects)


def _arrays(likelihood: Likelihood) -> list[np.ndarray]:
    return [likelihood.mu, *likelihood.parameters.values()]


def _with_kernel_gradients(drawn: Latents, values: Likelihood, statistics: dict) -> Tensor:
    """Zero, but with the gradient of Σ φ log p(y | k) that the kernels found."""
    sums = statistics["sums"]
    slopes = [(drawn.mu, sums[0] - sums[1] * values.mu)]
    if "kappa" in drawn.parameters:
        slopes.append((drawn.parameters["kappa"], sums[2]))
    if DISPERSION in drawn.effects:
        by_gene = np.concatenate(statistics["by_gene"], axis=1)
        slopes.append((drawn.effects[DISPERSION], -by_gene[0]))
    if AMPLITUDE in drawn.effects:
        by_theme = np.concatenate(statistics["by_amplitude"], axis=2)
        slopes.append((drawn.effects[AMPLITUDE], by_theme[0].sum(axis=0)))
    linear = torch.stack([(torch.as_tensor(slope) * value.log()).sum() for value, slope in slopes])
    return (linear - linear.detach()).sum()


def _prior_change(centre: np.ndarray, drawn: Any, result: Sweep, cells: Cells) -> Tensor:
    """Σ_n E_q[log Dirichlet(θ_n | α)] at the drawn α, less the same at the centre."""
    n_genes = len(result.usage)
    if centre.ndim == 1:
        n_seen = np.bincount(cells.seen.sum(axis=1).astype(int))
        totals = n_seen @ digamma(centre.sum() + np.arange(len(n_seen)))
        log_theta = polygamma_sums(centre, result.usage)[0] + n_genes * digamma(centre) - totals
    else:
        log_theta, n_genes = expected_log_theta(centre + result.usage), 1

    def expectation(alpha: Tensor) -> Tensor:
        normaliser = alpha.sum(-1).lgamma().sum() - alpha.lgamma().sum()
        return n_genes * normaliser + (alpha * torch.as_tensor(log_theta)).sum()

    return expectation(drawn) - expectation(torch.as_tensor(centre))
