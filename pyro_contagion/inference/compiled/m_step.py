"""M-steps for the rates and dispersions of the Poisson and the negative binomial.

Every update has the form of Table 2's: it maximises Σ A log v - B v over the values v. For Poisson
rates that is the bound itself. Otherwise A and B are matched to the bound's gradient and curvature,
which gives Newton's step near the optimum and a bounded, positive one far from it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.design import Cells
from ...models.parts.emissions import AMPLITUDE, DISPERSION, dispersion_of, split_dispersion
from ...models.parts.rates import rates_of
from ...models.priors import Values
from ..dirichlet import Conjugate, update_ratios
from . import amplitude
from .updates import ANCHOR

#: At the upper limit a count of 10,000 has a variance within 1% of Poisson.
KAPPA_LIMITS = (1e-4, 1e6)


def dispersion_step(gradient: np.ndarray, statistics: dict[str, Any]) -> np.ndarray:
    """Newton's step in the genes' log dispersions, given the objective's gradient in them."""
    curvature = np.concatenate(statistics["by_gene"], axis=1)[1]
    return np.clip(gradient / (np.abs(curvature) + 1), -1, 1)


def matched(value: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> tuple[Any, Any]:
    """A and B for a function with this gradient and minus this curvature in log `value`."""
    curvature = np.abs(curvature)
    return curvature + np.maximum(gradient, 0), (curvature + np.maximum(-gradient, 0)) / value


def moment_sums(cells: Cells, genes: slice, phi: np.ndarray) -> dict[str, Any]:
    """Σ φ y, Σ φ x, Σ φ y² / x and Σ φ over observed cells, as 4 x epochs x themes."""
    y, x = cells.y[..., genes], cells.x[..., genes]
    terms = np.stack([y, x, y**2 / np.where(x > 0, x, 1.0), x > 0]).sum(axis=2)
    return {"moments": np.einsum("itn,tkn->itk", terms, phi)}


class Maximizer:
    """Updates the free rates and dispersions, given the sums of an E-step.

    With `shapes`, the rates' steps leave out the gradient that would change a profile's sum.
    """

    def __init__(self, held: set[str], priors: Conjugate, shapes: bool = False) -> None:
        self.held, self.priors, self.shapes = held, priors, shapes

    def poisson(self, values: Values, sums: np.ndarray) -> Values:
        if "mu" in self.priors and "mu" not in self.held:
            shape, rate = self.priors["mu"]
            a, b = self._constrained(values, shape + sums[0], rate + sums[1])
            return {"mu": a / b, "mu_shape": shape + sums[0]}
        return self._rates(values, sums[0], sums[1])

    def negative_binomial(self, values: Values, statistics: dict[str, Any]) -> Values:
        a, b, gradient, curvature = statistics["sums"]  # the gradient and curvature are in log κ
        mu, delta = rates_of(values), dispersion_of(values)
        if "kappa" in values:
            update = self._amplitudes(values, self._rates(values, a, b), statistics)
            return update | self._shared_sizes(values, statistics)
        if (self.held | self.priors.keys()) & {"delta", "xi", "eta"}:
            # δ can't follow μ, so a move in log μ is the same move in log κ.
            more_a, more_b = matched(mu, gradient, curvature)
            update = self._rates(values, a + more_a, b + more_b)
            gradient = gradient - np.abs(curvature) * np.log(rates_of(values | update) / mu)
            update |= self._amplitudes(values, {}, statistics)
            return update | self._dispersions(values, *matched(delta, -gradient, curvature))
        update = self._amplitudes(values, self._rates(values, a, b), statistics)
        kappa = np.clip(
            _solve(mu / delta, *matched(mu / delta, gradient, curvature)), *KAPPA_LIMITS
        )
        return update | _as_dispersion_sites(values, rates_of(values | update) / kappa)

    def moments(self, values: Values, sums: np.ndarray) -> Values:
        """Table 2's Poisson update of μ, and δ from E[(y - m)² / x] = μ + x μ δ."""
        y, x, squares, cells = sums
        update = self._rates(values, y, x)
        mu = rates_of(values | update)
        excess = squares - 2 * mu * y + mu**2 * x - mu * cells
        weight = mu**2 * x + ANCHOR
        if "kappa" in values:
            inverse = np.maximum(excess.sum(axis=1) / weight.sum(axis=1), 1 / KAPPA_LIMITS[1])
            return update | ({} if "kappa" in self.held else {"kappa": 1 / inverse})
        delta = mu * np.maximum(excess / weight, 1 / KAPPA_LIMITS[1])
        return update | self._dispersions(values, cells / 2, cells / 2 / delta)

    def _constrained(self, values: Values, a: np.ndarray, b: np.ndarray) -> tuple[Any, Any]:
        """A and B with Lagrange's multiplier for each profile's sum, where that is held."""
        if not self.shapes:
            return a, b
        mu, (pseudo_counts,) = rates_of(values), self.priors.get("rho", (0.0,))
        gradient, n_themes = a + pseudo_counts - b * mu, mu.shape[1]
        multiplier = gradient.sum(axis=0) / mu.sum(axis=0)
        if "rho" in values:  # each epoch's sum is held too, and has a multiplier of its own
            system = np.block([[np.diag(mu.sum(axis=0)), mu.T], [mu, np.diag(mu.sum(axis=1))]])
            sums = np.r_[gradient.sum(axis=0), gradient.sum(axis=1)]
            multiplier = np.linalg.lstsq(system, sums, rcond=1e-12)[0][:n_themes]
        return a + np.maximum(-multiplier, 0) * mu, b + np.maximum(multiplier, 0)

    def _rates(self, values: Values, a: np.ndarray, b: np.ndarray) -> Values:
        a, b = self._constrained(values, a, b)
        if "rho" in values:
            return self._ratios("rho", values, a, b * values["sigma"][:, None])
        return {} if "mu" in self.held else {"mu": _solve(values["mu"], a, b)}

    def _amplitudes(self, values: Values, update: Values, statistics: dict[str, Any]) -> Values:
        """`update` with the genes' amplitudes, if they have them. Its μ is adjusted to suit."""
        if AMPLITUDE not in values or AMPLITUDE in self.held:
            return update
        new, mu = amplitude.maximize(values[AMPLITUDE], values["mu"], update.get("mu"), statistics)
        return {AMPLITUDE: new} | ({"mu": mu} if update else {})

    def _ratios(self, name: str, values: Values, a: np.ndarray, b: np.ndarray) -> Values:
        if name in self.held:
            return {}
        (pseudo_counts,) = self.priors.get(name, (0.0,))
        return {name: update_ratios(a + pseudo_counts + ANCHOR, b + ANCHOR / values[name])}

    def _dispersions(self, values: Values, a: np.ndarray, b: np.ndarray) -> Values:
        if "xi" not in values:
            return {} if "delta" in self.held else {"delta": _solve(values["delta"], a, b)}
        if not (self.held | self.priors.keys()) & {"xi", "eta"}:
            return _as_dispersion_sites(values, _solve(dispersion_of(values), a, b))
        update = self._ratios("eta", values, a, b * values["xi"][:, None])
        if "xi" not in self.held:
            eta = update.get("eta", values["eta"])
            update["xi"] = _solve(values["xi"], a.sum(axis=1), (b * eta).sum(axis=1))
        return update

    def _shared_sizes(self, values: Values, statistics: dict[str, Any]) -> Values:
        """κ_t, and the genes' multiples of 1 / κ_t."""
        gradient, curvature = statistics["sums"][2:].sum(axis=2)
        update, kappa = {}, values["kappa"]
        if DISPERSION in values and DISPERSION not in self.held:
            old = np.log(values[DISPERSION])
            in_log_g = -np.concatenate(statistics["by_gene"], axis=1)[0] - old
            update[DISPERSION] = np.exp(old + dispersion_step(in_log_g, statistics))
            # The genes' step already serves what the epochs' gradients have in common.
            gradient = gradient - gradient.sum() * np.abs(curvature) / (
                np.abs(curvature).sum() + ANCHOR
            )
        if "kappa" not in self.held:
            kappa = _solve(kappa, *matched(kappa, gradient, curvature))
            if DISPERSION in update:  # this leaves the likelihood as it is, and suits the prior
                centre = np.exp(np.log(update[DISPERSION]).mean())
                kappa, update[DISPERSION] = kappa / centre, update[DISPERSION] / centre
            update["kappa"] = np.clip(kappa, *KAPPA_LIMITS)
        return update


def _solve(old: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Table 2's μ_tk = Σ_n φ_ntk y_nt / Σ_n φ_ntk ω_n, given the two sums."""
    return (a + ANCHOR) / (b + ANCHOR / old)


def _as_dispersion_sites(values: Values, delta: np.ndarray) -> Values:
    return split_dispersion(delta) if "xi" in values else {"delta": delta}
