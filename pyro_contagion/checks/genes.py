"""A fit on some of its genes, which is what keeps the checks small on a whole genome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, check_integer, listing
from ..inference.evidence import log_likelihood
from ..inference.held import Held
from ..inference.result import Fit
from ..inference.sweep import rows_of
from ..models.effects import EFFECTS
from .alignment import shared_rows


class Genes:
    """The arrays of a fit at the positions `rows`.

    Attributes:
        cells: their counts and exposures.
        likelihood: the emission at the fit's estimates.
        alpha: α, genes x themes; None where θ isn't Dirichlet.
    """

    def __init__(self, held: Held, rows: np.ndarray) -> None:
        self.held, self.fit, self.rows = held, held.fit, rows
        self.cells, self.likelihood = held.cells.take(rows), held.likelihood.take(rows)
        self.alpha: np.ndarray | None = None
        if "alpha" in held.values:
            n_themes = held.model.n_themes
            alpha = rows_of(held.values["alpha"], n_themes, rows)
            self.alpha = np.broadcast_to(alpha, (len(rows), n_themes)).copy()

    def table(self) -> np.ndarray:
        """log p(y_nt | k), as genes x epochs x themes."""
        return self.likelihood.table(self.cells, slice(0, len(self.rows))).transpose(2, 0, 1)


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


def dims_of(held: Held, site: str) -> tuple[str, ...] | None:
    """A site's dimensions; None for one inside a prior function, whose axes have no names."""
    if site in held.sites.names:
        return held.sites.names[site].dims
    by_theme = ("epoch", "theme")
    by_gene = {"z": ("gene", "epoch"), **dict.fromkeys(["omega", *EFFECTS], ("gene",))}
    return {"mu": by_theme, "delta": by_theme, **by_gene}.get(site)


def has_marginal(held: Held) -> bool:
    """Whether θ can be integrated out."""
    return "alpha" in held.values or "theta" in held.sites.fixed


def marginal(fit: Fit, rows: np.ndarray, seed: int = 0) -> np.ndarray:
    """log p(y_n) of the genes at `rows`, with θ and z integrated out."""
    tied = isinstance(fit.alpha, pd.DataFrame) or fit.model.priors.keys() & {"theta", "omega"}
    if tied:  # such priors may have a row for each gene of the whole table
        return log_likelihood(fit, seed=seed).to_numpy()[rows]
    return log_likelihood(fit, fit.data.take(rows), seed=seed).to_numpy()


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
