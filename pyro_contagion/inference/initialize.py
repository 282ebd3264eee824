"""The initial point that SVI, CAVI and exact EM share.

Each start is k-means++ on the genes' profiles, refined by a short run of the mixture that holds
each gene to one theme. The starts run on a sample of genes, and the likeliest wins.
With init="kmeans" there is one, from a smoothed k-means of all genes.
An earlier fit, whose model and genes may differ, can take their place.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch.distributions import Distribution

from ..data.counts import content_order
from ..errors import InputError, listing
from ..models.initialization import (
    ALPHA,
    InitialValues,
    best_clusters,
    cluster,
    features,
    filled_rates,
    trial_values,
    values_from_groups,
)
from ..models.model import bind, stock_twin
from ..models.parts.emissions import dispersion_of
from ..models.parts.rates import rates_of
from ..models.priors import LOCAL, Values, base_of, is_fixed
from ..models.sites import Sites
from ..models.themes import peak_order, permute, themes_are_exchangeable
from .algorithms.cavi import MixtureEM
from .algorithms.loop import progress_bar, run
from .algorithms.split_merge import mend_strengths
from .compiled.backend import Compiled
from .interface import Backend
from .marginalize.e_step import initial_theme_counts
from .parameters import store_params
from .result import Fit, estimates_of

_SAMPLE, _GENES_A_RATE = 2048, 20
_SHORT_RUN = 10
_SHORT_TOL = 1e-4


def find_start(
    backend: Backend, n_starts: int, seed: int, progress: bool = False, init: str = "mixture"
) -> Values:
    """The sites' starting values, and each gene's "theme_counts" under them."""
    if (twin := _stand_in(backend)) is not None:
        found = find_start(twin, n_starts, seed, progress, init)
        mu = rates_of(found)
        noisy = found.keys() & {"delta", "xi", "kappa"}
        kappa = mu / dispersion_of(found) if noisy else np.full_like(mu, 100.0)
        values = backend.sites.values_at(InitialValues(found["alpha"], mu, kappa))
        return values | {n: v for n, v in found.items() if n in values or n == "theme_counts"}

    rng, sites, design = np.random.default_rng(seed), backend.sites, backend.sites.design
    compiled = isinstance(backend, Compiled)
    genes = np.arange(design.n_genes) if backend.order is not None else content_order(design.data)
    genes = genes[design.cells.seen[genes].any(axis=1)]
    rough = backend.log_normal_approximation()
    # A long series has many optima of nearly one height, and a stand-in can afford to rank them.
    a_theme = 100 if rough is backend else max(100, _GENES_A_RATE * design.n_epochs)
    size = max(_SAMPLE, a_theme * sites.n_themes) // (1 if compiled else 4)
    if len(genes) > size and init != "kmeans":
        genes = genes[np.sort(rng.choice(len(genes), size, replace=False))]
    rates = filled_rates(design)[genes]
    views = features(rates, design.scaled)
    seeds = rng.integers(2**31, size=n_starts).tolist()
    # A gene's own sites, and any that no part declares, could take the place of its theme.
    held = (
        frozenset()
        if compiled
        else frozenset(backend.structure.defaults.keys() - sites.names.keys())
    )
    held |= frozenset(backend.gene_points)

    if init == "kmeans":
        partitions = [best_clusters(views[1], sites.n_themes, seeds)]
    else:
        partitions = [cluster(views[i % 2], sites.n_themes, one) for i, one in enumerate(seeds)]

    def initial(groups: np.ndarray) -> Values:
        groups = _match_priors(sites, genes, rates, groups)
        if not compiled:
            # k-means may have grouped by what the emission explains, such as extra zeros, and a
            # rate that begins at 0 stays there.
            groups = (groups + 1 / sites.n_themes) / 2
        return sites.values_at(values_from_groups(design, genes, rates, groups)) | {
            "theme_counts": groups
        }

    def advance(mixture: MixtureEM, length: int = _SHORT_RUN) -> float:
        return run(mixture, len(genes), length, _SHORT_TOL)[0][-1]

    begin = partial(MixtureEM, rough, genes=genes, held=held)
    candidates = backend.map(begin, list(map(initial, partitions)))
    # Only the worse half is dropped at a time, since an early lead often doesn't last.
    rounds = range((n_starts - 1).bit_length())
    for i in progress_bar("Starts" if progress else None, len(rounds), "rounds", rounds):
        # A traced M-step runs the model ten times over, so there the runs double from one step.
        length = _SHORT_RUN if compiled else min(2**i, _SHORT_RUN)
        heights = backend.map(partial(advance, length=length), candidates)
        ranks = np.argsort(-np.array(heights), kind="stable")
        candidates = [candidates[rank] for rank in ranks[: (len(ranks) + 1) // 2]]
    if mend_strengths(best := candidates[0]):
        advance(best)
    if best.likelihood.backend is not backend:
        shared = {n: v for n, v in best.point.values.items() if n not in backend.gene_axes}
        given = sites.observed | sites.fixed  # with a row for every gene, and not for the sample
        shared |= {name: given[name] for name in ("alpha", "tau") if name in backend.gene_axes}
        best = MixtureEM(
            backend, shared | {"theme_counts": best.point.expectations.theme_counts}, genes=genes
        )
    advance(best)
    return _for_all_genes(backend, best.point.values)


def _stand_in(backend: Backend) -> Backend | None:
    """A compiled model to find the start, if it gives the counts the same likelihood or the
    model gives them none by theme. It is far quicker, and both back ends then begin alike."""
    if isinstance(backend, Compiled):
        return None
    model = stock_twin(backend.model)
    twin = Compiled(model, bind(model, backend.data, known=backend.sites.observed))
    if backend.why_not_by_theme:
        return twin
    initial, genes = (
        trial_values(twin.sites.design, model.n_themes)[0],
        slice(0, len(twin.data.table)),
    )
    ours, theirs = (b.at(b.sites.values_at(initial)).table(genes) for b in (backend, twin))
    return twin if ours.shape == theirs.shape and np.allclose(ours, theirs, atol=1e-6) else None


def _for_all_genes(backend: Backend, found: Values) -> Values:
    sites = backend.sites
    fresh = sites.values_at(trial_values(sites.design, sites.n_themes)[0])
    values = fresh | {n: found[n] for n in fresh.keys() & found.keys() - backend.gene_axes.keys()}
    if values["alpha"].ndim == 2:
        values["alpha"] = sites.fixed.get("alpha", np.ones(sites.n_themes))
        values = _match_alpha(backend, values)
    values["theme_counts"] = initial_theme_counts(backend.at(values), values["alpha"])
    modes = sites.shrinkage.keys() - sites.fixed.keys()
    if modes:  # left at 1, they would pull the themes away before they caught up
        held = frozenset({*values, *backend.at(values).values} - modes)
        mixture = MixtureEM(backend, values, held=held)
        run(mixture, sites.design.n_genes, _SHORT_RUN, _SHORT_TOL)
        values |= {name: mixture.point.values[name] for name in modes}
        values["theme_counts"] = mixture.point.expectations.theme_counts
    if themes_are_exchangeable(sites, functions=True):
        order = peak_order(rates_of(values))
        if backend.same_when_permuted(values, permuted := permute(sites, values, order), order):
            return permuted
    return values


def _match_alpha(backend: Backend, values: Values) -> Values:
    """Give each theme the place in a gene-specific α that suits its genes' counts.

    The groups were matched too, but a few genes' α doesn't keep a theme from drifting off them.
    """
    sites, alpha = backend.sites, values["alpha"]
    if alpha.ndim < 2 or not themes_are_exchangeable(sites, functions=True, apart_from="alpha"):
        return values
    counts = initial_theme_counts(backend.at(values), np.ones(sites.n_themes))
    order = linear_sum_assignment(np.log(alpha).T @ counts, maximize=True)[1]
    permuted = permute(sites, values, order)
    same = backend.same_when_permuted(values, permuted, order)
    return permuted | {"alpha": alpha} if same else values


def _match_priors(
    sites: Sites, genes: np.ndarray, rates: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Give each group the theme whose priors suit it best, where priors tell themes apart."""
    if "theta" in sites.fixed:
        return sites.fixed["theta"][genes]
    if themes_are_exchangeable(sites, functions=True):
        return groups
    score = np.zeros((sites.n_themes, sites.n_themes))  # groups x themes
    if "alpha" in sites.fixed:
        alpha = np.broadcast_to(sites.fixed["alpha"], (sites.design.n_genes, sites.n_themes))
        score += groups.T @ np.log(alpha[genes])
    values = sites.values_at(values_from_groups(sites.design, genes, rates, groups))
    for name in ("mu", "rho"):
        prior = base_of(sites.priors.get(name))
        if is_fixed(prior) or not isinstance(prior, Distribution):
            continue
        found = torch.tensor(values[name])
        if isinstance(prior, torch.distributions.Dirichlet):
            score += (found.log().T @ prior.concentration.expand_as(found)).numpy()
        elif not prior.event_shape:
            each_theme = found.T[..., None].expand(-1, *found.shape)
            score += prior.log_prob(each_theme).sum(1).nan_to_num(-1e100, 0, -1e100).numpy()
    return groups[:, linear_sum_assignment(score.T, maximize=True)[1]]


def resume(backend: Backend, start: Fit) -> Values:
    """`find_start` from an earlier fit. Only the epochs and number of themes must match."""
    sites, data = backend.sites, backend.data
    if not isinstance(start, Fit):
        raise InputError(f"start must be a Fit, not {type(start).__name__}.")
    mu, epochs = start.profiles.to_numpy(), data.timeline.index
    if not start.profiles.index.equals(epochs) or mu.shape[1] != sites.n_themes:
        raise InputError(
            f"start has {mu.shape[1]} themes at epochs {listing(start.profiles.index, 12)}; "
            f"this fit has {sites.n_themes} at {listing(epochs, 12)}."
        )
    delta = mu / 100 if start.dispersion is None else start.dispersion.to_numpy()
    learned = isinstance(start.alpha, pd.Series)
    alpha = np.asarray(start.alpha) if learned else np.full(sites.n_themes, ALPHA)
    values = sites.values_at(InitialValues(alpha, mu, mu / delta))
    estimates, from_guess = (
        estimates_of(start),
        {"alpha", "mu", "rho", "delta", "xi", "eta", "kappa"},
    )
    for name in sorted(values.keys() & estimates.keys() - sites.fixed.keys() - from_guess):
        if name not in backend.gene_axes:
            same = values[name].shape == estimates[name].shape
            values[name] = estimates[name] if same else values[name]
        elif start.memberships.index.is_unique:
            rows = start.memberships.index.get_indexer(data.table.index)
            if values[name].shape[1:] == estimates[name].shape[1:]:
                values[name] = np.array(values[name])
                values[name][rows >= 0] = estimates[name][rows[rows >= 0]]

    theme_counts = np.ones(sites.shape("theta"))
    if not backend.why_not_by_theme:
        theme_counts = initial_theme_counts(backend.at(values), values["alpha"])
    if start.memberships.index.is_unique:
        if start.concentration is not None and start.alpha is not None:
            known = (start.concentration - start.alpha).clip(lower=0).reindex(data.table.index)
        else:
            n_seen = sites.design.cells.seen.sum(axis=1)
            known = start.memberships.reindex(data.table.index).mul(n_seen, axis=0)
        theme_counts = np.where(known.isna(), theme_counts, known)
    return values | {"theme_counts": theme_counts}


def resume_factors(sites: Sites, start: Fit) -> None:
    """Carry over the guide's factors and the parameters inside prior functions."""
    if start.method == "svi":
        same_rows = start.data.table.index.equals(sites.design.data.table.index)
        names = [name for name in start.params if same_rows or not name.startswith(LOCAL)]
        store_params({name: start.params[name] for name in names if name not in sites.names})
