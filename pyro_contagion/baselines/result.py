"""What every baseline starts from and what it returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import FitWarning, InputError, check_integer
from ..models.design import Design
from ..models.initialization import filled_rates
from ..models.model import REFERENCE
from ..models.themes import label_genes, peak_order, theme_names


@dataclass(frozen=True, eq=False, repr=False)
class Baseline:
    """A baseline's result, under `Fit`'s names. Themes go by peak epoch.

    Attributes:
        method: "independence", "poisson_l", "poisson_c" or "kmeans".
        memberships: genes x themes: E[θ] for the independence model, and otherwise one-hot.
            They are uniform for a gene without counts.
        profiles: μ, epochs x themes, on the normalized flavor's scale.
        labels: each gene's top theme; None for a gene without counts.
        omega: ω_n, as in the normalized flavor.
        alpha: the independence model's α by theme, or None.
        objective: what the best start reached, over all genes; higher is better. It is the
            independence model's bound, PoissonL's log-likelihood, minus PoissonC's χ², or minus
            the sum of squares of k-means.
        converged: whether that start met its stopping rule.
        dispersion: None.
    """

    method: str
    data: Counts
    memberships: pd.DataFrame
    profiles: pd.DataFrame
    labels: pd.Series
    omega: pd.Series
    alpha: pd.Series | None
    objective: float
    converged: bool
    dispersion: None = None

    def __repr__(self) -> str:
        themes = self.profiles.columns
        table = pd.DataFrame({"genes": self.labels.value_counts().reindex(themes, fill_value=0)})
        table["peak"] = self.profiles.idxmax()
        if self.alpha is not None:
            table["alpha"] = self.alpha
        return (
            f"{self.method} with {len(themes)} themes, fitted to {len(self.labels):,} genes"
            f"{'' if self.converged else ' (NOT converged)'}\n"
            + table.reset_index().to_string(index=False, float_format="{:.3g}".format)
        )


class Problem:
    """The genes with counts, in an order that the order of the table's rows can't affect.

    Attributes:
        genes: their rows in the table.
        y, x, rates: genes x epochs: counts and exposures ω_n s_j summed over libraries, and r_nt.
    """

    def __init__(self, data: Counts, n_themes: int, seed: int, n_starts: int, max_iter: int):
        if not isinstance(data, Counts):
            raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
        if len(data.timeline) < 2:
            raise InputError("These counts have one epoch, and themes are shapes over epochs.")
        self.n_themes = check_integer("n_themes", n_themes)
        check_integer("n_starts", n_starts)
        check_integer("max_iter", max_iter)
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        self.seeds: list[int] = rng.integers(2**31, size=n_starts).tolist()
        self.design = design = Design(data, True, REFERENCE)
        order = np.lexsort(data.table.to_numpy().T)
        self.genes = order[design.omega[order] > 0]
        if n_themes > len(self.genes):
            raise InputError(
                f"There are more themes ({n_themes}) than genes with counts ({len(self.genes):,})."
            )
        self.y, self.x = (cells.sum(axis=1).T[self.genes] for cells in design.cells[:2])
        self.rates = filled_rates(design)[self.genes]

    def result(
        self,
        method: str,
        theta: np.ndarray,
        mu: np.ndarray,
        objective: float,
        converged: bool,
        alpha: np.ndarray | None = None,
    ) -> Baseline:
        """Label θ (these genes x themes) and μ (epochs x themes)."""
        data, order, themes = self.design.data, peak_order(mu), theme_names(self.n_themes)
        prior = np.ones(self.n_themes) if alpha is None else alpha
        everyone = np.tile(prior / prior.sum(), (len(data.table), 1))
        everyone[self.genes] = theta
        memberships = pd.DataFrame(everyone[:, order], data.table.index, themes)
        if not converged:
            warnings.warn(f"{method} did not converge. Raise max_iter.", FitWarning, stacklevel=3)
        return Baseline(
            method=method,
            data=data,
            memberships=memberships,
            profiles=pd.DataFrame(mu[:, order], data.timeline.index, themes),
            labels=label_genes(memberships, self.design.omega > 0),
            omega=pd.Series(self.design.omega, data.table.index, name="omega"),
            alpha=None if alpha is None else pd.Series(alpha[order], themes, name="alpha"),
            objective=float(objective),
            converged=converged,
        )
