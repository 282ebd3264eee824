"""A normal with a full covariance for a `Density`: Laplace's, and then the best in the ELBO."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ...errors import InputError
from .density import WEAK, Density

_ROUNDS, _DIFFERENCE = 6, 1e-4
# The mode has settled when a round moves it by less than this many standard deviations a value.
_SETTLED = 0.25
_PAIRS, _CUTS = 4, (1.0, 0.3, 0.1)


class Gaussian(NamedTuple):
    """The distribution of `loc + root @ noise`, where the noise is standard normal."""

    loc: np.ndarray
    root: np.ndarray

    def at(self, noise: np.ndarray) -> np.ndarray:
        return self.loc + noise @ self.root.T

    def log_prob(self, noise: np.ndarray) -> np.ndarray:
        """The log density at `self.at(noise)`."""
        return -0.5 * (noise**2 + np.log(2 * np.pi)).sum(-1) - np.linalg.slogdet(self.root)[1]


def laplace(density: Density) -> tuple[Gaussian, bool]:
    """The normal at the density's mode, and whether the mode was reached.

    It leaves the density's nodes in ω placed for that mode.
    """
    point = density.start
    if not np.isfinite(density(point)[0]):
        raise InputError("A prior or the emission gives the fit's estimates no probability.")
    density.follow(point)
    point = _climb(density, Gaussian(point, 0.1 * np.eye(len(point))))[0]
    for _ in range(_ROUNDS):
        density.follow(point)
        root = _root(density, point)
        point, distance = _climb(density, Gaussian(point, root))
        if distance < _SETTLED:
            break
    return Gaussian(point, root), distance < _SETTLED


def _climb(density: Density, frame: Gaussian) -> tuple[np.ndarray, float]:
    """L-BFGS in the frame's standard units: where it ends, and its root mean square move."""

    def loss(noise: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = density(frame.at(noise))
        return -height if np.isfinite(height) else np.inf, -slope @ frame.root

    options = {"maxiter": 60, "maxcor": 30, "ftol": 0.0, "gtol": 0.01}
    best = minimize(loss, 0 * frame.loc, jac=True, method="L-BFGS-B", options=options).x
    return frame.at(best), float(np.sqrt(np.mean(best**2)))


def _root(density: Density, point: np.ndarray) -> np.ndarray:
    """A square root of the inverse curvature, from differences of the gradient."""
    slope = density(point)[1]
    bend = np.stack([slope - density(point + _DIFFERENCE * e)[1] for e in np.eye(len(point))])
    curvature, directions = np.linalg.eigh((bend + bend.T) / (2 * _DIFFERENCE))
    # Where the density isn't concave, its curvature's size still gives a scale.
    return directions / np.sqrt(np.maximum(np.abs(curvature), 0.25 / WEAK**2))


class GaussianAscent:
    """Natural-gradient steps on the ELBO of a `Gaussian`, from mirrored pairs of draws.

    They use the path derivative alone, whose noise vanishes as the posterior becomes normal.
    """

    noisy = True

    def __init__(self, density: Density, guide: Gaussian, rng: np.random.Generator) -> None:
        self.density, self.guide, self.rng = density, guide, rng
        # A few draws in many dimensions amplify the guide's error, unless steps are this short.
        self.rates = [cut * _PAIRS / (_PAIRS + len(guide.loc)) for cut in _CUTS]

    def step(self) -> float:
        loc, root = self.guide
        noise = self.rng.standard_normal((_PAIRS, len(loc)))
        noise = np.concatenate([noise, -noise])
        heights, slopes = zip(*map(self.density, self.guide.at(noise)), strict=True)
        elbo = np.mean(heights - self.guide.log_prob(noise))
        # A draw against a wall, such as that of a large α, mustn't throw the guide off.
        residuals = np.clip(np.array(slopes) @ root + noise, -10.0, 10.0)
        moments = residuals.T @ noise / len(noise)
        growth, directions = np.linalg.eigh(self.rates[0] * (moments + moments.T) / 4)
        stretch = (directions * np.exp(np.clip(growth, -0.5, 0.5))) @ directions.T
        self.guide = Gaussian(loc + self.rates[0] * root @ residuals.mean(axis=0), root @ stretch)
        return float(elbo)

    def refine(self) -> bool:
        if finer := len(self.rates) > 1:
            del self.rates[0]
        return finer
