"""DiBNB's emission, in which replicate noise is the gene's and the spread is the theme's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import softplus

from .. import replicate_dispersion
from ..design import Design
from ..distributions import MeanNegativeBinomial, SharedOdds
from ..priors import BY_THEME, SiteSpec, Values
from ..sites import Sites
from .base import Layout, Term
from .emissions import NegativeBinomial, dispersion_of, stretch, widened
from .rates import rates_of

#: The powers g to which a gene may raise its theme's profile.
STRENGTHS = (0.5, 1.0, 2.0)
#: Where ω is integrated out, a theme's widest spread 1 / κ_tk is at most this times its narrowest.
MAX_SPREAD_RATIO = 16.0
# The width of that bound's edge in a density, in log κ. A sharp edge doubles the cost of NUTS.
_EDGE = 0.25


class BetaNegativeBinomial(NegativeBinomial):
    """An epoch's replicates share the gene's own level, which lies about its theme's.

    The level has a squared coefficient of variation near 1 / κ_tk, and library j has the size
    τ_n w_t s_j about it. Where τ is infinite, each count is the paper's negative binomial.
    """

    def _terms(self, flavor: str) -> tuple[Term, ...]:
        return (ReplicateNoise(), *([Strength(), NoiseFloor()] if flavor == "normalized" else []))

    def _defaults(self, sites: Sites) -> dict[str, Any]:
        return {"precision": 1.0}

    def _constrain(
        self, sites: Sites, values: Mapping[str, Tensor], curvature: Mapping[str, np.ndarray]
    ) -> dict[str, Tensor]:
        """The spreads' prior is flat within `MAX_SPREAD_RATIO`, and 0 beyond it.

        Real genes miss their theme alike at nearby epochs. With no such bound, ω follows those
        epochs, their spreads run to 0, and the most distinct epoch is written off as noise.
        """
        given = sites.fixed.keys() & {"delta", "zeta", "xi", "eta"}
        if given or not values.keys() & {"delta", "xi"}:
            return {}
        logs, half = (dispersion_of(values) / rates_of(values)).log(), np.log(MAX_SPREAD_RATIO) / 2
        if "kappa" in curvature:
            centre = torch.tensor(_best_centre(logs.detach().numpy(), curvature["kappa"], half))
        else:
            centre = (logs.amax(0) + logs.amin(0)) / 2
        return widened(values, (logs.clamp(centre - half, centre + half) - logs).exp())

    def _log_bounds(self, sites: Sites, values: Mapping[str, Tensor]) -> list[Tensor]:
        """A wall on each pair of a theme's spreads, unless δ has a prior that takes its place.

        It weighs as a theme's genes do, so that no number of them can push far through it.
        """
        own = sites.priors.keys() & {"delta", "zeta", "xi"} or "eta" in sites.fixed
        if own or "kappa" in sites.specs:
            return []
        logs = (values["delta"] / values["mu"]).log()
        beyond = softplus(logs[:, None] - logs - np.log(MAX_SPREAD_RATIO), 1 / _EDGE)
        return [-beyond.square().sum() * sites.design.n_genes / logs.numel()]

    def _counts(
        self, level: Tensor, depth: Tensor, observed: Tensor, arguments: dict[str, Tensor]
    ) -> dist.Distribution:
        kappa, precision = arguments["kappa"], arguments["precision"]
        if precision.isinf().all():
            return MeanNegativeBinomial(level * depth, kappa)
        odds, kappa = (level / precision).mean(-1), kappa.mean(-1)
        return SharedOdds(precision * depth * observed, odds, kappa)


def _best_centre(points: np.ndarray, weights: np.ndarray, half: float) -> np.ndarray:
    """For each column, the centre of the window that clips the least weighted sum of squares."""
    edges = np.sort(np.concatenate([points - half, points + half]), axis=0)
    gaps = edges[:, None] - points
    gradient = (weights * (gaps - gaps.clip(-half, half))).sum(axis=1)  # linear between edges
    return np.array([np.interp(0.0, *pair) for pair in zip(gradient.T, edges.T, strict=True)])


def dispersion_prior_of(
    values: Mapping[str, np.ndarray],
) -> replicate_dispersion.DispersionPrior | None:
    """The prior of τ and the epochs' factors in a fit's estimates, if it had replicates."""
    known = "tau_spread" in values and values["tau_spread"] > 0
    return (
        replicate_dispersion.DispersionPrior(*(values[name] for name in replicate_dispersion.SITES))
        if known
        else None
    )


class ReplicateNoise(Term):
    """The gene's precision τ_n and the epoch's factor w_t. Both come from the splits."""

    parameters = {  # noqa: RUF012
        "w": (1.0, constraints.positive, ("epoch",)),
        "tau": (50.0, constraints.positive),
    }

    def factors(self, cells: Layout, w: Tensor, tau: Tensor) -> Mapping[str, Tensor]:
        return {"precision": tau * w}

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        trend = SiteSpec(("knot",), constraints.real, "derived")
        return {
            "w": SiteSpec(("epoch",), role="observed"),
            "tau": SiteSpec(("gene",), role="observed", shrunk=True),
            "tau_levels": trend,
            "tau_centres": trend,
            "tau_spread": SiteSpec((), role="derived"),
        }

    def _sizes(self, design: Design) -> dict[str, int]:
        return {"knot": replicate_dispersion.N_KNOTS}

    def _observe(self, sites: Sites, known: Values) -> None:
        design, knots = sites.design, np.arange(replicate_dispersion.N_KNOTS, dtype=float)
        given = {"w": np.ones(design.n_epochs)} | known | sites.fixed
        noise = dispersion_prior_of(given)
        if "tau_spread" not in known and replicate_dispersion.has_replicates(design):
            noise = replicate_dispersion.fit_dispersion_prior(design, sites.fixed.get("w"))
        if noise is None:  # there is nothing to tell replicate noise from a gene's own level
            noise = replicate_dispersion.DispersionPrior(
                knots, 0 * knots, np.array(0.0), given["w"]
            )
            tau = np.full(design.n_genes, 50.0 if "tau" in sites.priors else np.inf)
        else:
            sites.shrinkage["tau"] = noise.centre(design), noise.spread
            tau = known["tau"] if "tau" in known else replicate_dispersion.precisions(design, noise)
        sites.observed |= noise.sites() | {"tau": tau}

    def _truth(self, design: Design, rng: np.random.Generator) -> Values:
        if not replicate_dispersion.has_replicates(design):
            return {}
        knots = np.arange(replicate_dispersion.N_KNOTS, dtype=float)
        noise = knots, np.full_like(knots, np.log(50.0)), np.array(0.6), np.ones(design.n_epochs)
        return replicate_dispersion.DispersionPrior(*noise).sites() | {
            "tau": np.ones(design.n_genes)
        }

    def _for_new_libraries(self, sites: Sites) -> Values:
        # An epoch's factor is partly the luck of the few libraries it was measured on.
        n_libraries = np.bincount(sites.design.panel.slots[0])
        return {} if "w" in sites.priors else {"w": sites.observed["w"] ** (1 - 1 / n_libraries)}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        for name in replicate_dispersion.SITES[:-1] if genes is None else ():
            sites.record(name, torch.as_tensor(sites.observed[name]))
        return super()._draw(sites, genes)


class Strength(Term):
    """Gene n follows μ_k to the power g_n, with the same sum over epochs, and has κ_tk / g_n².

    The site `strength` is g_n's position in `STRENGTHS`, and is summed out.
    """

    def factors(self, cells: Layout, strength: Tensor) -> Mapping[str, Tensor]:
        return {"rate": stretch(cells, strength), "kappa": strength**-2}

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        shares = SiteSpec(("power",), constraints.simplex, start=1 / len(STRENGTHS))
        return {"strength_shares": shares, "strength": SiteSpec(("gene",), role="derived")}

    def _sizes(self, design: Design) -> dict[str, int]:
        return {"power": len(STRENGTHS)}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        return {"strength_shares": sites.draw("strength_shares")}

    def _draw_genes(
        self, sites: Sites, genes: Tensor, shared: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        prior = dist.Categorical(shared["strength_shares"])
        chosen = pyro.sample("strength", prior, infer={"enumerate": "parallel"})
        return {"strength": torch.tensor(STRENGTHS, dtype=torch.float64)[chosen]}

    def _factors(self, cells: Layout, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        return self.factors(cells, values["strength"][..., None])


FLOOR = "noise_floor"

# On real tables of 6 and 12 epochs, a floor changed next to nothing.
_LEAST_EPOCHS = 13


def needs_floor(n_epochs: int, tau: np.ndarray) -> bool:
    """Whether this is a long series without replicates."""
    return n_epochs >= _LEAST_EPOCHS and bool(np.isinf(tau).all())


class NoiseFloor(Term):
    """Adds c_t to each gene's squared coefficient of variation, g_n² / κ_tk.

    Without replicates, κ would have to hold a library's own noise too, and a weak gene would be
    expected to have a quarter of it. The strengths tell the two apart, so c_t is fitted with the
    themes. The site exists only where τ can't do this job, or where it is given a prior.
    """

    parameters = {FLOOR: (1e-3, constraints.positive, ("epoch",))}  # noqa: RUF012

    def factors(self, cells: Layout, noise_floor: Tensor, kappa: Tensor) -> Mapping[str, Tensor]:
        return {"kappa": 1 / (1 + noise_floor * kappa)}

    def _observe(self, sites: Sites, known: Values) -> None:
        needed = needs_floor(sites.design.n_epochs, sites.observed["tau"])
        # Whoever fixes κ or τ has said what the noise is, and a simulation's floor is 0.
        said = sites.fixed.keys() & {"delta", "zeta", "tau"} or not np.any(known.get(FLOOR, 1))
        if FLOOR not in sites.priors and (said or not needed):
            del sites.specs[FLOOR]

    def _truth(self, design: Design, rng: np.random.Generator) -> Values:
        return {FLOOR: np.zeros(design.n_epochs)}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        return super()._draw(sites, genes) if FLOOR in sites.specs else {}

    def _factors(self, cells: Layout, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        if FLOOR not in values:
            return {}
        kappa = cells.lay_out(cells.parameters["kappa"], BY_THEME)
        floor = cells.lay_out(values[FLOOR], ("epoch",))
        return self.factors(cells, floor, kappa / values["strength"][..., None] ** 2)
