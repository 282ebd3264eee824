"""The traced back end: what it can do for a model, and what it refuses."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...errors import InputError
from ...models.kinds import Values
from ...models.model import bind, run_model
from ...models.tracing import (
    STORY,
    EachTheme,
    as_array,
    is_derived,
    log_prob_of,
    plates_of,
    samples_in,
    tensors_in,
)
from ..interface import Backend, Likelihood
from ..survey import Survey, survey
from .likelihood import IMPOSSIBLE, TracedLikelihood
from .structure import examine, scattered
from .vetting import vet


class Traced(Backend):
    name = "traced"

    @cached_property
    def survey(self) -> Survey:
        vet(self.model, self.sites)
        return survey(self.model, self.sites)

    @cached_property
    def _structure(self) -> tuple[str | None, bool]:
        return examine(self)

    @property
    def obstacle(self) -> str | None:
        if (fault := self._structure[0]) is None:
            return None
        return (
            f"This needs each gene's likelihood under each theme, and {type(self.model).__name__} "
            f"has none: {fault}. Such a model can be fitted by method='svi', but not checked."
        )

    def at(self, values: Values) -> TracedLikelihood:
        # The model sets what is fixed itself. A site given in place of its inputs overrides them.
        fixed = self.sites.fixed.keys() - self.survey.defaults.keys()
        values = {name: value for name, value in values.items() if name not in fixed}
        rows = np.arange(self.sites.design.n_genes)
        return TracedLikelihood(self, self.survey.defaults | values, rows)

    def trace(self, guide_trace: poutine.Trace, subsample: Tensor | None) -> poutine.Trace:
        themes = EachTheme(torch.arange(self.sites.n_themes))
        with poutine.trace() as tracer, poutine.replay(trace=guide_trace), themes:
            run_model(self.model, self.data, subsample)
        return tracer.trace

    def read(self, trace: poutine.Trace, rows: np.ndarray | None) -> Likelihood:
        rows = np.arange(self.sites.design.n_genes) if rows is None else rows
        shared = tensors_in(trace).items()
        values = {n: as_array(v) for n, v in shared if n not in self.survey.gene_axes}
        return TracedLikelihood(self, values, rows, trace)

    @cached_property
    def _trial(self) -> tuple[TracedLikelihood, np.ndarray]:
        """Some genes, out of order, and their densities in a run of the model on all."""
        rows = np.random.default_rng(0).permutation(self.sites.design.n_genes)[:64]
        rows, whole = rows[: max(len(rows) - 1, 1)], self.at(scattered(self.survey))
        return TracedLikelihood(self, whole.whole, rows), _by_gene(whole)[:, rows]

    @cached_property
    def splits(self) -> bool:
        if self.obstacle:  # there is no table to tell by
            return False
        part, expected = copy(self._trial[0]), self._trial[1]
        part._subsample = torch.as_tensor(part.rows)
        try:
            return _same(_by_gene(part), expected)
        except (RuntimeError, IndexError, TypeError, ValueError):
            return False

    def require_other_genes(self, purpose: str) -> None:
        part, expected = self._trial
        rows, values = part.rows, part.values
        by_gene = {name for name, kind in self.sites.kinds.items() if "gene" in kind.dims}
        known = {n: v[rows] if n in by_gene else v for n, v in self.sites.observed.items()}
        try:
            sites = bind(self.model, self.data.take(rows), self.sites.design, known)
            found = _by_gene(Traced(self.model, sites).at(values))
        except (RuntimeError, IndexError, TypeError, ValueError):
            found = np.empty(0)
        if not _same(found, expected):
            raise InputError(
                f"{purpose} needs the model on other genes, but {type(self.model).__name__} has "
                "values that belong to the fitted genes by position. Look them up by id in the "
                "data that the model is given, as a Term can in `cells.data`."
            )

    def require_updates(self, method: str) -> None:
        super().require_updates(method)
        if self.obstacle:
            raise InputError(self.obstacle)
        if self.survey.theta is None and not self._structure[1]:
            raise InputError(
                f"method={method!r} needs theta ~ Dirichlet(alpha), with nothing else that depends "
                f"on 'alpha'; {type(self.model).__name__} differs. Use method='svi'."
            )

    def same_when_permuted(self, values: Values, permuted: Values, order: np.ndarray) -> bool:
        if self.obstacle:
            return False
        before, after = (self.at(v) for v in (values, permuted))
        same = _same(before.table(slice(None))[:, :, order], after.table(slice(None)))
        if before.carry is not None and after.carry is not None:
            same = same and _same(before.carry[:, order][..., order], after.carry)
        return same and _same(_log_priors(before), _log_priors(after))


def _by_gene(likelihood: TracedLikelihood) -> np.ndarray:
    """Every density that belongs to a gene, with a column for each: its table, and its priors."""
    trace, n_genes = likelihood.run(EachTheme(torch.arange(1))), len(likelihood.rows)
    priors = [
        as_array(log_prob_of(site).clamp(min=IMPOSSIBLE))
        for name, site in samples_in(trace)
        if "gene" in plates_of(site) and name not in STORY[1:] and not is_derived(site)
    ]
    return np.concatenate(
        [d.reshape(-1, n_genes) for d in (likelihood.table(slice(None)), *priors)]
    )


def _log_priors(likelihood: TracedLikelihood) -> np.ndarray:
    trace = likelihood.run(EachTheme())
    return np.array([log_prob_of(site).sum().item() for _, site in samples_in(trace)])


def _same(found: np.ndarray, expected: np.ndarray) -> bool:
    return found.shape == expected.shape and np.allclose(found, expected, 1e-7, 1e-7)
