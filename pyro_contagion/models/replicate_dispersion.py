"""Replicate noise, from how each epoch's counts split among its libraries.

Given their sum, the counts are Dirichlet-multinomial with the sizes r_j = τ_n w_t s_j, whatever
the gene's level at that epoch. So τ and w are found once, before any theme. log τ_n has a normal
prior whose centre follows the gene's expression. That prior and w maximise the likelihood of the
splits with τ integrated out, and with it any covariates' effects, by Laplace's method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import gammaln, log_softmax

from .design import Design

N_KNOTS = 4
#: The sites that hold a `DispersionPrior`.
SITES = ("tau_levels", "tau_centres", "tau_spread", "w")

# The likelihood is taken at the first values of log(τ w), and interpolated to the second.
_COARSE, LOG_TAU = np.arange(-3.0, 13.1, 0.8), np.arange(-1.5, 11.6, 0.25)
_SPLINE = CubicSpline(_COARSE, np.eye(len(_COARSE)))
_POWERS = LOG_TAU[:, None] ** [1, 2]
_SAMPLE, _CHUNK = 2048, 8192
# The priors' standard deviations: of log w, and of the step in the centre from knot to knot.
_EPOCH_SPREAD, _KNOT_SPREAD = 0.5, 1.0
_SPREADS, _MOST_LOG_FACTOR = (0.2, 2.0), 2.5


class DispersionPrior(NamedTuple):
    """The prior of τ, and each epoch's factor.

    Attributes:
        levels: the knots of the trend, as log mean rates.
        centres: the prior's centre for log τ at each knot. It is constant beyond the last ones.
        spread: its standard deviation.
        factors: w_t, whose geometric mean is about 1.
    """

    levels: np.ndarray
    centres: np.ndarray
    spread: np.ndarray
    factors: np.ndarray

    def sites(self) -> dict[str, np.ndarray]:
        return dict(zip(SITES, self, strict=True))

    def centre(self, design: Design) -> np.ndarray:
        """The prior's centre for each gene."""
        return np.interp(_levels(design), self.levels, self.centres)


def has_replicates(design: Design) -> bool:
    return bool((design.observed.sum(axis=1) > 1).any())


def _levels(design: Design) -> np.ndarray:
    return np.log(design.totals / design.n_epochs + 0.1)


def _split_table(design: Design, genes: np.ndarray) -> np.ndarray:
    """The splits' log-likelihood, up to a constant, as epochs x `_COARSE` x genes."""
    panel, table = design.panel, np.empty((design.n_epochs, len(_COARSE), len(genes)))
    y, depth = panel.y[..., genes], panel.depth[..., genes % panel.depth.shape[2]]
    pooled = (depth * design.observed[..., genes]).sum(axis=1)
    pooled, total = np.where(pooled > 0, pooled, 1.0), y.sum(axis=1)
    for t in range(len(table)):  # a cell with no count adds 0
        table[t] = sum(map(_log_rising, y[t], depth[t])) - _log_rising(total[t], pooled[t])
    if design.spent is not None:  # the volume of the effects' posterior, as in REML
        excess = np.log1p((total / pooled)[:, None] / np.exp(_COARSE)[:, None])
        table += design.spent[genes].T[:, None] / 2 * excess
    return table - table.max(axis=1, keepdims=True)


def _log_rising(counts: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """lnΓ(y + r) - lnΓ(r), as `_COARSE` x genes. Where genes share r, each y is taken once."""
    which: np.ndarray | slice = slice(None)
    if (depth == depth[0]).all():
        (counts, which), depth = np.unique(counts, return_inverse=True), depth[:1]
    sizes = np.exp(_COARSE)[:, None] * depth
    return (gammaln(counts + sizes) - gammaln(sizes))[:, which]


def _shifts(log_factors: np.ndarray, derivative: int = 0) -> np.ndarray:
    """What takes a table to the sum over epochs at each of `LOG_TAU`, or to its derivative."""
    at = LOG_TAU[:, None] + log_factors
    inside = np.clip(at, _COARSE[0], _COARSE[-1])
    return _SPLINE(inside, derivative) * ((at == inside)[..., None] if derivative else 1)


def _normalise(logs: np.ndarray) -> np.ndarray:
    """Turn each column into probabilities, in place, and return the log of its sum."""
    logs -= (top := logs.max(axis=0))
    np.exp(np.maximum(logs, -60.0, out=logs), out=logs)  # the floor avoids slow underflow
    logs *= 1 / (total := logs.sum(axis=0))
    return top + np.log(total)


def fit_dispersion_prior(design: Design, factors: np.ndarray | None = None) -> DispersionPrior:
    """The prior and, unless they are given, the epochs' factors, from a sample of the genes."""
    useful = np.flatnonzero(((design.observed.sum(axis=1) > 1) * design.panel.y.sum(axis=1)).any(0))
    useful = useful if len(useful) else np.arange(design.n_genes)
    genes = useful[np.argsort(design.keys[useful], kind="stable")[:_SAMPLE]]
    table, levels = _split_table(design, genes).reshape(-1, len(genes)), _levels(design)[genes]
    knots = np.quantile(levels, np.linspace(0.02, 0.98, N_KNOTS)) + 1e-6 * np.arange(N_KNOTS)
    basis = np.stack([np.interp(levels, knots, row) for row in np.eye(N_KNOTS)])

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        centres, spread, log_w = point[:N_KNOTS], np.exp(point[N_KNOTS]), point[N_KNOTS + 1 :]
        # The prior's log density is linear in `_POWERS`, so its gradients need only their means.
        centre, steps = centres @ basis, np.diff(centres) / _KNOT_SPREAD**2
        prior = _POWERS @ (np.array([centre, np.full_like(centre, -0.5)]) / spread**2)
        posterior = _shifts(log_w).reshape(len(LOG_TAU), -1) @ table
        posterior += prior
        evidence, area = _normalise(posterior), _normalise(prior)
        pull, square = (_POWERS.T @ posterior - _POWERS.T @ prior) / spread**2
        in_w = (posterior @ table.T).reshape(len(LOG_TAU), len(log_w), -1) * _shifts(log_w, 1)
        gradient = np.r_[
            basis @ pull + np.diff(steps, prepend=0, append=0),
            square.sum() - 2 * centre @ pull,
            in_w.sum(axis=(0, 2)) - log_w / _EPOCH_SPREAD**2,
        ]
        penalty = steps @ np.diff(centres) + log_w @ log_w / _EPOCH_SPREAD**2
        log_density = (evidence - area).sum() - penalty / 2
        return -log_density / len(genes), -gradient / len(genes)

    split = (design.observed[..., genes].sum(axis=1) > 1).any(axis=1).astype(float)
    log_w = np.zeros(design.n_epochs) if factors is None else np.log(factors)
    reach = _MOST_LOG_FACTOR * split * (factors is None)
    bounds = [(0.0, 10.0)] * N_KNOTS + [np.log(_SPREADS), *np.c_[log_w - reach, log_w + reach]]
    start = np.r_[np.full(N_KNOTS, 4.0), np.log(0.7), log_w]
    options = {"maxiter": 100, "ftol": 1e-8, "gtol": 1e-4}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    centres, spread, log_w = best[:N_KNOTS], np.array(np.exp(best[N_KNOTS])), best[N_KNOTS + 1 :]
    # Only the prior tells τ from a factor that all epochs share, and it is best served by none.
    shared = log_w @ split / max(split.sum(), 1) if factors is None else 0.0
    return DispersionPrior(knots, centres + shared, spread, np.exp(log_w - shared * split))


def posterior_of_precision(design: Design, noise: DispersionPrior, genes: np.ndarray) -> np.ndarray:
    """log p(log τ_n | the splits) at each of `LOG_TAU`, as values x genes."""
    shifts = _shifts(np.log(noise.factors)).reshape(len(LOG_TAU), -1)
    scores = (LOG_TAU[:, None] - noise.centre(design)[genes]) / noise.spread
    table = _split_table(design, genes).reshape(-1, len(genes))
    return log_softmax(shifts @ table - 0.5 * scores**2, axis=0)


def precisions(design: Design, noise: DispersionPrior) -> np.ndarray:
    """Each gene's τ_n, at the mode of its logarithm."""
    modes, step = [], LOG_TAU[1] - LOG_TAU[0]
    for genes in np.array_split(np.arange(design.n_genes), -(-design.n_genes // _CHUNK)):
        log_densities = posterior_of_precision(design, noise, genes)
        top = log_densities.argmax(axis=0).clip(1, len(LOG_TAU) - 2)
        below, peak, above = np.take_along_axis(
            log_densities, top + np.arange(-1, 2)[:, None], axis=0
        )
        offset = (above - below) / 2 / np.maximum(2 * peak - above - below, 1e-9)
        modes.append(LOG_TAU[top] + step * offset.clip(-1, 1))
    return np.exp(np.concatenate(modes))
