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
from ..models.effects import EFFECTS
from ..models.emissions import NegativeBinomial
from ..models.labels import label_alpha, label_effects, label_genes, theme_names
from ..models.model import MixedMembership
from ..models.scope import isolated
from .diagnose import diagnose
from .maximize import refuse_other_priors
from .options import Options
from .order import gene_order, peak_order, themes_are_exchangeable
from .result import Fit
from .resume import resume, resume_factors
from .solve import Solution, by_ascent, by_svi
from .starts import find_start
from .traces import centred, match_start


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
) -> Fit:
    """Fit a model to counts. The caller's Pyro parameters and random state are left alone.

    Args:
        method: "svi" trains the Pyro model and guide, and takes any prior. "cavi" is the paper's
            coordinate ascent. "exact" is EM with no approximation to θ and z, for up to 12 epochs.
        seed: fixes the result. With one seed, all methods begin at the same point.
        n_starts: short k-means++ starts, of which the best is finished.
        max_iter: the most iterations. One of SVI's is several steps.
        tol: stop when five iterations move the objective by less than this, in nats a gene.
        start: an earlier fit to begin at, in place of the starts.
        dispersion_update: for CAVI, "maximize" the bound in μ and δ, or use Table 2's closed-form
            μ and estimate δ by "moments".
        guide: for SVI, "mean-field", "collapsed" (z summed out) or a Pyro guide of `data`.
        optimizer: for SVI, an optimiser from `pyro.optim`.
        loss: for SVI, a Pyro ELBO that enumerates z, such as `TraceEnum_ELBO`.
        batch_size: for SVI, the genes in a minibatch.
        device: for SVI, a torch device. Only the CPU is tested.
        progress: show a progress bar.

    Warns:
        FitWarning: for no convergence, an empty theme or collapsed memberships.
    """
    options = Options(
        method, n_starts, max_iter, tol, dispersion_update, guide, optimizer, loss, batch_size,
        device, progress,
    )  # fmt: skip
    seed = check_integer("seed", seed, 0)
    _check_inputs(model, data)
    options.check(model, data)
    order = None if callable(guide) else gene_order(model, data)
    ordered = data if order is None else data.take(order)
    working = model._replace(subsample_size=None)
    sites = working._sites(ordered)
    informative = sites.design.cells.seen.sum(axis=1) > 0
    if model.n_themes > informative.sum():
        raise InputError(
            f"There are more themes ({model.n_themes}) than genes with counts "
            f"({informative.sum():,}). Lower n_themes (--themes)."
        )
    if method != "svi":
        refuse_other_priors(sites, method)

    with isolated(seed % 2**63, device):
        if method == "svi" and sites.priors:
            _try_out(working, ordered)
        sites.start = (
            find_start(sites, n_starts, seed, progress) if start is None else resume(sites, start)
        )
        if method == "svi":
            match_start(working, ordered)
            if start is not None:
                resume_factors(sites, start)
            minibatches = replace(options, batch_size=batch_size or model.subsample_size)
            solution = by_svi(working, ordered, minibatches)
        else:
            solution = by_ascent(sites, options)
    if themes_are_exchangeable(sites) and not callable(guide):
        solution = solution.with_themes(sites, peak_order(solution.estimates["mu"]))
    if order is not None:
        back = np.argsort(order)
        solution, informative = solution.with_genes(back), informative[back]

    result = _label(model, data, solution, informative, options, seed)
    result = replace(result, warnings=tuple(diagnose(result)))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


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


def _try_out(model: MixedMembership, data: Counts) -> None:
    """Run the priors once, so that a faulty function is refused before any time is spent."""
    sites = model._sites(data)
    flat = np.ones((sites.design.n_epochs, model.n_themes))
    sites.start = sites.values_at(np.ones(1 if sites.symmetric else model.n_themes), flat, flat)
    sites.start["usage"] = np.ones((sites.design.n_genes, model.n_themes))
    sites.checking = True
    with isolated(0):
        centred(model, data)
    sites.checking = False


def _label(
    model: MixedMembership,
    data: Counts,
    solution: Solution,
    informative: np.ndarray,
    options: Options,
    seed: int,
) -> Fit:
    genes, epochs, themes = data.table.index, data.timeline.index, theme_names(model.n_themes)
    values = {name: np.array(value) for name, value in solution.estimates.items()}

    def frame(value: np.ndarray | None, index: pd.Index) -> Any:
        return None if value is None else pd.DataFrame(value, index, themes)

    memberships = frame(values.pop("theta"), genes)
    effects = {name: values.pop(name) for name in EFFECTS if name in values}
    iterations = pd.RangeIndex(1, len(solution.history) + 1, name="iteration")
    return Fit(
        model=model,
        data=data,
        memberships=memberships,
        concentration=frame(values.pop("nu", None), genes),
        profiles=frame(values["mu"], epochs),
        dispersion=frame(
            values["delta"] if isinstance(model.emission, NegativeBinomial) else None, epochs
        ),
        **label_effects(effects, genes),
        labels=label_genes(memberships, informative),
        omega=pd.Series(values["omega"], genes, name="omega"),
        alpha=label_alpha(values.get("alpha"), genes, themes),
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
    )
