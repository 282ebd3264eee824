"""`compare`: did two fits of the same counts find the same answer?

Its ArviZ diagnostics need draws, and so are made on demand.
"""

from __future__ import annotations

import html
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import listing
from ..inference.marginalize.e_step import Chunk, each_chunk, posterior_given_theta
from ..inference.marginalize.marginal import log_marginal, n_nodes
from ..inference.marginalize.plan import estimates_omega, exact_z, why_not_at_nodes
from ..inference.posterior import (
    Posterior,
    VariationalPosterior,
    draw_log_dirichlet,
    draw_sites,
    posterior_of,
)
from ..inference.result import Fit, training_fit
from ..models.description import differences, differing_priors, name_of
from ..models.priors import Values, prior_title
from . import arviz_compat
from .alignment import aligned_labels, label_positions, match_themes, profile_distances, shared_rows
from .genes import Genes, dims_of, rows_in, sample_rows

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

    Fits whose themes were learned from the same `genes` are compared on those alone.

    Returns:
        A `Comparison`, with `agrees`, a `verdict`, the measures' `table` and the themes' `matches`.

    Examples:
        >>> pc.compare(pc.fit(fit.model, data, "cavi"), fit).verdict
        'The CAVI fit ... with the exact reference: ...'
    """
    rows = rows_in(fit, reference)
    learned = [
        np.ones(len(rows), bool) if f.genes is None else f.genes.to_numpy()
        for f in (fit, reference)
    ]
    scope = " They learned their themes from different genes, and are compared on all."
    if (learned[0] == learned[1][rows]).all():
        fit, reference, scope = training_fit(fit), training_fit(reference), ""
        rows = rows_in(fit, reference)
    partners = match_themes(fit, reference)
    paired = np.flatnonzero(partners >= 0)
    theirs = label_positions(reference)[rows]
    labelled = (label_positions(fit) >= 0) & (theirs >= 0)
    same = labelled & (aligned_labels(fit, reference) == theirs)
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
        f"{_on_priors(fit, reference)}{scope}"
    )
    return Comparison(
        fit, reference, close and alike, agreement, verdict, table, matches, disagreeing
    )


def percent_down(share: float) -> str:
    """To a tenth of a percent, rounded down so that a near miss doesn't read as the limit."""
    return f"{np.floor(share * 1000 + 1e-9) / 1000:.1%}"


def _subject(fit: Fit, reference: Fit, agrees: bool) -> str:
    """Each side by its method, and by whatever else tells it from the other."""
    names = {"svi": "SVI", "cavi": "CAVI", "exact": "exact", "nuts": "NUTS"}
    other_model = any(
        not one.startswith("priors.") for one in differences(fit.model, reference.model)
    )
    priors, sides = differing_priors(fit.model, reference.model), []
    for one, other, role in ((fit, reference, "fit"), (reference, fit, "reference")):
        side = f"{names[one.method]} {role}" + (f" of {one.model}" if other_model else "")
        details = [] if other_model else [f"{n}: {_prior(one, n)}" for n in priors]
        if one.method == other.method:
            ours, theirs = ({"seed": f.seed, **f.settings} for f in (one, other))
            for name in ours | theirs:
                if (value := _setting(ours.get(name))) != _setting(theirs.get(name)):
                    details.append(f"{name}: {value}")
        elif "guide" in one.settings:
            details.append(f"guide: {_setting(one.settings['guide'])}")
        sides.append(side + (f" ({', '.join(details)})" if details else ""))
    return f"The {sides[0]} {'agrees' if agrees else 'does not agree'} with the {sides[1]}"


def _setting(value: object) -> str:
    plain = isinstance(value, str | Real)
    return "default" if value is None else str(value) if plain else name_of(value)


def _prior(fit: Fit, site: str) -> str:
    return prior_title(fit.model.priors[site]) if site in fit.model.priors else "no prior"


def _on_priors(fit: Fit, reference: Fit) -> str:
    if not (sites := differing_priors(fit.model, reference.model)):
        return ""
    return f" Their priors on {listing(sites)} differ, so they need not have the same answer."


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
    pair = ours, theirs = posterior_of(fit), posterior_of(reference)
    factorised = [p for p in pair if isinstance(p, VariationalPosterior) and p.is_mean_field]
    if len(factorised) == 2:
        score, target = (p.mean_field_bounds().mean() for p in factorised)
        return "bound", score, target
    if ours.has_marginal and theirs.has_marginal:
        some = sample_rows(fit.labels.index, min(_affordable(ours), _affordable(theirs)))
        integrated = "integrated" in (ours.plan.omega, theirs.plan.omega) and all(
            estimates_omega(p.backend) and not why_not_at_nodes(p.backend) for p in pair
        )
        score, target = (
            log_marginal(
                p.likelihood.take(genes), p.prior("compare", genes), integrated, rough=integrated
            )[0].mean()
            for p, genes in zip(pair, (some, rows[some]), strict=True)
        )
        return "log-likelihood", score, target
    return "log-likelihood at E[θ]", _at_memberships(ours), _at_memberships(theirs)


def _affordable(fitted: Posterior) -> int:
    """How many genes' marginal likelihood takes a second or so."""
    (n_epochs, n_themes), likelihood = fitted.fit.profiles.shape, fitted.likelihood
    if exact_z(fitted.backend) == "sampled":
        cost = 2048.0 * n_epochs * n_themes  # particles
    else:
        cost = (
            3**n_epochs / 2 + 6 * n_themes * 2**n_epochs + 30 * n_themes * len(fitted.data.epochs)
        )
    cost *= n_nodes(likelihood, rough=False) * likelihood.log_shares.shape[1]
    return max(int(_OPERATIONS / cost), 500)


def _at_memberships(fitted: Posterior) -> float:
    def work(chunk: Chunk) -> float:
        return posterior_given_theta(chunk, np.log(np.maximum(chunk.alpha, 1e-300))).bounds.sum()

    theta = fitted.fit.memberships.to_numpy()
    return sum(each_chunk(work, fitted.likelihood, theta)) / len(theta)


_DRAWS = 1000

#: By name, a quantity's draws in the fit and in the reference.
Pairs = dict[str, tuple[np.ndarray, np.ndarray]]


def side_by_side(fit: Fit, reference: Fit, n_genes: int) -> pd.DataFrame:
    """A row for each quantity that both fits can draw, under the reference's names."""
    rows = sample_rows(fit.labels.index, n_genes)
    others, partners = rows_in(fit, reference)[rows], match_themes(fit, reference)
    rng, pair = np.random.default_rng(0), (posterior_of(fit), posterior_of(reference))
    ours = pair[0].draw(rows, _DRAWS, rng)
    theirs = pair[1].draw(others, _DRAWS, rng)
    themes = reference.profiles.columns
    pairs: Pairs = {}
    if "theta" in ours and "theta" in theirs:
        for n, k in enumerate(label_positions(reference)[others]):
            if k >= 0 and partners[k] >= 0:
                name = f"theta[{fit.labels.index[rows[n]]}, {themes[k]}]"
                pairs[name] = ours["theta"][:, n, partners[k]], theirs["theta"][:, n, k]

    for _, elements in _shared_sites(pair, ours, theirs):
        pairs |= elements

    chains = np.array(list(pairs.values())).reshape(len(pairs), 2, _DRAWS).transpose(1, 2, 0)
    columns: Values = {}
    for side, draws in zip(("fit", "reference"), chains, strict=True):
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
        columns |= {f"{side}_{k}": v for k, v in dict(moments, lower=lower, upper=upper).items()}
    return pd.DataFrame(columns | {"r_hat": arviz_compat.r_hat(chains)}, list(pairs))


def by_site(fit: Fit, reference: Fit) -> pd.DataFrame:
    """How far the fit's mean and spread are from the reference's, at each site that it draws."""
    n_draws = _DRAWS if reference.sample_stats is None else reference.sample_stats["lp"].size
    ours = {name: np.stack([value] * 2) for name, value in fit.estimates.items()}
    ours |= draw_sites(fit, _DRAWS, genes=np.arange(1))
    theirs = draw_sites(reference, n_draws, genes=np.arange(1))
    for draws, n_themes in ((ours, fit.model.n_themes), (theirs, reference.model.n_themes)):
        if "alpha" in draws and draws["alpha"].shape[1:] == (1,):  # it is symmetric
            draws["alpha"] = draws["alpha"].repeat(n_themes, axis=1)
    rows = {}
    for site, elements in _shared_sites((posterior_of(fit), posterior_of(reference)), ours, theirs):
        a, b = (np.array(side) for side in zip(*elements.values(), strict=True))
        a, b = (side[np.ptp(b, axis=1) > 0] for side in (a, b))
        if not len(b):  # a chain that is stuck
            continue
        shift = np.abs(a.mean(axis=1) - b.mean(axis=1)) / b.std(axis=1)
        ratio = a.std(axis=1) / b.std(axis=1)
        rows[site] = shift.mean(), shift.max(), np.median(ratio), ratio.min()
    columns = ["mean_shift", "max_shift", "sd_ratio", "min_sd_ratio"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="site"), columns)


def _shared_sites(
    pair: tuple[Posterior, Posterior], ours: Values, theirs: Values
) -> Iterator[tuple[str, Pairs]]:
    """Each site that all genes share, and whose elements can be paired between the fits."""
    fit, reference = (fitted.fit for fitted in pair)
    partners, (epochs, themes) = match_themes(fit, reference), reference.profiles.axes
    paired = np.flatnonzero(partners >= 0)
    axes = {
        "theme": (partners[paired], paired, themes[paired]),
        "epoch": (shared_rows(epochs, fit.profiles.index)[1], np.arange(len(epochs)), epochs),
    }
    for dim in pair[0].sites.sizes.keys() - {"gene", "library", "next_theme", *axes}:
        if (size := pair[0].sites.sizes[dim]) == pair[1].sites.sizes.get(dim):
            axes[dim] = np.arange(size), np.arange(size), pd.RangeIndex(size)
    for site in sorted(ours.keys() & theirs.keys() - {"state"}):
        dims, other_dims = (dims_of(fitted, site) for fitted in pair)
        if dims is None and ours[site].ndim == theirs[site].ndim == 1:  # a number needs no pairing
            dims = other_dims = ()
        if dims is not None and dims == other_dims and set(dims) <= axes.keys():
            yield site, _elements(site, ours, theirs, [axes[dim] for dim in dims])


def guide_pareto_k(fit: Fit) -> float:
    """The tail shape of p / q over the marginal guide's draws; NaN for any other fit."""
    weights = (fit.sample_stats or {}).get("log_weight")
    return np.nan if weights is None else float(arviz_compat.pareto_k(weights - weights.max())[0])


def _elements(
    site: str, ours: Values, theirs: Values, axes: list[tuple[np.ndarray, np.ndarray, pd.Index]]
) -> Pairs:
    """Both fits' draws of each element. An axis is its positions in each fit, and its labels."""
    pairs = {}
    for index in np.ndindex(*(len(axis[0]) for axis in axes)):
        a, b, labels = ([axis[i][j] for axis, j in zip(axes, index, strict=True)] for i in range(3))
        name = f"{site}[{', '.join(map(str, labels))}]" if labels else site
        pairs[name] = ours[site][:, *a], theirs[site][:, *b]
    return pairs


def pareto_k(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """The tail shape of p(y_n, θ_n) / q(θ_n) under q, with z summed out, for each gene."""
    genes = Genes(posterior_of(fit), rows)
    if fit.is_exact or fit.concentration is None or genes.alpha is None:
        return np.full(len(rows), np.nan)
    nu, chunk = fit.concentration.to_numpy()[rows], genes.fitted.chunk(rows)
    log_weights = np.empty((len(rows), _DRAWS))
    for n in range(len(rows)):
        log_theta, copies = draw_log_dirichlet(nu[n], _DRAWS, n), np.full(_DRAWS, n)
        shares = chunk.log_shares[[min(n, len(chunk.log_shares) - 1)]]
        gene = chunk._replace(
            table=chunk.table[..., copies], seen=chunk.seen[copies], log_shares=shares
        )
        counts = posterior_given_theta(gene, log_theta).bounds
        log_weights[n] = counts + log_theta @ (genes.alpha[n] - nu[n])  # up to a constant
    return arviz_compat.pareto_k(log_weights)
