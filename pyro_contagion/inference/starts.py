"""The initial point that SVI, CAVI and exact EM share.

Each start is k-means++ on the genes' profiles, refined by a short run of the mixture that holds
each gene to one theme. The starts run on a sample of genes, and the likeliest wins.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.distributions import Distribution
from tqdm.auto import tqdm

from ..models.initial import Values, cluster, features, filled_rates, values_from_groups
from ..models.priors import base_of, is_fixed
from ..models.sites import Sites
from .cavi import Ascent
from .kernels.runtime import map_threads
from .likelihood import Likelihood, is_compiled, rates_of
from .loop import run
from .order import peak_order, permute, themes_are_exchangeable
from .sweep import first_usage

_SAMPLE = 2048
_SHORT_RUN = 10
_SHORT_TOL = 1e-4


def find_start(sites: Sites, n_starts: int, seed: int, progress: bool = False) -> Values:
    """The sites' starting values, and each gene's "usage" under them."""
    rng, design = np.random.default_rng(seed), sites.design
    compiled = is_compiled(sites.emission)
    genes = np.flatnonzero(design.cells.seen.any(axis=1))
    size = max(_SAMPLE, 100 * sites.n_themes) // (1 if compiled else 4)
    if len(genes) > size:
        genes = np.sort(rng.choice(genes, size, replace=False))
    rates = filled_rates(design)[genes]
    views = features(rates, design.scaled)

    seeds = rng.integers(2**31, size=n_starts).tolist()

    def begin(attempt: int) -> Ascent:
        groups = cluster(views[attempt % 2], sites.n_themes, seeds[attempt])
        groups = _match_priors(sites, genes, rates, groups)
        if not compiled:
            # k-means may have grouped by what the emission explains, such as extra zeros, and a
            # rate that begins at 0 stays there.
            groups = (groups + 1 / sites.n_themes) / 2
        values = values_from_groups(sites, genes, rates, groups) | {"usage": groups}
        return Ascent(sites, values, "mixture", genes=genes)

    def advance(mixture: Ascent) -> float:
        return run(mixture, len(genes), _SHORT_RUN, _SHORT_TOL)[0][-1]

    candidates = [begin(attempt) for attempt in range(n_starts)]
    # Only the worse half is dropped at a time, since an early lead often doesn't last.
    rounds = range((n_starts - 1).bit_length() + 1)
    for _ in tqdm(rounds, "Starts", disable=not progress, leave=False, unit=" rounds"):
        ranks = np.argsort(-np.array(map_threads(advance, candidates)), kind="stable")
        candidates = [candidates[rank] for rank in ranks[: (len(ranks) + 1) // 2]]
    return _for_all_genes(sites, candidates[0].point.values)


def _for_all_genes(sites: Sites, values: Values) -> Values:
    dropped = ("mu_shape", *sites.effects)
    values = {name: value for name, value in values.items() if name not in dropped}
    if values["alpha"].ndim == 2:
        values["alpha"] = sites.fixed.get("alpha", np.ones(sites.n_themes))
    values["usage"] = first_usage(
        Likelihood.at(sites.emission, values), sites.design.cells, values["alpha"]
    )
    if sites.effects:  # left at 1, they would pull the themes away before they caught up
        mixture = Ascent(sites, values, "mixture", held=frozenset(values))
        run(mixture, sites.design.n_genes, _SHORT_RUN, _SHORT_TOL)
        values |= {name: mixture.point.values[name] for name in sites.effects}
        values["usage"] = mixture.point.sweep.usage
    if themes_are_exchangeable(sites, functions=True):
        return permute(sites, values, peak_order(rates_of(values)))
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
    values = values_from_groups(sites, genes, rates, groups)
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
