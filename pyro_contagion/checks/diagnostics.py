"""The ArviZ diagnostics of a comparison, which need draws and so are made on demand."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..inference.algorithms.given_theta import given_weights
from ..inference.draws import draw_log_dirichlet, draw_sites
from ..inference.fitted import Fitted
from ..inference.result import Fit
from ..models.kinds import Values
from . import arviz_compat
from .alignment import label_positions, match_themes, shared_rows
from .genes import Genes, dims_of, rows_in, sample_rows
from .posterior import draw_posterior

_DRAWS = 1000

#: By name, a quantity's draws in the fit and in the reference.
Pairs = dict[str, tuple[np.ndarray, np.ndarray]]


def side_by_side(fit: Fit, reference: Fit, n_genes: int) -> pd.DataFrame:
    """A row for each quantity that both fits can draw, under the reference's names."""
    rows = sample_rows(fit.labels.index, n_genes)
    others, partners = rows_in(fit, reference)[rows], match_themes(fit, reference)
    rng, pair = np.random.default_rng(0), (Fitted(fit), Fitted(reference))
    ours = draw_posterior(Genes(pair[0], rows), _DRAWS, rng)
    theirs = draw_posterior(Genes(pair[1], others), _DRAWS, rng)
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
    for site, elements in _shared_sites((Fitted(fit), Fitted(reference)), ours, theirs):
        a, b = (np.array(side) for side in zip(*elements.values(), strict=True))
        a, b = (side[np.ptp(b, axis=1) > 0] for side in (a, b))
        shift = np.abs(a.mean(axis=1) - b.mean(axis=1)) / b.std(axis=1)
        ratio = a.std(axis=1) / b.std(axis=1)
        rows[site] = shift.mean(), shift.max(), np.median(ratio), ratio.min()
    columns = ["mean_shift", "max_shift", "sd_ratio", "min_sd_ratio"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="site"), columns)


def _shared_sites(
    pair: tuple[Fitted, Fitted], ours: Values, theirs: Values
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
    genes = Genes(Fitted(fit), rows)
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
        counts = given_weights(gene, log_theta).bounds
        log_weights[n] = counts + log_theta @ (genes.alpha[n] - nu[n])  # up to a constant
    return arviz_compat.pareto_k(log_weights)
