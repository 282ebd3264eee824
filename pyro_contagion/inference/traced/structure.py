"""Checks that a model of the user's own keeps the structure on which a table by theme rests.

That structure is θ → z → y: z follows θ, and the counts depend on θ through z alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import transform_to

from ...errors import InputError, listing
from ...models.distributions import ThemeChain
from ...models.kinds import Values
from ...models.model import run_model
from ...models.tracing import (
    STORY,
    AtStates,
    EachTheme,
    Substitute,
    as_array,
    counts_in,
    is_derived,
    is_level,
    log_prob_of,
    plates_of,
    samples_in,
    table_in,
)
from ..interface import Backend
from ..survey import Survey, trial
from .vetting import naming_failures


def scattered(survey: Survey, seed: int = 0) -> Values:
    """Values near the sites' starts. At a start itself, such as 0, a site may have no effect."""
    rng, values = np.random.default_rng(seed), dict(survey.defaults)
    for name in sorted(values.keys() - {"alpha"}):
        transform = transform_to(survey.supports[name])
        free = transform.inv(torch.tensor(values[name]))
        values[name] = as_array(transform(free + torch.tensor(rng.normal(0.0, 0.1, free.shape))))
    return values


def examine(backend: Backend) -> tuple[str | None, bool]:
    """What breaks the structure, if anything; and whether α is the site that θ alone depends on."""
    sites, values = backend.sites, scattered(backend.survey)
    with naming_failures(backend.model), trial(sites):
        given = {name: torch.tensor(value) for name, value in values.items()}
        theta = given["theta"] = (torch.rand(sites.shape("theta")) + 1).softmax(-1).requires_grad_()
        if "alpha" in sites.fixed:
            given["alpha"] = torch.tensor(sites.fixed["alpha"])
        alpha = given["alpha"].requires_grad_() if "alpha" in given else None
        trace = _run(backend, given, EachTheme(torch.arange(sites.n_themes)))
        samples = dict(samples_in(trace))
        if fault := _fault(backend, samples):
            return fault, False
        _check_masks(samples)
        others = {
            name: log_prob_of(site)
            for name, site in samples.items()
            if name not in STORY[:3] and not is_derived(site)
        }
        for name, terms in others.items():
            if _depends(terms, theta):
                return f"{name!r} depends on theta other than through z", False
            beside = name not in dict(counts_in(trace)) and not is_level(samples[name])
            if beside and terms.dim() > 2:
                return f"{name!r} depends on z, but is not in the plates 'gene' and 'epoch'", False
        found = backend.survey.alpha
        direct = alpha is not None and found is not None and (as_array(alpha) == found).all()
        direct = direct and not any(_depends(terms, alpha) for terms in others.values())
        with torch.no_grad():
            table = table_in(trace)
            _check_cells(backend, given, table)
            return _coupling(backend, given, table), direct


def _run(backend: Backend, given: dict[str, Tensor], themes: EachTheme) -> poutine.Trace:
    with poutine.trace() as tracer, Substitute(given), themes:
        run_model(backend.model, backend.data)
    return tracer.trace


def _check_masks(samples: dict[str, Any]) -> None:
    """Counts that are seen need the densities of their z and θ."""
    seen = log_prob_of(samples["y"]).ne(0).flatten(0, -3).any(0)
    for name in samples.keys() & STORY[:3]:
        site = samples[name]
        latent = not site["is_observed"]
        if latent and site["mask"] is not None and (seen > torch.as_tensor(site["mask"])).any():
            raise InputError(
                f"poutine.mask hides {name!r} where 'y' is observed, which leaves it without a "
                "distribution. Mask 'y' there too, or make those counts missing."
            )


def _check_cells(backend: Backend, given: dict[str, Tensor], table: Tensor) -> None:
    """Enumeration, and so every method, takes each cell's counts to depend on its own z alone."""
    n_epochs, n_themes, n_genes = table.shape[1:]
    z = torch.randint(n_themes, (n_epochs, n_genes))
    trace = _run(backend, given, AtStates(z, n_themes))
    found = sum(log_prob_of(site) for _, site in counts_in(trace))
    if not _close(found, table[0].gather(1, z[:, None])[:, 0]):
        raise InputError(
            f"In {type(backend.model).__name__}.model, counts depend on the z of another epoch or "
            "gene, which no method can sum out. For themes that carry over, use an Assignment."
        )


def _coupling(backend: Backend, given: dict[str, Tensor], table: Tensor) -> str | None:
    """Genes' own sites are integrated out side by side, so none may reach another gene."""
    moved, rows = scattered(backend.survey, 1), torch.randperm(table.shape[-1]).chunk(2)
    for name in backend.integrated if len(rows) == 2 else ():
        axis = backend.gene_axes[name]
        half = torch.tensor(moved[name]).index_select(axis, rows[0])
        mixed = given | {name: given[name].index_copy(axis, rows[0], half)}
        found = table_in(_run(backend, mixed, EachTheme(torch.arange(table.shape[2]))))
        if not _close(found[..., rows[1]], table[..., rows[1]]):
            return f"a gene's counts depend on the {name!r} of other genes"
    return None


def _close(found: Any, expected: Tensor) -> bool:
    return torch.allclose(found.double(), expected.double(), 1e-6, 1e-6, equal_nan=True)


def _fault(backend: Backend, samples: dict[str, Any]) -> str | None:
    design, n_themes = backend.sites.design, backend.sites.n_themes
    for name in ("z", "y"):
        if name not in samples or plates_of(samples[name]) != {"gene", "epoch"}:
            return f"it has no site {name!r} in the plates 'gene' and 'epoch'"
    if samples["y"]["fn"].shape()[-3:] != (
        design.n_epochs,
        design.n_genes,
        design.panel.y.shape[1],
    ):
        return "'y' is not laid out as epochs x genes x replicates"
    counts, panel = as_array(samples["y"]["value"]), design.panel.y.transpose(0, 2, 1)
    if ((counts != panel) & design.observed.transpose(0, 2, 1)).any():
        return "'y' observes values other than the counts"
    if len(levels := [name for name, site in samples.items() if is_level(site)]) > 1:
        return f"genes have more than one discrete site ({listing(levels)})"
    z, log_theta = samples["z"], samples["theta"]["value"].double().log()
    if isinstance(chain := samples.get("path", {}).get("fn"), ThemeChain):
        found = chain.log_theta
    elif z["is_observed"]:
        return "'z' is observed"
    else:
        found = z["fn"].log_prob(z["value"]).movedim(0, -1)
    if found.shape[-1] != n_themes or not _close(found.exp(), log_theta.exp()):
        return (
            "'z' doesn't follow Categorical(theta); for themes that carry over, use an Assignment"
        )
    return None


def _depends(terms: Tensor, source: Any) -> bool:
    if not terms.requires_grad:
        return False
    (gradient,) = torch.autograd.grad(terms.sum(), source, retain_graph=True, allow_unused=True)
    return gradient is not None
