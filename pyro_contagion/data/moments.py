"""The paper's Table 1 for any count table, and what it says about the emission."""

from __future__ import annotations

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError
from .counts import Counts
from .libraries import Libraries, examine_libraries
from .panel import Panel

#: The paper's σ column sums to this.
_REFERENCE = 100.0
#: Replicates may vary this many times as much as Poisson counts before DiP is a poor choice.
_TOLERATED = 1.2
#: Standard errors by which an estimate must pass a limit.
_SURE = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """Moments of a count table, pooled over genes.

    Attributes:
        table: a row for each epoch. `mean` and `variance` are of counts over their size factors,
            and `sqrt_ratio` is sqrt(variance / mean). `sigma` and `xi` are the moment estimates
            of μ_t and δ_t in one negative binomial for all genes, NB(ω_n s_j μ_t, ω_n s_j δ_t),
            and `zeta` is log(1 + ξ). Each has a jackknife standard error, such as `xi_se`.
        replicate_dispersion: the variance between replicates as a multiple of Poisson's, or None
            without replicates.
        emission: the advised emission, "poisson" or "nb".
        advice: the reason for it.
        libraries: each library's depth, agreement with its replicates and principal components,
            with warnings and suggested covariates.
    """

    table: pd.DataFrame
    replicate_dispersion: float | None
    emission: str
    advice: str
    libraries: Libraries

    def _formatted(self) -> pd.DataFrame:
        shown = self.table[["mean", "variance", "sqrt_ratio"]].map("{:,.2f}".format)
        for name in ("sigma", "xi", "zeta"):
            pairs = zip(self.table[name], self.table[f"{name}_se"], strict=True)
            shown[name] = [f"{value:.3f} +/- {error:.3f}" for value, error in pairs]
        return shown.rename(columns={"sqrt_ratio": "sqrt(var/mean)"}).reset_index()

    def moments(self) -> str:
        """The table of moments and the advice, as text."""
        return f"{self._formatted().to_string(index=False)}\n{self.advice}"

    def __repr__(self) -> str:
        return f"{self.libraries!r}\n\n{self.moments()}"

    def _repr_html_(self) -> str:
        libraries = self.libraries
        remarks = [*libraries.warnings, *libraries.suggestions.values()]
        parts = [
            libraries.formatted().to_html(index=False),
            *(f"<p>{html.escape(remark)}</p>" for remark in remarks),
            self._formatted().to_html(index=False),
        ]
        return f"<div>{''.join(parts)}<p>{html.escape(self.advice)}</p></div>"


def describe(data: Counts) -> Description:
    """Estimate the paper's Table 1, advise on the emission, and look at each library.

    Genes without counts are left out. σ_t is the pooled rate, as in that table; the conditional
    flavor's σ_t is K times it. ξ_t holds the differences between themes as well as the noise
    within them, and is 0 where the counts vary no more than Poisson's.
    """
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    panel = Panel(data)
    omega = panel.totals(panel.shares) / _REFERENCE
    counted = omega > 0
    if counted.sum() < 3:
        raise InputError(
            f"Moments and their errors need at least 3 genes with counts, not {counted.sum()}."
        )
    y = panel.y[..., counted]
    depth = (panel.observed * panel.depth)[..., counted]

    # An epoch with no counts, or with too few genes, has no estimate: NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = y.sum(axis=(1, 2)) / depth.sum(axis=(1, 2))
        squares = np.where(depth > 0, y / depth - mean[:, None, None], 0.0) ** 2
        variance = squares.sum(axis=(1, 2)) / ((depth > 0).sum(axis=(1, 2)) - 1)
        columns = {"mean": mean, "variance": variance, "sqrt_ratio": np.sqrt(variance / mean)}
        columns |= _negative_binomial(y, depth * omega[counted])
    table = pd.DataFrame(columns, data.timeline.index.rename("epoch"))
    replicates = _between_replicates(y, depth)
    dispersion = replicates[0] if replicates else None
    return Description(table, dispersion, *_advise(table, replicates), examine_libraries(data))


def _negative_binomial(y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
    """σ, ξ and ζ with standard errors, from epochs x replicates x genes."""
    seen = exposure > 0
    terms = [seen, y, exposure, exposure**2, np.where(seen, y**2 / exposure, 0.0)]
    by_gene = np.stack([term.sum(axis=1) for term in terms])
    sums = by_gene.sum(axis=2, keepdims=True)
    sigma, xi = (estimate[:, 0] for estimate in _moments(*sums))
    sigma_se, xi_se = (
        np.sqrt((y.shape[2] - 1) * left_out.var(axis=1)) for left_out in _moments(*(sums - by_gene))
    )
    xi = np.maximum(xi, 0.0)
    return {
        "sigma": sigma,
        "sigma_se": sigma_se,
        "xi": xi,
        "xi_se": xi_se,
        "zeta": np.log1p(xi),
        "zeta_se": xi_se / (1 + xi),
    }


def _moments(
    n: np.ndarray, y: np.ndarray, x: np.ndarray, x_squared: np.ndarray, y_squared_by_x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """μ and δ from sums over cells: E Σ x (y / x - μ)² = (n - 1) μ + μ δ (Σx - Σx² / Σx)."""
    rate = y / x
    spread = y_squared_by_x - rate * y
    return rate, (spread / rate - (n - 1)) / (x - x_squared / x)


def _between_replicates(y: np.ndarray, depth: np.ndarray) -> tuple[float, float] | None:
    """Pearson's χ² a degree of freedom within genes and epochs, and its error under Poisson."""
    totals = y.sum(axis=1, keepdims=True)
    expected = totals * depth / np.maximum(depth.sum(axis=1, keepdims=True), 1e-300)
    chi_squared = ((y - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
    freedom = np.maximum((expected > 0).sum(axis=1) - 1, 0).sum()
    if not freedom:
        return None
    return float(chi_squared / freedom), float(np.sqrt(2 / freedom))


def _advise(table: pd.DataFrame, replicates: tuple[float, float] | None) -> tuple[str, str]:
    nb, poisson = "the negative binomial (DiNB, --emission nb)", "Poisson (DiP, --emission poisson)"
    if replicates:
        ratio, error = replicates
        found = f"Replicates vary {ratio:,.2f} times as much as Poisson counts would"
        if ratio <= _TOLERATED:
            return "poisson", f"{found}, so {poisson} describes their noise."
        if ratio - _SURE * error <= 1:
            return "nb", f"{found}, give or take {error:,.2f}; {nb} is the safe choice."
        return "nb", f"{found}. Use {nb}; Poisson themes would fit that noise."
    if len(table) == 1:
        return "nb", f"One library can't show its noise; {nb} is the safe choice."
    over = int((table["xi"] > _SURE * table["xi_se"]).sum())
    if not over:
        return "poisson", f"No epoch varies clearly more than Poisson counts, so {poisson} will do."
    return "nb", (
        f"{over} of {len(table)} epochs vary more than Poisson counts. Without replicates, themes "
        f"and noise can both be the cause; {nb} allows for either."
    )
