"""A fit's posterior, in three kinds: variational, exact, and from draws of the shared sites.

`posterior_of` picks the kind, and whatever evaluates a fit asks it. In joint draws, the draws come
first in each array, and "state", genes x epochs, holds level * K + theme.
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch

from ..data.counts import Counts, revised
from ..data.epochs import match_epochs
from ..errors import FitWarning, InputError, listing
from ..models.distributions import LogSpaceDirichlet, log_of
from ..models.handlers import isolated
from ..models.initialization import ALPHA
from ..models.model import draw_factors
from ..models.priors import LOCAL, Values
from ..models.sites import GENE_ALPHA
from .algorithms.cavi import Point, VariationalEM
from .algorithms.loop import Solution, run
from .algorithms.svi import begin_guide, by_svi, draw_values, untrained
from .backend import choose_backend, open_backend
from .dirichlet import divergence, expected_log_theta
from .interface import Backend, Likelihood
from .marginalize.e_step import (
    Chunk,
    chunk_of,
    draw_states,
    each_chunk,
    initial_theme_counts,
    posterior_given_theta,
    run_e_step,
)
from .marginalize.importance import sampled_log_marginal
from .marginalize.marginal import Marginal, log_marginal
from .marginalize.monte_carlo import draw_exact, exact_e_step
from .marginalize.omega import OmegaQuadrature
from .options import Options
from .parameters import centred, match_start, store_params
from .result import Fit, estimates_of

_BLOCK = 1_000_000  # values drawn at once, since a draw has several temporaries


def posterior_of(fit: Fit, data: Any = None, purpose: str = "This") -> Posterior:
    """The fit's posterior for the genes of `data`, by default its own.

    `purpose` names what needs other genes, for the error if the model can't have any.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
    if fit.draws is not None:
        return PosteriorFromDraws(fit, data, purpose)
    return (ExactPosterior if fit.is_exact else VariationalPosterior)(fit, data, purpose)


class Posterior(ABC):
    """The posterior of some genes, with the sites that all genes share as the fit left them.

    Attributes:
        plan: the fit's marginalization.
        own: whether the genes are the fitted ones. Methods that take `rows` need them to be.
        backend: the fit's back end, on `data`.
        values: the sites' values. New genes' own sites are at their starting values.
    """

    def __init__(self, fit: Fit, data: Any, purpose: str) -> None:
        self.plan = fit.marginalization
        self.fit, self.own = fit, data is None or data is fit.data or fit.data.equals(data)
        self.data = fit.data if self.own else conform(fit, data)
        self.model, estimates = fit.model, estimates_of(fit)
        name = choose_backend(fit.model, "traced" if fit.backend == "traced" else "auto")
        known = {n: value for n, value in estimates.items() if n not in fit.model.priors}
        self.backend: Backend = open_backend(name, fit.model, fit.data, known=known)
        if isinstance(fit.alpha, pd.DataFrame):  # a prior function shows this only when it runs
            self.backend.sites.specs["alpha"] = GENE_ALPHA
        self.values = self.backend.inputs(estimates, fit.params)
        if not self.own:
            self._move(name, known, purpose)
        self.sites = self.backend.sites

    @abstractmethod
    def memberships(self) -> np.ndarray:
        """E[θ] as genes x themes, inferred afresh."""

    @abstractmethod
    def responsibilities(self, rows: np.ndarray) -> np.ndarray:
        """The probability of each level and theme, as genes x epochs x levels x themes."""

    @abstractmethod
    def draw(self, rows: np.ndarray, n_draws: int, rng: np.random.Generator) -> Values:
        """Joint draws of "state" and of each site that has a posterior."""

    def log_marginal(
        self, likelihood: Likelihood, prior: np.ndarray, **effort: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """`log_marginal` of these genes' likelihood, with ω as in the plan."""
        return log_marginal(likelihood, prior, self.plan.omega == "integrated", **effort)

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

    def prior(self, purpose: str, rows: Any = slice(None)) -> np.ndarray:
        """α, or θ where that is given, with one row for all or one for each of these genes.

        `purpose` names what needs it, for the error.
        """
        prior = self.alpha if self.backend.known_theta is None else self.backend.known_theta
        if prior is None:
            raise InputError(
                f"{purpose} needs a Dirichlet prior on theta with a known α for these genes, "
                "and this fit has another prior."
            )
        return prior[rows] if prior.ndim == 2 else prior

    def chunk(self, rows: np.ndarray) -> Chunk:
        """Some of the fit's genes, with their theme counts. Without an α, it holds their E[θ]."""
        nu, likelihood = self.fit.concentration, self.likelihood.take(rows)
        if self.alpha is None or nu is None:
            return chunk_of(likelihood, self.fit.memberships.to_numpy()[rows])
        alpha = self.prior("This", rows)
        return chunk_of(likelihood, alpha, np.maximum(nu.to_numpy()[rows] - alpha, 0.0))

    def as_reported(self, rows: np.ndarray, draws: Values) -> Values:
        """Draws with α mended, which the model draws in another shape than the fit reports."""
        if "alpha" not in draws:
            return draws
        alpha = draws["alpha"][:, rows] if draws["alpha"].ndim == 3 else draws["alpha"]
        return draws | {"alpha": np.broadcast_to(alpha, (*alpha.shape[:-1], self.sites.n_themes))}

    def _draw_sites(self, rows: np.ndarray, n_draws: int, rng: np.random.Generator) -> Values:
        return self.as_reported(rows, draw_sites(self.fit, n_draws, new_seed(rng), rows))

    def _settle(self, alpha: np.ndarray) -> Point:
        """The genes' mean-field optimum, with their own point estimates fitted."""
        backend = self.backend
        free = {*backend.gene_points, *backend.integrated} - self.sites.fixed.keys()
        start = self.values | {
            "alpha": alpha,
            "theme_counts": initial_theme_counts(self.likelihood, alpha),
        }
        em = VariationalEM(backend, start, held=frozenset({*start, *self.likelihood.values} - free))
        if free:
            run(em, len(self.data.table), 200, 1e-8)
        return em.finish()

    def load_params(self) -> Callable | None:
        """Put the fit's parameters in the present store. New genes get fresh ones.

        Call it inside `backend.running`. It returns the user's own guide, if the fit has one.
        """
        fit, sites = self.fit, self.sites
        alpha = np.full(sites.n_themes, ALPHA) if self.alpha is None else self.alpha
        theme_counts = np.ones(sites.shape("theta"))
        if not self.own:
            theme_counts = initial_theme_counts(self.likelihood, alpha)
        start = {n: v for n, v in self.values.items() if n in sites.names and n != "omega"}
        if "alpha" not in start or start["alpha"].ndim != 1:
            start["alpha"] = alpha
        sites.start = start | {"theme_counts": theme_counts}
        centred(self.model, sites)
        guide = fit.settings.get("guide") if self.own else None
        if callable(guide):
            begin_guide(self.backend, guide := untrained(guide))
        store_params({n: v for n, v in fit.params.items() if self.own or not n.startswith(LOCAL)})
        return guide if callable(guide) else None


class VariationalPosterior(Posterior):
    """A guide's: q(θ), with z under a mean-field factor or under its conditional given θ."""

    @property
    def is_mean_field(self) -> bool:
        """Whether it is the paper's Dirichlet(ν_n) q(z)."""
        return self.plan.z == "mean-field" and self.fit.concentration is not None

    def memberships(self) -> np.ndarray:
        fit, backend = self.fit, self.backend
        if callable(fit.settings.get("guide")):
            raise InputError(
                "This fit has a guide of your own, which covers only the fitted genes."
            )
        if backend.known_theta is not None:
            return backend.known_theta
        has_factors = any(name in backend.gene_axes for name in fit.latent)
        if (
            self.plan.z != "mean-field"
            or self.alpha is None
            or has_factors
            or backend.why_not_by_theme
        ):
            return self._by_svi()
        return _mean(self.alpha + self._settle(self.alpha).expectations.theme_counts)

    def responsibilities(self, rows: np.ndarray) -> np.ndarray:
        chunk = self.chunk(rows)
        if self.fit.concentration is None:
            log_theta = np.log(np.maximum(chunk.alpha, 1e-300))
        else:
            log_theta = expected_log_theta(chunk.alpha + chunk.theme_counts)
        return posterior_given_theta(chunk, log_theta).phi.transpose(3, 1, 0, 2)

    def draw(self, rows: np.ndarray, n_draws: int, rng: np.random.Generator) -> Values:
        fit, draws, chunk = self.fit, self._draw_sites(rows, n_draws, rng), self.chunk(rows)
        if fit.concentration is not None:
            nu = fit.concentration.to_numpy()[rows]
            draws["theta"] = draw_dirichlet(nu, n_draws, rng)
        if self.is_mean_field:
            return draws | {"state": draw_states(chunk, expected_log_theta(nu), n_draws, rng)}
        thetas = draws.get("theta", [fit.memberships.to_numpy()[rows]] * n_draws)
        states = [draw_states(chunk, np.log(np.maximum(t, 1e-300)), 1, rng) for t in thetas]
        return draws | {"state": np.concatenate(states)}

    def mean_field_bounds(self) -> np.ndarray:
        """Each of the fit's own genes' bound at its ν, by plain formulas and not by a kernel."""
        alpha, nu = self.prior("The mean-field bound"), self.fit.concentration
        if nu is None:
            raise InputError("The mean-field bound needs a Dirichlet factor for theta.")
        concentration = nu.to_numpy()

        def work(chunk: Chunk) -> np.ndarray:
            rows = concentration[chunk.genes]
            return posterior_given_theta(chunk, expected_log_theta(rows)).bounds - divergence(
                rows, chunk.alpha
            )

        return np.concatenate(each_chunk(work, self.likelihood, alpha))

    def sampled_log_marginal(self, n_draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """log p(y_n) and its Monte Carlo variance, where θ's prior isn't Dirichlet."""
        backend = self.backend
        if points := [*backend.gene_points, *self.sites.shrinkage]:
            reason = f"each gene has a point estimate of its own {listing(points)}"
        elif not backend.takes_minibatches:
            reason = backend.why_not_by_theme or "its code can't run on a minibatch of genes"
        else:
            with backend.running(seed):
                self.load_params() if self.own else self._train_genes()
                return sampled_log_marginal(backend, self.values, n_draws)
        raise InputError(
            "With a prior on theta that isn't Dirichlet, a gene's likelihood comes from importance "
            f"sampling, which can't serve this model: {reason.rstrip('.')}."
        )

    def _by_svi(self) -> np.ndarray:
        """E[θ] from SVI on the genes' own parameters."""
        with self.backend.running(self.fit.seed % 2**63):
            return self._train_genes().estimates["theta"]

    def _train_genes(self) -> Solution:
        guide = self.fit.settings.get("guide", "mean-field")
        self.load_params()
        match_start(self.model, self.sites, local_only=True)
        options = Options(guide="mean-field" if callable(guide) else guide)
        return by_svi(self.backend, options, local_only=True)


class ExactPosterior(Posterior):
    """The exact posterior of θ, z and, if the plan integrates it, ω, given point estimates."""

    def memberships(self) -> np.ndarray:
        prior = self.prior("transform")
        if self.backend.known_theta is not None:
            return prior
        point = self._settle(prior)
        likelihood, theme_counts = point.likelihood, point.expectations.theme_counts
        if self.plan.omega == "integrated":
            last = OmegaQuadrature.place(likelihood, prior, self.plan.z).e_step(likelihood, prior)
        else:
            last = run_e_step(
                likelihood, prior, theme_counts, exact_e_step(self.plan.z, likelihood)
            )
        return _mean(prior + last.theme_counts)

    def responsibilities(self, rows: np.ndarray) -> np.ndarray:
        likelihood, prior = self.likelihood.take(rows), self.prior("This", rows)
        if self.plan.omega == "integrated":
            quadrature = OmegaQuadrature.place(likelihood, prior, self.plan.z)
            return quadrature.responsibilities(likelihood, prior)
        return exact_e_step(self.plan.z, likelihood)(self.chunk(rows)).phi.transpose(3, 1, 0, 2)

    def draw(self, rows: np.ndarray, n_draws: int, rng: np.random.Generator) -> Values:
        draws, prior = self._draw_sites(rows, n_draws, rng), self.prior("A draw", rows)
        if self.plan.omega == "integrated":
            likelihood = self.likelihood.take(rows)
            quadrature = OmegaQuadrature.place(likelihood, prior, self.plan.z)
            states, fresh, omega, spacing = quadrature.draw(likelihood, prior, n_draws, rng)
            draws["omega"] = omega * np.exp(spacing * rng.uniform(-0.5, 0.5, omega.shape))
        else:
            states, fresh = draw_exact(self.chunk(rows), self.plan.z, n_draws, rng)
        return draws | self._given_states(prior, states, fresh, rng)

    def _given_states(
        self, prior: np.ndarray, states: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> Values:
        """The states, and a θ for each draw of them. The `fresh` ones were drawn from θ."""
        if self.backend.known_theta is not None:
            return {"state": states}
        themes = np.arange(self.sites.n_themes)
        theta = np.empty((*states.shape[:2], len(themes)))
        for out, state, drawn in zip(theta, states, fresh, strict=True):
            uses = (np.where(drawn, state % len(themes), -1)[..., None] == themes).sum(axis=1)
            out[:] = draw_dirichlet(prior + uses, 1, rng)[0]
        return {"theta": theta, "state": states}


class PosteriorFromDraws(ExactPosterior):
    """The exact posterior given each draw of the shared sites. Other answers take their means."""

    def draw(self, rows: np.ndarray, n_draws: int, rng: np.random.Generator) -> Values:
        shared, found = draw_sites(self.fit, n_draws, genes=rows), []
        integrated = self.plan.omega == "integrated"
        with self.backend.running():
            marginal = Marginal(self.backend, self.plan, self.values, rows)
            for draw in each_draw(shared):
                likelihood, prior = marginal.at(self.values | draw)
                # A random shift of the nodes, or else of a fixed sample's draw, makes ω continuous.
                quadrature, shift = marginal.quadrature, integrated * rng.uniform(-0.5, 0.5)
                quadrature = quadrature if quadrature.samples else quadrature.shifted(shift)
                states, fresh, omega, spacing = quadrature.draw(likelihood, prior, 1, rng)
                omega *= np.exp(shift * spacing * bool(quadrature.samples))
                found.append(self._given_states(prior, states, fresh, rng))
                found[-1] |= {"omega": omega} if integrated else {}
        by_gene = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
        return self.as_reported(rows, shared) | by_gene

    def log_marginals(self, rows: np.ndarray, n_draws: int) -> np.ndarray:
        """log p(y_n | the shared sites) at each of their draws, as draws x genes."""
        with self.backend.running():
            marginal = Marginal(self.backend, self.plan, self.values, rows)
            draws = each_draw(draw_sites(self.fit, n_draws))
            return np.stack([marginal.log_evidence(self.values | draw) for draw in draws])


def draw_sites(fit: Fit, n_draws: int, seed: int = 0, genes: np.ndarray | None = None) -> Values:
    """Draws from the guide of each site that varies under it, with draws on the first axis.

    That is `fit.latent` and what is derived from it, and θ too unless it has a Dirichlet factor.
    Sites with a row for each gene keep the rows `genes`. A fit that has draws of its own gives
    evenly spaced ones, and repeats them if it has too few.
    """
    if isinstance(fit, Fit) and fit.draws is not None:
        pooled = {name: np.concatenate(chains) for name, chains in fit.draws.items()}
        return {name: v[np.arange(n_draws) * len(v) // n_draws] for name, v in pooled.items()}
    if not fit.latent and fit.concentration is not None:
        return {}
    fitted = posterior_of(fit)
    with fitted.backend.running(seed):
        guide = fitted.load_params() or partial(draw_factors, fit.model)
        draws = [draw_values(fitted.backend, guide, genes) for _ in range(max(n_draws, 2))]
    modes = {name for name in ("rho", "eta") if fit.method != "svi"}
    stacked = {name: np.stack([draw[name] for draw in draws]) for name in draws[0].keys() - modes}
    if fit.concentration is not None:
        del stacked["theta"]
    return {
        name: value[:n_draws]
        for name, value in sorted(stacked.items())
        if np.ptp(value, axis=0).any()
    }


def draw_log_dirichlet(concentration: np.ndarray, n_draws: int, seed: int = 0) -> np.ndarray:
    """log θ for θ ~ Dirichlet(concentration), with draws on a new first axis."""
    with isolated(seed):
        return log_of(LogSpaceDirichlet(torch.tensor(concentration)).sample((n_draws,))).numpy()


def draw_dirichlet(concentration: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    theta, step = np.empty((n_draws, *concentration.shape)), max(_BLOCK // concentration.size, 1)
    for start in range(0, n_draws, step):
        block = theta[start : start + step]
        np.exp(draw_log_dirichlet(concentration, len(block), new_seed(rng)), out=block)
    return theta


def each_draw(draws: Values) -> Iterator[Values]:
    for values in zip(*draws.values(), strict=True):
        yield dict(zip(draws, values, strict=True))


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _mean(concentration: np.ndarray) -> np.ndarray:
    return concentration / concentration.sum(axis=1, keepdims=True)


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

    Returns:
        A context manager.

    Examples:
        >>> import pyro
        >>> with pc.param_scope(pc.fit(pc.DiNB(3), data)):
        ...     pyro.param("mu").shape
        torch.Size([6, 3])

    Warns:
        FitWarning: for a fit by exact EM, NUTS or the marginal guide, whose posterior no Pyro
            guide holds. `to_arviz` draws from it.
    """
    store, fitted = pyro.get_param_store(), posterior_of(fit)
    if not isinstance(fitted, VariationalPosterior):
        message = (
            "In param_scope the model has this fit's estimates, but model.guide is mean-field and "
            f"is not the fit's posterior, in which {str(fitted.plan)[:-1]}. Predictive with that "
            "guide draws from another posterior; pc.to_arviz(fit) draws from the fit's."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    with fitted.backend.running(fit.seed % 2**63):
        fitted.load_params()
        state = store.get_state()
    with store.scope(state):
        yield
