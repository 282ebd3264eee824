"""The methods that end in draws of the shared sites: NUTS, and SVI with the marginal guide.

NUTS is Pyro's, run in the coordinates that make Laplace's approximation standard. Its chains run
side by side, a stretch at a time, and pool what they see in warm-up to correct those coordinates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.infer import NUTS
from pyro.ops.stats import fit_generalized_pareto
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ...models.handlers import alpha_in, as_array, values_in
from ...models.priors import Values
from ...models.themes import permute, themes_are_exchangeable
from ..interface import Backend
from ..marginalize.e_step import run_e_step
from ..marginalize.marginal import GeneMarginals, substituted
from ..marginalize.monte_carlo import exact_e_step
from ..marginalize.omega import OmegaQuadrature
from ..marginalize.plan import Marginalization, exact_z
from ..mixing import has_mixed
from ..options import Options
from ..parallel import can_travel, run_tasks
from .laplace import (
    Density,
    Gaussian,
    GaussianVI,
    drawn_in,
    em_start,
    find_mode,
    has_em_start,
    laplace,
    n_values,
    normal_at,
    require_room,
)
from .loop import Solution, misjudged_scales, monte_carlo_errors, progress_bar, run, set_nu
from .svi import by_svi

# Chains begin this many standard deviations apart, so that R-hat can tell if they don't meet.
_OVERDISPERSION = 1.5
MAX_TREE_DEPTH = 8
# The ends of warm-up's windows, as shares of it. Each after the first begins with a new whitening.
_WINDOWS = (0.3, 0.7, 1.0)
# The first whitening's weight in those, as a number of draws.
_SHRINKAGE = 5.0
# The first change in a step size's logarithm, for each unit by which acceptance misses its target.
_GAIN = 1.5
# The draws that each chain makes between two reports of progress.
_BLOCK = 50


class Chain(NamedTuple):
    """Where a chain stands, and the seed of its next transitions."""

    point: np.ndarray
    step_size: float
    seed: int = 0


class _Kernel(NUTS):
    """Runs in whitened coordinates, and keeps the statistics that Pyro's kernel discards.

    The caller sets `step_size`, which in Pyro belongs to the adapter.
    """

    step_size = 1.0

    def __init__(self, density: Density, whitening: Gaussian, chain: Chain) -> None:
        def potential(params: dict[str, Tensor]) -> Tensor:
            noise = params["noise"]
            log_density, gradient = density(whitening.at(noise.detach().numpy()))
            linear = torch.from_numpy(gradient @ whitening.scale) @ (noise - noise.detach())
            return -log_density - linear

        super().__init__(
            potential_fn=potential,
            adapt_step_size=False,
            adapt_mass_matrix=False,  # the whitening is a dense one already
            max_tree_depth=MAX_TREE_DEPTH,
        )
        self.whitening, self.inverse = whitening, np.linalg.inv(whitening.scale)
        self.step_size = chain.step_size
        noise = self.inverse @ (chain.point - whitening.loc)
        self.initial_params = {"noise": torch.from_numpy(noise)}

    def _build_basetree(self, *args: Any) -> Any:
        self.leaves.append(leaf := super()._build_basetree(*args))
        self.energy = float(args[-1])
        return leaf

    def transition(self) -> dict[str, Any]:
        """The next "point", the log density's "gradient" there, and ArviZ's sample statistics."""
        self.leaves: list[Any] = []
        step_size, noise = self.step_size, self.sample(self.initial_params)["noise"]
        return {
            "point": self.whitening.at(noise.detach().numpy()),
            "gradient": -self._z_grads_last["noise"].detach().numpy() @ self.inverse,
            "lp": -float(self._potential_energy_last),
            "energy": self.energy,
            "diverging": any(leaf.diverging for leaf in self.leaves),
            "acceptance_rate": np.mean([float(leaf.sum_accept_probs) for leaf in self.leaves]),
            "step_size": step_size,
            "n_steps": len(self.leaves),
            "tree_depth": len(self.leaves).bit_length(),
        }


def advance(
    density: Density, whitening: Gaussian, length: int, accept: float | None, chain: Chain
) -> tuple[Chain, Values]:
    """The chain after so many transitions, and their records. With `accept` they are warm-up."""
    with density.backend.running(chain.seed), np.errstate(all="ignore"):  # a path may overflow
        kernel, rows = _Kernel(density, whitening, chain), []
        kernel.setup(0)
        for i in range(length):
            rows.append(kernel.transition())
            # Robbins-Monro. Dual averaging would spend a short window on very small steps.
            if accept:
                miss = np.nan_to_num(rows[-1]["acceptance_rate"]) - accept
                kernel.step_size *= np.exp(_GAIN * miss / np.sqrt(i + 1))
    record = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Chain(rows[-1]["point"], kernel.step_size), record


def sample_nuts(
    density: Density, whitening: Gaussian, options: Options, rng: np.random.Generator
) -> tuple[np.ndarray, Values]:
    """Points as chains x draws x values, and ArviZ's sample statistics as chains x draws."""
    n_chains, n_warmup, n_draws = options.n_chains, options.n_warmup, options.n_draws
    noise = _OVERDISPERSION * rng.standard_normal((n_chains, len(whitening.loc)))
    peak = density(whitening.loc)[0]
    chains = [Chain(_within_reach(density, whitening, one, peak), 0.5) for one in noise]
    n_jobs = options.n_jobs if n_chains > 1 and can_travel(density) else 1
    label, total = "NUTS" if options.progress else None, n_chains * (n_warmup + n_draws)

    def stretch(normal: Gaussian, length: int, accept: float | None = None) -> Values:
        tasks = [chain._replace(seed=int(rng.integers(2**63))) for chain in chains]
        work = partial(advance, density, normal, length, accept)
        found = run_tasks(work, tasks, n_jobs=n_jobs, on_result=lambda *_: bar.update(length))
        chains[:], records = zip(*found, strict=True)
        return {name: np.stack([record[name] for record in records]) for name in records[0]}

    with progress_bar(label, total, "transitions") as bar:
        seen: list[list[np.ndarray]] = []
        for i, length in enumerate(np.diff(np.round(n_warmup * np.r_[0, _WINDOWS])).astype(int)):
            normal = _adapted(whitening, *np.concatenate(seen, axis=2)) if i else whitening
            record = stretch(normal, int(length), options.target_accept)
            settled = slice(0 if i else length // 2, None)  # the chains begin far out
            seen.append([record[name][:, settled] for name in ("point", "gradient")])
        blocks = [stretch(normal, min(_BLOCK, n_draws - i)) for i in range(0, n_draws, _BLOCK)]
    kept = {n: np.concatenate([b[n] for b in blocks], 1) for n in blocks[0] if n != "gradient"}
    return kept.pop("point"), kept


def _within_reach(
    density: Density, whitening: Gaussian, noise: np.ndarray, peak: float
) -> np.ndarray:
    """A chain's start, drawn in until the density has fallen by under twice what a normal's would.

    Off a curved ridge it falls far more, and a chain that begins there can swap two themes.
    """
    least = peak - max(noise @ noise, 1.0)
    return whitening.at(drawn_in(density, whitening, noise, lambda height, _: height >= least)[0])


def _adapted(whitening: Gaussian, points: np.ndarray, gradients: np.ndarray) -> Gaussian:
    """The whitening, corrected by the chains' points and gradients, each chains x draws x values.

    In a normal, the gradients' covariance is the inverse of the points'. The geometric mean of the
    two estimates so has no noise where the whitening is right, however few the points.
    """
    points, gradients = np.concatenate(points), np.concatenate(gradients)
    spread, pull = (
        (whitened - whitened.mean(axis=0)).T @ (whitened - whitened.mean(axis=0))
        + _SHRINKAGE * np.eye(len(whitening.loc))
        for whitened in (np.linalg.solve(whitening.scale, points.T).T, gradients @ whitening.scale)
    )
    root = _power(pull, 0.5)
    covariance = np.linalg.solve(root, np.linalg.solve(root, _power(root @ spread @ root, 0.5)).T)
    return Gaussian(points.mean(axis=0), whitening.scale @ _power(covariance, 0.5))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 1e-12) ** power) @ vectors.T


#: A fit keeps fewer values than this in its draws, by thinning them.
MAX_KEPT = 1_000_000
# The draws over which the genes' posteriors are averaged. They vary little between draws.
_AVERAGED = 25
# The share of transitions that may be cut short, the usual limit on Pareto k, and the range of log
# weights within which no tail matters.
_MAX_SATURATED, _MAX_PARETO_K, _EVEN = 0.1, 0.7, 1.0
# The share of a fixed sample that must stay effective.
_MIN_EFFECTIVE = 0.5
_QUICK = Options(max_iter=50, tol=1e-3)


def by_draws(backend: Backend, plan: Marginalization, options: Options, seed: int) -> Solution:
    n_chains = options.n_chains if options.method == "nuts" else 1
    require_room(n_chains * options.n_draws, n_values(backend))
    density = Density(backend, plan, _start(backend, plan, options), rough=True)
    # The joint mode has a learned scale near 0, which is no place to begin.
    mode = find_mode(density, Options(progress=options.progress), backend.learned_scales).point
    density.rough = False
    density.follow(mode)
    if backend.learned_scales:
        whitening = normal_at(mode, density.curvature(mode))
    else:
        whitening = laplace(density, mode, options.progress)
    method = _by_nuts if options.method == "nuts" else _by_guide
    solution = method(density, whitening, options, np.random.default_rng(seed))
    assert solution.draws is not None
    assert solution.sample_stats is not None
    step = sum(value.size for value in solution.draws.values()) // MAX_KEPT + 1
    draws, statistics = (
        {name: value[:, step - 1 :: step].copy() for name, value in group.items()}
        for group in (solution.draws, solution.sample_stats)
    )
    return replace(solution, draws=draws, sample_stats=statistics)


def by_mode(backend: Backend, plan: Marginalization, options: Options) -> Solution:
    """Exact inference under priors that EM has no update for: the mode of what NUTS samples."""
    repeated = replace(plan, z=exact_z(backend, repeatedly=True))
    density = Density(backend, repeated, _start(backend, plan, options), rough=True)
    mode, history, settled = find_mode(density, options)
    values = density.read(mode)[0]
    likelihood, prior = density.marginal.at(values)
    e_step = exact_e_step(plan.z, likelihood)
    last = at_totals = run_e_step(likelihood, prior, None, e_step)
    if plan.omega == "integrated":
        last = OmegaQuadrature.place(likelihood, prior, plan.z).e_step(likelihood, prior)
    estimates, params = _estimates(backend, values, prior + last.theme_counts)
    errors = monte_carlo_errors(last, at_totals, estimates) if plan.z == "sampled" else None
    return Solution(
        estimates,
        params,
        at_totals.bounds.sum(),
        history,
        settled,
        (),
        errors,
        warnings=misjudged_scales(backend, "the joint mode"),
    )


def _start(backend: Backend, plan: Marginalization, options: Options) -> Values:
    if has_em_start(backend):
        return em_start(backend, plan, options.progress)
    quick = by_svi(backend, replace(_QUICK, progress=options.progress))
    return quick.params | quick.estimates


def _by_nuts(
    density: Density, whitening: Gaussian, options: Options, rng: np.random.Generator
) -> Solution:
    points, stats = sample_nuts(density, whitening, options, rng)
    centre = density.read(whitening.loc)[0]
    chains = [align(density.backend, draws_at(density, chain), centre) for chain in points]
    draws = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    history = stats["lp"].mean(axis=0).tolist()
    return _solution(density, draws, stats, history, has_mixed(draws), options.progress)


def _by_guide(
    density: Density, whitening: Gaussian, options: Options, rng: np.random.Generator
) -> Solution:
    training, n_genes = GaussianVI(density, whitening, rng), density.backend.sites.design.n_genes
    label = "Marginal guide" if options.progress else None
    history, converged = run(training, n_genes, options.max_iter, options.tol, label)
    noise = rng.standard_normal((options.n_draws, len(whitening.loc)))
    points, log_densities = training.guide.at(noise), []
    for point in progress_bar(label and "Its draws' weights", len(points), "draws", points):
        values, log_prior = density.read(point)
        log_densities.append(log_prior + density.marginal.log_evidence(values).sum())
    stats = {
        "lp": np.array([log_densities]),
        "log_weight": [log_densities] - training.guide.log_prob(noise),
    }
    draws = {name: value[None] for name, value in draws_at(density, points).items()}
    return _solution(density, draws, stats, history, converged, options.progress)


def draws_at(density: Density, points: np.ndarray) -> Values:
    """The shared sites that aren't constant, with the points along the first axis."""
    rows = [density.read(point)[0] for point in points]
    elsewhere = density.read(points[0] + 0.1 * np.cos(np.arange(points.shape[1])))[0]
    moving = [name for name, value in elsewhere.items() if (value != rows[0][name]).any()]
    return {name: np.stack([row[name] for row in rows]) for name in moving}


def align(backend: Backend, chain: Values, centre: Values) -> Values:
    """A chain's draws with the themes in the centre's order, unless the model tells them apart."""
    sites = backend.sites
    if "mu" not in chain or chain.keys() - sites.specs or not themes_are_exchangeable(sites):
        return chain
    gaps = np.log(centre["mu"])[..., None] - np.log(chain["mu"]).mean(axis=0)[:, None]
    order = linear_sum_assignment(np.square(gaps).sum(axis=0))[1]
    if (np.diff(order) > 0).all():
        return chain
    before, after = (backend.inputs(v, {}) for v in (centre, permute(sites, centre, order)))
    return (
        permute(sites, chain, order) if backend.same_when_permuted(before, after, order) else chain
    )


def _solution(
    density: Density,
    draws: Values,
    statistics: Values,
    history: list[float],
    converged: bool,
    progress: bool,
) -> Solution:
    backend, marginal = density.backend, density.marginal
    means = {name: value.mean(axis=(0, 1)) for name, value in draws.items()}
    pooled, size = {n: np.concatenate(v) for n, v in draws.items()}, statistics["lp"].size
    picks = [{n: v[i] for n, v in pooled.items()} for i in range(0, size, -(-size // _AVERAGED))]
    totals = [np.zeros(())] * len(GeneMarginals._fields)
    for pick in progress_bar("Memberships" if progress else None, len(picks), "draws", picks):
        totals = [total + part for total, part in zip(totals, marginal.genes(pick), strict=True)]
    genes = GeneMarginals(*(total / len(picks) for total in totals))
    estimates, params = _estimates(backend, means, genes.concentration)
    estimates["omega"] = np.where(backend.sites.design.omega > 0, np.exp(genes.log_omega), 0.0)
    elbo = marginal.log_evidence(means).sum()
    return Solution(
        estimates,
        params,
        elbo,
        history,
        converged,
        density.names,
        None,
        draws,
        statistics,
        tuple(_doubts(density, statistics, picks)),
    )


def _doubts(density: Density, statistics: Values, picks: list[Values]) -> Iterator[str]:
    """The signs that the draws aren't the posterior's, beside those that R-hat and ESS show."""
    marginal = density.marginal
    if (depth := statistics.get("tree_depth")) is not None:
        if (share := np.mean(depth >= MAX_TREE_DEPTH)) > _MAX_SATURATED:
            yield (
                f"{share:.0%} of transitions reached the limit on tree depth, so the chains move "
                "slowly. Raise n_warmup, write a hierarchical prior non-centred, or give sites "
                "that the counts say little about a tighter prior."
            )
    elif (k := _pareto_k(statistics["log_weight"][0])) > _MAX_PARETO_K:
        yield (
            f"The marginal guide's Pareto k is {k:.2f}, over {_MAX_PARETO_K}: the posterior is not "
            "near normal, and the guide's intervals may be off. Use method='nuts'."
        )
    else:
        yield from misjudged_scales(density.backend, "a normal guide")
    if marginal.quadrature.samples:
        shares = [marginal.quadrature.effective_shares(*marginal.at(pick)) for pick in picks[::5]]
        if (share := np.mean(shares)) < _MIN_EFFECTIVE:
            yield (
                f"The draws stray so far that only {share:.0%} of the genes' sampled themes still "
                "count, so the intervals may be too narrow. Use more genes, or tighter priors."
            )


def _pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail, as in Pareto-smoothed importance sampling."""
    weights, n_draws = np.sort(np.exp(log_weights - log_weights.max())), len(log_weights)
    tail = weights[-int(np.ceil(min(0.2 * n_draws, 3 * n_draws**0.5))) - 1 :]
    if np.ptp(log_weights) < _EVEN:
        return -np.inf
    return float(
        np.nan_to_num(fit_generalized_pareto(torch.tensor(tail[1:] - tail[0]))[0], nan=np.inf)
    )


def _estimates(backend: Backend, shared: Values, nu: np.ndarray) -> tuple[Values, Values]:
    """A `Solution`'s estimates and parameters, from the shared sites' values and the genes' ν."""
    with substituted(shared, backend), torch.no_grad():
        trace = backend.trace(poutine.Trace(), None)
    estimates = values_in(trace) | shared
    params = {name: estimates[name] for name in backend.structure.parameters}
    if (alpha := alpha_in(trace)) is not None:
        estimates["prior"] = as_array(alpha)
        estimates.setdefault("alpha", estimates["prior"])
        set_nu(estimates, params, nu)
    return estimates, params
