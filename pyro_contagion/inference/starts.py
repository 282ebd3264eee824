"""The initial point that SVI, CAVI and exact EM share.

Each start is k-means++ on the genes' profiles, refined by a short run of the mixture that holds
each gene to one theme. The starts run on a sample of genes, and the likeliest wins.
"""

from __future__ import annotations

import copy

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.distributions import Distribution
from tqdm.auto import tqdm

from ..models.emissions import NegativeBinomial
from ..models.initial import Values, cluster, features, filled_rates, values_from_groups
from ..models.priors import KINDS, base_of, is_fixed
from ..models.sites import Sites
from .cavi import Ascent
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
    proxy = sites if is_compiled(sites.emission) else _with_negative_binomial(sites)
    genes = np.flatnonzero(design.cells.seen.any(axis=1))
    size = max(_SAMPLE, 100 * sites.n_themes)
    if len(genes) > size:
        genes = np.sort(rng.choice(genes, size, replace=False))
    rates = filled_rates(design)[genes]
    views = features(rates, design.scaled)

    candidates = []
    for attempt in tqdm(range(n_starts), "Starts", disable=not progress, leave=False):
        groups = cluster(views[attempt % 2], sites.n_themes, int(rng.integers(2**31)))
        groups = _match_priors(proxy, genes, rates, groups)
        values = values_from_groups(proxy, genes, rates, groups) | {"usage": groups}
        mixture = Ascent(proxy, values, "mixture", genes=genes)
        run(mixture, len(genes), _SHORT_RUN, _SHORT_TOL)
        candidates.append(mixture)
    # Half go on for twice as long, and so on, since an early lead often doesn't last.
    length = _SHORT_RUN
    while len(candidates) > 1:
        candidates.sort(key=lambda mixture: -mixture.point.objective)
        candidates = candidates[: (len(candidates) + 1) // 2]
        for mixture in candidates:
            run(mixture, len(genes), length, _SHORT_TOL)
    values = candidates[0].point.values
    return _for_all_genes(sites, proxy, values)


def _for_all_genes(sites: Sites, proxy: Sites, values: Values) -> Values:
    values = {name: value for name, value in values.items() if name not in ("noise", "mu_shape")}
    if values["alpha"].ndim == 2:
        values["alpha"] = sites.fixed.get("alpha", np.ones(sites.n_themes))
    usage = first_usage(Likelihood.at(proxy.emission, values), sites.design.cells, values["alpha"])
    if proxy is not sites:
        # The stand-in may have spent a rate on what the emission explains, such as extra zeros.
        groups = np.eye(sites.n_themes)[usage.argmax(axis=1)]
        means = values_from_groups(sites, slice(None), filled_rates(sites.design), groups)
        values = means | {"alpha": values["alpha"]}
    values["usage"] = usage
    if themes_are_exchangeable(sites, functions=True):
        return permute(sites, values, peak_order(rates_of(values)))
    return values


def _with_negative_binomial(sites: Sites) -> Sites:
    """A stand-in for an emission without a kernel, good enough to find the themes' rates."""
    proxy, own = copy.copy(sites), sites.emission.parameters
    proxy.emission = NegativeBinomial("epoch")
    proxy.names = {name: kind for name, kind in sites.names.items() if name not in own}
    proxy.names["kappa"] = KINDS["kappa"]
    proxy.priors = {name: prior for name, prior in sites.priors.items() if name not in own}
    proxy.fixed = {name: value for name, value in sites.fixed.items() if name not in own}
    return proxy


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
