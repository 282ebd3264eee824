"""The methods that end in draws of the shared sites: NUTS, and SVI with the marginal guide."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from pyro import poutine
from scipy.optimize import linear_sum_assignment

from ...models.guides import LOG_NU
from ...models.kinds import Values
from ...models.tracing import alpha_in, as_array, values_in
from ..interface import Backend
from ..mixing import has_mixed
from ..options import Options
from ..ordering import permute, themes_are_exchangeable
from . import nuts
from .density import Density, n_values, require_room
from .gaussian import Gaussian, GaussianAscent, laplace
from .loop import run
from .marginal import Genes, Marginal, substituted
from .solution import Solution, by_svi

#: A fit keeps fewer values than this in its draws, by thinning them.
MAX_KEPT = 1_000_000
# The draws over which NUTS averages the genes' posteriors, which vary little between draws.
_AVERAGED = 100
_QUICK = Options(max_iter=50, tol=1e-3)


def by_draws(backend: Backend, options: Options, seed: int) -> Solution:
    n_chains = options.n_chains if options.method == "nuts" else 1
    require_room(n_chains * options.n_draws, n_values(backend))
    quick = by_svi(backend, _QUICK)
    density = Density(backend, quick.params | quick.estimates)
    frame, _ = laplace(density)
    method = _by_nuts if options.method == "nuts" else _by_guide
    solution = method(density, frame, options, np.random.default_rng(seed))
    assert solution.draws is not None
    assert solution.sample_stats is not None
    step = sum(value.size for value in solution.draws.values()) // MAX_KEPT + 1
    draws, statistics = (
        {name: value[:, step - 1 :: step].copy() for name, value in group.items()}
        for group in (solution.draws, solution.sample_stats)
    )
    return replace(solution, draws=draws, sample_stats=statistics)


def _by_nuts(
    density: Density, frame: Gaussian, options: Options, rng: np.random.Generator
) -> Solution:
    lengths = options.n_chains, options.n_warmup, options.n_draws
    points, stats = nuts.sample(density, frame, *lengths, options.target_accept, options.progress)
    centre = density.read(frame.loc)[0]
    chains = [align(density.backend, draws_at(density, chain), centre) for chain in points]
    draws = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    picks = rng.permutation(list(np.ndindex(points.shape[:2])))[:_AVERAGED]
    genes = _Mean(density.marginal)
    for chain, i in picks:
        genes.add({name: value[chain, i] for name, value in draws.items()})
    history = stats["lp"].mean(axis=0).tolist()
    return _solution(density, draws, stats, genes, history, has_mixed(draws))


def _by_guide(
    density: Density, frame: Gaussian, options: Options, rng: np.random.Generator
) -> Solution:
    ascent, n_genes = GaussianAscent(density, frame, rng), density.backend.sites.design.n_genes
    label = "Marginal guide" if options.progress else None
    history, converged = run(ascent, n_genes, options.max_iter, options.tol, label)
    noise = rng.standard_normal((options.n_draws, len(frame.loc)))
    genes, heights = _Mean(density.marginal), []
    for values, log_prior in map(density.read, points := ascent.guide.at(noise)):
        heights.append(log_prior + genes.add(values))
    stats = {"lp": np.array([heights]), "log_weight": [heights] - ascent.guide.log_prob(noise)}
    draws = {name: value[None] for name, value in draws_at(density, points).items()}
    return _solution(density, draws, stats, genes, history, converged)


def draws_at(density: Density, points: np.ndarray) -> Values:
    """The shared sites that aren't constant, with the points along the first axis."""
    rows = [density.read(point)[0] for point in points]
    elsewhere = density.read(points[0] + 0.1 * np.cos(np.arange(points.shape[1])))[0]
    moving = [name for name, value in elsewhere.items() if (value != rows[0][name]).any()]
    return {name: np.stack([row[name] for row in rows]) for name in moving}


def align(backend: Backend, chain: Values, centre: Values) -> Values:
    """A chain's draws with the themes in the centre's order, unless the model tells them apart."""
    sites = backend.sites
    if "mu" not in chain or chain.keys() - sites.kinds or not themes_are_exchangeable(sites):
        return chain
    gaps = np.log(centre["mu"])[..., None] - np.log(chain["mu"]).mean(axis=0)[:, None]
    order = linear_sum_assignment(np.square(gaps).sum(axis=0))[1]
    if (np.diff(order) > 0).all():
        return chain
    before, after = (backend.inputs(v, {}) for v in (centre, permute(sites, centre, order)))
    return (
        permute(sites, chain, order) if backend.same_when_permuted(before, after, order) else chain
    )


class _Mean:
    """The genes' posteriors, averaged over draws of the shared sites."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal, self.n_draws = marginal, 0
        self.totals = [np.zeros(())] * len(Genes._fields)

    def add(self, draw: Values) -> float:
        """Take in one draw, and return its log-likelihood."""
        genes = self.marginal.genes(draw)
        self.totals = [total + part for total, part in zip(self.totals, genes, strict=True)]
        self.n_draws += 1
        return genes.log_likelihood.sum()

    def result(self) -> Genes:
        return Genes(*(total / self.n_draws for total in self.totals))


def _solution(
    density: Density,
    draws: Values,
    statistics: Values,
    mean: _Mean,
    history: list[float],
    converged: bool,
) -> Solution:
    backend, rows, genes = density.backend, density.marginal.rows, mean.result()
    means = {name: value.mean(axis=(0, 1)) for name, value in draws.items()}
    with substituted(means, backend), torch.no_grad():
        trace = backend.trace(poutine.Trace(), None)
    estimates = values_in(trace) | means
    estimates["omega"] = backend.sites.design.omega.copy()
    estimates["omega"][rows] = np.exp(genes.log_omega)
    params = {name: means[name] for name in backend.survey.parameters}
    if (alpha := alpha_in(trace)) is not None:
        estimates["prior"] = as_array(alpha)
        estimates.setdefault("alpha", estimates["prior"])
        nu = np.array(np.broadcast_to(estimates["prior"], backend.sites.shape("theta")))
        nu[rows] = genes.concentration
        estimates["nu"], estimates["theta"] = nu, nu / nu.sum(axis=1, keepdims=True)
        params[LOG_NU] = np.log(nu)
    height = density.marginal.genes(means).log_likelihood.sum()
    return Solution(
        estimates, params, height, history, converged, density.names, None, draws, statistics
    )
