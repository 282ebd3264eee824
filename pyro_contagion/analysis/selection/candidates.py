"""What both rules share: a model for each candidate K, and the `Selection` among their scores."""

from __future__ import annotations

import html
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...baselines import independence
from ...data.counts import Counts
from ...errors import FitWarning, InputError, check_choice
from ...inference.backend import choose_backend, open_backend
from ...inference.options import Options
from ...models.model import MixedMembership, bind, changed

#: A score is as good as the top one within this many standard errors, or this many nats a gene.
STANDARD_ERRORS, NEGLIGIBLE = 2.0, 0.02
#: Exact EM costs 3^T a gene. Up to here it takes about as long as CAVI, and predicts better.
EXACT_EPOCHS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A recommended number of themes, and the held-out scores behind it.

    Attributes:
        best: the recommended K.
        table: a row for each `n_themes`. `held_out` is the mean held-out log-likelihood in nats a
            gene, and `standard_error` its error over genes. `shortfall` is the distance below the
            top score, and `shortfall_error` its error, which is far smaller as genes are paired.
            The reproducible rule adds `share`, the gain over one theme as a share of the largest,
            with the 1% of genes that move most scaled down; and `agreement`, the share of genes
            that two halves' themes label alike.
        reason: why `best` is recommended, and by which rule.
        at_edge: whether `best` is near the largest candidate, with the score still rising there.
        scores: each gene's held-out log-likelihood, as genes with counts x candidates.
        given_totals: whether the scores are conditional on each gene's total count. If so, they
            can be compared between models, the independence model among them.
        method: how the folds were fitted: "exact", "cavi" or "svi".
        labels: under the reproducible rule, the theme of each gene of one search, by its
            position, as genes x every K from 1. `plot.splits` draws them.
        rule: the rule that ran, "plateau" or "reproducible".
    """

    best: int
    table: pd.DataFrame
    reason: str
    at_edge: bool
    scores: pd.DataFrame
    given_totals: bool
    method: str
    labels: pd.DataFrame | None = None
    rule: str = "plateau"

    def __repr__(self) -> str:
        table = self.table.reset_index().to_string(index=False, float_format="{:.3f}".format)
        given = ", given its total" if self.given_totals else ""
        return f"Held-out log-likelihood in nats a gene{given}\n{table}\n{self.reason}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3f}".format)
        return f"<div>{table}<p>{html.escape(self.reason)}</p></div>"


def tabulate(scores: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """`Selection.table`, and the shortfall that is too small to count at each K."""
    gaps = scores.rsub(scores[scores.mean().idxmax()], axis=0)
    table = pd.DataFrame(
        {
            "held_out": scores.mean(),
            "standard_error": scores.sem(),
            "shortfall": gaps.mean(),
            "shortfall_error": gaps.sem(),
        }
    )
    return table, (STANDARD_ERRORS * table["shortfall_error"]).clip(lower=NEGLIGIBLE)


def is_at_edge(sizes: Sequence[int], top: int, best: int) -> bool:
    """Whether the last candidate scores highest, and `best` is in the last tenth of the range.

    A noisy curve can put the last few candidates on the plateau while it still climbs.
    """
    margin = (sizes[-1] - sizes[0] + 2) // 10
    return bool(len(sizes) > 1 and top == sizes[-1] and best >= top - margin)


def warn_of_fits(best: int, records: list[dict[str, Any]]) -> None:
    where = f"of the {len(records)} folds' fits with {best} themes"
    if failed := sum(not record["converged"] for record in records):
        message = f"{failed} {where} did not converge. Raise max_iter."
        warnings.warn(message, FitWarning, stacklevel=3)
    if collapsed := sum(record["collapsed"] for record in records):
        message = (
            f"Memberships collapsed in {collapsed} {where}, so those themes describe noise. The "
            "usual cause is a Poisson fit of overdispersed counts; use DiBNB, the "
            "command's default (--emission bnb)."
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def shuffled_genes(data: Counts, seed: int) -> np.ndarray:
    """The positions of the genes with counts, in a random order that ignores rows and ids."""
    counts = data.table.to_numpy()
    order = np.lexsort(counts.T)
    return np.random.default_rng(seed).permutation(order[(counts > 0).any(axis=1)[order]])


def is_independence(model: Any) -> bool:
    return (model.func if isinstance(model, partial) else model) is independence


def model_with(model: Any, n_themes: int, data: Counts) -> Any:
    """The candidate with this many themes, refused now if its priors don't suit the sweep."""
    if is_independence(model):
        return model
    candidate = resized(model, n_themes)
    try:
        sites = bind(candidate, data)
    except InputError as error:
        raise InputError(
            f"With {n_themes} themes: {error} Where priors depend on the number of themes, pass a "
            "function from that number to the model."
        ) from None
    if "theta" in sites.priors or np.ndim(sites.fixed.get("alpha", 0.0)) == 2:
        raise InputError(
            "Held-out genes need one Dirichlet prior on theta for all genes, and this model has "
            "another prior on theta, or an α for each gene."
        )
    backend = open_backend(choose_backend(candidate), candidate, data, known=sites.observed)
    backend.require_other_genes("select_themes")
    return candidate


def resized(function: Any, n_themes: int) -> MixedMembership:
    """A model with this many themes, from a model or from a function of that number."""
    if isinstance(function, MixedMembership):
        return changed(function, n_themes=n_themes)
    own = getattr(getattr(function, "func", function), "__module__", "") or ""
    if own.startswith("pyro_contagion.baselines"):
        raise InputError("Of the baselines, only independence gives new genes a likelihood.")
    candidate = function(n_themes) if callable(function) else function
    if not isinstance(candidate, MixedMembership):
        raise InputError(
            "model must be a model such as DiNB(n_themes=10), a function from the number of "
            f"themes to a model, or baselines.independence, not {candidate!r:.60}."
        )
    if candidate.n_themes != n_themes:
        raise InputError(f"Asked for {n_themes} themes, model gave {candidate}.")
    return candidate


def choose_method(method: str, model: Any, data: Counts) -> str:
    """`method` once checked; for "auto", the most exact one that is quick and takes the priors."""
    check_choice("method", method, ("auto", "exact", "cavi", "svi"))
    if is_independence(model):
        if method not in ("auto", "cavi"):
            raise InputError(f"The independence model is fitted by 'cavi', not by {method!r}.")
        return "cavi"
    quick = "exact" if len(data.timeline) <= EXACT_EPOCHS else "cavi"
    chosen = quick if method == "auto" else method
    try:
        Options(chosen).check(model)
        if chosen != "svi":
            open_backend(choose_backend(model), model, data).require_updates(chosen)
    except InputError:
        if method != "auto":
            raise
        return "svi"
    return chosen
