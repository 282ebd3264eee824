"""The result of a fit."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..errors import InputError, listing
from ..models.model import MixedMembership

_STYLE: dict[str, Any] = {"float_format": "{:.3g}".format, "na_rep": "-"}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Genes keep the input's ids and order, and themes go by peak epoch.

    Attributes:
        memberships: E[θ], genes x themes.
        concentration: ν of θ's Dirichlet factor, genes x themes; None if the factor is another.
            Where `is_exact`, α + Σ_t φ, which has the posterior's mean but not its spread.
        profiles: μ (λ in the basic flavor), epochs x themes.
        dispersion: δ, epochs x themes; None without a negative binomial.
        gene_dispersion: with `dispersion="gene"`, each gene's multiple g_n of 1 / κ_t.
        gene_amplitude: with `amplitude="gene"`, the power a_n to which each gene raises μ.
        labels: each gene's top theme; None for a gene whose counts say nothing.
        omega: ω_n: from the gene's total or, in a fit with `draws`, exp E[log ω_n].
        alpha: α by theme, or genes x themes if it varies by gene; None if θ isn't Dirichlet.
        elbo: the bound on log p(y | estimates), in nats over all genes, with every constant.
            Higher is better. For an exact fit it is that log-likelihood itself, and with
            `draws` it has ω integrated out too, so it compares only with other such fits.
        history: the objective at each iteration: `elbo`, plus the terms of any priors. For
            NUTS, the chains' mean log density at each draw.
        converged: whether the stopping rule was met; for NUTS, the limits on R-hat and ESS.
        method: "svi", "cavi", "exact" or "nuts".
        seed: the seed.
        settings: the options given to `fit` that differ from their defaults, apart from `start`.
        estimates: by name, the value of each site but θ and z, or its factor's centre, or the
            mean of its draws.
        latent: the sites beside θ and z that have a factor, and so can be drawn.
        params: the values of the Pyro model's and guide's parameters.
        warnings: the messages of the warnings that the fit raised.
        backend: "compiled" if kernels stood in for a stock model, or "traced" if the Pyro model
            itself was run. The checks use the same one.
        monte_carlo_error: for an exact fit that sampled, the standard error of "elbo", and the
            root mean square distance of a gene's "memberships" from their exact values.
        draws: for NUTS and the marginal guide, the sites that all genes share, each as chains x
            draws x the site's shape. They are thinned to under a million values.
        sample_stats: for each of those draws, ArviZ's sample statistics or the guide's
            "log_weight", log p - log q.
    """

    model: MixedMembership
    data: Counts
    memberships: pd.DataFrame
    concentration: pd.DataFrame | None
    profiles: pd.DataFrame
    dispersion: pd.DataFrame | None
    gene_dispersion: pd.Series | None
    gene_amplitude: pd.Series | None
    labels: pd.Series
    omega: pd.Series
    alpha: pd.Series | pd.DataFrame | None
    elbo: float
    history: pd.Series
    converged: bool
    method: str
    seed: int
    settings: Mapping[str, Any]
    estimates: Mapping[str, np.ndarray]
    latent: tuple[str, ...]
    params: Mapping[str, np.ndarray]
    warnings: tuple[str, ...]
    backend: str = "compiled"
    monte_carlo_error: Mapping[str, float] | None = None
    draws: Mapping[str, np.ndarray] | None = None
    sample_stats: Mapping[str, np.ndarray] | None = None

    @property
    def is_exact(self) -> bool:
        """Whether θ and z have their exact posterior, given the sites that all genes share."""
        return self.method == "exact" or self.draws is not None

    def summary(self) -> pd.DataFrame:
        """A row for each theme: its genes, their mean membership in it, its peak and its range."""
        top = self.memberships.max(axis=1)
        themes = self.profiles.columns
        table = pd.DataFrame(
            {
                "genes": self.labels.value_counts().reindex(themes, fill_value=0),
                "membership": top.groupby(self.labels.to_numpy()).mean().reindex(themes),
                "peak": self.profiles.idxmax(),
                "fold_range": self.profiles.max() / self.profiles.min(),
            }
        )
        if isinstance(self.alpha, pd.Series):
            table["alpha"] = self.alpha
        return table

    def to_anndata(self, adata: Any, key: str = "themes") -> None:
        """Write `adata.varm[key]` (memberships), `var[key]` (labels) and `uns[key]` (profiles).

        Genes are matched by `var_names`. One that wasn't fitted gets missing values.
        """
        genes = self.memberships.index.astype(str)
        if not adata.var_names.isin(genes).any():
            raise InputError(
                f"No gene of the fit, such as {listing(genes, 2)}, is among the AnnData's "
                f"var_names, such as {listing(adata.var_names, 2)}."
            )
        memberships = self.memberships.set_axis(genes).rename_axis(columns=None)
        adata.varm[key] = memberships.reindex(adata.var_names)
        labels = self.labels.set_axis(genes).reindex(adata.var_names)
        adata.var[key] = pd.Categorical(labels, categories=list(memberships.columns))
        adata.uns[key] = {"profiles": self.profiles.set_axis(self.profiles.index.astype(str))}

    def _headline(self) -> list[str]:
        n_genes, top = len(self.labels), self.memberships.max(axis=1)[self.labels.notna()].mean()
        state = "converged" if self.converged else "NOT converged"
        score = "log-likelihood" if self.is_exact else "bound"
        length = f"{len(self.history)} iterations"
        if self.method == "nuts" and self.sample_stats is not None:
            length = f"{len(self.sample_stats['lp'])} x {len(self.history)} draws"
        error = self.monte_carlo_error
        noise = f"; Monte Carlo error of memberships {error['memberships']:.3f}" if error else ""
        return [
            f"{self.model} fitted to {n_genes:,} genes and {len(self.profiles)} epochs",
            f"{self.method}: {state} after {length}; "
            f"{score} {self.elbo / n_genes:.3f} nats a gene; mean top membership {top:.2f}" + noise,
        ]

    def __repr__(self) -> str:
        table = self.summary().reset_index().to_string(index=False, **_STYLE)
        return "\n".join([*self._headline(), table])

    def _repr_html_(self) -> str:
        lines = [*self._headline(), *(f"Warning: {message}" for message in self.warnings)]
        table = self.summary().to_html(**_STYLE)
        return f"<div><p>{'<br>'.join(map(html.escape, lines))}</p>{table}</div>"
