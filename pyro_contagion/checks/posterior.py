"""Joint draws of a fit's sites, from its posterior or its prior, and of counts given them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from pyro import poutine

from ..inference.draws import draw_log_dirichlet, draw_sites
from ..inference.kernels.partitions import draw_assignments
from ..inference.result import Fit
from ..inference.traces import values_in
from ..inference.updates import expected_log_theta
from ..models.emissions import NegativeBinomial
from ..models.initial import Values
from ..models.model import emit
from ..models.scope import isolated
from .genes import Genes

_BLOCK = 1_000_000  # values drawn at once, since a draw has several temporaries


def is_mean_field(fit: Fit) -> bool:
    """Whether the posterior is the paper's Dirichlet(ν_n) q(z)."""
    factorised = fit.settings.get("guide", "mean-field") == "mean-field"
    return factorised and fit.method != "exact" and fit.concentration is not None


def draw_posterior(genes: Genes, n_draws: int, rng: np.random.Generator) -> Values:
    """Each site that has a posterior, with draws first. `z` is draws x genes x epochs."""
    fit, rows, table = genes.fit, genes.rows, genes.table()
    draws = _own_rows(genes, draw_sites(fit, n_draws, new_seed(rng), rows))
    if fit.concentration is not None and fit.method == "exact":
        assert genes.alpha is not None
        by_epoch = np.ascontiguousarray(table.transpose(1, 2, 0))
        z = draw_assignments(by_epoch, genes.alpha, n_draws, rng)
        themes = np.arange(fit.model.n_themes)
        theta = np.empty((n_draws, *genes.alpha.shape))
        for i, one in enumerate(z):
            uses = (one[..., None] == themes).sum(axis=1)
            theta[i] = _dirichlet(genes.alpha + uses, 1, rng)[0]
        return draws | {"theta": theta, "z": z}

    if fit.concentration is not None:
        nu = fit.concentration.to_numpy()[rows]
        draws["theta"] = _dirichlet(nu, n_draws, rng)
    if is_mean_field(fit):
        phi = _weights(table + expected_log_theta(nu)[:, None])
        z = np.stack([choose_themes(phi, rng) for _ in range(n_draws)])
    else:  # the guide leaves z to its conditional, given θ
        thetas = draws.get("theta", [fit.memberships.to_numpy()[rows]] * n_draws)
        logs = (np.log(np.maximum(theta, 1e-300))[:, None] for theta in thetas)
        z = np.stack([choose_themes(_weights(table + log_theta), rng) for log_theta in logs])
    return draws | {"z": z}


def draw_prior(
    genes: Genes, n_draws: int, rng: np.random.Generator, new_genes: bool = False
) -> Values:
    """Each site that has a prior, given the point estimates, with draws first.

    With `new_genes`, the sites that all genes share stay at their estimates too.
    """
    sites, n_epochs = genes.held.sites, len(genes.fit.profiles)
    if genes.alpha is not None and (new_genes or not sites.priors.keys() - sites.fixed.keys()):
        draws = {"theta": _dirichlet(genes.alpha, n_draws, rng)}
    else:
        draws = _run_model(genes, n_draws, rng, new_genes)
    thetas = draws.get("theta", [genes.fit.memberships.to_numpy()[genes.rows]] * n_draws)
    z = [choose_themes(theta[:, None], rng, n_epochs) for theta in thetas]
    return draws | {"z": np.stack(z)}


@torch.no_grad()
def draw_counts(
    genes: Genes, values: Mapping[str, np.ndarray], rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Counts as epochs x replicates x genes, from torch's generator; 0 in unobserved cells.

    `values` has `z`, and any sites that depart from the fit's estimates. `rows` picks among genes.
    """
    likelihood, emission = genes.likelihood, genes.likelihood.emission
    mu = values.get("mu", likelihood.mu)
    parameters = {name: values.get(name, value) for name, value in likelihood.parameters.items()}
    if isinstance(emission, NegativeBinomial):
        parameters["kappa"] = mu / values.get("delta", genes.held.values["delta"])
    x = genes.cells.x[..., rows]
    if "omega" in values:
        size_factors = genes.held.sites.design.panel.size_factors[..., None]
        x = (x > 0) * size_factors * values["omega"][rows]
    counts = emit(
        emission,
        torch.tensor(np.where(x > 0, x, 1.0)).transpose(1, 2),
        torch.tensor(mu),
        {name: torch.tensor(value) for name, value in parameters.items()},
        {name: torch.tensor(value[rows]) for name, value in likelihood.effects.items()},
        torch.tensor(values["z"][rows].T, dtype=torch.long),
    )
    return np.where(x > 0, counts.sample().double().transpose(1, 2).numpy(), 0.0)


def choose_themes(weights: np.ndarray, rng: np.random.Generator, n_epochs: int = 0) -> np.ndarray:
    """z as genes x epochs, from weights that broadcast to genes x epochs x themes."""
    edges = weights.cumsum(axis=-1)
    uniform = rng.random((len(weights), n_epochs or weights.shape[1], 1)) * edges[..., -1:]
    return (edges[..., :-1] <= uniform).sum(axis=-1, dtype=np.int16)


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _weights(logits: np.ndarray) -> np.ndarray:
    return np.exp(logits - logits.max(axis=-1, keepdims=True))


def _dirichlet(concentration: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    theta, step = np.empty((n_draws, *concentration.shape)), max(_BLOCK // concentration.size, 1)
    for start in range(0, n_draws, step):
        block = theta[start : start + step]
        np.exp(draw_log_dirichlet(concentration, len(block), new_seed(rng)), out=block)
    return theta


def _run_model(genes: Genes, n_draws: int, rng: np.random.Generator, new_genes: bool) -> Values:
    held, subsample = genes.held, torch.tensor(genes.rows)

    def trace(given: dict[str, torch.Tensor]) -> poutine.Trace:
        model = poutine.condition(held.model._latents, given)
        with torch.no_grad():
            return poutine.trace(model).get_trace(held.sites, subsample)

    with isolated(new_seed(rng)):
        held.load_params()
        given = {
            name: torch.tensor(genes.fit.estimates[name])
            for name, site in trace({}).iter_stochastic_nodes()
            if new_genes and name in genes.fit.estimates and not site["cond_indep_stack"]
        }
        draws = [values_in(trace(given)) for _ in range(max(n_draws, 2))]
    varying = [
        name for name, first in draws[0].items() if any((d[name] != first).any() for d in draws)
    ]
    return _own_rows(genes, {n: np.stack([d[n] for d in draws[:n_draws]]) for n in varying})


def _own_rows(genes: Genes, draws: Values) -> Values:
    """Mend the sites that the model draws in another shape than the fit reports."""
    if "alpha" in draws:
        alpha = draws["alpha"][:, genes.rows] if draws["alpha"].ndim == 3 else draws["alpha"]
        draws["alpha"] = np.broadcast_to(alpha, (*alpha.shape[:-1], genes.fit.model.n_themes))
    if "reference" in draws:
        design = genes.held.sites.design
        draws["omega"] = design.totals[genes.rows] / draws["reference"].reshape(-1, 1)
    return draws
