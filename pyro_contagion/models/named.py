"""The paper's two models, and ours for replicated RNA-seq."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..errors import check_choice
from .model import MixedMembership
from .parts.emissions import NegativeBinomial


class DiP(MixedMembership):
    """The Dirichlet-Poisson model: y_nj ~ Poisson(ω_n s_j μ_tk).

    It suits counts whose only noise is sampling. The arguments are `MixedMembership`'s.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        priors: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(n_themes, flavor, "poisson", priors, **settings)


class DiNB(MixedMembership):
    """The Dirichlet-negative-binomial model: mean m = ω_n s_j μ_tk and variance m + m² / κ.

    Args:
        dispersion: "theme" is the paper's κ_tk = μ_tk / δ_tk. "epoch" has one κ_t for all themes.
            "gene" has κ_t / g_n, where log g_n is shrunk to 0 by a standard normal prior.
        amplitude: with "theme", the paper's, a theme's genes all move as far as μ does. With
            "gene", each follows μ raised to its own power a_n, so that themes are shapes alone.
            log a_n has a standard normal prior. It needs the normalized flavor.

    The other arguments are `MixedMembership`'s.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        priors: Mapping[str, Any] | None = None,
        *,
        dispersion: str = "theme",
        amplitude: str = "theme",
        **settings: Any,
    ) -> None:
        check_choice("dispersion", dispersion, ("theme", "epoch", "gene"))
        check_choice("amplitude", amplitude, ("theme", "gene"))
        emission = NegativeBinomial(dispersion, amplitude)
        super().__init__(n_themes, flavor, emission, priors, **settings)

    @property
    def dispersion(self) -> str:
        """What has a dispersion of its own: each "theme", "epoch" or "gene"."""
        return self.emission._options().get("dispersion", "theme")

    @property
    def amplitude(self) -> str:
        """What has an amplitude of its own: each "theme" or each "gene"."""
        return self.emission._options().get("amplitude", "theme")


class DiBNB(MixedMembership):
    """The Dirichlet-beta-negative-binomial model, which is ours and not the paper's.

    At each epoch a gene has a level of its own, which lies about its theme's with a squared
    coefficient of variation near 1 / κ_tk = δ_tk / μ_tk. Its replicates are negative binomial
    about that level, with the sizes τ_n w_t s_j. So replicate noise is the gene's, the spread is
    the theme's, and an epoch's replicates are one vote for a theme and not several. Without
    replicates the emission is DiNB's.

    In the normalized flavor a gene also has a strength g_n of 0.5, 1 or 2, which is summed out. It
    follows μ_k to that power, rescaled to the same sum, with κ_tk / g_n². On 13 epochs or more
    without replicates, a `noise_floor` c_t (epochs) is added to g_n² / κ_tk.

    Beside DiNB's sites it has `tau` (genes), `w` (epochs) and `strength_shares`. The arguments are
    `MixedMembership`'s.
    """

    def __init__(
        self,
        n_themes: int,
        flavor: str = "normalized",
        priors: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(n_themes, flavor, "bnb", priors, **settings)
