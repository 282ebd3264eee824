"""The term by which a batch, a donor or a measurement changes each gene's mean."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ...data.counts import Counts
from ...data.covariates import Regressors, check_covariates, regressors
from .. import effects
from ..design import Design
from ..priors import SiteSpec, Values, is_fixed
from ..sites import Sites
from .base import Layout, Term

EFFECTS = "covariate_effects"

# The sites that hold an `effects.Prior`, and its values in a simulation.
_PRIOR = ("covariate_scales", "covariate_noise")
_TRUE_SCALE, _TRUE_NOISE = 0.3, 0.05


class Covariates(Term):
    """Gene n's mean in library j is multiplied by exp(x_j · b_n).

    b_n comes from the differences between replicates, before any theme. The design's depth then
    includes it, so that ω, the replicate noise, the starts and the kernels all allow for it.
    """

    parameters = {EFFECTS: (0.0, constraints.real)}  # noqa: RUF012

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def factors(self, cells: Layout, covariate_effects: Tensor) -> Mapping[str, Tensor]:
        design = cells.sites.design
        columns = self._regressors(design).x
        x = np.zeros((*design.panel.y.shape[:2], columns.shape[1]))
        x[design.panel.slots] = columns
        return {"mean": (covariate_effects[..., None, :] * torch.tensor(x)[:, None]).sum(-1).exp()}

    def _regressors(self, design: Design) -> Regressors:
        return regressors(design.data, self.names, design.fitted_data)

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        return {
            EFFECTS: SiteSpec(("gene", "effect"), constraints.real, "observed"),
            _PRIOR[0]: SiteSpec(("covariate",), role="derived"),
            _PRIOR[1]: SiteSpec((), role="derived"),
        }

    def _sizes(self, design: Design) -> dict[str, int]:
        return {"covariate": len(self.names), "effect": len(self._regressors(design).labels)}

    def _observe(self, sites: Sites, known: Values) -> None:
        design, given = sites.design, known | sites.fixed
        columns = self._regressors(design)
        if EFFECTS not in given:
            check_covariates(design.data, self.names)
        if _PRIOR[0] in known:
            prior = effects.Prior(*(known[name] for name in _PRIOR))
        else:
            prior = effects.learn_prior(design, columns)
        if EFFECTS in given:
            found, spent = given[EFFECTS], None
        else:
            found, _, spent = effects.estimate(design, columns, prior)
        design.adjust(np.exp(found @ columns.x.T), spent)
        sites.observed |= dict(zip(_PRIOR, prior, strict=True)) | {EFFECTS: found}

    def _truth(self, design: Design, rng: np.random.Generator) -> Values:
        owner, shape = self._regressors(design).owner, (design.n_genes, len(self.names))
        spread = _TRUE_SCALE * np.sqrt(effects.FREEDOM / rng.chisquare(effects.FREEDOM, shape))
        prior = np.full(len(self.names), _TRUE_SCALE), np.array(_TRUE_NOISE)
        return dict(zip(_PRIOR, prior, strict=True)) | {EFFECTS: rng.normal(0, spread[:, owner])}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        for name in _PRIOR if genes is None else ():
            sites.record(name, torch.as_tensor(sites.observed[name]))
        return super()._draw(sites, genes)

    def _factors(self, cells: Layout, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        return self.factors(cells, values[EFFECTS])


def freedom_spent(sites: Sites) -> np.ndarray:
    """The degrees of freedom that estimated effects took from the replicates, genes x epochs."""
    design = sites.design
    for part in sites.parts:
        if isinstance(part, Covariates) and not is_fixed(sites.priors.get(EFFECTS)):
            prior = effects.Prior(*(sites.observed[name] for name in _PRIOR))
            return effects.estimate(design, part._regressors(design), prior).spent
    return np.zeros((design.n_genes, design.n_epochs))


def factors_of(fit: Any, data: Counts, rows: Any = slice(None)) -> np.ndarray | None:
    """exp(x_j · b_n) of a fit's genes at `rows` in these libraries; None without covariates."""
    if EFFECTS not in getattr(fit, "estimates", ()):
        return None
    x = regressors(data, fit.model.covariates, fit.data).x
    return np.exp(fit.estimates[EFFECTS][rows] @ x.T)
