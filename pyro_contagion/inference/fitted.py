"""A fit's estimates held still, on its own genes or on new ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyro

from ..data.counts import Counts, revised
from ..data.matching import match_epochs
from ..errors import InputError, listing
from ..models.guess import ALPHA
from ..models.kinds import LOCAL, Values
from ..models.labels import GENE_ATTRIBUTES
from ..models.sites import GENE_ALPHA
from . import own_guide
from .algorithms.exact import integrates_omega
from .algorithms.given_theta import Chunk, given_weights
from .algorithms.sampling import exact_posterior
from .algorithms.scales import FINE, Rule, assignments
from .algorithms.sweep import chunk_of, each_chunk, first_usage
from .backend import choose_backend, open_backend
from .interface import Backend, Likelihood
from .kernels.runtime import chunks
from .parameters import centred, store_params
from .result import Fit
from .table_2 import divergence, expected_log_theta


class Fitted:
    """The means to evaluate a fit on `data`, by default its own.

    Args:
        purpose: names what needs other genes, for the error if the model can't have any.

    Attributes:
        own: whether the genes are the fitted ones.
        backend: the fit's back end, on `data`.
        values: the sites' values. New genes' own sites are at their starting values.
        integrates_omega: whether the fit is by exact inference with ω integrated out.
    """

    def __init__(self, fit: Fit, data: Any = None, purpose: str = "This") -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
        self.fit, self.own = fit, data is None or data is fit.data or fit.data.equals(data)
        self.data = fit.data if self.own else conform(fit, data)
        self.model, estimates = fit.model, estimates_of(fit)
        name = choose_backend(fit.model, "traced" if fit.backend == "traced" else "auto")
        known = {n: value for n, value in estimates.items() if n not in fit.model.priors}
        self.backend: Backend = open_backend(name, fit.model, fit.data, known=known)
        if isinstance(fit.alpha, pd.DataFrame):  # a prior function shows this only when it runs
            self.backend.sites.kinds["alpha"] = GENE_ALPHA
        self.values = self.backend.inputs(estimates, fit.params)
        if not self.own:
            self._move(name, known, purpose)
        self.sites = self.backend.sites
        self.integrates_omega = fit.method == "exact" and integrates_omega(self.backend)

    def _move(self, name: str, known: Values, purpose: str) -> None:
        """Keep what all genes share, and begin each new gene's own sites afresh."""
        fitted = self.backend
        fitted.require_other_genes(purpose)
        known = {n: value for n, value in known.items() if n not in fitted.gene_axes}
        self.backend = open_backend(name, self.model, self.data, fitted.sites.design, known)
        design = self.backend.sites.design
        shared = {n: value for n, value in self.values.items() if n not in fitted.gene_axes}
        omega = (
            design.omega * design.reference / self.fit.estimates.get("reference", design.reference)
        )
        self.values = self.backend.gene_starts() | shared | {"omega": omega}

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.backend.at(self.values)

    @cached_property
    def alpha(self) -> np.ndarray | None:
        """α by theme or genes x themes, if θ's prior is Dirichlet and known for these genes."""
        alpha = self.fit.alpha
        if isinstance(alpha, pd.Series) or (self.own and alpha is not None):
            return alpha.to_numpy()
        return self.sites.fixed.get("alpha")

    @property
    def has_marginal(self) -> bool:
        """Whether θ can be integrated out."""
        return self.alpha is not None or self.backend.known_theta is not None

    def prior(self, purpose: str) -> np.ndarray:
        """α, or θ where that is given. `purpose` names what needs it, for the error."""
        prior = self.alpha if self.backend.known_theta is None else self.backend.known_theta
        if prior is None:
            raise InputError(
                f"{purpose} needs a Dirichlet prior on theta with a known α for these genes, "
                "and this fit has another prior."
            )
        return prior

    def chunk(self, rows: np.ndarray) -> Chunk:
        """Some of the fit's own genes, with their usage. Without an α, it holds their E[θ]."""
        nu, likelihood = self.fit.concentration, self.likelihood.take(rows)
        if self.alpha is None or nu is None:
            return chunk_of(likelihood, self.fit.memberships.to_numpy()[rows])
        alpha = self.alpha[rows] if self.alpha.ndim == 2 else self.alpha
        usage = np.maximum(nu.to_numpy()[rows] - alpha, 0.0)
        return chunk_of(likelihood, alpha, usage)._replace(genes=rows)

    def each_chunk(self, work: Callable[[Chunk], Any], rows: np.ndarray) -> list[Any]:
        """`work` on each `chunk` of these of the fit's own genes."""
        self.likelihood.prepare()
        return self.backend.map(lambda part: work(self.chunk(rows[part])), chunks(len(rows)))

    def phi(self, chunk: Chunk, rule: Rule = FINE) -> np.ndarray:
        """The probability of each level and theme, as genes x epochs x levels x themes."""
        if self.integrates_omega:
            likelihood = self.likelihood.take(self.likelihood.rows[chunk.genes])
            alpha = chunk.alpha if len(chunk.alpha) > 1 else chunk.alpha[0]
            return assignments(likelihood, alpha, rule)
        if self.fit.concentration is None:
            found = given_weights(chunk, np.log(np.maximum(chunk.alpha, 1e-300)))
        elif self.fit.is_exact:
            found = exact_posterior(chunk)
        else:
            found = given_weights(chunk, expected_log_theta(chunk.alpha + chunk.usage))
        return found.phi.transpose(3, 1, 0, 2)

    def mean_field_bounds(self) -> np.ndarray:
        """Each of the fit's own genes' bound at its ν, by plain formulas and not by a kernel."""
        alpha, nu = self.prior("The mean-field bound"), self.fit.concentration
        if nu is None:
            raise InputError("The mean-field bound needs a Dirichlet factor for theta.")
        concentration = nu.to_numpy()

        def work(chunk: Chunk) -> np.ndarray:
            rows = concentration[chunk.genes]
            return given_weights(chunk, expected_log_theta(rows)).bounds - divergence(
                rows, chunk.alpha
            )

        return np.concatenate(each_chunk(work, self.likelihood, alpha))

    def load_params(self) -> Callable | None:
        """Put the fit's parameters in the present store. New genes get fresh ones.

        Call it inside `backend.running`. It returns the user's own guide, if the fit has one.
        """
        fit, sites = self.fit, self.sites
        alpha = np.full(sites.n_themes, ALPHA) if self.alpha is None else self.alpha
        usage = np.ones(sites.shape("theta"))
        if not self.own:
            usage = first_usage(self.likelihood, alpha)
        start = {n: v for n, v in self.values.items() if n in sites.names and n != "omega"}
        if "alpha" not in start or start["alpha"].ndim != 1:
            start["alpha"] = alpha
        sites.start = start | {"usage": usage}
        centred(self.model, sites)
        guide = fit.settings.get("guide") if self.own else None
        if callable(guide):
            own_guide.begin(self.backend, guide := own_guide.untrained(guide))
        store_params({n: v for n, v in fit.params.items() if self.own or not n.startswith(LOCAL)})
        return guide if callable(guide) else None


def estimates_of(fit: Fit) -> Values:
    """`fit.estimates`, with the sites that have attributes of their own read from those."""
    labelled = {"mu": fit.profiles, "delta": fit.dispersion, "omega": fit.omega}
    labelled |= {name: getattr(fit, name) for name in GENE_ATTRIBUTES}
    found = {name: value.to_numpy() for name, value in labelled.items() if value is not None}
    return {**fit.estimates, **found}


def conform(fit: Fit, data: Any) -> Counts:
    """New genes as Counts with the fit's epochs and, for the same libraries, its size factors."""
    fitted = fit.data
    if isinstance(data, pd.DataFrame):
        if len(unknown := data.columns.difference(fitted.table.columns)):
            raise InputError(
                f"The fit has no libraries {listing(unknown)}. For new libraries, pass Counts "
                "with their epochs."
            )
        table = data.reindex(columns=fitted.table.columns)
        data = Counts(table, fitted.epochs, fitted.size_factors)
    elif not isinstance(data, Counts):
        raise InputError(f"data must be Counts or a DataFrame, not {type(data).__name__}.")
    data = on_timeline(data, fitted)
    if len(absent := fitted.timeline.index.difference(data.epochs, sort=False)):
        raise InputError(
            f"The new counts have epochs {listing(data.epochs.unique(), 12)}, but the fit also has "
            f"{listing(absent, 12)}."
        )
    if fitted.offsets is not None and data.offsets is None:
        raise InputError("The fitted counts have offsets. Pass Counts with the new genes' offsets.")
    if data.table.columns.isin(fitted.table.columns).all():
        libraries = data.table.columns
        if data.size_factors_estimated:  # a few genes can't estimate them
            data = revised(data, size_factors=fitted.size_factors[libraries])
        if data.samples.columns.empty:
            data = revised(data, samples=fitted.samples.loc[libraries])
    return data


def on_timeline(data: Counts, fitted: Counts) -> Counts:
    """The counts with the fit's timeline, whatever their own spelling of its epochs."""
    places = match_epochs(data.epochs, fitted.timeline, (data.time_unit, fitted.time_unit))
    epochs = pd.Series(fitted.timeline.index[places], data.epochs.index, name="epoch")
    return revised(data, epochs=epochs, timeline=fitted.timeline, time_unit=fitted.time_unit)


@contextmanager
def param_scope(fit: Fit) -> Iterator[None]:
    """A scope in which Pyro's parameter store holds this fit, and after which it is restored.

    Inside it, `fit.model.model` and `fit.model.guide` are the fitted model and guide, for
    `Predictive`, NUTS or further training on `fit.data`.
    """
    store = pyro.get_param_store()
    fitted = Fitted(fit)
    with fitted.backend.running(fit.seed % 2**63):
        fitted.load_params()
        state = store.get_state()
    with store.scope(state):
        yield
