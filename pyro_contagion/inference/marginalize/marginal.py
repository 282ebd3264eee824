"""The one likelihood: log p(y_n), with all that belongs to the gene integrated out.

`log_marginal` gives it at point estimates. `Marginal` gives it at draws of the shared sites, with
the expected complete-data gradient, which the back end's `surrogate` carries.

A gene's own continuous sites, such as its dispersion, are integrated against their priors.
Nodes are laid about each gene's mode, in unconstrained coordinates. The mode and curvature come
from finite differences of the starts' mixture, which is quick, smooth and near enough: the nodes
are then weighed by the true density. The stock sites take Gauss-Hermite nodes. A user's own site
may trade off against the theme, which gives it several modes, so it takes a wide grid.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from scipy.special import digamma
from torch import Tensor
from torch.distributions import biject_to, constraints

from ...errors import InputError, listing
from ...models.handlers import (
    Substitute,
    alpha_in,
    as_array,
    is_derived,
    is_mode,
    log_shares_in,
    plates_of,
    samples_in,
    tensors_in,
)
from ...models.priors import BY_THEME, Values
from ..interface import Backend, Likelihood, chain_terms
from .e_step import each_chunk, run_e_step, single_theme
from .monte_carlo import FINAL_EFFORT, log_evidence, pooled_runs
from .omega import FINE, WIDE, OmegaQuadrature, QuadratureGrid, Rule, Solved, pooling
from .plan import Marginalization, exact_z
from .reweighting import log_steps

# Nodes along each axis, by the number of a gene's values. One node is Laplace's approximation.
_NODES = {1: 15, 2: 5, 3: 3}
_ROUGH_NODES = {1: 5, 2: 3}
# The grid's nodes to each side, and how soon they spread out. In two dimensions, a grid of 841
# nodes still errs by over half a nat, so there is none.
_HALF, _BEND = 36, 14.0
# A node whose log prior density is this far below the mode's adds nothing, and may overflow.
_NEGLIGIBLE = 60.0
_STEP, _SETTLED, _MOST_STEPS = 0.05, 0.05, 25
#: Independent runs of sequential Monte Carlo, whose spread gives the error.
RUNS = 8
# A fixed sample's draws, the sweeps that they are taken from, and the sweeps for log p(y_n). Draws
# that are few or alike overstate the information, most of all on α, about which z says the most.
_ROUGH_SAMPLE, _FULL_SAMPLE = (64, 64, 2), (256, 1024, FINAL_EFFORT)
# A φ under this is left out of the gradient, which spares most of the cells.
_NO_WEIGHT = 1e-7
# The relative step of a difference.
_PROBE = 1e-5


class Node(NamedTuple):
    """The genes' values at one node, and the log of its weight times their prior density."""

    values: Values
    log_weights: np.ndarray


def log_marginal(
    likelihood: Likelihood,
    prior: np.ndarray,
    integrate_omega: bool = False,
    *,
    z: str | None = None,
    n_particles: int = 256,
    seed: int = 0,
    rough: bool = False,
    rule: Rule = FINE,
) -> tuple[np.ndarray, np.ndarray]:
    """log p(y_n) of the likelihood's genes, and its Monte Carlo variance.

    Args:
        prior: α, or θ where that is given.
        z: how the themes are integrated out; by default exactly, wherever that can be done.
        n_particles: in each run, where they are sampled.
        rough: take fewer nodes in the genes' own sites.
        rule: for ω, if that is integrated out.
    """
    z, total, omega = z or exact_z(likelihood.backend), np.array(-np.inf), None
    modes, over = nodes(likelihood, prior, rough)
    if integrate_omega:
        omega = OmegaQuadrature.place(likelihood.given(modes), prior, z, rule)
    for i, node in enumerate(over):
        at = likelihood.given(node.values) if node.values else likelihood
        effort: dict[str, Any] = {"n_runs": RUNS, "n_particles": n_particles, "seed": (seed, i)}
        if omega:
            runs = omega.log_evidence(at, prior, **effort)
        else:
            runs = np.concatenate(each_chunk(partial(log_evidence, z=z, **effort), at, prior), 1)
        total = np.logaddexp(total, runs + node.log_weights)
    return pooled_runs(total)


def n_nodes(likelihood: Likelihood, rough: bool) -> int:
    size = _Coordinates(likelihood).start.shape[1]
    return len(_rule(likelihood.backend, size, rough)[0]) ** size


def _rule(backend: Backend, size: int, rough: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points along one axis, in standard deviations from the mode, and their log weights."""
    if backend.integrated.keys() <= backend.sites.shrinkage.keys():
        n_points = (_ROUGH_NODES if rough else _NODES).get(size, 1)
        points, weights = np.polynomial.hermite_e.hermegauss(n_points)
        return points, np.log(weights) + points**2 / 2
    if size > 1:
        raise InputError(
            f"A gene's likelihood needs its own sites ({listing(backend.integrated)}) integrated "
            f"out. They hold {size} values a gene, and the limit is 1. Integrate them "
            "out in the emission's distribution, or compare fits by their `elbo`."
        )
    steps = np.arange(-_HALF, _HALF + 1) / _BEND
    return _BEND * np.sinh(steps), np.log(np.cosh(steps))


def nodes(
    likelihood: Likelihood, alpha: np.ndarray, rough: bool = False
) -> tuple[Values, Iterable[Node]]:
    """The genes' modes, and nodes such that p(y_n) = Σ exp(log_weights) p(y_n | values)."""
    if not likelihood.backend.integrated:
        return {}, [Node({}, np.zeros(len(likelihood.rows)))]
    coordinates = _Coordinates(likelihood)
    size = coordinates.start.shape[1]
    points, log_weights = _rule(likelihood.backend, size, rough)
    mode, scale = _find_modes(likelihood, alpha, coordinates)
    volume = np.linalg.slogdet(scale)[1]
    least = likelihood.given(coordinates.values(mode)).gene_log_prior() - _NEGLIGIBLE

    def each() -> Iterator[Node]:
        for index in map(list, itertools.product(range(len(points)), repeat=size)):
            place = mode + scale @ points[index]
            log_prior = likelihood.given(coordinates.values(place)).gene_log_prior()
            if (counts := log_prior > least).any():
                values = coordinates.values(np.where(counts[:, None], place, mode))
                log_prior = np.where(counts, log_prior, -np.inf)
                yield Node(values, log_weights[index].sum() + volume + log_prior)

    return coordinates.values(mode), each()


class _Coordinates:
    """Each gene's sites as one unconstrained row."""

    def __init__(self, likelihood: Likelihood) -> None:
        supports = likelihood.backend.integrated
        self.axes = {name: likelihood.backend.gene_axes[name] for name in supports}
        self.transforms = {name: biject_to(_plain(s)) for name, s in supports.items()}
        parts = {
            name: t.inv(torch.tensor(likelihood.values[name])).movedim(self.axes[name], 0).numpy()
            for name, t in self.transforms.items()
        }
        self.shapes = {name: part.shape[1:] for name, part in parts.items()}
        rows = [part.reshape(len(part), -1) for part in parts.values()]
        self.start = np.concatenate([np.empty((len(likelihood.rows), 0)), *rows], axis=1)

    def values(self, rows: np.ndarray) -> Values:
        found, first = {}, 0
        for name, shape in self.shapes.items():
            size = int(np.prod(shape))
            part = torch.tensor(rows[:, first : first + size]).reshape(len(rows), *shape)
            value = self.transforms[name](part.movedim(0, self.axes[name]))
            found[name], first = value.contiguous().numpy(), first + size
        return found


def _plain(support: Any) -> Any:
    """A support that suits any number of genes, where a plate has given its bounds a row each."""
    if isinstance(support, constraints.independent):
        inner = _plain(support.base_constraint)
        return constraints.independent(inner, support.reinterpreted_batch_ndims)
    plain = copy(support)
    for name, bound in vars(support).items():
        if isinstance(bound, torch.Tensor):
            if len(bound.unique()) > 1:
                raise InputError(
                    "A gene's own site is integrated out only if its bounds are fixed."
                )
            setattr(plain, name, bound.flatten()[0].item())
    return plain


def _find_modes(
    likelihood: Likelihood, alpha: np.ndarray, coordinates: _Coordinates
) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's mode by Newton's method, and a square root of its covariance there."""
    mode = coordinates.start.copy()
    n_genes, size = mode.shape
    scale, reach = np.empty((n_genes, size, size)), np.ones((n_genes, 1))
    moving, last = np.arange(n_genes), np.zeros((n_genes, size))
    for _ in range(_MOST_STEPS):
        part, prior = likelihood.take(moving), alpha[moving] if alpha.ndim == 2 else alpha

        def log_density(
            shift: np.ndarray, part: Likelihood = part, prior: np.ndarray = prior
        ) -> np.ndarray:
            at = part.given(coordinates.values(mode[moving] + _STEP * shift))
            return run_e_step(at, prior, None, single_theme).bounds + at.gene_log_prior()

        centre, axes = log_density(np.zeros(size)), np.eye(size)
        above, below = (
            np.stack([log_density(sign * axis) for axis in axes], 1) for sign in (1, -1)
        )
        gradient, curvature = (above - below) / (2 * _STEP), np.zeros((len(moving), size, size))
        curvature[:, range(size), range(size)] = 2 * centre[:, None] - above - below
        for i, j in itertools.combinations(range(size), 2):
            both = above[:, i] + above[:, j] - centre - log_density(axes[i] + axes[j])
            curvature[:, i, j] = curvature[:, j, i] = both
        eigenvalues, directions = np.linalg.eigh(curvature / _STEP**2)
        # Where the density isn't concave, its curvature's size still gives a scale.
        scale[moving] = directions * np.maximum(np.abs(eigenvalues), 0.25)[:, None] ** -0.5
        standard = np.einsum("nij,ni->nj", scale[moving], gradient)
        step = np.einsum("nij,nj->ni", scale[moving], standard)
        reach[moving] *= np.where((step * last[moving]).sum(axis=1, keepdims=True) < 0, 0.5, 1.0)
        last[moving] = np.clip(step, -reach[moving], reach[moving])
        mode[moving] += last[moving]
        if not len(moving := moving[np.abs(standard).max(axis=1) > _SETTLED]):
            break
    return mode, scale


class GeneMarginals(NamedTuple):
    """Each gene's log p(y_n), E[θ_n] times its concentration, and E[log ω_n]."""

    log_likelihood: np.ndarray
    concentration: np.ndarray
    log_omega: np.ndarray


class Marginal:
    """The likelihood of a back end's genes, for shared sites near `values`.

    Use it inside `backend.running`.

    Args:
        rows: the genes, if not all.
        rule: for ω, if that is integrated out.
        rough: where z is sampled, take fewer draws of it.
    """

    def __init__(
        self,
        backend: Backend,
        plan: Marginalization,
        values: Values,
        rows: np.ndarray | None = None,
        rule: Rule = WIDE,
        rough: bool = False,
    ) -> None:
        self.backend, self.plan = backend, plan
        self.rows = np.arange(backend.sites.design.n_genes) if rows is None else rows
        with substituted(values, backend), torch.no_grad():
            _refuse_gene_factors(trace_genes(self.backend, self.rows[:1]))
        likelihood, prior = self.at(values)
        if plan.omega == "integrated":
            self.quadrature = OmegaQuadrature.place(likelihood, prior, plan.z, rule)
        else:
            self.quadrature = OmegaQuadrature.given(likelihood, plan.z)
        if plan.z == "sampled":
            effort = _ROUGH_SAMPLE if rough else _FULL_SAMPLE
            self.quadrature = self.quadrature.with_samples(likelihood, prior, *effort)

    def _read(self, trace: poutine.Trace) -> tuple[Likelihood, np.ndarray]:
        theta = self.backend.known_theta
        prior = as_array(alpha_in(trace)) if theta is None else theta[self.rows]
        return self.backend.read(trace, self.rows), prior

    def at(self, draw: Values) -> tuple[Likelihood, np.ndarray]:
        """The genes' likelihood at a draw of the shared sites, and their α or θ."""
        with substituted(draw, self.backend), torch.no_grad():
            trace = trace_genes(self.backend, self.rows)
        return self._read(trace)

    def genes(self, draw: Values) -> GeneMarginals:
        """The genes' posteriors, given a draw of the shared sites."""
        likelihood, prior = self.at(draw)
        bounds, theme_counts, statistics = self.quadrature.e_step(likelihood, prior)
        nu = prior + theme_counts * (self.backend.known_theta is None)
        return GeneMarginals(bounds, nu, np.concatenate(statistics["log_omega"]))

    def log_evidence(self, draw: Values) -> np.ndarray:
        """Each gene's log p(y_n) alone, in half the time of `genes`."""
        return self.quadrature.log_evidence(*self.at(draw))[0]

    def log_likelihood(self, trace: poutine.Trace) -> Tensor:
        """Σ_n log p(y_n), with its gradient in the values of a `trace` of all the genes."""
        likelihood, prior = self._read(trace)
        bounds, _, sums = self.quadrature.e_step(likelihood, prior, least=_NO_WEIGHT)
        levels = torch.from_numpy(np.concatenate(sums["levels"], axis=1))
        expected = likelihood.surrogate(trace, sums) + (levels * log_shares_in(trace)).sum()
        if (alpha := alpha_in(trace)) is not None:
            in_alpha = torch.from_numpy(_in_alpha(prior, sums, likelihood.cells.seen.shape[1]))
            expected = expected + (in_alpha * alpha).sum()
        if "moves" in sums:
            expected = expected + chain_terms(trace.nodes["carry"]["value"], sums["moves"])
        return bounds.sum() + (expected - expected.detach())

    def inputs(self, trace: poutine.Trace) -> dict[str, Tensor]:
        """The shared values in a trace that move, and from which the likelihood follows."""
        backend, tensors = self.backend, tensors_in(trace)
        names = {"delta" if name == "zeta" else name for name in backend.sites.names}
        names |= set() if backend.name == "compiled" else backend.structure.defaults.keys()
        names = names - backend.gene_axes.keys() - {"theta", "alpha", "zeta"}
        found = {name: tensors[name] for name in sorted(names & tensors.keys())}
        if (alpha := alpha_in(trace)) is not None and alpha.dim() == 1:
            found["alpha"] = alpha
        return {name: value for name, value in found.items() if value.requires_grad}

    def information(self, trace: poutine.Trace) -> np.ndarray:
        """The sum over genes of the outer product of their gradients in the joined `inputs`.

        A gene's gradient is its expected complete-data one, here by differences of the table.
        """
        (likelihood, prior), names = self._read(trace), list(self.inputs(trace))
        probes = {n: list(_probes(likelihood, n)) for n in names if n != "alpha"}
        solve, n_epochs = self.quadrature.solver(likelihood, prior), likelihood.cells.seen.shape[1]

        def work(grid: QuadratureGrid) -> np.ndarray:
            solved, table, parts = solve(grid), likelihood.table_at(grid.nodes), []
            pool = pooling(grid.owners, solved.weights)
            for name in names:
                if name == "alpha":
                    parts.append(_in_alpha(prior, solved.sums, n_epochs))
                    continue
                gradients = np.zeros((pool.shape[0], likelihood.values[name].size))
                for other, places, steps, summed in probes[name]:
                    change = (solved.phi * (other.table_at(grid.nodes) - table)).sum(axis=summed)
                    change = pool @ change.reshape(len(places), -1).T
                    if len(places) == 1:
                        change[:, 0] += _change_above(likelihood, other, grid, solved, pool)
                    gradients[:, places] = change / steps
                parts.append(gradients)
            scores = np.concatenate(parts, axis=1)
            return scores.T @ scores

        likelihood.prepare()
        return np.sum(self.backend.map(work, self.quadrature.grids), axis=0)


def _in_alpha(alpha: np.ndarray, sums: Mapping[str, Any], n_epochs: int) -> np.ndarray:
    """Each gene's gradient in α, as genes x themes."""
    total = alpha.sum(axis=-1)
    draws = digamma(total + n_epochs) - digamma(total)
    draws = np.concatenate(sums["gene_draws"]) if "gene_draws" in sums else draws
    return np.concatenate(sums["gene_blocks"], axis=1).T / alpha - np.reshape(draws, (-1, 1))


def _probes(likelihood: Likelihood, name: str) -> Iterator[tuple[Likelihood, Any, Any, Any]]:
    """The likelihood with some of a site's values moved, all of which bear on different cells.

    Each comes with their flat places, their steps, and the table's axes that they don't run along.
    """
    value, backend = likelihood.values[name], likelihood.backend
    dims = backend.sites.specs[name].dims if name in backend.sites.specs else ()
    together = [dim for dim in dims if dim in backend.separable(name)]
    axes = [dims.index(dim) for dim in together]
    places = np.moveaxis(np.arange(value.size).reshape(value.shape), axes, range(-len(axes), 0))
    summed = tuple(i for i, dim in enumerate(BY_THEME) if dim not in together)
    for group in places.reshape(-1, int(np.prod([value.shape[axis] for axis in axes]))):
        steps, moved = _PROBE * np.where(value > 0, value, 1.0).flat[group], np.array(value)
        moved.flat[group] -= steps  # downward, so that a probability stays one
        (other := likelihood.given({name: moved})).prepare()
        yield other, group, -steps, summed


def _change_above(
    likelihood: Likelihood, other: Likelihood, grid: QuadratureGrid, solved: Solved, pool: Any
) -> np.ndarray:
    """The change in each gene's expected log probability of its level, and of its chain's steps."""
    shares, nodes = other.log_shares - likelihood.log_shares, grid.nodes
    change = pool @ shares[nodes.rows if len(shares) > 1 else 0, nodes.levels]
    if other.carry is not None and likelihood.carry is not None:
        steps = log_steps(other.carry) - log_steps(likelihood.carry)
        change += solved.sums["gene_moves"][0] @ steps.ravel()
    return change


def trace_genes(backend: Backend, rows: np.ndarray) -> poutine.Trace:
    """A run of the model on these genes, under whatever handler sets the shared sites."""
    even = {"theta": backend.sites.even_theta(len(rows))}
    with Substitute(even if backend.known_theta is None else {}):
        return backend.trace(poutine.Trace(), torch.from_numpy(rows))


def substituted(values: Values, backend: Backend) -> Substitute:
    """A handler that gives the sites that all genes share these values."""
    shared = values.keys() - backend.gene_axes.keys() - backend.sites.fixed.keys() - {"theta"}
    return Substitute({name: torch.tensor(values[name]) for name in shared})


def _refuse_gene_factors(trace: poutine.Trace) -> None:
    for name, site in samples_in(trace):
        weighs = site["is_observed"] and not is_derived(site) and not is_mode(site)
        if weighs and plates_of(site) == {"gene"} and name != "theta":
            raise InputError(
                f"The site {name!r} weighs each gene beside its counts, so the genes can't be "
                "integrated out. Use method='svi' with the mean-field guide."
            )
