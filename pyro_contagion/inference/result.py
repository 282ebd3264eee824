"""The result of a fit, and the signs of one that ran but shouldn't be trusted."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..data.covariates import covariate_notes
from ..errors import InputError, listing
from ..models.model import MixedMembership
from ..models.parts.emissions import NegativeBinomial, Poisson
from ..models.priors import Values
from ..models.themes import GENE_ATTRIBUTES
from . import dirichlet
from .marginalize.plan import Marginalization
from .mixing import MAX_R_HAT, MIN_ESS, bulk_ess, r_hat

_PAPERS = Marginalization("mean-field", "totals")
# A fit is a plain mixture when α has fewer genes than this draw a second theme.
_FEW = 0.01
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
            Higher is better. For an exact fit it is that log-likelihood itself, at `omega`. With
            `draws` it follows `marginalization`, so it compares only with other such fits.
        history: the objective at each iteration: `elbo`, plus the terms of any priors, and with
            ω integrated out if the fit's is. For NUTS, the chains' mean log density at each draw.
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
        marginalization: how the posterior deals with the themes (`.z`) and with ω (`.omega`).
        genes: whether the themes were learned from each gene; None if they were from all.
            `elbo`, `history` and `warnings` are of those genes alone.
        gene_values: with `genes`, the `estimates` and `params` that have a row for each gene.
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
    marginalization: Marginalization = _PAPERS
    genes: pd.Series | None = None
    gene_values: tuple[str, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether θ and z have their exact posterior, given the sites that all genes share."""
        return self.method == "exact" or self.draws is not None

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader must know to take the numbers rightly, beyond the `warnings`."""
        if not self._is_plain_mixture():
            return ()
        if dirichlet.at_floor(np.asarray(self.alpha)):
            cause = "α has fallen to its floor, so its size is no estimate, and"
        else:
            cause = "α is so small that"
        meaning = (
            "A membership is then the probability that the gene is in that theme"
            if self.is_exact
            else "A membership then only marks the gene's likeliest theme"
        )
        return (
            f"{cause} the fit is a plain mixture: a gene keeps one theme at every epoch. "
            f"{meaning}, and is not a share of its time.",
        )

    def _is_plain_mixture(self) -> bool:
        if not isinstance(self.alpha, pd.Series) or 1 in self.profiles.shape:
            return False
        return dirichlet.mixing(self.alpha.to_numpy(), *self.profiles.shape) < _FEW

    def summary(self) -> pd.DataFrame:
        """A row for each theme: its genes, their mean membership in it, its peak and its range.

        Genes that the themes weren't learned from count apart, as `other_genes`.
        It has `alpha` where genes share that. A plain mixture also has each theme's `weight`,
        α_k / Σ α, which is all that α then tells. `attrs["notes"]` holds the fit's `notes`.
        """
        profiles = self.profiles.drop(empty_epochs(self.data))
        own, themes = training_fit(self), self.profiles.columns
        top = own.memberships.max(axis=1)
        table = pd.DataFrame(
            {
                "genes": own.labels.value_counts().reindex(themes, fill_value=0),
                "membership": top.groupby(own.labels.to_numpy()).mean().reindex(themes),
                "peak": profiles.idxmax(),
                "fold_range": profiles.max() / profiles.min(),
            }
        )
        if self.genes is not None:
            table["other_genes"] = (
                self.labels[~self.genes].value_counts().reindex(themes, fill_value=0)
            )
        if isinstance(self.alpha, pd.Series):
            table["alpha"] = self.alpha
            if self._is_plain_mixture():
                table["weight"] = self.alpha / self.alpha.sum()
        table.attrs["notes"] = self.notes
        return table

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        even = ["weight"] if self.model.alpha == "symmetric" else []
        return table.drop(columns=["alpha", *even]) if "weight" in table else table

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
        own = training_fit(self)
        n_genes, top = len(own.labels), own.memberships.max(axis=1)[own.labels.notna()].mean()
        of_all = "" if self.genes is None else f" of {len(self.labels):,}"
        state = "converged" if self.converged else "NOT converged"
        score = "log-likelihood" if self.is_exact else "bound"
        length = f"{len(self.history)} iterations"
        if self.method == "nuts" and self.sample_stats is not None:
            length = f"{len(self.sample_stats['lp'])} x {len(self.history)} draws"
        error = self.monte_carlo_error
        noise = f"; Monte Carlo error of memberships {error['memberships']:.3f}" if error else ""
        return [
            f"{self.model} fitted to {n_genes:,}{of_all} genes and {len(self.profiles)} epochs",
            f"{self.method}: {state} after {length}; "
            f"{score} {self.elbo / n_genes:.3f} nats a gene; mean top membership {top:.2f}" + noise,
            str(self.marginalization),
            *covariate_notes(self.data, self.model.covariates),
        ]

    def __repr__(self) -> str:
        table = self._shown().reset_index().to_string(index=False, **_STYLE)
        return "\n".join([*self._headline(), table, *self.notes])

    def _repr_html_(self) -> str:
        lines = [
            *self._headline(),
            *self.notes,
            *(f"Warning: {message}" for message in self.warnings),
        ]
        table = self._shown().to_html(**_STYLE)
        return f"<div><p>{'<br>'.join(map(html.escape, lines))}</p>{table}</div>"


_BY_GENE = ("memberships", "concentration", "labels", "omega", *GENE_ATTRIBUTES)


def training_fit(fit: Any) -> Any:
    """The fit of just the genes that its themes were learned from. Anything else is left as it is.

    Whatever judges, refits or describes the themes themselves begins with this.
    """
    if not isinstance(fit, Fit) or fit.genes is None:
        return fit
    rows = np.flatnonzero(fit.genes)
    names = [*_BY_GENE, *(["alpha"] if isinstance(fit.alpha, pd.DataFrame) else [])]
    parts = {name: part.iloc[rows] for name in names if (part := getattr(fit, name)) is not None}
    for name in ("estimates", "params"):
        values = getattr(fit, name).items()
        parts[name] = {n: v[rows] if n in fit.gene_values else v for n, v in values}
    return replace(fit, data=fit.data.take(rows), genes=None, gene_values=(), **parts)


def empty_epochs(data: Counts) -> pd.Index:
    """The epochs at which every count is missing or 0."""
    counted = data.epochs[(data.table.to_numpy() > 0).any(axis=0)]
    return data.timeline.index[~data.timeline.index.isin(counted)]


def estimates_of(fit: Fit) -> Values:
    """`fit.estimates`, with the sites that have attributes of their own read from those."""
    labelled = {"mu": fit.profiles, "delta": fit.dispersion, "omega": fit.omega}
    labelled |= {name: getattr(fit, name) for name in GENE_ATTRIBUTES}
    found = {name: value.to_numpy() for name, value in labelled.items() if value is not None}
    return {**fit.estimates, **found}


#: A fit has collapsed when its top memberships are less than this far from uniform to certain.
COLLAPSED = 0.3

#: The epochs of a long series. On shorter real tables, the cure did no better than the default.
LONG = 12


def diagnose(fit: Fit) -> Iterator[str]:
    yield from _noise_themes(fit)
    if len(unseen := empty_epochs(fit.data)):
        source = (
            "come from the prior" if fit.model.priors.keys() & {"mu", "rho"} else "mean nothing"
        )
        yield (
            f"No gene has a count at epoch {listing(unseen)}, so the profiles there {source}. "
            "Check those libraries, or leave them out (--drop)."
        )
    if fit.method == "nuts":
        yield from _poor_chains(fit)
    elif not fit.converged:
        yield (
            f"The fit did not converge in {len(fit.history)} iterations. Raise max_iter "
            "(--max-iter)."
        )
    n_themes, labelled = fit.model.n_themes, fit.labels.notna().to_numpy()
    if empty := list(fit.profiles.columns.difference(fit.labels.dropna().unique(), sort=False)):
        yield (
            f"Empty themes, which are no gene's top theme: {listing(empty)}. The counts may hold "
            f"fewer than {n_themes} themes; try fewer."
        )
    top = fit.memberships.to_numpy().max(axis=1)[labelled].mean()
    # With few epochs even sharp genes stay near their prior, and a given prior is the user's say.
    learned = not fit.model.priors.keys() & {"alpha", "theta"}
    if learned and n_themes > 1 and (top * n_themes - 1) / (n_themes - 1) < COLLAPSED:
        cure = "Try another number of themes (select_themes), or filter out genes with low counts."
        if "carry" in fit.estimates and fit.method != "exact":
            cure = "Mean-field can mistake θ for stickiness; use method='exact'."
        elif isinstance(fit.model.emission, Poisson):
            cure = (
                "The usual cause is overdispersion, which turns Poisson themes into noise levels. "
                "Use DiBNB (--emission bnb), or the paper's DiNB."
            )
        elif fit.model.flavor == "basic":
            cure = "The basic flavor spends its themes on abundance; try the normalized flavor."
        yield f"Memberships collapsed: the mean top membership is {top:.2f}. {cure}"


def _poor_chains(fit: Fit) -> Iterator[str]:
    assert fit.draws is not None
    assert fit.sample_stats is not None
    if (diverging := fit.sample_stats["diverging"]).any():
        yield (
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the draws may be "
            "biased. Raise target_accept, or give the sites tighter priors."
        )
    if fit.converged:
        return
    if high := {n: r for n, v in fit.draws.items() if not (r := r_hat(v)) <= MAX_R_HAT}:
        shown = ", ".join(f"{name} ({value:.3f})" for name, value in high.items())
        yield f"R-hat is over {MAX_R_HAT} for {shown}: the chains differ. Raise n_draws."
    if low := {n: size for n, v in fit.draws.items() if not (size := bulk_ess(v)) >= MIN_ESS}:
        shown = ", ".join(f"{name} ({value:.0f})" for name, value in low.items())
        yield f"The bulk ESS is under {MIN_ESS} for {shown}. Raise n_draws."
    if not high and not low:  # only the draws before thinning show it
        yield "The chains have not mixed. Raise n_draws."


def _noise_themes(fit: Fit) -> Iterator[str]:
    """Where most genes barely move, several themes end up flat and differ only in their noise."""
    emission = fit.model.emission
    if type(emission) is not NegativeBinomial or emission.dispersion != "theme":
        return
    if fit.model.flavor == "basic" or fit.dispersion is None or len(fit.profiles) < LONG:
        return
    # A flat theme's variance over epochs is under half of one library's noise.
    mu = fit.profiles
    noise = (fit.dispersion + 1 / fit.omega[fit.omega > 0].median()) / mu
    flat = mu.columns[np.log(mu).var() < noise.mean() / 2]
    share = fit.labels.dropna().isin(flat).mean()
    if len(flat) >= 2 and share > 0.5:
        yield (
            f"Themes {listing(flat)} are flat and hold {share:.0%} of the genes, so they sort "
            "genes by noise and not by shape. Give each gene its own dispersion and amplitude: "
            "dispersion='gene', amplitude='gene' (--dispersion gene --amplitude gene), in the "
            "normalized flavor."
        )
