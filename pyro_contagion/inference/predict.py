"""What a fit says of other genes and other libraries: their memberships and their likelihood."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.counts import Counts, revised
from ..errors import InputError, check_choice, check_integer, listing
from ..models.parts.covariates import factors_of
from .backend import open_backend
from .marginalize.marginal import RUNS, log_marginal
from .marginalize.plan import MAX_EPOCHS, exact_z
from .posterior import Posterior, VariationalPosterior, on_timeline, posterior_of
from .result import Fit, estimates_of


def transform(fit: Fit, data: Counts | pd.DataFrame) -> pd.DataFrame:
    """E[θ] of each gene in `data`, as genes x themes, with the fit's themes and α held.

    `data` is Counts with the fit's epochs, or a DataFrame whose columns are the fit's libraries.
    Libraries of the fit keep their size factors, unless `data` was given its own. The genes are
    dealt with as `fit.marginalization` says.

    Returns:
        A DataFrame like `fit.memberships`, with a row for each gene of `data`.

    Examples:
        >>> pc.transform(fit, data.table.head(5)).shape
        (5, 3)
    """
    posterior = posterior_of(fit, data, "transform")
    genes, themes = posterior.data.table.index, fit.memberships.columns
    return pd.DataFrame(posterior.memberships(), genes, themes)


def log_likelihood(
    fit: Fit,
    data: Counts | pd.DataFrame | None = None,
    *,
    method: str = "auto",
    n_particles: int = 256,
    seed: int = 0,
) -> pd.Series:
    """log p(y_n) in nats for each gene of `data` (by default the fit's), at the fit's estimates.

    ω_n is taken as given, as in the paper, so that the fits of all methods compare. A gene's other
    sites with a prior, such as its own dispersion, are integrated out by quadrature.

    Under a prior on θ that isn't Dirichlet, such as a logistic-normal, "auto" integrates the
    gene's sites out by importance sampling. The result compares with a Dirichlet fit's.

    Args:
        method: "exact" sums over partitions of the epochs, for up to 12 independent ones. "smc"
            is sequential Monte Carlo. "auto" is exact where it can be.
        n_particles: in each of sequential Monte Carlo's eight independent runs. Importance
            sampling takes as many draws as those runs do together.

    Returns:
        A Series. Its `attrs["method"]` is "exact", "smc" or "importance", and
        `attrs["standard_error"]` is the Monte Carlo error of its sum, which is 0 when exact.

    Examples:
        >>> pc.log_likelihood(fit).attrs
        {'method': 'exact', 'standard_error': 0.0}
    """
    check_choice("method", method, ("auto", "exact", "smc"))
    check_integer("n_particles", n_particles)
    check_integer("seed", seed, 0)
    fitted = posterior_of(fit, data, "log_likelihood")
    other_prior = not fitted.has_marginal and fitted.backend.structure.alpha is None
    if other_prior and method == "auto" and isinstance(fitted, VariationalPosterior):
        method, (values, variance) = (
            "importance",
            fitted.sampled_log_marginal(RUNS * n_particles, seed),
        )
    else:
        prior, z = fitted.prior(f"log_likelihood by method={method!r}"), _route(fitted, method)
        values, variance = log_marginal(
            fitted.likelihood, prior, z=z, n_particles=n_particles, seed=seed
        )
        method = "smc" if z == "sampled" else "exact"
    result = pd.Series(values, fitted.data.table.index, name="log_likelihood")
    result.attrs = {"method": method, "standard_error": float(variance.sum() ** 0.5)}
    return result


def _route(fitted: Posterior, method: str) -> str:
    """How `log_likelihood` is to integrate z out, under a Dirichlet or given θ."""
    if not fitted.own and (points := fitted.backend.gene_points):
        raise InputError(
            f"Each gene has its own {listing(points)} with no prior, so a new gene has no "
            "likelihood: fitting that value to it would flatter the model. Give it a prior."
        )
    z = exact_z(fitted.backend)
    if method == "exact" and z == "sampled":
        raise InputError(
            f"method='exact' takes up to {MAX_EPOCHS.sum_once} epochs, and only independent ones; "
            "use 'smc'."
        )
    return "sampled" if method == "smc" and z == "sum" else z


_PARTICLES = 64


def score_libraries(fit: Fit, new_data: Counts, *, seed: int = 0) -> pd.Series:
    """log p(a gene's new counts | its fitted counts) in nats, for each gene of `new_data`.

    This is how to choose between models: leave some libraries out, fit each model to the rest,
    and prefer the higher sum. θ, z and a gene's own sites, such as its strength and its replicate
    precision, are integrated over their posterior. So is ω_n, where the fit integrated it
    out. The themes and covariates' effects stay at their estimates. A covariate's level that the
    fit lacks has the prior's mean effect, 0.

    Args:
        new_data: other libraries of any of the fit's genes and epochs, matched by label. Size
            factors that were given are taken to be on the fit's scale. Otherwise they are
            estimated against the fitted libraries of the same epoch.
        seed: for sequential Monte Carlo, which a series of over 12 epochs or a chain needs.

    Returns:
        A Series. It is NaN for a gene with new counts and no fitted ones, which has no scale.
        `attrs["standard_error"]` is the Monte Carlo error of its sum, and `attrs["size_factors"]`
        has the new libraries' size factors.

    Examples:
        >>> last = ~data.epochs.duplicated(keep="last")
        >>> kept, new = (pc.Counts(data.table.loc[:, m], data.epochs[m]) for m in (~last, last))
        >>> pc.score_libraries(pc.fit(pc.DiNB(3), kept, "cavi"), new).shape
        (300,)
    """
    check_integer("seed", seed, 0)
    fitted = posterior_of(fit)
    if not isinstance(new_data, Counts):
        raise InputError(f"new_data must be Counts, not {type(new_data).__name__}.")
    old, sites, prior = fit.data, fitted.sites, fitted.prior("score_libraries")
    if by_library := [name for name, spec in sites.names.items() if "library" in spec.dims]:
        raise InputError(
            f"{listing(by_library)} has a value for each fitted library, and no other."
        )
    rows = _rows_of(new_data, old)
    new = on_timeline(new_data, old)
    ours = _rates(new, 1.0, factors_of(fit, new, rows))
    if new.size_factors_estimated:
        theirs = _rates(old, old.size_factors.to_numpy(), factors_of(fit, old))[rows]
        peers = new.epochs.to_numpy()[:, None] == old.epochs.to_numpy()
        sizes = [_size_factor(ours[:, j], theirs[:, same]) for j, same in enumerate(peers)]
        factors = pd.Series(sizes, new.table.columns, name="size_factor")
        if len(odd := factors.index[~(np.isfinite(factors) & (factors > 0))]):
            raise InputError(
                f"Too few counts to estimate a size factor for {listing(odd)}; give it."
            )
        new = revised(new, size_factors=factors)

    changes = sites.for_new_libraries()
    known = {n: v for n, v in estimates_of(fit).items() if n not in fit.model.priors} | changes
    prior, found = prior[rows] if prior.ndim == 2 else prior, []
    for data in (_joined(old, new, rows), old):
        design = sites.design
        backend = open_backend(fitted.backend.name, fit.model, data, design, known, design.totals)
        likelihood = backend.at(fitted.values | changes).take(rows)
        rough = exact_z(backend) == "sampled"
        effort = {"n_particles": _PARTICLES, "seed": seed, "rough": rough}
        found.append(fitted.log_marginal(likelihood, prior, **effort))
    (both, first), (before, second) = found
    lost = (fit.omega.to_numpy()[rows] == 0) & (new.table.to_numpy() > 0).any(axis=1)
    scores = pd.Series(np.where(lost, np.nan, both - before), new.table.index, name="log_score")
    error = float((first + second).sum() ** 0.5)
    scores.attrs = {"standard_error": error, "size_factors": new.size_factors.to_dict()}
    return scores


def _rows_of(new: Counts, old: Counts) -> np.ndarray:
    genes, fitted = new.table.index, old.table.index
    if not (genes.is_unique and fitted.is_unique):
        raise InputError("score_libraries matches genes by id, but some ids are repeated.")
    if len(unknown := genes[~genes.isin(fitted)]):
        raise InputError(
            f"The fit has no genes {listing(unknown)}. Keep the fitted ones, or score new genes "
            "with log_likelihood."
        )
    if (old.offsets is None) != (new.offsets is None):
        raise InputError("Give offsets for both the fitted and the new libraries, or for neither.")
    return fitted.get_indexer(genes)


def _size_factor(ours: np.ndarray, theirs: np.ndarray) -> float:
    """A new library's median ratio to the geometric mean of `theirs`, genes x libraries."""
    both = ~np.isnan(ours) & ~np.isnan(theirs).all(axis=1)
    ours, theirs = ours[both], theirs[both]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(ours) - np.nanmean(np.log(theirs), axis=1)
        pooled = ours.sum() / np.nanmean(theirs, axis=1).sum()
    usable = ratios[np.isfinite(ratios)]
    # With too few genes that are never 0, as in sparse tags, the totals are the steadier guide.
    return np.exp(np.median(usable)) if len(usable) >= max(len(ours) / 10, 1) else pooled


def _rates(
    data: Counts, size_factors: np.ndarray | float, factors: np.ndarray | None
) -> np.ndarray:
    offsets = 1.0 if data.offsets is None else data.offsets.to_numpy()
    return data.table.to_numpy(float) / (
        size_factors * offsets * (1.0 if factors is None else factors)
    )


def _joined(old: Counts, new: Counts, rows: np.ndarray) -> Counts:
    """The fitted counts with the new libraries after them, missing for the genes that they lack."""
    names = [*old.table.columns, *new.table.columns]
    libraries = pd.Index(names) if len(set(names)) == len(names) else pd.RangeIndex(len(names))

    def beside(ours: pd.DataFrame, theirs: pd.DataFrame, fill: float) -> pd.DataFrame:
        added = np.full((len(ours), theirs.shape[1]), fill)
        added[rows] = theirs.to_numpy(float)
        return pd.DataFrame(np.c_[ours.to_numpy(float), added], ours.index, libraries)

    offsets = None if old.offsets is None else beside(old.offsets, new.offsets, 1.0)
    by_library = {
        name: pd.concat([getattr(old, name), getattr(new, name)]).set_axis(libraries)
        for name in ("epochs", "size_factors", "samples")
    }
    return revised(old, table=beside(old.table, new.table, np.nan), offsets=offsets, **by_library)
