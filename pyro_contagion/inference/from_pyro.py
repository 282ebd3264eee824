"""`from_pyro`: the result of the user's own SVI loop or MCMC run, as a `Fit`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, SVI
from pyro.infer.autoguide import AutoGuide

from ..data.counts import Counts
from ..errors import FitWarning, InputError, check_integer, listing
from ..models.description import differences
from ..models.guides import LOG_NU
from ..models.handlers import alpha_in, as_array, isolated, log_prob_of, values_in
from ..models.model import MixedMembership, draw_factors, last_counts
from ..models.priors import Values
from .algorithms.loop import Solution, set_nu
from .algorithms.nuts import align
from .algorithms.svi import (
    begin_guide,
    chosen_guide,
    guide_of,
    mean_values,
    sampled_bound,
    untrained,
)
from .backend import choose_backend, open_backend
from .fit import _check_inputs, _label
from .interface import Backend
from .marginalize.marginal import Marginal, substituted, trace_genes
from .marginalize.plan import Marginalization, choose_marginalization, why_not_marginal
from .mixing import has_mixed
from .options import Options
from .parameters import centred, store_params, stored_params
from .result import Fit, diagnose


def from_pyro(
    model: MixedMembership,
    data: Counts,
    result: Any,
    *,
    losses: Sequence[float] | None = None,
    seed: int = 0,
) -> Fit:
    """Turn what plain Pyro made of `model.model` on `data` into a `Fit`, without training it.

    The point estimates, and a guide's parameters, are read from Pyro's parameter store, so call
    this before you clear it. Themes keep your order.

    Args:
        result: a trained guide, which may be `model.guide`, or its `SVI`; or an `MCMC` that has
            run. The fit keeps MCMC's draws of the sites that all genes share, and draws θ and z
            from their exact posterior given those. If MCMC drew only θ, it is an "exact" fit.
        losses: for a guide, what each `svi.step` returned. They give the fit its `history`. It has
            `converged` if the last tenth gained under 0.01 nats a gene, beyond noise, on the tenth
            before.
        seed: fixes the draws from which a guide's means and bound are estimated.

    Returns:
        A `Fit`, which every check, plot and `save` takes.

    Raises:
        InputError: if the result is untrained, or belongs to another model or other counts.

    Examples:
        >>> from pyro import infer, optim
        >>> model, loss = pc.DiNB(3), infer.TraceEnum_ELBO(max_plate_nesting=2)
        >>> svi = infer.SVI(model.model, model.guide, optim.Adam({"lr": 0.05}), loss)
        >>> own = pc.from_pyro(model, data, svi, losses=[svi.step(data) for _ in range(20)])
    """
    _check_inputs(model, data)
    seed, params = check_integer("seed", seed, 0), stored_params()
    result = result.guide if isinstance(result, SVI) else result
    if isinstance(result, MCMC):
        if losses is not None:
            raise InputError("losses are those of SVI; an MCMC has none.")
        if not getattr(result, "_samples", None):
            raise InputError("This MCMC has no samples. Call mcmc.run(data) first.")
        _check_source(model, data, getattr(result.kernel, "model", None), result._args)
    elif callable(result) and not isinstance(result, type):
        _check_guide(model, data, result)
    else:
        raise InputError(f"result must be a trained guide or an MCMC, not {type(result).__name__}.")

    with isolated(seed % 2**63):
        backend = open_backend(choose_backend(model), model, data)
        with backend.sites.active():
            if isinstance(result, MCMC):
                solution, plan, options = _from_mcmc(backend, result, params)
            else:
                options = Options(guide=_option_for(model, result))
                plan = choose_marginalization(backend, options)
                solution = _from_guide(backend, options.guide, params, losses)
    fit = _label(backend, data, solution, plan, options, seed)
    messages = list(diagnose(fit if isinstance(result, MCMC) else replace(fit, converged=True)))
    if not fit.converged and not isinstance(result, MCMC):
        messages.append(
            "The guide counts as not converged, since only its losses can tell. Pass losses=."
            if losses is None
            else "The losses have not levelled off. Train the guide for longer."
        )
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return replace(fit, warnings=tuple(messages))


def _owner(function: Any) -> MixedMembership | None:
    """The model whose method this is, under any of Pyro's handlers."""
    while isinstance(function, partial):
        function = next(filter(callable, function.args[::-1]), function.func)
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, MixedMembership) else None


def _check_source(model: MixedMembership, data: Counts, function: Any, args: Any = ()) -> None:
    """Refuse a result of `function(*args)` unless it is one of this model on these counts."""
    owner = _owner(function) or model
    found = [one for one in differences(owner, model) if not one.startswith("subsample_size")]
    if found:
        raise InputError(f"This result belongs to another model: {'; '.join(found[:4])}.")
    ran_on = next((one for one in args or () if isinstance(one, Counts)), last_counts(owner))
    if ran_on is not None and not ran_on.equals(data):
        shapes = [" x ".join(map(str, one.table.shape)) for one in (ran_on, data)]
        cause = f"were {shapes[0]}, not {shapes[1]}"
        if shapes[0] == shapes[1]:
            cause = "had other genes, values, epochs or size factors"
        raise InputError(f"This result belongs to other counts: those that it ran on {cause}.")


def _check_guide(model: MixedMembership, data: Counts, guide: Any) -> None:
    if not isinstance(guide, AutoGuide):
        _check_source(model, data, guide)
    elif guide.prototype_trace is None:
        raise InputError(f"This {type(guide).__name__} has never run. Train it first.")
    else:
        _check_source(model, data, guide.model, guide.prototype_trace.nodes["_INPUT"]["args"])
    if isinstance(guide, AutoGuide):  # it holds its parameters itself, and the store may not
        stored = {id(value) for _, value in pyro.get_param_store().named_parameters()}
        if any(id(value) not in stored for value in guide.parameters()):
            raise InputError(
                "Pyro's parameter store is no longer the one in which this guide was trained. "
                "Call from_pyro before you clear the store."
            )


def _option_for(model: MixedMembership, guide: Any) -> str | Callable:
    """The guide as `fit` would be given it."""
    names = {"guide": "mean-field", "collapsed_guide": "collapsed"}
    if _owner(guide) and (name := getattr(guide, "__name__", "")) in names:
        return chosen_guide(model, names[name])
    return untrained(guide)


def _load(backend: Backend, params: Values, guide: Callable | None) -> None:
    """Put the user's parameters in the present store, if they include all that are in use."""
    centred(backend.model, backend.sites)  # which creates the parameters
    names = {backend.sites.parameter_of(name) for name in backend.sites.names}
    names |= backend.structure.parameters.keys()
    if guide is not None:
        names |= poutine.trace(guide, param_only=True).get_trace(backend.data).nodes.keys()
    for name, value in stored_params().items():
        if name in names and name not in params:
            raise InputError(
                f"Pyro's parameter store has no {name!r}, so it doesn't hold a result of this "
                "model. Call from_pyro after training, before you clear the store or leave a scope."
            )
        if name in names and params[name].shape != value.shape:
            raise InputError(
                f"The stored parameter {name!r} has shape {params[name].shape}, and this model on "
                f"these counts needs {value.shape}. It belongs to another model or other counts."
            )
        if name in names and not np.isfinite(params[name]).all():
            raise InputError(f"The stored parameter {name!r} is not finite. The training diverged.")
    store_params({name: value for name, value in params.items() if name in names})


def _from_guide(
    backend: Backend, option: str | Callable, params: Values, losses: Sequence[float] | None
) -> Solution:
    guide, n_genes = guide_of(backend, option), backend.sites.design.n_genes
    if callable(option):
        begin_guide(backend, guide)
    _load(backend, params, guide)
    factors, trace = centred(backend.model, backend.sites)
    estimates, params = values_in(trace), stored_params()
    if (prior := alpha_in(trace)) is not None:
        estimates["prior"] = as_array(prior)
        estimates.setdefault("alpha", estimates["prior"])
    if callable(option):
        estimates |= mean_values(backend, guide)
        if "prior" in estimates and "alpha" in factors.latent:
            estimates["prior"] = estimates["alpha"]
    elif factors.nu is not None:
        set_nu(estimates, params, np.exp(params[LOG_NU]))
    elif factors.local:
        estimates["theta"] = mean_values(backend, partial(draw_factors, backend.model))["theta"]
    elbo = sampled_bound(backend, guide, None if callable(option) else estimates, n_genes)
    history, converged = [elbo], False
    if losses is not None:
        objective = -np.asarray(losses, float)
        if objective.ndim != 1 or not objective.size or not np.isfinite(objective).all():
            raise InputError("losses must be a list of finite numbers, one for each step.")
        history, n = objective.tolist(), len(objective) // 10
        if n >= 2:
            before, last = objective[-2 * n : -n], objective[-n:]
            noise = np.diff(objective[-2 * n :]).std() / np.sqrt(n)  # which a trend leaves alone
            converged = bool(last.mean() - before.mean() < 0.01 * n_genes + 2 * noise)
    return Solution(estimates, params, elbo, history, converged, tuple(factors.latent))


def _from_mcmc(
    backend: Backend, mcmc: Any, params: Values
) -> tuple[Solution, Marginalization, Options]:
    structure, sites = backend.structure, backend.sites
    if reason := why_not_marginal(backend):
        raise InputError(
            "A fit keeps MCMC's draws of the sites that all genes share, and integrates the rest "
            f"out. It can't for this model: {reason}. Export it with arviz.from_pyro."
        )
    samples = {n: as_array(v.double()) for n, v in mcmc.get_samples(group_by_chain=True).items()}
    shapes = {name: structure.defaults[name].shape for name in structure.latent}
    shapes |= {"theta": sites.shape("theta")} if backend.known_theta is None else {}
    found = {name: value.shape[2:] for name, value in samples.items()}
    if odd := sorted({name for name, _ in shapes.items() ^ found.items()}):
        raise InputError(
            f"The samples of {listing(odd)} don't match this model's latent sites on these counts."
        )
    _load(backend, params, None)
    trace = centred(backend.model, sites)[1]
    values = values_in(trace)
    if not any("theme" in sites.specs[n].dims for n in sites.specs.keys() & structure.parameters):
        chains = [{n: v[i] for n, v in samples.items()} for i in range(mcmc.num_chains)]
        centre = values | {name: value.mean(axis=0) for name, value in chains[0].items()}
        chains = [align(backend, chain, centre) for chain in chains]
        samples = {name: np.stack([chain[name] for chain in chains]) for name in samples}

    scaled = sites.design.scaled and "omega" not in sites.fixed
    options = Options("nuts" if structure.latent else "exact", omega="totals" if scaled else "auto")
    plan = choose_marginalization(backend, options)
    size = next(iter(samples.values())).shape[:2]
    means = {name: value.mean(axis=(0, 1)) for name, value in samples.items()}
    marginal, rows, lp = Marginal(backend, plan, values | means), [], []
    for index in np.ndindex(size) if structure.latent else ():
        draw = {name: samples[name][index] for name in structure.latent}
        with substituted(draw, backend), torch.no_grad():
            run = trace_genes(backend, np.arange(1))
        rows.append({n: v for n, v in values_in(run).items() if n not in backend.gene_axes})
        log_prior = sum(log_prob_of(run.nodes[name]).sum().item() for name in draw)
        lp.append(log_prior + marginal.genes(draw).log_likelihood.sum())
    draws = {}
    for name in rows[0].keys() - {"theta"} if rows else ():
        value = np.stack([row[name] for row in rows])
        if name in samples or np.ptp(value, axis=0).any():
            draws[name] = value.reshape(*size, *value.shape[1:])

    estimates = values | means | {name: value.mean(axis=(0, 1)) for name, value in draws.items()}
    params = {n: v for n, v in stored_params().items() if n in structure.parameters}
    with substituted(estimates, backend), torch.no_grad():
        alpha = alpha_in(backend.trace(poutine.Trace(), None))
    if alpha is not None:
        estimates["prior"] = prior = as_array(alpha)
        total = prior.sum(axis=-1) + sites.design.cells.seen.sum(axis=1)
        set_nu(estimates, params, np.maximum(means["theta"], 1e-300) * total[:, None])
    elbo = marginal.genes(estimates).log_likelihood.sum()
    if not draws:
        return Solution(estimates, params, elbo, [elbo], has_mixed(samples)), plan, options
    # `mcmc.diagnostics()` has these too, but takes memory quadratic in the draws.
    diverging = [
        np.isin(range(size[1]), (d or {}).get("divergences", [])) for d in mcmc._diagnostics
    ]
    stats = {"lp": np.reshape(lp, size), "diverging": np.array(diverging)}
    history, mixed = stats["lp"].mean(axis=0).tolist(), has_mixed(draws)
    solution = Solution(
        estimates, params, elbo, history, mixed, structure.latent, None, draws, stats
    )
    return solution, plan, options
