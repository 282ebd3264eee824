"""The noise of a long series without replicates, which a gene's strength does not scale."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from ..design import Design
from ..kinds import BY_THEME, Values
from ..sites import Sites
from .terms import Layout, Term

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
            del sites.kinds[FLOOR]

    def _truth(self, design: Design, rng: np.random.Generator) -> Values:
        return {FLOOR: np.zeros(design.n_epochs)}

    def _draw(self, sites: Sites, genes: Tensor | None = None) -> dict[str, Tensor]:
        return super()._draw(sites, genes) if FLOOR in sites.kinds else {}

    def _factors(self, cells: Layout, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        if FLOOR not in values:
            return {}
        kappa = cells.lay_out(cells.parameters["kappa"], BY_THEME)
        floor = cells.lay_out(values[FLOOR], ("epoch",))
        return self.factors(cells, floor, kappa / values["strength"][..., None] ** 2)
