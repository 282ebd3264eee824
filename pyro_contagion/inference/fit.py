"""`fit`: from a model and a count table to a `Fit`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.counts import Counts, check_libraries
from ..errors import FitWarning, InputError, check_choice, check_integer, listing
from ..models.handlers import isolated
from ..models.model import MixedMembership
from ..models.parts.emissions import NegativeBinomial
from ..models.priors import LOCAL, Values
from ..models.themes import (
    GENE_ATTRIBUTES,
    label_alpha,
    label_effects,
    label_genes,
    peak_order,
    permute,
    theme_names,
    themes_are_exchangeable,
)
from .algorithms.cavi import VariationalEM
from .algorithms.em import ExactEM, exact_em
from .algorithms.laplace import require_density
from .algorithms.loop import Solution, monte_carlo_errors, run_method, set_nu
from .algorithms.nuts import by_draws, by_mode
from .algorithms.split_merge import relocate
from .algorithms.svi import begin_guide, by_svi, chosen_guide
from .backend import choose_backend, open_for_fitting
from .initialize import find_start, resume, resume_factors
from .interface import Backend
from .marginalize.e_step import run_e_step
from .marginalize.monte_carlo import exact_e_step
from .marginalize.plan import Marginalization, choose_marginalization
from .options import Options
from .parameters import match_start
from .posterior import posterior_of
from .result import Fit, diagnose, training_fit


class Start(NamedTuple):
    """The work that fits of one model to one table share, whatever their method.

    Attributes:
        values: the sites' starting values, and each gene's expected counts of the themes; or an
            earlier fit to take them from.
        observed: the sites that are measured before any theme, such as the replicate noise.
    """

    values: Values | Fit
    observed: Values


def fit(
    model: MixedMembership,
    data: Counts,
    method: str = "svi",
    seed: int = 0,
    *,
    genes: Any = None,
    omega: str = Options.omega,
    init: str = "mixture",
    n_starts: int = Options.n_starts,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    start: Fit | Start | None = None,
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
    n_jobs: int | None = None,
) -> Fit:
    """Fit a model to counts. The caller's Pyro parameters and random state are left alone.

    Args:
        method: "svi" trains the Pyro model and guide, and takes any prior. "cavi" is the paper's
            coordinate ascent. "exact" is EM with no approximation to θ and z; on a long series it
            samples them. Under a prior that EM has no update for, it gives the posterior mode in
            unconstrained coordinates, such as log μ.
            "nuts" integrates out θ, z and ω, and samples the other sites, of which
            those without a prior get Normal(0, 3) on their unconstrained values.
        seed: fixes the result. With one seed, all methods begin at the same point.
        genes: learn the themes from these alone, such as those that `changes` finds: ids, or a
            boolean mask. They keep the whole table's size factors, and every other gene gets the
            membership that `transform` would give it.
        omega: "totals" reads each gene's ω_n off its total, as the paper does. "integrated"
            integrates it out, for exact EM, NUTS and the marginal guide. "auto" integrates for the
            last two, and for exact DiBNB on up to 8 epochs. `fit.marginalization` says what ran.
        init: "mixture" ranks short k-means++ starts by their likelihood. "kmeans" begins at a
            k-means partition of the standardised logs, found by way of fuzzy c-means so that seeds
            agree. It suits genes that all change, since it makes much of a flat one's noise.
        n_starts: the starts, of which the best is finished.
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
        progress: show each stage's progress, with an estimate of the time left.
        backend: "compiled" runs kernels in place of a stock model, and "traced" runs `model.model`
            itself. "auto" is compiled unless some of the model's code is your own.
        n_chains: for NUTS, the chains, which run side by side.
        n_warmup: for NUTS, the transitions in which each chain tunes its step size and the
            chains together their mass matrix.
        n_draws: the draws of each chain, or from the marginal guide.
        target_accept: for NUTS, the mean acceptance probability. A higher one shortens the steps.
        n_jobs: for NUTS, the worker processes for the chains; by default one a core. The draws
            don't depend on it. With 1, or a model that can't be pickled, the chains take turns.

    Returns:
        A `Fit`, with `memberships` (genes x themes), `profiles` (epochs x themes) and much else.

    Warns:
        FitWarning: for no convergence, an empty theme or collapsed memberships; for NUTS, also for
            divergences, an R-hat over 1.01 or a bulk ESS under 400.

    Examples:
        >>> pc.fit(pc.DiNB(n_themes=3), data, method="cavi").memberships.shape
        (300, 3)
    """
    _check_inputs(model, data)
    check_choice("init", init, ("mixture", "kmeans"))
    whole, chosen = data, gene_mask(data, genes)
    if not chosen.all():
        data = whole.take(np.flatnonzero(chosen))
    if method == "svi":
        guide = chosen_guide(model, guide)
    options = Options(
        method, n_starts, max_iter, tol, dispersion_update, guide, optimizer, loss, batch_size,
        device, progress, backend, n_chains, n_warmup, n_draws, target_accept, omega, n_jobs,
    )  # fmt: skip
    seed = check_integer("seed", seed, 0)
    options.check(model)
    name = choose_backend(model, backend, device)
    with isolated(seed % 2**63, device):
        known = deepcopy(start.observed) if isinstance(start, Start) else None
        engine = open_for_fitting(name, model, data, not callable(guide), known)
        with engine.sites.active():
            plan = _plan(engine, options)
            if data is not whole:
                _require_extension(engine, options)
            if start is None:
                values = find_start(engine, options.n_starts, seed, options.progress, init)
                start = Start(values, {})
            solution = _solve(engine, plan, options, seed, start)
            if not callable(guide):
                solution = _by_peak(engine, solution)
    result = _label(engine, data, _in_input_order(engine, solution), plan, options, seed)
    settings = {**result.settings, **({} if init == "mixture" else {"init": init})}
    result = replace(result, warnings=(*diagnose(result), *solution.warnings), settings=settings)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return extend(result, whole, chosen)


def gene_mask(data: Counts, genes: Any) -> np.ndarray:
    """Whether each gene is among `genes`: ids, a boolean mask, or None for all."""
    index = data.table.index
    if genes is None:
        return np.ones(len(index), bool)
    if isinstance(genes, str | pd.DataFrame) or not np.iterable(genes):
        raise InputError(f"genes must be a list of ids or a boolean mask, not {genes!r:.60}.")
    given = genes if isinstance(genes, pd.Series) else pd.Series(list(genes), dtype=object)
    if pd.api.types.infer_dtype(given) == "boolean":
        if isinstance(genes, pd.Series) and not given.index.equals(index):
            if not (given.index.is_unique and index.isin(given.index).all()):
                raise InputError("A Series that masks genes must have each gene's id once.")
            given = given.loc[index]
        if len(given) != len(index):
            raise InputError(f"genes masks {len(given):,} genes, but there are {len(index):,}.")
        chosen = given.astype("boolean").fillna(False).to_numpy(bool)
    else:
        if len(unknown := given[~given.isin(index) & ~given.isin(data.dropped.index)]):
            raise InputError(
                f"The counts have no genes {listing(unknown)}. Their ids are like "
                f"{listing(index[:2])}."
            )
        chosen = index.isin(given)
    if not chosen.any():
        raise InputError(
            "genes picks none of the table's genes, so there is nothing to learn from."
        )
    return chosen


def _require_extension(backend: Backend, options: Options) -> None:
    """Refuse now a model for which `extend` would fail."""
    backend.require_other_genes("genes=")
    own = {*backend.structure.latent, *backend.sites.priors} & {"theta", *backend.gene_axes}
    own -= backend.sites.fixed.keys() - {"theta"}
    if own or callable(options.guide):
        cause = f"its own prior on {listing(sorted(own))}" if own else "a guide of your own"
        raise InputError(
            f"genes= can't serve a model with {cause}. Fit data.take(rows), and pass the other "
            "genes to `transform`."
        )


def extend(learned: Fit, data: Counts, chosen: np.ndarray) -> Fit:
    """A fit of the `chosen` genes of `data`, with rows for the others. `training_fit` undoes it."""
    if chosen.all():
        return learned
    others = posterior_of(learned, data.take(np.flatnonzero(~chosen)), "genes=")
    backend, sites, alpha = others.backend, others.sites, others.prior("genes=")
    settled = others._settle(alpha)
    values = {n: v for n, v in (others.values | settled.values).items() if n in backend.gene_axes}
    totals = (alpha + settled.expectations.theme_counts).sum(axis=1, keepdims=True)
    values = {n: v for n, v in sites.observed.items() if n in backend.gene_axes} | values
    params = {sites.parameter_of(n): np.log(v) if n in sites.shrinkage else v
              for n, v in values.items() if n in sites.specs}  # fmt: skip
    set_nu(values, params, others.memberships() * totals)
    values |= params | {"prior": alpha}
    genes, themes = data.table.index, learned.memberships.columns
    order = np.argsort(np.argsort(~chosen, kind="stable"))

    def joined(ours: Any, theirs: Any) -> np.ndarray:
        return np.concatenate([np.asarray(ours), theirs])[order]

    parts: dict[str, Any] = {
        name: {n: joined(v, values[n]) if n in values else v for n, v in shared.items()}
        for name, shared in (("estimates", learned.estimates), ("params", learned.params))
    }
    for name, site in (("memberships", "theta"), ("concentration", "nu"), ("alpha", "prior")):
        if isinstance(ours := getattr(learned, name), pd.DataFrame):
            parts[name] = pd.DataFrame(joined(ours, values[site]), genes, themes)
    for name in ("omega", *GENE_ATTRIBUTES):
        if (ours := getattr(learned, name)) is not None:
            parts[name] = pd.Series(joined(ours, values[name]), genes, name=name)
    informative = joined(learned.labels.notna(), sites.design.cells.seen.any(axis=1))
    return replace(
        learned,
        data=data,
        labels=label_genes(parts["memberships"], informative),
        genes=pd.Series(chosen, genes, name="learned_from"),
        gene_values=tuple(sorted(values.keys() & {*learned.estimates, *learned.params})),
        **parts,
    )


def initialize(
    model: MixedMembership,
    data: Counts,
    seed: int = 0,
    *,
    init: str = "mixture",
    n_starts: int = Options.n_starts,
    progress: bool = False,
) -> Start:
    """The start that `fit` would find for itself, to be given to several fits as their `start`."""
    _check_inputs(model, data)
    with isolated(check_integer("seed", seed, 0) % 2**63):
        engine = open_for_fitting(choose_backend(model), model, data, True)
        with engine.sites.active():
            _check_size(engine)
            values = find_start(engine, check_integer("n_starts", n_starts), seed, progress, init)
    return Start(values, engine.sites.observed)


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


def _finds_mode(backend: Backend, options: Options) -> bool:
    return options.method == "exact" and bool(backend.without_updates)


def _plan(backend: Backend, options: Options) -> Marginalization:
    """Refuse what the method can't do with this model on this table, before any time is spent."""
    _check_size(backend)
    if _finds_mode(backend, options):
        require_density(backend, "method='exact' with these priors")
    elif options.method in ("cavi", "exact"):
        backend.require_updates(options.method)
    elif options.keeps_draws:
        require_density(
            backend, "method='nuts'" if options.method == "nuts" else "guide='marginal'"
        )
    return choose_marginalization(backend, options)


def _solve(
    backend: Backend, plan: Marginalization, options: Options, seed: int, start: Fit | Start
) -> Solution:
    model, sites = backend.model, backend.sites
    source = start.values if isinstance(start, Start) else start
    if isinstance(start, Start) and not isinstance(source, Fit):
        sites.start = deepcopy(source)
    else:
        sites.start = resume(backend, source := training_fit(source))
    if options.method in ("cavi", "exact") and not _finds_mode(backend, options):
        return by_em(backend, plan, options, seed)
    match_start(model, sites)
    if isinstance(source, Fit):
        resume_factors(sites, source)
    if options.method == "exact":
        return by_mode(backend, plan, options)
    if options.keeps_draws:
        return by_draws(backend, plan, options, seed)
    if callable(options.guide):
        begin_guide(backend, options.guide)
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


def _label(
    backend: Backend,
    data: Counts,
    solution: Solution,
    plan: Marginalization,
    options: Options,
    seed: int,
) -> Fit:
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
        marginalization=plan,
    )


#: The spread given to a mode that CAVI found, so that the guide holds it still.
_POINT = 1e-7


def by_em(backend: Backend, plan: Marginalization, options: Options, seed: int) -> Solution:
    sites, moments = backend.sites, options.dispersion_update == "moments"
    if options.method == "cavi":
        em = VariationalEM(backend, sites.start, moments)
    else:
        em = exact_em(backend, sites.start, seed, moments=moments)
    integrated = isinstance(em, ExactEM) and plan.omega == "integrated"
    history, converged = (_run_integrated if integrated else run_method)(em, backend, options)
    point = em.finish()
    values, last, history[-1] = dict(point.values), point.expectations, point.objective
    at_totals = last
    if integrated:  # which `elbo` reports, so that it compares with other methods'
        e_step = exact_e_step(plan.z, point.likelihood, seed)
        at_totals = run_e_step(point.likelihood, values["alpha"], last.theme_counts, e_step)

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
        elif name not in sites.specs or sites.specs[name].role == "free":
            params[sites.parameter_of(name) if name in sites.specs else name] = values[name]
    estimates = backend.complete(values)
    if backend.known_theta is None:
        estimates["prior"] = alpha
        set_nu(estimates, params, alpha + last.theme_counts)
    else:
        estimates["theta"] = alpha
    errors = monte_carlo_errors(last, at_totals, estimates) if em.noisy else None
    latent = () if shape is None else ("mu",)
    return Solution(estimates, params, at_totals.bounds.sum(), history, converged, latent, errors)


def _run_integrated(em: Any, backend: Backend, options: Options) -> tuple[list[float], bool]:
    """Climb with ω integrated out, and again after each theme that is worth moving."""
    em.integrate_omega(options.max_iter)
    history, converged = run_method(em, backend, options)
    for _ in range(backend.sites.n_themes):
        left = options.max_iter - len(history)
        if not (converged and left and relocate(em)):
            break
        more, converged = run_method(em, backend, replace(options, max_iter=left))
        history += more
    return history, converged
