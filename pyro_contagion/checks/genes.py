"""A fit on some of its genes, which is what keeps the checks small on a whole genome."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, check_integer, listing
from ..inference.posterior import Posterior
from ..inference.result import Fit
from .alignment import shared_rows


class Genes:
    """A fit at the positions `rows`.

    Attributes:
        likelihood: their likelihood at the fit's estimates.
        cells: their counts and exposures.
        alpha: α, genes x themes; None where θ isn't Dirichlet.
    """

    def __init__(self, fitted: Posterior, rows: np.ndarray) -> None:
        self.fitted, self.fit, self.rows = fitted, fitted.fit, rows
        self.likelihood = fitted.likelihood.take(rows)
        self.cells, self.alpha = self.likelihood.cells, None
        if fitted.alpha is not None:
            self.alpha = np.broadcast_to(fitted.alpha, fitted.sites.shape("theta"))[rows]


def check_size(n_bytes: int, max_gb: float) -> None:
    if isinstance(max_gb, bool) or not isinstance(max_gb, Real) or not float(max_gb) > 0:
        raise InputError(f"max_gb must be a positive number, not {max_gb!r}.")
    if (gigabytes := n_bytes / 1e9) > max_gb:
        raise InputError(
            f"This export would take {gigabytes:.3g} GB, and max_gb is {max_gb:g}. Ask for fewer "
            "genes (genes=1000), groups or draws (n_draws), or raise max_gb."
        )


def choose_rows(index: pd.Index, genes: Any, seed: int) -> np.ndarray:
    """The positions of `genes`: None for all, a number for a random sample, or their ids."""
    if genes is None:
        return np.arange(len(index))
    if not isinstance(genes, str) and not np.iterable(genes):
        return sample_rows(index, check_integer("genes, unless it lists ids,", genes), seed)
    wanted = pd.Index([genes] if isinstance(genes, str) else list(genes)).unique()
    if len(unknown := wanted[~wanted.isin(index)]) or not len(wanted):
        problem = f"has no genes {listing(unknown)}" if len(unknown) else "needs some genes"
        raise InputError(f"The fit {problem}. Its ids are like {listing(index[:2])}.")
    return shared_rows(wanted, index)[1]


def sample_rows(index: pd.Index, most: int, seed: int = 0) -> np.ndarray:
    """Up to `most` positions, in order. The same ids are picked whatever the order of the rows."""
    if len(index) <= most:
        return np.arange(len(index))
    return np.sort(shuffled(index, seed)[:most])


def shuffled(index: pd.Index, seed: int) -> np.ndarray:
    """A random order of the positions, which follows the ids and not their rows."""
    by_id = np.argsort(index.astype(str).to_numpy(str), kind="stable")
    return np.random.default_rng(seed).permutation(by_id)


def dims_of(fitted: Posterior, site: str) -> tuple[str, ...] | None:
    """A site's dimensions; None for one that no part declares, whose axes have no names."""
    if site in fitted.sites.specs:
        return fitted.sites.specs[site].dims
    if site == "z":
        return "gene", "epoch"
    value = fitted.fit.estimates.get(site, 0.0)
    by_gene = site in fitted.backend.gene_axes and np.ndim(value) == 1
    return ("gene",) if by_gene or site == fitted.backend.structure.level else None


def rows_in(fit: Fit, reference: Fit) -> np.ndarray:
    """The position in `reference` of each gene of `fit`, after checking that the counts match."""
    for result in (fit, reference):
        if not isinstance(result, Fit):
            raise InputError(f"Expected the Fit that `fit` returns, not {type(result).__name__}.")
    ours, theirs = fit.data, reference.data
    if ours is theirs:
        return np.arange(len(ours.table))
    for name, a, b in (
        ("genes", ours.table.index, theirs.table.index),
        ("libraries", ours.table.columns, theirs.table.columns),
    ):
        if not len(shared_rows(a, b)[0]) == len(a) == len(b):
            odd = a.symmetric_difference(b, sort=False)
            cause = f"only one has {listing(odd, 3)}" if len(odd) else "some are repeated"
            raise InputError(f"The fits must be of the same {name}, but {cause}.")
    rows, libraries = shared_rows(ours.table.index, theirs.table.index)[1], ours.table.columns
    other = theirs.table[libraries].to_numpy()[rows]
    if not np.array_equal(ours.table.to_numpy(), other, equal_nan=True):
        raise InputError("The fits must be of the same counts, but their tables' values differ.")
    if list(ours.epochs) != list(theirs.epochs[libraries]):
        raise InputError("The fits must give each library the same epoch, but they don't.")
    return rows
