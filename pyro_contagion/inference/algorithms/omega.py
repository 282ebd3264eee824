"""Integrates each gene's scale ω_n out, under a flat prior on its logarithm.

A gene's total is a biased guide to ω_n once the gene changes theme, and taking it as known biases
the profiles. For Poisson counts the integral is the same as conditioning on the total.

The rule is the trapezoid's, whose error falls faster than any power of the spacing. Unlike
Gauss-Hermite it copes with several modes, which a gene has when its themes are in doubt.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..interface import Likelihood
from .e_steps import EStep
from .given_theta import Chunk
from .sweep import each_chunk, sweep

# In standard deviations of log ω given the themes. A normal then integrates to within 1e-4.
_SPACING = 1.4
# The nodes tried on each side, and the log of the least weight, against the top, that is kept.
_REACH, _LEAST = 16, -11.0
_NEWTON_STEPS, _DIFFERENCE = 6, 0.01


class Grid(NamedTuple):
    """The nodes of some genes, one gene's after another's.

    Attributes:
        genes: the genes' rows in the table.
        edges: where each gene's nodes begin, and where the last one's end.
        omega: ω at each node.
        spacing: each gene's distance between nodes in log ω, or 1 where ω is known.
    """

    genes: np.ndarray
    edges: np.ndarray
    omega: np.ndarray
    spacing: np.ndarray

    def spread(self, by_gene: np.ndarray) -> np.ndarray:
        """Repeat each gene's row for each of its nodes."""
        return by_gene.repeat(np.diff(self.edges), axis=0)

    def pool(self, by_node: np.ndarray) -> np.ndarray:
        """Add up the rows of each gene's nodes."""
        return np.add.reduceat(by_node, self.edges[:-1])

    def weigh(self, log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each gene's log p(y_n), and each node's posterior probability."""
        totals = np.logaddexp.reduceat(log_likelihood, self.edges[:-1])
        return totals + np.log(self.spacing), np.exp(log_likelihood - self.spread(totals))

    def split(self, most: int) -> Iterator[tuple[slice, Grid]]:
        """Parts of about `most` nodes, which divide no gene, and their places in the whole."""
        _, firsts = np.unique(self.edges[:-1] // most, return_index=True)
        for a, b in zip(firsts, [*firsts[1:], len(self.genes)], strict=True):
            nodes, edges = slice(self.edges[a], self.edges[b]), self.edges[a : b + 1]
            yield (
                nodes,
                Grid(self.genes[a:b], edges - edges[0], self.omega[nodes], self.spacing[a:b]),
            )


def known_grid(likelihood: Likelihood) -> Grid:
    """One node a gene, at its given ω."""
    size = len(likelihood.rows)
    return Grid(likelihood.rows, np.arange(size + 1), likelihood.cells.omega, np.ones(size))


def place_grid(likelihood: Likelihood, prior: np.ndarray, e_step: EStep) -> Grid:
    """Nodes wherever a gene's ω has weight, at the likelihood's values and so near them too."""
    centre = np.log(likelihood.cells.omega)
    for _ in range(_NEWTON_STEPS):
        slope, bend = _derivatives(likelihood, centre, prior, e_step)
        centre = centre + np.clip(slope / bend, -0.5, 0.5)
    spacing = np.minimum(_SPACING / np.sqrt(bend), 1.0)
    tried = np.exp(centre + spacing * np.arange(-_REACH, _REACH + 1)[:, None])
    heights = [sweep(likelihood.given({"omega": o}), prior, None, e_step).bounds for o in tried]
    kept = (heights > np.max(heights, axis=0) + _LEAST).T
    return Grid(likelihood.rows, np.r_[0, kept.sum(axis=1).cumsum()], tried.T[kept], spacing)


def _derivatives(
    likelihood: Likelihood, log_omega: np.ndarray, prior: np.ndarray, e_step: EStep
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and minus the curvature in log ω of each gene's expected log-likelihood."""
    below, here, above = (
        likelihood.given({"omega": np.exp(log_omega + shift)})
        for shift in (-_DIFFERENCE, 0.0, _DIFFERENCE)
    )
    below.prepare()
    above.prepare()

    def changes(chunk: Chunk) -> np.ndarray:
        phi = e_step(chunk).phi
        sides = [(side.table(chunk.genes) - chunk.table) * phi for side in (below, above)]
        return np.sum(sides, axis=(1, 2, 3))

    down, up = np.concatenate(each_chunk(changes, here, prior), axis=1)
    return (up - down) / (2 * _DIFFERENCE), np.maximum(-(up + down) / _DIFFERENCE**2, 0.5)
