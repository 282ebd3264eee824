"""Each gene's covariate effects b_n, from the differences between the libraries of an epoch.

It is a negative binomial regression with a free level at each epoch, so no theme can bias it. A
covariate's effects have a Student-t prior with a learned scale: most genes are shrunk toward 0,
and the few that it moves far are not. Each gene has its own dispersion, shrunk to a typical one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.covariates import Regressors, in_epoch
from .design import Design

#: The degrees of freedom of the prior on the effects, and of that on the dispersion.
FREEDOM = 4.0

_CHUNK = 2048
# The first steps are hardly shrunk, lest a large effect be taken for noise.
_FREE_STEPS, _STEPS, _LEARNING_STEPS = 3, 8, 25
_LEAST_SCALE, _DISPERSIONS = 1e-3, (1e-4, 10.0)


class Prior(NamedTuple):
    """The scale of each covariate's effects, and a typical gene's dispersion."""

    scales: np.ndarray
    dispersion: np.ndarray


class Estimates(NamedTuple):
    """What the regressions found.

    Attributes:
        effects: the modes b_n, as genes x effects.
        prior_precision: the precision that the prior has for each of them.
        spent: the degrees of freedom that they take from the replicates, as genes x epochs.
    """

    effects: np.ndarray
    prior_precision: np.ndarray
    spent: np.ndarray


def learn_prior(design: Design, regressors: Regressors) -> Prior:
    """Maximise the approximate marginal likelihood of a sample of the genes."""
    counted = np.flatnonzero(design.panel.y.any(axis=(0, 1)))
    counted = counted if len(counted) else np.arange(design.n_genes)
    genes = counted[np.argsort(design.keys[counted], kind="stable")[:_CHUNK]]
    regression = _Regression(design, regressors, genes)
    prior = Prior(np.ones(regressors.owner.max() + 1), np.array(0.05))
    for step in range(_LEARNING_STEPS):
        regression.step(prior, shrink=step >= _FREE_STEPS - 1)
        prior = regression.better_prior()
    return prior


def estimate(design: Design, regressors: Regressors, prior: Prior) -> Estimates:
    """Every gene's effects. None depends on another gene, given the prior."""
    found = []
    for genes in np.array_split(np.arange(design.n_genes), -(-design.n_genes // _CHUNK)):
        regression = _Regression(design, regressors, genes)
        for step in range(_STEPS):
            regression.step(prior, shrink=step >= _FREE_STEPS - 1)
        found.append((regression.effects, regression.precision, regression.spent()))
    return Estimates(*map(np.concatenate, zip(*found, strict=True)))


def within_epochs(
    x: np.ndarray, weights: np.ndarray, epochs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's weighted mean of `x`, and the information on b_n that is left about them.

    Args:
        x: libraries x effects.
        weights: genes x libraries.
        epochs: indicators, libraries x epochs.

    Returns:
        Genes x epochs x effects, and genes x effects x effects.
    """
    totals = np.maximum(weights @ epochs, 1e-300)[..., None]
    sums = np.tensordot(weights, epochs[..., None] * x[:, None], 1)
    products = np.tensordot(weights, x[..., None] * x[:, None], 1)
    return sums / totals, products - sums.transpose(0, 2, 1) @ (sums / totals)


class _Regression:
    """Some genes' regressions. Arrays are genes x libraries, effects or covariates."""

    def __init__(self, design: Design, regressors: Regressors, genes: np.ndarray) -> None:
        panel, self.x, self.epochs = design.panel, regressors.x, in_epoch(design.data)
        self.owners = np.eye(regressors.owner.max() + 1)[regressors.owner]
        self.y = panel.y[..., genes][panel.slots].T
        depth = design.depth[..., genes % design.depth.shape[2]] * panel.observed[..., genes]
        self.depth = depth[panel.slots].T
        self.effects = np.zeros((len(genes), self.x.shape[1]))
        self.precision = np.ones_like(self.effects)
        self.dispersion = self.mean_dispersion = np.full((len(genes), 1), 0.05)
        self.mean = self._means(np.ones_like(self.y))
        counted = (self.mean > 0) @ self.epochs
        self.freedom = np.maximum((counted - (counted > 0)).sum(axis=1), 1e-9)

    def _means(self, damping: np.ndarray) -> np.ndarray:
        depth = self.depth * np.exp(self.effects @ self.x.T)
        exposure = np.maximum((damping * depth) @ self.epochs, 1e-300)
        return depth * (((damping * self.y) @ self.epochs / exposure) @ self.epochs.T)

    def _posterior(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each epoch's mean x, and the covariance of the effects, at these libraries' weights."""
        centres, information = within_epochs(self.x, weights, self.epochs)
        prior = self.precision[..., None] * np.eye(len(self.x.T))
        return centres, np.linalg.inv(information + prior)

    def step(self, prior: Prior, shrink: bool) -> None:
        """A step of Fisher scoring, and then the dispersion and the prior's weight to suit it."""
        damping = 1 / (1 + self.mean_dispersion * self.mean)
        weights, residuals = damping * self.mean, damping * (self.y - self.mean)
        centres, covariance = self._posterior(weights)
        scores = residuals @ self.x - ((residuals @ self.epochs)[:, None] @ centres)[:, 0]
        scores -= self.precision * self.effects
        move = (covariance @ scores[..., None])[..., 0]
        self.effects += move / np.maximum(np.abs(move).max(axis=1, keepdims=True) / 2, 1)
        self.mean = self._means(damping)

        variance = np.diagonal(covariance, axis1=1, axis2=2)
        self.used = (1 - self.precision * variance) @ self.owners
        self._update_dispersion(prior)
        squares = (self.effects**2 + variance) @ self.owners / prior.scales**2
        self.typical = (FREEDOM + self.owners.sum(axis=0)) / (FREEDOM + squares)
        if shrink:
            self.precision = (self.typical / prior.scales**2) @ self.owners.T

    def spent(self) -> np.ndarray:
        """The effects' leverage, summed over each epoch's libraries."""
        weights = self.mean / (1 + self.mean_dispersion * self.mean)
        centres, covariance = self._posterior(weights)
        apart = self.x - self.epochs @ centres
        return (weights * (apart @ covariance * apart).sum(axis=2)) @ self.epochs

    def _update_dispersion(self, prior: Prior) -> None:
        """The fixed point of REML's equation, in which the fitted effects use up freedom."""
        damping = 1 / (1 + self.dispersion * self.mean)
        weights = damping * self.mean
        squares = (damping * (self.y - self.mean)) ** 2
        pooled = np.maximum(weights @ self.epochs, 1e-300)
        expected = (pooled - weights**2 @ self.epochs / pooled).sum(axis=1)
        expected *= np.maximum(1 - self.used.sum(axis=1) / self.freedom, 0)
        phi = self.dispersion[:, 0]
        evidence = phi * expected + FREEDOM
        phi = (phi**2 * squares.sum(axis=1) + FREEDOM * prior.dispersion) / evidence
        self.dispersion = phi.clip(*_DISPERSIONS)[:, None]
        # At the estimate itself, and not its mean, genes calm by luck would feign effects.
        self.mean_dispersion = self.dispersion * (evidence / (evidence - 2))[:, None]

    def better_prior(self) -> Prior:
        """MacKay's update, which unlike EM's is quick to find that a scale is near 0."""
        squares = (self.typical * (self.effects**2 @ self.owners)).sum(axis=0)
        scales = np.sqrt(squares / np.maximum(self.used.sum(axis=0), 1e-9))
        return Prior(np.maximum(scales, _LEAST_SCALE), np.array(np.median(self.dispersion)))
