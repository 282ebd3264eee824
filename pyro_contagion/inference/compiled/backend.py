"""The compiled back end: which models it takes, and the order in which it holds their genes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...data.counts import Counts, content_order
from ...errors import listing
from ...models.handlers import EachTheme, as_array, tensors_in
from ...models.model import MixedMembership, knows_rows, own_code, run_latents, spec_of
from ...models.parts.emissions import AMPLITUDE, NegativeBinomial, Poisson
from ...models.parts.replicates import BetaNegativeBinomial
from ...models.priors import BY_THEME, Values, is_fixed, is_function
from ..dirichlet import Conjugate, conjugate_priors
from ..interface import Backend, Likelihood
from ..kernels.runtime import map_threads
from .likelihood import CompiledLikelihood, NegativeBinomialLikelihood, PoissonLikelihood
from .natural_gradient import NaturalGradient, gauss_newton
from .replicates import BetaNegativeBinomialLikelihood, LogNormalLikelihood, StrengthGradient

_LIKELIHOODS: dict[type, type[CompiledLikelihood]] = {
    Poisson: PoissonLikelihood,
    NegativeBinomial: NegativeBinomialLikelihood,
    BetaNegativeBinomial: BetaNegativeBinomialLikelihood,
}


def why_not_compiled(model: MixedMembership) -> str | None:
    """What the kernels lack for this model, or None if they serve it."""
    if own := own_code(model):
        return f"has code of your own ({listing(own)})"
    specs = spec_of(model).specs
    for name, prior in model.priors.items():
        from_counts = specs[name].role == "observed" and name not in ("omega", "reference", "sigma")
        if not is_fixed(prior) and (specs[name].shrunk or from_counts):
            return f"has a prior on {name!r}"
    return None


def gene_order(model: MixedMembership, data: Counts) -> np.ndarray | None:
    """An order that depends on the counts alone; None where a prior may know genes by position."""
    if knows_rows(model) or any(map(is_function, model.priors.values())):
        return None
    return content_order(data)


class Compiled(Backend):
    name = "compiled"

    @cached_property
    def conjugate(self) -> Conjugate:
        return conjugate_priors(self.sites, isinstance(self.model.emission, Poisson))

    # Without a prior function, the declarations tell all that a trial run would.
    @cached_property
    def gene_axes(self) -> dict[str, int]:
        if any(map(is_function, self.sites.priors.values())):
            return self.structure.gene_axes
        return {name: 0 for name, kind in self.sites.specs.items() if "gene" in kind.dims}

    @property
    def integrated(self) -> dict[str, Any]:
        return {name: self.sites.specs[name].support for name in self.sites.shrinkage}

    @property
    def gene_points(self) -> list[str]:
        return []

    @property
    def known_theta(self) -> np.ndarray | None:
        return self.sites.fixed.get("theta")

    def separable(self, name: str) -> tuple[str, ...]:
        # A power keeps a profile's sum, so through it each rate bears on the theme's every epoch.
        powers = self.sites.specs.keys() & {"strength", AMPLITUDE}
        return ("theme",) if powers and name in ("mu", "rho", "sigma") else BY_THEME

    def gene_starts(self) -> Values:
        ones = np.ones(self.sites.design.n_genes)
        return {name: self.sites.fixed.get(name, ones) for name in self.integrated}

    def inputs(
        self, estimates: Mapping[str, np.ndarray], params: Mapping[str, np.ndarray]
    ) -> Values:
        return {name: estimates[name] for name in self.sites.specs if name in estimates}

    @cached_property
    def _likelihood(self) -> type[CompiledLikelihood]:
        return _LIKELIHOODS[type(self.model.emission)]

    def log_normal_approximation(self) -> Backend:
        if self._likelihood is not BetaNegativeBinomialLikelihood:
            return self
        other = copy(self)
        other._likelihood = LogNormalLikelihood
        return other

    def at(self, values: Values) -> Likelihood:
        design, likelihood = self.sites.design, self._likelihood
        fixed = {name: value for name, value in self.sites.fixed.items() if name != "theta"}
        return likelihood(self, fixed | values, design.cells, np.arange(design.n_genes))

    def trace(self, guide_trace: poutine.Trace, subsample: Tensor | None) -> poutine.Trace:
        themes = EachTheme(torch.arange(self.sites.n_themes))
        with poutine.trace() as tracer, poutine.replay(trace=guide_trace), themes:
            run_latents(self.model, self.data, subsample)
        return tracer.trace

    def read(
        self, trace: poutine.Trace, rows: np.ndarray | None, earlier: Likelihood | None = None
    ) -> Likelihood:
        tensors = tensors_in(trace)
        values = {name: as_array(tensors[name]) for name in tensors.keys() - {"theta", "alpha"}}
        cells, likelihood = self.sites.design.cells, self._likelihood
        if rows is not None:
            return likelihood(self, values, cells.take(rows), rows)
        found = likelihood(self, values, cells, np.arange(len(cells.seen)))
        if earlier is not None:
            found.inherit(earlier)
        return found

    def map(self, work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        return map_threads(work, tasks)

    def optimizer(self, loss: Any) -> Any:
        if self.sites.priors.keys() - self.sites.fixed.keys() <= self.conjugate.keys():
            kind = StrengthGradient if "strength" in self.sites.specs else NaturalGradient
            return kind(self.model, self.sites, self.conjugate, loss)
        return gauss_newton(self, loss)
