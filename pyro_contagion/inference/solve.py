"""Runs one method from a start to its end, and gathers what it found as arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyro

from ..data.counts import Counts
from ..models.effects import EFFECTS
from ..models.emissions import NegativeBinomial
from ..models.guides import LOG_NU
from ..models.initial import Values
from ..models.model import MixedMembership
from ..models.sites import LOCAL, Sites
from .cavi import Ascent
from .likelihood import Likelihood, as_array, dispersion_of, rates_of
from .loop import run
from .options import Options
from .order import permute
from .svi import Training
from .sweep import settle, sweep
from .traces import centred, mean_values, sampled_bound, stored_params, values_in

#: The spread given to a mode that CAVI found, so that the guide holds it still.
_POINT = 1e-7


@dataclass(frozen=True)
class Solution:
    """`estimates` has the sites and gene effects by name, and "nu" where θ has one."""

    estimates: Values
    params: Values
    elbo: float
    history: list[float]
    converged: bool
    latent: tuple[str, ...] = field(default=())

    def with_themes(self, sites: Sites, order: np.ndarray) -> Solution:
        estimates = permute(sites, self.estimates, order)
        return replace(self, estimates=estimates, params=permute(sites, self.params, order))

    def with_genes(self, rows: np.ndarray) -> Solution:
        by_gene = ("theta", "nu", "omega", *EFFECTS)
        return replace(
            self,
            estimates={n: v[rows] if n in by_gene else v for n, v in self.estimates.items()},
            params={n: v[rows] if n.startswith(LOCAL) else v for n, v in self.params.items()},
        )


def by_ascent(sites: Sites, options: Options, held: frozenset[str] = frozenset()) -> Solution:
    moments = options.dispersion_update == "moments"
    ascent = Ascent(sites, sites.start, options.method, moments, held=held)
    history, converged = _run(ascent, sites, options)
    values, last, history[-1] = ascent.finish()

    params = {name: values[name] for name in sites.names if name in values}
    params = {name: value for name, value in params.items() if name not in sites.fixed}
    for name in ascent.priors:
        scale = np.full((len(values[name]), 1), _POINT)
        scale = values["mu_shape"] ** -0.5 if "mu_shape" in values and name == "mu" else scale
        params |= {f"{name}.loc": np.log(params.pop(name)), f"{name}.scale": scale}
    estimates = values | {"mu": rates_of(values), "omega": sites.design.omega}
    estimates.pop("mu_shape", None)
    if isinstance(sites.emission, NegativeBinomial):
        estimates["delta"] = dispersion_of(values)
    params |= {EFFECTS[name]: np.log(values[name]) for name in sites.effects}
    if "theta" in sites.fixed:
        del estimates["alpha"], params["alpha"]
    else:
        _set_nu(estimates, params, values["alpha"] + last.usage)
    latent = ("mu",) if "mu_shape" in values else ()
    return Solution(estimates, params, last.bounds.sum(), history, converged, latent)


def by_svi(
    model: MixedMembership, data: Counts, options: Options, local_only: bool = False
) -> Solution:
    sites, own = model._sites(data), isinstance(options.guide, str)
    training = Training(
        model, data, options.guide, options.loss, options.optimizer, options.batch_size, local_only
    )
    history, converged = _run(training, sites, options)

    latents, factors, trace = centred(model, data)
    estimates, params = values_in(trace), stored_params()
    estimates["omega"] = as_array(latents.omega)
    if latents.alpha is not None:
        estimates.setdefault("alpha", as_array(latents.alpha))
    estimates |= {name: as_array(value) for name, value in latents.effects.items()}
    elbo = None
    if training.natural:
        alpha, cells = as_array(latents.alpha), sites.design.cells
        if "omega" in sites.priors or "reference" in sites.priors:
            cells = sites.design.cells_at(estimates["omega"])
        usage = np.maximum(np.exp(params[LOG_NU]) - alpha, 0.0)
        last = sweep(Likelihood.at(sites.emission, estimates), cells, alpha, usage, settle)
        _set_nu(estimates, params, alpha + last.usage)
        pyro.get_param_store()[LOG_NU] = latents.mu.new_tensor(params[LOG_NU])
        if not factors.local:
            elbo = last.bounds.sum()
        if not training.noisy and not sites.effects:
            history[-1] = last.bounds.sum()
    elif not own:
        estimates |= mean_values(model, training.guide, data)
    elif factors.nu is not None:
        _set_nu(estimates, params, np.exp(params[LOG_NU]))
    elif factors.local:
        estimates["theta"] = mean_values(model, model.collapsed_guide, data)["theta"]
    if elbo is None:
        elbo = sampled_bound(
            model, training.guide, data, estimates if own else None, training.batch_size
        )
    return Solution(estimates, params, elbo, history, converged, tuple(factors.latent))


def _run(algorithm: Any, sites: Sites, options: Options) -> tuple[list[float], bool]:
    label = {"svi": "SVI", "cavi": "CAVI", "exact": "Exact EM"}[options.method]
    n_genes = sites.design.n_genes
    return run(
        algorithm, n_genes, options.max_iter, options.tol, label if options.progress else None
    )


def _set_nu(estimates: Values, params: Values, nu: np.ndarray) -> None:
    estimates["nu"], estimates["theta"] = nu, nu / nu.sum(axis=1, keepdims=True)
    params[LOG_NU] = np.log(nu)
