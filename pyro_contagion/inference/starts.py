"""The initial point that SVI, CAVI and exact EM share.

Each start is k-means++ on the genes' profiles, refined by a short run of the mixture that holds
each gene to one theme. The starts run on a sample of genes, and the likeliest wins.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.distributions import Distribution
from tqdm.auto import tqdm

from ..data.counts import content_order
from ..models.guess import Guess, cluster, features, filled_rates, guess_from_groups, rough_guess
from ..models.kinds import Values
from ..models.model import bind
from ..models.parts.emissions import dispersion_of
from ..models.parts.rates import rates_of
from ..models.priors import base_of, is_fixed
from ..models.sites import Sites
from ..models.variants import stock_twin
from .algorithms.cavi import Mixture
from .algorithms.loop import run
from .algorithms.moves import mend_strengths
from .algorithms.sweep import first_usage
from .compiled.backend import Compiled
from .interface import Backend
from .ordering import peak_order, permute, themes_are_exchangeable
from .sharing import once

_SAMPLE, _GENES_A_RATE = 2048, 20
_SHORT_RUN = 10
_SHORT_TOL = 1e-4


def find_start(backend: Backend, n_starts: int, seed: int, progress: bool = False) -> Values:
    """The sites' starting values, and each gene's "usage" under them."""
    settings = "start", backend.model, backend.name, n_starts, seed
    return once(settings, backend.data, lambda: _search(backend, n_starts, seed, progress))


def _search(backend: Backend, n_starts: int, seed: int, progress: bool) -> Values:
    if (twin := _stand_in(backend)) is not None:
        found = _search(twin, n_starts, seed, progress)
        mu = rates_of(found)
        noisy = found.keys() & {"delta", "xi", "kappa"}
        kappa = mu / dispersion_of(found) if noisy else np.full_like(mu, 100.0)
        values = backend.sites.values_at(Guess(found["alpha"], mu, kappa))
        return values | {n: v for n, v in found.items() if n in values or n == "usage"}

    rng, sites, design = np.random.default_rng(seed), backend.sites, backend.sites.design
    compiled = isinstance(backend, Compiled)
    genes = np.arange(design.n_genes) if backend.order is not None else content_order(design.data)
    genes = genes[design.cells.seen[genes].any(axis=1)]
    rough = backend.rough()
    # A long series has many optima of nearly one height, and a stand-in can afford to rank them.
    a_theme = 100 if rough is backend else max(100, _GENES_A_RATE * design.n_epochs)
    size = max(_SAMPLE, a_theme * sites.n_themes) // (1 if compiled else 4)
    if len(genes) > size:
        genes = genes[np.sort(rng.choice(len(genes), size, replace=False))]
    rates = filled_rates(design)[genes]
    views = features(rates, design.scaled)
    seeds = rng.integers(2**31, size=n_starts).tolist()
    # A gene's own sites, and any that no part declares, could take the place of its theme.
    held = (
        frozenset() if compiled else frozenset(backend.survey.defaults.keys() - sites.names.keys())
    )
    held |= frozenset(backend.gene_points)

    def guess(attempt: int) -> Values:
        groups = cluster(views[attempt % 2], sites.n_themes, seeds[attempt])
        groups = _match_priors(sites, genes, rates, groups)
        if not compiled:
            # k-means may have grouped by what the emission explains, such as extra zeros, and a
            # rate that begins at 0 stays there.
            groups = (groups + 1 / sites.n_themes) / 2
        return sites.values_at(guess_from_groups(design, genes, rates, groups)) | {"usage": groups}

    def advance(mixture: Mixture) -> float:
        return run(mixture, len(genes), _SHORT_RUN, _SHORT_TOL)[0][-1]

    begin = partial(Mixture, rough, genes=genes, held=held)
    candidates = backend.map(begin, [guess(attempt) for attempt in range(n_starts)])
    # Only the worse half is dropped at a time, since an early lead often doesn't last.
    rounds = range((n_starts - 1).bit_length())
    for _ in tqdm(rounds, "Starts", disable=not progress, leave=False, unit=" rounds"):
        ranks = np.argsort(-np.array(backend.map(advance, candidates)), kind="stable")
        candidates = [candidates[rank] for rank in ranks[: (len(ranks) + 1) // 2]]
    if mend_strengths(best := candidates[0]):
        advance(best)
    if best.likelihood.backend is not backend:
        shared = {n: v for n, v in best.point.values.items() if n not in backend.gene_axes}
        best = Mixture(backend, shared | {"usage": best.point.sweep.usage}, genes=genes)
    advance(best)
    return _for_all_genes(backend, best.point.values)


def _stand_in(backend: Backend) -> Backend | None:
    """A compiled model to find the start, if it gives the counts the same likelihood or the
    model gives them none by theme. It is far quicker, and both back ends then begin alike."""
    if isinstance(backend, Compiled):
        return None
    model = stock_twin(backend.model)
    twin = Compiled(model, bind(model, backend.data, known=backend.sites.observed))
    if backend.obstacle:
        return twin
    guess, genes = rough_guess(twin.sites.design, model.n_themes)[0], slice(0, len(twin.data.table))
    ours, theirs = (b.at(b.sites.values_at(guess)).table(genes) for b in (backend, twin))
    return twin if ours.shape == theirs.shape and np.allclose(ours, theirs, atol=1e-6) else None


def _for_all_genes(backend: Backend, found: Values) -> Values:
    sites = backend.sites
    fresh = sites.values_at(rough_guess(sites.design, sites.n_themes)[0])
    values = fresh | {n: found[n] for n in fresh.keys() & found.keys() - backend.gene_axes.keys()}
    if values["alpha"].ndim == 2:
        values["alpha"] = sites.fixed.get("alpha", np.ones(sites.n_themes))
    values["usage"] = first_usage(backend.at(values), values["alpha"])
    modes = sites.shrinkage.keys() - sites.fixed.keys()
    if modes:  # left at 1, they would pull the themes away before they caught up
        held = frozenset({*values, *backend.at(values).values} - modes)
        mixture = Mixture(backend, values, held=held)
        run(mixture, sites.design.n_genes, _SHORT_RUN, _SHORT_TOL)
        values |= {name: mixture.point.values[name] for name in modes}
        values["usage"] = mixture.point.sweep.usage
    if themes_are_exchangeable(sites, functions=True):
        order = peak_order(rates_of(values))
        if backend.same_when_permuted(values, permuted := permute(sites, values, order), order):
            return permuted
    return values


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
    values = sites.values_at(guess_from_groups(sites.design, genes, rates, groups))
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
