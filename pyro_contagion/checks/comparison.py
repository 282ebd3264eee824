"""`compare`: did two fits of the same counts find the same answer?"""

from __future__ import annotations

import html
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..inference.algorithms.given_theta import Chunk, given_weights
from ..inference.algorithms.marginal import hindrance
from ..inference.algorithms.sweep import each_chunk
from ..inference.evidence import is_sampled, marginal
from ..inference.fitted import Fitted
from ..inference.quadrature import n_nodes
from ..inference.result import Fit
from .alignment import label_positions, match_themes, profile_distances
from .diagnostics import by_site, guide_pareto_k, pareto_k, side_by_side
from .genes import Genes, rows_in, sample_rows
from .posterior import integrated_likelihood, is_mean_field

#: Two fits agree within this many nats a gene, and with this share of labels in common.
MAX_GAP = 0.05
MIN_AGREEMENT = 0.97

_DIAGNOSED = 200  # genes
_OPERATIONS = 2e9  # for the marginal likelihood of one fit


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two fits side by side. Print it for the verdict and the table.

    Attributes:
        agrees: whether every measure with a threshold passed.
        label_agreement: the share of labelled genes whose top themes are partners.
        verdict: the result, in a sentence.
        table: `measure`, `value`, `threshold` and `passed`. A measure that is only for
            information has NaN and None in the last two.
        matches: a row for each theme of the reference: its partner in the `fit` (None without
            one), the genes that each and both label so, and the distance between their shapes.
        disagreeing: the genes whose labels differ, furthest apart first: their label and top
            membership in each fit, under that fit's own names, and the `distance` between E[θ_n].
    """

    fit: Fit
    reference: Fit
    agrees: bool
    label_agreement: float
    verdict: str
    table: pd.DataFrame
    matches: pd.DataFrame
    disagreeing: pd.DataFrame

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Each fit's mean, sd and 90% interval, and ArviZ's R-hat with the two fits as chains.

        The rows are the top membership of up to 200 random genes, and each shared site that both
        fits can draw. A high R-hat says that the fits differ; a low one doesn't show convergence.
        """
        return side_by_side(self.fit, self.reference, _DIAGNOSED)

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The fit against the reference's posterior, for each shared site that the reference draws.

        `mean_shift` and `max_shift` are the distance between the means in the reference's standard
        deviations, on average over the site's values and at worst. `sd_ratio` and `min_sd_ratio`
        are the fit's standard deviation over the reference's, in the median and at worst: under 1
        the guide is too narrow, and a point estimate has 0.
        """
        return by_site(self.fit, self.reference)

    @cached_property
    def pareto_k(self) -> pd.DataFrame:
        """Pareto k of each fit's q(θ_n) against its model, for up to 200 random genes.

        Above 0.7 the guide is too narrow to stand in for the posterior. It is NaN for a fit
        without such a factor. The marginal guide has one k, which is in `table`.
        """
        genes = self.fit.labels.index
        rows = sample_rows(genes, _DIAGNOSED)
        others = rows_in(self.fit, self.reference)[rows]
        columns = {"fit": pareto_k(self.fit, rows), "reference": pareto_k(self.reference, others)}
        return pd.DataFrame(columns, genes[rows])

    def _shown(self) -> pd.DataFrame:
        return self.table.assign(
            value=self.table["value"].map("{:.4f}".format),
            threshold=self.table["threshold"].map("{:g}".format).replace("nan", ""),
            passed=self.table["passed"].map({True: "yes", False: "NO", None: ""}),
        )

    def __repr__(self) -> str:
        parts = [self.verdict, self._shown().to_string(index=False)]
        if self.reference.draws is not None:
            parts.append(self.sites.round(2).reset_index().to_string(index=False))
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        tables = self._shown().to_html(index=False)
        if self.reference.draws is not None:
            tables += self.sites.round(2).to_html()
        return f"<div><p>{html.escape(self.verdict)}</p>{tables}</div>"


def compare(fit: Fit, reference: Fit) -> Comparison:
    """Compare two fits of the same counts, of any methods, emissions and numbers of themes.

    They agree if one evaluator scores them within 0.05 nats a gene, and at least 97% of labels
    are the same once themes are matched. The evaluator is the mean-field bound for two mean-field
    fits, and otherwise the marginal log-likelihood, on a sample of genes where that is costly.
    It has ω integrated out if either fit has. Where θ can't be integrated out, it is the
    log-likelihood at E[θ].
    """
    rows = rows_in(fit, reference)
    partners = match_themes(fit, reference)
    paired = np.flatnonzero(partners >= 0)
    ours, theirs = label_positions(fit), label_positions(reference)[rows]
    labelled = (ours >= 0) & (theirs >= 0)
    same = labelled & (ours == partners[theirs])
    agreement = float(same.sum() / labelled.sum())

    theta, wanted = fit.memberships.to_numpy(), reference.memberships.to_numpy()[rows]
    overlap = np.minimum(theta[:, partners[paired]], wanted[:, paired]).sum(axis=1)
    distance = np.maximum(1 - overlap, 0.0)
    disagreeing = pd.DataFrame(
        {
            "fit": fit.labels.to_numpy(),
            "reference": reference.labels.to_numpy()[rows],
            "fit_membership": theta.max(axis=1),
            "reference_membership": wanted.max(axis=1),
            "distance": distance,
        },
        fit.labels.index,
    )[labelled & ~same].sort_values("distance", ascending=False, kind="stable")
    matches = _matches(fit, reference, partners, theirs[same])

    evaluator, score, target = _scores(fit, reference, rows)
    gap = score - target
    close, alike = bool(abs(gap) <= MAX_GAP), agreement >= MIN_AGREEMENT
    measures = [
        (f"{evaluator} of the fit, nats a gene", score, np.nan, None),
        (f"{evaluator} of the reference, nats a gene", target, np.nan, None),
        ("gap, nats a gene", abs(gap), MAX_GAP, close),
        ("label agreement", agreement, MIN_AGREEMENT, alike),
        ("mean membership distance", distance[labelled].mean(), np.nan, None),
        ("largest profile distance", matches["profile_distance"].max(), np.nan, None),
    ]
    for side, result in (("fit", fit), ("reference", reference)):
        if result.settings.get("guide") == "marginal":
            measures.append(
                (f"Pareto k of the {side}'s guide", guide_pareto_k(result), np.nan, None)
            )
    table = pd.DataFrame(measures, columns=["measure", "value", "threshold", "passed"])
    verdict = (
        f"{_subject(fit, reference, close and alike)}: its {evaluator} is {abs(gap):.3f} nats a "
        f"gene {'higher' if gap > 0 else 'lower'} (limit {MAX_GAP}), and "
        f"{percent_down(agreement)} of labels match (at least {MIN_AGREEMENT:.0%} needed)."
    )
    return Comparison(
        fit, reference, close and alike, agreement, verdict, table, matches, disagreeing
    )


def percent_down(share: float) -> str:
    """To a tenth of a percent, rounded down so that a near miss doesn't read as the limit."""
    return f"{np.floor(share * 1000 + 1e-9) / 1000:.1%}"


def _subject(fit: Fit, reference: Fit, agrees: bool) -> str:
    names = {"svi": "SVI", "cavi": "CAVI", "exact": "exact", "nuts": "NUTS"}
    verb = "agrees" if agrees else "does not agree"
    return f"The {names[fit.method]} fit {verb} with the {names[reference.method]} reference"


def _matches(fit: Fit, reference: Fit, partners: np.ndarray, shared: np.ndarray) -> pd.DataFrame:
    """`shared` is the reference's theme for each gene on which the two agree."""
    themes, paired = reference.memberships.columns, partners >= 0
    names = [fit.memberships.columns[k] if k >= 0 else None for k in partners]
    distances = profile_distances(fit.profiles, reference.profiles)
    columns = {
        "fit": pd.Series(names, themes, object),
        "fit_genes": fit.labels.value_counts().reindex(names, fill_value=0).to_numpy(),
        "reference_genes": reference.labels.value_counts().reindex(themes, fill_value=0),
        "shared_genes": np.bincount(shared, minlength=len(themes)),
        "profile_distance": np.where(paired, distances[np.arange(len(themes)), partners], np.nan),
    }
    return pd.DataFrame(columns, themes).rename_axis("reference")


def _scores(fit: Fit, reference: Fit, rows: np.ndarray) -> tuple[str, float, float]:
    """The name of the evaluator that suits both fits, and its mean over genes for each."""
    ours, theirs = Fitted(fit), Fitted(reference)
    if is_mean_field(fit) and is_mean_field(reference):
        return "bound", ours.mean_field_bounds().mean(), theirs.mean_field_bounds().mean()
    if ours.has_marginal and theirs.has_marginal:
        some = sample_rows(fit.labels.index, min(_affordable(ours), _affordable(theirs)))
        pair = Genes(ours, some), Genes(theirs, rows[some])
        drawn = fit.draws is not None or reference.draws is not None
        if drawn and not (hindrance(ours.backend) or hindrance(theirs.backend)):
            score, target = (integrated_likelihood(g, [{}]).mean() for g in pair)
        else:
            score, target = (marginal(g.likelihood, g.prior("compare")).mean() for g in pair)
        return "log-likelihood", score, target
    return "log-likelihood at E[θ]", _at_memberships(ours), _at_memberships(theirs)


def _affordable(fitted: Fitted) -> int:
    """How many genes' marginal likelihood takes a second or so."""
    (n_epochs, n_themes), likelihood = fitted.fit.profiles.shape, fitted.likelihood
    if is_sampled(likelihood):
        cost = 2048.0 * n_epochs * n_themes  # particles
    else:
        cost = (
            3**n_epochs / 2 + 6 * n_themes * 2**n_epochs + 30 * n_themes * len(fitted.data.epochs)
        )
    cost *= n_nodes(likelihood, rough=False) * likelihood.log_shares.shape[1]
    return max(int(_OPERATIONS / cost), 500)


def _at_memberships(fitted: Fitted) -> float:
    def work(chunk: Chunk) -> float:
        return given_weights(chunk, np.log(np.maximum(chunk.alpha, 1e-300))).bounds.sum()

    theta = fitted.fit.memberships.to_numpy()
    return sum(each_chunk(work, fitted.likelihood, theta)) / len(theta)
