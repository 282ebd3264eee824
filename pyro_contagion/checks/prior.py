"""`prior_predictive`: what a model expects of the counts before it is fitted."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch.distributions import biject_to

from ..data.counts import Counts
from ..errors import InputError, check_integer
from ..inference.algorithms.density import WEAK, Shapes
from ..inference.algorithms.marginal import hindrance
from ..inference.backend import choose_backend, open_backend
from ..inference.interface import Backend
from ..models.kinds import Values
from ..models.labels import theme_names
from ..models.model import MixedMembership, run_latents
from ..models.tracing import EachTheme, Substitute, values_in
from . import arviz_compat
from .genes import check_size, choose_rows
from .posterior import each_draw, forward, new_seed


def prior_predictive(
    model: MixedMembership,
    data: Counts,
    *,
    genes: int | Iterable[Any] | None = None,
    n_draws: int = 200,
    seed: int = 0,
    max_gb: float = 2.0,
) -> Any:
    """Draw the sites from their priors, and counts from those, without fitting anything.

    The prior is the one under which NUTS samples: a site without a prior gets Normal(0, 3) on its
    unconstrained values, and in the normalized flavor each profile is rescaled to sum to the
    reference level. The counts give only the design, and what the model works out from them
    beforehand, such as ω_n.

    Args:
        genes: the ids to keep, or a number of genes to pick at random. By default all.
        n_draws: independent draws.
        seed: fixes the draws and the pick.
        max_gb: a result that would be larger is refused before anything is drawn.

    Returns:
        The groups `prior`, `prior_predictive` and `observed_data`, laid out as by `to_arviz`.
    """
    if not isinstance(model, MixedMembership):
        raise InputError(f"model must be a model such as DiNB(n_themes=10), not {model!r:.60}.")
    n_draws, seed = check_integer("n_draws", n_draws), check_integer("seed", seed, 0)
    backend = open_backend(choose_backend(model), model, data)
    rows, rng = choose_rows(data.table.index, genes, seed), np.random.default_rng(seed)
    counts, (epoch, replicate) = data.table.to_numpy()[rows], backend.sites.design.panel.slots
    a_gene = 8 * (model.n_themes + counts.shape[1]) + 2 * len(data.timeline)
    check_size(a_gene * len(rows) * n_draws, max_gb)

    draws, y = draw_full_prior(backend, rows, n_draws, rng), np.empty((n_draws, *counts.shape))
    start = backend.inputs(backend.complete(backend.survey.defaults), {})
    likelihood = backend.at(start).take(rows)
    for out, draw in zip(y, each_draw(draws), strict=True):
        given = {n: v for n, v in backend.inputs(draw, {}).items() if n not in ("theta", "alpha")}
        out[:] = likelihood.given(given).draw(draw["state"], rng)[epoch, replicate].T
    y[:, np.isnan(counts)] = np.nan

    levels, draws["z"] = np.divmod(draws.pop("state"), model.n_themes)
    dims = {name: kind.dims for name, kind in backend.sites.kinds.items()} | {
        "z": ("gene", "epoch")
    }
    if (level := backend.survey.level) is not None:
        draws[level], dims[level] = levels[..., 0], ("gene",)
    prior = {}
    for name, value in draws.items():
        unnamed = [f"{name}_dim_{i}" for i in range(value.ndim - 1)]
        prior[name] = ("chain", "draw", *dims.get(name, unnamed)), value[None]
    groups: dict[str, arviz_compat.Variables] = {
        "prior": prior,
        "prior_predictive": {"y": (("chain", "draw", "gene", "library"), y[None])},
        "observed_data": {"y": (("gene", "library"), counts)},
    }
    coords = {
        "gene": data.table.index[rows],
        "theme": theme_names(model.n_themes),
        "epoch": data.timeline.index,
        "library": data.table.columns,
    }
    return arviz_compat.container(groups, coords, {"model": repr(model)})


def draw_full_prior(
    backend: Backend, rows: np.ndarray, n_draws: int, rng: np.random.Generator
) -> Values:
    """Joint draws of each site that varies, and of "state", with the weak prior where needed."""
    sites, survey = backend.sites, backend.survey
    draws = []
    with backend.running(new_seed(rng)), torch.no_grad():
        for _ in range(max(n_draws, 2)):
            given = {}
            for name, support in survey.parameters.items():
                transform = biject_to(support)
                shape = transform.inverse_shape(survey.defaults[name].shape)
                given[name] = transform(WEAK * torch.randn(shape))
            for name, prior in sites.shrinkage.items():
                given[name] = torch.tensor(rng.lognormal(*prior, sites.design.n_genes))
            shapes = nullcontext() if hindrance(backend) else Shapes(backend)
            with shapes, poutine.trace() as tracer, Substitute(given), EachTheme():
                run_latents(backend.model, backend.data)
            whole, draw = values_in(tracer.trace), values_in(tracer.trace, rows)
            del whole["theta"]
            likelihood = backend.at(backend.inputs(whole, {})).take(rows)
            if (alpha := draw.get("alpha")) is not None:
                alpha = alpha[rows] if alpha.ndim == 2 else alpha
                draw["alpha"] = np.broadcast_to(alpha, (*alpha.shape[:-1], sites.n_themes))
            draws.append(draw | {"state": forward(likelihood, draw["theta"], rng)})
    stacked = {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}
    return {n: v[:n_draws] for n, v in stacked.items() if n == "state" or (v != v[0]).any()}
