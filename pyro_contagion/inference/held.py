"""A fit's estimates held still, on its own genes or on new ones."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyro

from ..data.counts import Counts, revised
from ..errors import InputError, listing
from ..models.initial import ALPHA, Values
from ..models.model import MixedMembership
from ..models.priors import GENE_ALPHA
from ..models.scope import isolated
from ..models.sites import LOCAL, Sites
from .kernels.runtime import map_chunks
from .likelihood import Likelihood
from .result import Fit
from .sweep import exact, first_usage, known_theta, rows_of
from .traces import centred, store_params
from .updates import bounds, update_phi


class Held:
    """The arrays with which to evaluate a fit on `data`, by default its own.

    Attributes:
        model: a copy of the fit's model, bound to `data`.
        cells: the counts and exposures.
        values: the sites' values, read from the fit's labelled attributes.
        likelihood: the emission at those values.
    """

    def __init__(self, fit: Fit, data: Any = None) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
        self.fit, self.own = fit, data is None or data is fit.data or fit.data.equals(data)
        self.data = fit.data if self.own else conform(fit, data)
        self.model: MixedMembership = fit.model._replace(subsample_size=None)
        self.sites = self.model._sites(fit.data)
        if not self.own:
            self.sites = self.model._bound = Sites(self.model, self.data, self.sites.design)
        if isinstance(fit.alpha, pd.DataFrame):  # a prior function shows this only when it runs
            self.sites.names["alpha"] = GENE_ALPHA
        design = self.sites.design
        omega = fit.omega.to_numpy() if self.own else design.omega
        if not self.own and "reference" in fit.estimates:
            omega = omega * design.reference / fit.estimates["reference"]
        self.cells = design.cells if np.array_equal(omega, design.omega) else design.cells_at(omega)
        self.values = self._values()
        self.likelihood = Likelihood.at(self.model.emission, self.values)

    def _values(self) -> Values:
        fit = self.fit
        values = {name: fit.estimates[name] for name in fit.model.emission.parameters}
        values["mu"] = fit.profiles.to_numpy()
        if fit.dispersion is not None:
            values["delta"] = fit.dispersion.to_numpy()
        for name in self.sites.effects:
            ones = np.ones(len(self.data.table))
            values[name] = getattr(fit, name).to_numpy() if self.own else ones
        if isinstance(fit.alpha, pd.Series) or (self.own and fit.alpha is not None):
            values["alpha"] = fit.alpha.to_numpy()
        elif "alpha" in self.sites.fixed:
            values["alpha"] = self.sites.fixed["alpha"]
        return values

    def alpha(self, purpose: str) -> np.ndarray:
        """α, by theme or genes x themes. `purpose` names what needs it, for the error."""
        if "alpha" not in self.values:
            raise InputError(
                f"{purpose} needs a Dirichlet prior on theta with a known α for these genes, "
                "and this fit has another prior."
            )
        return self.values["alpha"]

    def table(self, genes: slice) -> np.ndarray:
        """log p(y_nt | k) for a chunk of genes, as genes x epochs x themes."""
        return self.likelihood.table(self.cells, genes).transpose(2, 0, 1)

    def phi(self, genes: slice) -> np.ndarray:
        """The probability of each theme at each epoch, for a chunk of the fit's own genes."""
        fit, seen = self.fit, self.cells.seen[genes]
        if fit.concentration is not None and fit.method != "exact":
            return update_phi(self.table(genes), fit.concentration.to_numpy()[genes])
        if fit.concentration is None:
            prior = fit.memberships.to_numpy()[genes]
        else:
            prior = rows_of(self.values["alpha"], fit.model.n_themes, genes)
        local = known_theta if fit.concentration is None else exact
        table = self.likelihood.table(self.cells, genes)
        return local(table, seen, prior, prior)[0].transpose(2, 0, 1)

    def mean_field_bounds(self) -> np.ndarray:
        """Each of the fit's own genes' bound at its ν, by the plain formulas of `updates`."""
        alpha, nu = self.alpha("The mean-field bound"), self.fit.concentration
        if nu is None:
            raise InputError("The mean-field bound needs a Dirichlet factor for theta.")
        concentration = nu.to_numpy()

        def work(genes: slice) -> np.ndarray:
            table, rows = self.table(genes), concentration[genes]
            prior = rows_of(alpha, nu.shape[1], genes)
            return bounds(table, prior, rows, update_phi(table, rows), self.cells.seen[genes])

        return np.concatenate(map_chunks(work, len(nu)))

    def load_params(self) -> None:
        """Put the fit's parameters in the present store. New genes get fresh ones."""
        fit, sites = self.fit, self.sites
        alpha = self.values.get("alpha", np.full(fit.model.n_themes, ALPHA))
        usage = first_usage(self.likelihood, self.cells, alpha)
        shared = {n: v for n, v in fit.estimates.items() if n in sites.names and n != "omega"}
        if "alpha" not in shared or shared["alpha"].ndim != 1:
            shared["alpha"] = alpha
        sites.start = shared | {"usage": usage}
        centred(self.model, self.data)
        if callable(guide := fit.settings.get("guide")) and self.own:
            guide(self.data)
        store_params({n: v for n, v in fit.params.items() if self.own or not n.startswith(LOCAL)})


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
    if set(data.timeline.index) != set(fitted.timeline.index):
        raise InputError(
            f"The new counts have epochs {listing(data.timeline.index, 12)}, but the fit has "
            f"{listing(fitted.timeline.index, 12)}."
        )
    size_factors = data.size_factors
    if data.size_factors_estimated and data.table.columns.isin(fitted.table.columns).all():
        size_factors = fitted.size_factors[data.table.columns]  # a few genes can't estimate them
    return revised(data, timeline=fitted.timeline, size_factors=size_factors)


@contextmanager
def param_scope(fit: Fit) -> Iterator[None]:
    """A scope in which Pyro's parameter store holds this fit, and after which it is restored.

    Inside it, `fit.model.model` and `fit.model.guide` are the fitted model and guide, for
    `Predictive`, NUTS or further training on `fit.data`.
    """
    store = pyro.get_param_store()
    with isolated(fit.seed % 2**63):
        Held(fit).load_params()
        state = store.get_state()
    with store.scope(state):
        yield
