"""Integrates out each gene's own continuous sites, such as its dispersion, against their priors.

Nodes are laid about each gene's mode, in unconstrained coordinates. The mode and curvature come
from finite differences of the starts' mixture, which is quick, smooth and near enough: the nodes
are then weighed by the true density. The stock sites take Gauss-Hermite nodes. A user's own site
may trade off against the theme, which gives it several modes, so it takes a wide grid.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import biject_to, constraints

from ..errors import InputError, listing
from ..models.kinds import Values
from .algorithms.e_steps import single_theme
from .algorithms.sweep import sweep
from .interface import Backend, Likelihood

# Nodes along each axis, by the number of a gene's values. One node is Laplace's approximation.
_NODES = {1: 15, 2: 5, 3: 3}
_ROUGH_NODES = {1: 5, 2: 3}
# The grid's nodes to each side, and how soon they spread out. In two dimensions, a grid of 841
# nodes still errs by over half a nat, so there is none.
_HALF, _BEND = 36, 14.0
# A node whose log prior density is this far below the mode's adds nothing, and may overflow.
_NEGLIGIBLE = 60.0
_STEP, _SETTLED, _MOST_STEPS = 0.05, 0.05, 25


class Node(NamedTuple):
    """The genes' values at one node, and the log of its weight times their prior density."""

    values: Values
    log_weights: np.ndarray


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


def nodes(likelihood: Likelihood, alpha: np.ndarray, rough: bool = False) -> Iterator[Node]:
    """Nodes such that p(y_n) = Σ exp(log_weights) p(y_n | values). `rough` takes fewer."""
    if not likelihood.backend.integrated:
        yield Node({}, np.zeros(len(likelihood.rows)))
        return
    coordinates = _Coordinates(likelihood)
    size = coordinates.start.shape[1]
    points, log_weights = _rule(likelihood.backend, size, rough)
    mode, root = _find_modes(likelihood, alpha, coordinates)
    volume = np.linalg.slogdet(root)[1]
    least = likelihood.given(coordinates.values(mode)).gene_log_prior() - _NEGLIGIBLE
    for index in map(list, itertools.product(range(len(points)), repeat=size)):
        place = mode + root @ points[index]
        log_prior = likelihood.given(coordinates.values(place)).gene_log_prior()
        if (counts := log_prior > least).any():
            values = coordinates.values(np.where(counts[:, None], place, mode))
            log_prior = np.where(counts, log_prior, -np.inf)
            yield Node(values, log_weights[index].sum() + volume + log_prior)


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
    root, reach = np.empty((n_genes, size, size)), np.ones((n_genes, 1))
    moving, last = np.arange(n_genes), np.zeros((n_genes, size))
    for _ in range(_MOST_STEPS):
        part, prior = likelihood.take(moving), alpha[moving] if alpha.ndim == 2 else alpha

        def height(
            shift: np.ndarray, part: Likelihood = part, prior: np.ndarray = prior
        ) -> np.ndarray:
            at = part.given(coordinates.values(mode[moving] + _STEP * shift))
            return sweep(at, prior, None, single_theme).bounds + at.gene_log_prior()

        centre, axes = height(np.zeros(size)), np.eye(size)
        above, below = (np.stack([height(sign * axis) for axis in axes], 1) for sign in (1, -1))
        slope, bend = (above - below) / (2 * _STEP), np.zeros((len(moving), size, size))
        bend[:, range(size), range(size)] = 2 * centre[:, None] - above - below
        for i, j in itertools.combinations(range(size), 2):
            both = above[:, i] + above[:, j] - centre - height(axes[i] + axes[j])
            bend[:, i, j] = bend[:, j, i] = both
        curvature, directions = np.linalg.eigh(bend / _STEP**2)
        # Where the density isn't concave, its curvature's size still gives a scale.
        root[moving] = directions * np.maximum(np.abs(curvature), 0.25)[:, None] ** -0.5
        standard = np.einsum("nij,ni->nj", root[moving], slope)
        step = np.einsum("nij,nj->ni", root[moving], standard)
        reach[moving] *= np.where((step * last[moving]).sum(axis=1, keepdims=True) < 0, 0.5, 1.0)
        last[moving] = np.clip(step, -reach[moving], reach[moving])
        mode[moving] += last[moving]
        if not len(moving := moving[np.abs(standard).max(axis=1) > _SETTLED]):
            break
    return mode, root
