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

from .. import splits
from ..design import Design
from ..distributions import MeanNegativeBinomial, SharedOdds
from ..kinds import Kind, Values
from ..sites import Sites
from .emissions import NegativeBinomial
from .floor import NoiseFloor
from .gene_effects import stretch
from .terms import Layout, Term

#: The powers g to which a gene may raise its theme's profile.
STRENGTHS = (0.5, 1.0, 2.0)


class BetaNegativeBinomial(NegativeBinomial):
    """An epoch's replicates share the gene's own level, which lies about its theme's.

    The level has a squared coefficient of variation near 1 / κ_tk, and library j has the size
    τ_n w_t s_j about it. Where τ is infinite, each count is the paper's negative binomial.
    """

    def _terms(self, flavor: str) -> tuple[Term, ...]:
        return (ReplicateNoise(), *([Strength(), NoiseFloor()] if flavor == "normalized" else []))

    def _defaults(self, sites: Sites) -> dict[str, Any]:
        return {"precision": 1.0}

    def _counts(
        self, level: Tensor, depth: Tensor, observed: Tensor, arguments: dict[str, Tensor]
    ) -> dist.Distribution:
        kappa, precision = arguments["kappa"], arguments["precision"]
        if precision.isinf().all():
            return MeanNegativeBinomial(level * depth, kappa)
        odds, kappa = (level / precision).mean(-1), kappa.mean(-1)
        return SharedOdds(precision * depth * observed, odds, kappa)


def noise_of(values: Mapping[str, np.ndarray]) -> splits.Noise | None:
    """The prior of τ and the epochs' factors in a fit's estimates, if it had replicates."""
    known = "tau_spread" in values and values["tau_spread"] > 0
    return splits.Noise(*(values[name] for name in splits.SITES)) if known else None


class ReplicateNoise(Term):
    """The gene's precision τ_n and the epoch's factor w_t. Both come from the splits."""

    parameters = {  # noqa: RUF012
        "w": (1.0, constraints.positive, ("epoch",)),
        "tau": (50.0, constraints.positive),
    }

    def factors(self, cells: Layout, w: Tensor, tau: Tensor) -> Mapping[str, Tensor]:
        return {"precision": tau * w}

    def _declare(self, flavor: str) -> dict[str, Kind]:
        trend = Kind(("knot",), constraints.real, "derived")
        return {
            "w": Kind(("epoch",), role="observed"),
            "tau": Kind(("gene",), role="observed", shrunk=True),
            "tau_levels": trend,
            "tau_centres": trend,
            "tau_spread": Kind((), role="derived"),
        }

    def _sizes(self, design: Design) -> dict[str, int]:
        return {"knot": splits.N_KNOTS}

    def _observe(self, sites: Sites, known: Values) -> None:
        design, knots = sites.design, np.arange(splits.N_KNOTS, dtype=float)
        given = {"w": np.ones(design.n_epochs)} | known | sites.fixed
        noise = noise_of(given)
        if "tau_spread" not in known and splits.has_replicates(design):
            noise = splits.fit_noise(design, sites.fixed.get("w"))
        if noise is None:  # there is nothing to tell replicate noise from a gene's own level
            noise = splits.Noise(knots, 0 * knots, np.array(0.0), given["w"])
            tau = np.full(design.n_genes, 50.0 if "tau" in sites.priors else np.inf)
        else:
            sites.shrinkage["tau"] = noise.centre(design), noise.spread
            tau = known["tau"] if "tau" in known else splits.precisions(design, noise)
        sites.observed |= noise.sites() | {"tau": tau}

    def _truth(self, design: Design, rng: np.random.Generator) -> Values:
        if not splits.has_replicates(design):
            return {}
        knots = np.arange(splits.N_KNOTS, dtype=float)
        noise = knots, np.full_like(knots, np.log(50.0)), np.array(0.6), np.ones(design.n_epochs)
        return splits.Noise(*noise).sites() | {"tau": np.ones(design.n_genes)}

    def _for_new_libraries(self, sites: Sites) -> Values:
        # An epoch's factor is partly the luck of the few libraries it was measured on.
        n_libraries = np.bincount(sites.design.panel.slots[0])
        return {} if "w" in sites.priors else {"w": sites.observed["w"] ** (1 - 1 / n_libraries)}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        for name in splits.SITES[:-1] if genes is None else ():
            sites.record(name, torch.as_tensor(sites.observed[name]))
        return super()._draw(sites, genes)


class Strength(Term):
    """Gene n follows μ_k to the power g_n, with the same sum over epochs, and has κ_tk / g_n².

    The site `strength` is g_n's position in `STRENGTHS`, and is summed out.
    """

    def factors(self, cells: Layout, strength: Tensor) -> Mapping[str, Tensor]:
        return {"rate": stretch(cells, strength), "kappa": strength**-2}

    def _declare(self, flavor: str) -> dict[str, Kind]:
        shares = Kind(("power",), constraints.simplex, start=1 / len(STRENGTHS))
        return {"strength_shares": shares, "strength": Kind(("gene",), role="derived")}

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
