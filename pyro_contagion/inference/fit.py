"""`fit`: from a model and a count table to a `Fit`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.counts import Counts, check_libraries
from ..errors import FitWarning, InputError, check_integer
from ..models.kinds import LOCAL, Values
from ..models.labels import GENE_ATTRIBUTES, label_alpha, label_effects, label_genes, theme_names
from ..models.model import MixedMembership
from ..models.parts.emissions import NegativeBinomial
from ..models.scope import isolated
from . import own_guide
from .algorithms.density import require_density
from .algorithms.full_posterior import by_draws
from .algorithms.solution import Solution, by_ascent, by_svi
from .backend import choose_backend, open_for_fitting
from .diagnose import diagnose
from .interface import Backend
from .options import Options
from .ordering import peak_order, permute, themes_are_exchangeable
from .parameters import match_start
from .result import Fit
from .resume import resume, resume_factors
from .starts import find_start


def fit(
    model: MixedMembership,
    data: Counts,
    method: str = "svi",
    seed: int = 0,
    *,
    n_starts: int = Options.n_starts,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    start: Fit | None = None,
    dispersion_update: str = "maximize",
    guide: str | Callable = "mean-field",
    optimizer: Any = None,
    loss: Any = None,
    batch_size: int | None = None,
    device: str = "cpu",
    progress: bool = False,
    backend: str = "auto",
    n_chains: int = Options.n_chains,
    n_warmup: int = Options.n_warmup,
    n_draws: int = Options.n_draws,
    target_accept: float = Options.target_accept,
) -> Fit:
    """Fit a model to counts. The caller's Pyro parameters and random state are left alone.

    Args:
        method: "svi" trains the Pyro model and guide, and takes any prior. "cavi" is the paper's
            coordinate ascent. "exact" is EM with no approximation to θ and z; on a long series it
            samples them, and on a short one it integrates out DiBNB's ω too. "nuts" integrates out
            θ, z and ω, and samples the other sites, of which those without a prior get
            Normal(0, 3) on their unconstrained values.
        seed: fixes the result. With one seed, all methods begin at the same point.
        n_starts: short k-means++ starts, of which the best is finished.
        max_iter: the most iterations. One of SVI's is several steps.
        tol: stop when five iterations move the objective by less than this, in nats a gene.
        start: an earlier fit to begin at, in place of the starts.
        dispersion_update: for CAVI, "maximize" the bound in μ and δ, or use Table 2's closed-form
            μ and estimate δ by "moments".
        guide: for SVI, "mean-field", "collapsed" (z summed out), "marginal" (a normal with a
            full covariance for what NUTS samples) or a Pyro guide of `data`.
        optimizer: for SVI, an optimiser from `pyro.optim`. A scheduler steps once an iteration.
        loss: for SVI, a Pyro ELBO that enumerates z, such as `TraceEnum_ELBO`.
        batch_size: for SVI, the genes in a minibatch.
        device: for SVI, a torch device. Only the CPU is tested.
        progress: show a progress bar.
        backend: "compiled" runs kernels in place of a stock model, and "traced" runs `model.model`
            itself. "auto" is compiled unless some of the model's code is your own.
        n_chains: for NUTS, the chains, which run one after another.
        n_warmup: for NUTS, the transitions in which each chain tunes its step size.
        n_draws: the draws of each chain, or from the marginal guide.
        target_accept: for NUTS, the mean acceptance probability. A higher one shortens the steps.

    Warns:
        FitWarning: for no convergence, an empty theme or collapsed memberships; for NUTS, also for
            divergences, an R-hat over 1.01 or a bulk ESS under 400.
    """
    _check_inputs(model, data)
    if method == "svi":
        guide = own_guide.chosen(model, guide)
    options = Options(
        method, n_starts, max_iter, tol, dispersion_update, guide, optimizer, loss, batch_size,
        device, progress, backend, n_chains, n_warmup, n_draws, target_accept,
    )  # fmt: skip
    seed = check_integer("seed", seed, 0)
    options.check(model)
    name = choose_backend(model, backend, device)
    with isolated(seed % 2**63, device):
        engine = open_for_fitting(name, model, data, reorder=not callable(guide))
        with engine.sites.active():
            solution = _solve(engine, options, seed, start)
            if not callable(guide):
                solution = _by_peak(engine, solution)
    result = _label(engine, data, _in_input_order(engine, solution), options, seed)
    result = replace(result, warnings=tuple(diagnose(result)))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def share_start(
    model: MixedMembership, data: Counts, seed: int, known: Values | None = None, **given: Any
) -> None:
    """Within `shared_work`, find the start now, so that fits in forked processes have it too.

    `known` has any observed sites that are already measured, with genes in `content_order`.
    """
    _check_inputs(model, data)
    options = Options(**given)
    options.check(model)
    with isolated(seed % 2**63, options.device):
        engine = open_for_fitting(choose_backend(model), model, data, True, known)
        with engine.sites.active():
            _check_size(engine)
            find_start(engine, options.n_starts, seed, options.progress)


def _check_inputs(model: Any, data: Any) -> None:
    if not isinstance(model, MixedMembership):
        raise InputError(f"model must be a model such as DiNB(n_themes=10), not {model!r:.60}.")
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    check_libraries(data)
    if len(data.timeline) < 2 and model.flavor != "basic":
        raise InputError(
            "These counts have one epoch. Themes are shapes over epochs, so they need at least "
            "two; check the epochs (--epoch). The basic flavor groups genes by level instead."
        )


def _check_size(backend: Backend) -> None:
    sites = backend.sites
    if sites.n_themes > (informative := sites.design.cells.seen.any(axis=1).sum()):
        raise InputError(
            f"There are more themes ({sites.n_themes}) than genes with counts "
            f"({informative:,}). Lower n_themes (--themes)."
        )


def _solve(backend: Backend, options: Options, seed: int, start: Fit | None) -> Solution:
    model, sites = backend.model, backend.sites
    _check_size(backend)
    by_updates = options.method in ("cavi", "exact")
    if by_updates:
        backend.require_updates(options.method)
    elif options.keeps_draws:
        require_density(
            backend, "method='nuts'" if options.method == "nuts" else "guide='marginal'"
        )
    else:
        assert backend.survey  # which refuses a faulty prior before any time is spent
    if start is None:
        sites.start = find_start(backend, options.n_starts, seed, options.progress)
    else:
        sites.start = resume(backend, start)
    if by_updates:
        return by_ascent(backend, options, seed)
    match_start(model, sites)
    if start is not None:
        resume_factors(sites, start)
    if options.keeps_draws:
        return by_draws(backend, options, seed)
    if callable(options.guide):
        own_guide.begin(backend, options.guide)
    return by_svi(backend, replace(options, batch_size=options.batch_size or model.subsample_size))


def _by_peak(backend: Backend, solution: Solution) -> Solution:
    """Order the themes by their peaks, unless the model tells them apart."""
    sites, order = backend.sites, peak_order(solution.estimates["mu"])
    if not themes_are_exchangeable(sites) or (np.diff(order) > 0).all():
        return solution
    estimates, params = (permute(sites, v, order) for v in (solution.estimates, solution.params))
    before = backend.inputs(solution.estimates, solution.params)
    same = backend.same_when_permuted(before, backend.inputs(estimates, params), order)
    draws = solution.draws and permute(sites, solution.draws, order)
    return replace(solution, estimates=estimates, params=params, draws=draws) if same else solution


def _in_input_order(backend: Backend, solution: Solution) -> Solution:
    if backend.order is None:
        return solution
    rows, by_gene = np.argsort(backend.order), {"theta", "nu", *backend.gene_axes}
    return replace(
        solution,
        estimates={n: v[rows] if n in by_gene else v for n, v in solution.estimates.items()},
        params={n: v[rows] if n.startswith(LOCAL) else v for n, v in solution.params.items()},
    )


def _label(backend: Backend, data: Counts, solution: Solution, options: Options, seed: int) -> Fit:
    model, design = backend.model, backend.sites.design
    rows = slice(None) if backend.order is None else np.argsort(backend.order)
    informative = design.cells.seen[rows].sum(axis=1) > 0
    genes, epochs, themes = data.table.index, data.timeline.index, theme_names(model.n_themes)
    values = {name: np.array(value) for name, value in solution.estimates.items()}

    def frame(value: np.ndarray | None, index: pd.Index) -> Any:
        return None if value is None else pd.DataFrame(value, index, themes)

    memberships = frame(values.pop("theta"), genes)
    effects = {name: values.pop(name) for name in GENE_ATTRIBUTES if name in values}
    iterations = pd.RangeIndex(1, len(solution.history) + 1, name="iteration")
    return Fit(
        model=model,
        data=data,
        memberships=memberships,
        concentration=frame(values.pop("nu", None), genes),
        profiles=frame(values["mu"], epochs),
        dispersion=frame(
            values.get("delta") if isinstance(model.emission, NegativeBinomial) else None, epochs
        ),
        **label_effects(effects, genes),
        labels=label_genes(memberships, informative),
        omega=pd.Series(values.setdefault("omega", design.omega[rows]), genes, name="omega"),
        alpha=label_alpha(values.pop("prior", None), genes, themes),
        elbo=float(solution.elbo),
        history=pd.Series(solution.history, iterations, name="objective"),
        converged=solution.converged,
        method=options.method,
        seed=seed,
        settings=options.changed(),
        estimates=values,
        latent=solution.latent,
        params=solution.params,
        warnings=(),
        backend=backend.name,
        monte_carlo_error=solution.errors,
        draws=solution.draws,
        sample_stats=solution.sample_stats,
    )
