"""The terms that DiNB may give each gene: a dispersion g_n and an amplitude a_n.

Each is a positive point estimate, shrunk towards 1 by a standard normal prior on its logarithm.
"""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor
from torch.distributions import constraints

from ...errors import InputError
from ..kinds import BY_THEME, Kind, Values
from ..sites import Sites
from .terms import Layout, Term

DISPERSION, AMPLITUDE = "gene_dispersion", "gene_amplitude"

# A rate of 0 would mark its cell as missing.
LEAST_LOG_FACTOR = -100.0


class _Shrunk(Term):
    def _declare(self, flavor: str) -> dict[str, Kind]:
        return {name: kind._replace(shrunk=True) for name, kind in super()._declare(flavor).items()}

    def _observe(self, sites: Sites, known: Values) -> None:
        sites.shrinkage |= dict.fromkeys(self.parameters, (0.0, 1.0))


class GeneDispersion(_Shrunk):
    """Gene n has the size κ_t / g_n."""

    parameters = {DISPERSION: (1.0, constraints.positive)}  # noqa: RUF012

    def factors(self, cells: Layout, gene_dispersion: Tensor) -> Mapping[str, Tensor]:
        return {"kappa": 1 / gene_dispersion}


class GeneAmplitude(_Shrunk):
    """Gene n follows its theme's profile raised to the power a_n."""

    parameters = {AMPLITUDE: (1.0, constraints.positive)}  # noqa: RUF012

    def _declare(self, flavor: str) -> dict[str, Kind]:
        if flavor != "normalized":
            raise InputError(
                f"amplitude='gene' (--amplitude gene) needs the normalized flavor, not {flavor!r}."
            )
        return super()._declare(flavor)

    def factors(self, cells: Layout, gene_amplitude: Tensor) -> Mapping[str, Tensor]:
        return {"rate": stretch(cells, gene_amplitude)}


def stretch(cells: Layout, power: Tensor) -> Tensor:
    """The factor that raises each cell's profile to a gene's power, and keeps its sum."""
    log_mu = cells.mu.log()
    log_factor = (power[..., None] * log_mu).log_softmax(-2) - log_mu.log_softmax(-2)
    return cells.lay_out(log_factor.clamp(min=LEAST_LOG_FACTOR).exp(), BY_THEME)
