"""Draws from a model's prior: `prior_predictive`, and the same given a fit's point estimates.

`log_prior` gives its density at a fit's draws.

Draws come first in each array. "state", genes x epochs, holds level * K + theme.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution, Normal, TransformedDistribution, biject_to

from ..data.counts import Counts
from ..data.covariates import regressors
from ..errors import InputError, check_integer, listing
from ..inference.algorithms.laplace import WEAK, Shapes
from ..inference.backend import choose_backend, open_backend
from ..inference.interface import Backend, Likelihood
from ..inference.marginalize.e_step import choose
from ..inference.marginalize.marginal import substituted
from ..inference.marginalize.plan import Marginalization, choose_marginalization, estimates_omega
from ..inference.options import Options
from ..inference.posterior import Posterior, draw_dirichlet, each_draw, new_seed
from ..models.handlers import EachTheme, Substitute, tensors_in, values_in
from ..models.model import MixedMembership, run_latents
from ..models.parts.covariates import Covariates
from ..models.parts.emissions import dispersion_of
from ..models.parts.replicates import STRENGTHS
from ..models.priors import Values, base_of
from ..models.sites import Sites
from ..models.themes import theme_names
from . import arviz_compat
from .genes import Genes, check_size, choose_rows


def prior_predictive(
    model: MixedMembership,
    data: Counts,
    method: str = "svi",
    *,
    genes: int | Iterable[Any] | None = None,
    n_draws: int = 200,
    seed: int = 0,
    max_gb: float = 2.0,
    **options: Any,
) -> Any:
    """Draw the sites from their priors, and counts from those, without fitting anything.

    The prior is the one that `fit` would use with the same `method` and options. Where that fit
    integrates ω out, as NUTS and the marginal guide do, a prior on μ acts on shapes: each profile
    is rescaled to sum to the reference level. Otherwise it acts as it is written. A site without
    a prior gets the one under which NUTS samples it: Normal(0, 3) on its unconstrained values,
    with μ rescaled. The counts give only the design, and what the model works out from them
    beforehand, such as ω_n.

    Args:
        method, options: as for `fit`. Those that bear on the prior are `guide` and `omega`.
        genes: the ids to keep, or a number of genes to pick at random. By default all.
        n_draws: independent draws.
        seed: fixes the draws and the pick.
        max_gb: a result that would be larger is refused before anything is drawn.

    Returns:
        The groups `prior`, `prior_predictive` and `observed_data`, laid out as by `to_arviz`.

    Examples:
        >>> model = pc.DiNB(3, priors={"mu": pc.priors.RandomWalk()})
        >>> pc.prior_predictive(model, data, genes=20, n_draws=10).prior_predictive["y"].shape
        (1, 10, 20, 18)
    """
    if not isinstance(model, MixedMembership):
        raise InputError(f"model must be a model such as DiNB(n_themes=10), not {model!r:.60}.")
    n_draws, seed = check_integer("n_draws", n_draws), check_integer("seed", seed, 0)
    if unknown := options.keys() - {field.name for field in fields(Options)}:
        raise InputError(f"fit has no option {listing(sorted(unknown))}.")
    settings = Options(method, **options)
    backend = open_backend(choose_backend(model, settings.backend), model, data)
    plan = choose_marginalization(backend, settings)
    rows, rng = choose_rows(data.table.index, genes, seed), np.random.default_rng(seed)
    counts, (epoch, replicate) = data.table.to_numpy()[rows], backend.sites.design.panel.slots
    a_gene = 8 * (model.n_themes + counts.shape[1]) + 2 * len(data.timeline)
    check_size(a_gene * len(rows) * n_draws, max_gb)

    draws = draw_full_prior(backend, plan, rows, n_draws, rng)
    y = np.empty((n_draws, *counts.shape))
    start = backend.inputs(backend.complete(backend.structure.defaults), {})
    likelihood = backend.at(start).take(rows)
    for out, draw in zip(y, each_draw(draws), strict=True):
        given = {n: v for n, v in backend.inputs(draw, {}).items() if n not in ("theta", "alpha")}
        out[:] = likelihood.given(given).draw(draw["state"], rng)[epoch, replicate].T
    y[:, np.isnan(counts)] = np.nan

    levels, draws["z"] = np.divmod(draws.pop("state"), model.n_themes)
    dims = {name: spec.dims for name, spec in backend.sites.specs.items()} | {
        "z": ("gene", "epoch")
    }
    if (level := backend.structure.level) is not None:
        draws[level], dims[level] = levels[..., 0], ("gene",)
    prior = {}
    for name, value in draws.items():
        unnamed = [f"{name}_dim_{i}" for i in range(value.ndim - 1)]
        prior[name] = ("chain", "draw", *dims.get(name, unnamed)), value[None]
    groups: dict[str, arviz_compat.Variables] = {
        "prior": prior,
        "prior_predictive": {"y": (("chain", "draw", "gene", "library"), y[None])},
        "observed_data": {"y": (("gene", "library"), counts)},
    }
    return arviz_compat.container(groups, coords_of(backend.sites, rows), {"model": repr(model)})


def coords_of(sites: Sites, rows: np.ndarray) -> dict[str, pd.Index]:
    """The labels of the sites' dimensions, for the genes at `rows`."""
    data, themes = sites.design.data, theme_names(sites.n_themes)
    coords = {
        "gene": data.table.index[rows],
        "theme": themes,
        "next_theme": themes,
        "epoch": data.timeline.index,
        "library": data.table.columns,
        "power": pd.Index(STRENGTHS),
    }
    for part in sites.parts:
        if isinstance(part, Covariates):
            labels = regressors(data, part.names, sites.design.fitted_data).labels
            coords["effect"] = pd.Index([f"{name}: {level}" for name, level in labels])
            coords["covariate"] = pd.Index(part.names)
    return coords


@torch.no_grad()
def log_prior(fitted: Posterior, draws: Values) -> Values:
    """By shared site that has draws, its log prior density at each, given the sites above it."""
    backend, structure = fitted.backend, fitted.backend.structure
    names = [n for n in fitted.fit.latent if n in draws and n not in backend.gene_axes]
    if not names:
        return {}
    shapes = fitted.fit.draws is not None and fitted.plan.omega == "integrated"
    few = torch.arange(1) if backend.takes_minibatches else None
    draws = {name: draws[name] for name in names}
    if fitted.sites.symmetric and "alpha" in draws:
        draws["alpha"] = draws["alpha"][:, :1]
    found: dict[str, list[float]] = {name: [] for name in names}
    with backend.running():
        for draw in each_draw(draws):
            with substituted(fitted.values | draw, backend), poutine.trace() as run, EachTheme():
                run_latents(backend.model, backend.data, few)
            for name in names:
                value = torch.tensor(draw[name])
                if name in structure.parameters:
                    transform = biject_to(structure.parameters[name])
                    weak = Normal(torch.zeros(transform.inverse_shape(value.shape)), WEAK)
                    prior = TransformedDistribution(weak, transform)
                else:
                    prior = base_of(run.trace.nodes[name]["fn"])
                if name != "mu" or not shapes:
                    found[name].append(prior.log_prob(value).sum().item())
                elif prior.event_shape:  # no theme has a scale of its own to integrate out
                    return {}
                else:
                    found[name].append(_log_density_of_shapes(prior, value))
    return {name: np.array(values) for name, values in found.items()}


def _log_density_of_shapes(prior: Distribution, mu: Tensor) -> float:
    """Σ_k log ∫ p(c s_k) c^(T - 1) dc, for the profiles' shares s_k.

    The prior's own scale is lost when a profile is rescaled, so it is integrated out, on a grid
    in log c that closes in on the mass.
    """
    shares, steps = mu / mu.sum(0), torch.linspace(0, 1, 41)[:, None]
    low, high = mu.sum(0).log() - 20, mu.sum(0).log() + 20
    for _ in range(3):
        grid, spacing = low + steps * (high - low), (high - low) / (len(steps) - 1)
        terms = prior.log_prob(grid.exp()[:, None] * shares).sum(1) + len(mu) * grid
        mass = terms >= terms.amax(0) - 15
        low = grid.where(mass, torch.inf).amin(0) - spacing
        high = grid.where(mass, -torch.inf).amax(0) + spacing
    return (terms.logsumexp(0) + spacing.log()).sum().item()


def draw_full_prior(
    backend: Backend,
    plan: Marginalization,
    rows: np.ndarray,
    n_draws: int,
    rng: np.random.Generator,
    held: Mapping[str, np.ndarray] = {},
) -> Values:
    """Joint draws of each site that varies, and of "state", with the weak prior where needed.

    `held` has the point estimates that the fit didn't draw.
    """
    sites, structure = backend.sites, backend.structure
    flat = "mu" in structure.parameters and estimates_omega(backend) and plan.omega == "totals"
    flat &= "mu" not in held
    shapes, draws = Shapes(backend, flat or plan.omega == "integrated"), []
    with backend.running(new_seed(rng)), torch.no_grad():
        for _ in range(max(n_draws, 2)):
            given = {}
            for name, support in structure.parameters.items():
                transform = biject_to(support)
                shape = transform.inverse_shape(structure.defaults[name].shape)
                given[name] = transform(WEAK * torch.randn(shape))
            given |= {name: torch.tensor(value) for name, value in held.items()}
            for name, prior in sites.shrinkage.items():
                given[name] = torch.tensor(rng.lognormal(*prior, sites.design.n_genes))
            with shapes, poutine.trace() as tracer, Substitute(given), EachTheme():
                run_latents(backend.model, backend.data)
            whole, draw = values_in(tracer.trace), values_in(tracer.trace, rows)
            del whole["theta"]
            bounded = plan.omega == "integrated" and sites.log_bounds(tensors_in(tracer.trace))
            if bounded and not held:
                spreads = whole.keys() & {"mu", "delta", "xi", "eta"}
                shared = sites.constrained({name: whole[name] for name in spreads})
                shared["delta"] = dispersion_of(shared)
                whole, draw = whole | shared, draw | shared
            likelihood = backend.at(backend.inputs(whole, {})).take(rows)
            if (alpha := draw.get("alpha")) is not None:
                alpha = alpha[rows] if alpha.ndim == 2 else alpha
                draw["alpha"] = np.broadcast_to(alpha, (*alpha.shape[:-1], sites.n_themes))
            draws.append(draw | {"state": forward(likelihood, draw["theta"], rng)})
    stacked = {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}
    return {n: v[:n_draws] for n, v in stacked.items() if n == "state" or (v != v[0]).any()}


def draw_prior(
    genes: Genes, n_draws: int, rng: np.random.Generator, new_genes: bool = False
) -> Values:
    """Each site that has a prior, given the point estimates.

    With `new_genes`, the sites that all genes share stay at their estimates too, and θ may be
    integrated out.
    """
    fitted, sites = genes.fitted, genes.fitted.sites
    latent = {*genes.fit.latent, *(sites.priors.keys() - sites.fixed.keys())}
    if new_genes:
        latent &= fitted.backend.gene_axes.keys() - {"omega"}
    if genes.alpha is None or latent:
        draws = _run_model(genes, n_draws, rng, new_genes)
    elif new_genes and genes.likelihood.carry is None:
        draws = {"state": _from_urn(genes.likelihood, genes.alpha, n_draws, rng)}
    else:
        draws = {"theta": draw_dirichlet(genes.alpha, n_draws, rng)}
    for name, prior in sites.shrinkage.items():
        if sites.specs[name].role == "observed":  # known only roughly, from the gene's own counts
            centre, spread = (np.broadcast_to(v, sites.design.n_genes)[genes.rows] for v in prior)
            draws[name] = rng.lognormal(centre, spread, (n_draws, len(genes.rows)))
    if "state" in draws:
        return draws
    thetas = draws.get("theta", [genes.fit.memberships.to_numpy()[genes.rows]] * n_draws)
    plain = genes.likelihood.carry is None and genes.likelihood.log_shares.shape[1] == 1
    states = []
    for i, theta in enumerate(thetas):
        moved = {} if plain or new_genes else {name: value[i] for name, value in draws.items()}
        states.append(forward(at_draw(genes, moved), theta, rng))
    return draws | {"state": np.stack(states)}


def at_draw(genes: Genes, draw: Mapping[str, np.ndarray]) -> Likelihood:
    """The genes' likelihood, with the sites of one draw in place of their estimates."""
    values = genes.fitted.backend.inputs(draw, {})
    values = {name: value for name, value in values.items() if name not in ("theta", "alpha")}
    return genes.likelihood.given(values) if values else genes.likelihood


def forward(likelihood: Likelihood, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """States from their prior, given θ."""
    (n_genes, n_epochs), carry = likelihood.cells.seen.shape, likelihood.carry
    edges = theta.cumsum(axis=1)
    uniform = rng.random((n_epochs, n_genes, 1)) * edges[:, -1:]
    themes = (edges[:, :-1] <= uniform).sum(axis=-1)
    for t in range(1, 0 if carry is None else n_epochs):
        assert carry is not None
        routes = np.c_[carry[t], np.maximum(1 - carry[t].sum(axis=1), 0.0)]
        route = choose(routes[themes[t - 1]], rng)
        themes[t] = np.where(route < len(routes), route, themes[t])
    shares = np.exp(likelihood.log_shares)
    level = choose(np.broadcast_to(shares, (n_genes, shares.shape[1])), rng)
    return (level * theta.shape[1] + themes).T.astype(np.int16)


def _from_urn(
    likelihood: Likelihood, alpha: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """States from their prior by Pólya's urn: an epoch repeats an earlier one, or draws anew."""
    (n_genes, n_epochs), edges = likelihood.cells.seen.shape, alpha.cumsum(axis=1)
    themes = np.zeros((n_draws, n_genes, n_epochs), np.int16)
    for t in range(n_epochs):
        ball = rng.random(themes.shape[:2]) * (t + edges[:, -1])
        themes[..., t] = np.take_along_axis(themes, ball.clip(max=t).astype(int)[..., None], 2)[
            ..., 0
        ]
        draw, gene = np.nonzero(ball >= t)
        themes[draw, gene, t] = (edges[gene, :-1] <= ball[draw, gene, None] - t).sum(axis=1)
    shares = np.exp(likelihood.log_shares)
    levels = choose(np.broadcast_to(shares, (n_draws, n_genes, shares.shape[1])), rng)
    return (levels[..., None] * alpha.shape[1] + themes).astype(np.int16)


def _run_model(genes: Genes, n_draws: int, rng: np.random.Generator, new_genes: bool) -> Values:
    fit, backend = genes.fit, genes.fitted.backend
    subsample = torch.tensor(genes.rows) if backend.takes_minibatches else None
    shared = [name for name in backend.structure.latent if name not in backend.gene_axes]
    given = {name: torch.tensor(fit.estimates[name]) for name in shared if new_genes}

    @torch.no_grad()
    def draw() -> Values:
        with poutine.trace() as tracer, Substitute(given), EachTheme():
            run_latents(fit.model, fit.data, subsample)
        return values_in(tracer.trace, genes.rows if subsample is None else None)

    with backend.running(new_seed(rng)):
        genes.fitted.load_params()
        draws = [draw() for _ in range(max(n_draws, 2))]
    varying = [
        name for name, first in draws[0].items() if any((d[name] != first).any() for d in draws)
    ]
    return genes.fitted.as_reported(
        genes.rows, {n: np.stack([d[n] for d in draws[:n_draws]]) for n in varying}
    )
