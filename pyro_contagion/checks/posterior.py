"""Joint draws of a fit's sites, from its posterior or its prior, and of counts given them.

Draws come first in each array. "state", genes x epochs, holds level * K + theme.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch
from pyro import poutine

from ..inference.algorithms.given_theta import Chunk, choose, draw_states
from ..inference.algorithms.marginal import Marginal, estimates_omega
from ..inference.algorithms.sampling import draw_exact
from ..inference.algorithms.scales import draw_scaled
from ..inference.draws import draw_log_dirichlet, draw_sites
from ..inference.interface import Likelihood
from ..inference.result import Fit
from ..inference.table_2 import expected_log_theta
from ..models.kinds import Values
from ..models.model import run_latents
from ..models.tracing import EachTheme, Substitute, values_in
from .genes import Genes

_BLOCK = 1_000_000  # values drawn at once, since a draw has several temporaries


def is_mean_field(fit: Fit) -> bool:
    """Whether the posterior is the paper's Dirichlet(ν_n) q(z)."""
    factorised = fit.settings.get("guide", "mean-field") == "mean-field"
    return factorised and not fit.is_exact and fit.concentration is not None


def draw_posterior(genes: Genes, n_draws: int, rng: np.random.Generator) -> Values:
    """Each site that has a posterior."""
    fit, rows = genes.fit, genes.rows
    shared = draw_sites(fit, n_draws, new_seed(rng), rows)
    draws = _own_rows(genes, dict(shared))
    if fit.draws is not None:
        return draws | _given_shared(genes, shared, rng)
    chunk = genes.fitted.chunk(rows)
    if fit.concentration is not None and fit.method == "exact":
        if genes.fitted.integrates_omega:
            prior = genes.prior("A draw")
            draws["omega"], states = draw_scaled(genes.likelihood, prior, n_draws, rng)
            fresh = np.ones(states.shape, bool)
        else:
            states, fresh = draw_exact(chunk, n_draws, rng)
        theta = np.empty((n_draws, len(rows), fit.model.n_themes))
        for i, (state, drawn) in enumerate(zip(states, fresh, strict=True)):
            theta[i] = _memberships(chunk.alpha, state, drawn, rng)
        return draws | {"theta": theta, "state": states}

    if fit.concentration is not None:
        nu = fit.concentration.to_numpy()[rows]
        draws["theta"] = _dirichlet(nu, n_draws, rng)
    if is_mean_field(fit):
        return draws | {"state": draw_states(chunk, expected_log_theta(nu), n_draws, rng)}
    # The guide leaves z to its conditional, given θ.
    thetas = draws.get("theta", [fit.memberships.to_numpy()[rows]] * n_draws)
    return draws | {"state": np.concatenate([_given(chunk, theta, rng) for theta in thetas])}


def _memberships(
    alpha: np.ndarray, states: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """θ given the states, of which the `fresh` ones were drawn from it."""
    themes = np.arange(alpha.shape[1])
    uses = (np.where(fresh, states % len(themes), -1)[..., None] == themes).sum(axis=1)
    return _dirichlet(alpha + uses, 1, rng)[0]


def _given_shared(genes: Genes, shared: Values, rng: np.random.Generator) -> Values:
    """The genes' own sites from their exact posterior, given each draw of the shared ones."""
    fitted, backend, seen = genes.fitted, genes.fitted.backend, genes.cells.seen
    counted = seen.sum(axis=1) > 0
    silent = genes.likelihood.take(np.flatnonzero(~counted))
    rows: list[Values] = []
    with backend.running():
        marginal = Marginal(backend, fitted.values, genes.rows)
        for draw in each_draw(shared):
            prior = np.broadcast_to(draw.get("alpha", genes.prior("A draw")), _theta_shape(genes))
            omega, states, prior = np.zeros(len(seen)), np.zeros(seen.shape, np.int16), prior.copy()
            # Shifting the nodes at random turns their grid back into a continuum.
            batches = marginal.batches(fitted.values | draw, rng.uniform(-0.5, 0.5))
            if parts := [part for batch in batches for part in batch.draw(rng)]:
                found = map(np.concatenate, zip(*parts, strict=True))
                omega[counted], states[counted], prior[counted] = found
            known = backend.known_theta is not None
            theta = prior if known else _memberships(prior, states, counted[:, None], rng)
            if not counted.all():
                states[~counted] = forward(silent, theta[~counted], rng)
            rows.append({"state": states} | ({} if known else {"theta": theta}))
            rows[-1] |= {"omega": omega} if estimates_omega(backend) else {}
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _theta_shape(genes: Genes) -> tuple[int, int]:
    return len(genes.rows), genes.fit.model.n_themes


def integrated_likelihood(genes: Genes, draws: Iterable[Values]) -> np.ndarray:
    """log p(y_n | shared sites) with θ, z and ω integrated out, as draws x genes."""
    fitted, rows = genes.fitted, []
    with fitted.backend.running():
        marginal = Marginal(fitted.backend, fitted.values, genes.rows)
        for draw in draws:
            rows.append(np.zeros(len(genes.rows)))
            if len(marginal.rows):
                found = marginal.genes(fitted.values | draw)
                rows[-1][genes.cells.seen.any(axis=1)] = found.log_likelihood
    return np.stack(rows)


def each_draw(draws: Values) -> Iterator[Values]:
    for values in zip(*draws.values(), strict=True):
        yield dict(zip(draws, values, strict=True))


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
        draws = {"theta": _dirichlet(genes.alpha, n_draws, rng)}
    for name, prior in sites.shrinkage.items():
        if sites.kinds[name].role == "observed":  # known only roughly, from the gene's own counts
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


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _given(chunk: Chunk, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return draw_states(chunk, np.log(np.maximum(theta, 1e-300)), 1, rng)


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


def _dirichlet(concentration: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    theta, step = np.empty((n_draws, *concentration.shape)), max(_BLOCK // concentration.size, 1)
    for start in range(0, n_draws, step):
        block = theta[start : start + step]
        np.exp(draw_log_dirichlet(concentration, len(block), new_seed(rng)), out=block)
    return theta


def _run_model(genes: Genes, n_draws: int, rng: np.random.Generator, new_genes: bool) -> Values:
    fit, backend = genes.fit, genes.fitted.backend
    subsample = torch.tensor(genes.rows) if backend.splits else None
    shared = [name for name in backend.survey.latent if name not in backend.gene_axes]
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
    return _own_rows(genes, {n: np.stack([d[n] for d in draws[:n_draws]]) for n in varying})


def _own_rows(genes: Genes, draws: Values) -> Values:
    """Mend α, which the model draws in another shape than the fit reports."""
    if "alpha" in draws:
        alpha = draws["alpha"][:, genes.rows] if draws["alpha"].ndim == 3 else draws["alpha"]
        draws["alpha"] = np.broadcast_to(alpha, (*alpha.shape[:-1], genes.fit.model.n_themes))
    return draws
