"""Runs one method from a start to its end, and gathers what it found as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch

from ...models.guides import LOG_NU
from ...models.kinds import Values
from ...models.model import draw_factors
from ...models.tracing import alpha_in, as_array, values_in
from ..interface import Backend
from ..options import Options
from ..parameters import centred, stored_params
from ..under_guide import mean_values, sampled_bound
from .cavi import Ascent
from .e_steps import settle
from .exact import exact_em
from .loop import run
from .svi import Training
from .sweep import sweep

#: The spread given to a mode that CAVI found, so that the guide holds it still.
_POINT = 1e-7


@dataclass(frozen=True)
class Solution:
    """`estimates` has the sites by name, "nu" where θ has one, and θ's own α as "prior"."""

    estimates: Values
    params: Values
    elbo: float
    history: list[float]
    converged: bool
    latent: tuple[str, ...] = ()
    errors: dict[str, float] | None = None
    draws: Values | None = None
    sample_stats: Values | None = None


def by_ascent(
    backend: Backend, options: Options, seed: int, held: frozenset[str] = frozenset()
) -> Solution:
    sites = backend.sites
    method = partial(exact_em, seed=seed) if options.method == "exact" else Ascent
    ascent = method(backend, sites.start, moments=options.dispersion_update == "moments", held=held)
    history, converged = _run(ascent, backend, options)
    point = ascent.finish()
    values, last, history[-1] = dict(point.values), point.sweep, point.objective

    shape, alpha = values.pop("mu_shape", None), values.pop("alpha")
    if backend.known_theta is None:
        values["alpha"] = alpha
    params: Values = {}
    for name in sorted(values.keys() - sites.fixed.keys()):
        if name in backend.conjugate:
            scale = np.full((len(values[name]), 1), _POINT)
            scale = shape**-0.5 if shape is not None and name == "mu" else scale
            params |= {f"{name}.loc": np.log(values[name]), f"{name}.scale": scale}
        elif name in sites.shrinkage:
            params[sites.parameter_of(name)] = np.log(values[name])
        elif name not in sites.kinds or sites.kinds[name].role == "free":
            params[sites.parameter_of(name) if name in sites.kinds else name] = values[name]
    estimates = backend.complete(values)
    if backend.known_theta is None:
        estimates["prior"] = alpha
        _set_nu(estimates, params, alpha + last.usage)
    else:
        estimates["theta"] = alpha
    errors = None
    if ascent.noisy:
        totals = np.sum(estimates["nu"], axis=1)
        squares = np.concatenate(last.statistics.get("errors", [0 * totals])) / totals**2
        variance = last.statistics.get("variance", 0.0)
        errors = {"elbo": float(variance**0.5), "memberships": float(squares.mean() ** 0.5)}
    latent = () if shape is None else ("mu",)
    return Solution(estimates, params, last.bounds.sum(), history, converged, latent, errors)


def by_svi(backend: Backend, options: Options, local_only: bool = False) -> Solution:
    model, sites, stock_guide = backend.model, backend.sites, isinstance(options.guide, str)
    training = Training(
        backend, options.guide, options.loss, options.optimizer, options.batch_size, local_only
    )
    history, converged = _run(training, backend, options)

    factors, trace = centred(model, sites)
    estimates, params, elbo = values_in(trace), stored_params(), None
    if (prior := alpha_in(trace)) is not None:
        estimates["prior"] = as_array(prior)
        estimates.setdefault("alpha", estimates["prior"])
    if training.natural:
        alpha = estimates["prior"]
        usage = np.maximum(np.exp(params[LOG_NU]) - alpha, 0.0)
        last = sweep(backend.at(backend.inputs(estimates, params)), alpha, usage, settle)
        _set_nu(estimates, params, alpha + last.usage)
        pyro.get_param_store()[LOG_NU] = torch.tensor(params[LOG_NU])
        if not factors.local:
            elbo = last.bounds.sum()
        if not training.noisy and backend.name == "compiled" and not sites.shrinkage:
            history[-1] = last.bounds.sum()
    elif not stock_guide:
        estimates |= mean_values(backend, training.guide)
        if "prior" in estimates and "alpha" in factors.latent:
            estimates["prior"] = estimates["alpha"]
    elif factors.nu is not None:
        _set_nu(estimates, params, np.exp(params[LOG_NU]))
    elif factors.local:
        estimates["theta"] = mean_values(backend, partial(draw_factors, model))["theta"]
    if elbo is None:
        held = estimates if stock_guide else None
        elbo = sampled_bound(backend, training.guide, held, training.batch_size)
    return Solution(estimates, params, elbo, history, converged, tuple(factors.latent))


def _run(algorithm: Any, backend: Backend, options: Options) -> tuple[list[float], bool]:
    label = {"svi": "SVI", "cavi": "CAVI", "exact": "Exact EM"}[options.method]
    n_genes = backend.sites.design.n_genes
    return run(
        algorithm, n_genes, options.max_iter, options.tol, label if options.progress else None
    )


def _set_nu(estimates: Values, params: Values, nu: np.ndarray) -> None:
    estimates["nu"], estimates["theta"] = nu, nu / nu.sum(axis=1, keepdims=True)
    params[LOG_NU] = np.log(nu)
