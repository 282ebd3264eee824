"""Checks that a model of the user's own keeps the structure on which a table by theme rests.

That structure is θ → z → y: z follows θ, and the counts depend on θ through z alone.
"""

from __future__ import annotations

from typing import Any

import torch
from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from ...errors import InputError, listing
from ...models.distributions import ThemeChain
from ...models.model import run_model
from ...models.tracing import (
    STORY,
    EachTheme,
    Substitute,
    as_array,
    counts_in,
    is_derived,
    is_level,
    log_prob_of,
    plates_of,
    samples_in,
)
from ..interface import Backend
from ..survey import trial


class _Conditions(Messenger):
    """Collects the names that any `poutine.condition` inside the model is waiting for."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def _pyro_sample(self, msg: Any) -> None:
        for handler in _PYRO_STACK[_PYRO_STACK.index(self) :]:
            if isinstance(handler, ConditionMessenger) and isinstance(handler.data, dict):
                self.names |= handler.data.keys()


def examine(backend: Backend) -> tuple[str | None, bool]:
    """What breaks the structure, if anything; and whether α is the site that θ alone depends on."""
    sites = backend.sites
    given = {name: torch.tensor(value) for name, value in backend.survey.defaults.items()}
    with trial(sites):
        theta = given["theta"] = (torch.rand(sites.shape("theta")) + 1).softmax(-1).requires_grad_()
        if "alpha" in sites.fixed:
            given["alpha"] = torch.tensor(sites.fixed["alpha"])
        alpha = given["alpha"].requires_grad_() if "alpha" in given else None
        themes = EachTheme(torch.arange(sites.n_themes))
        with poutine.trace() as tracer, _Conditions() as wanted, Substitute(given), themes:
            run_model(backend.model, backend.data)
        samples = dict(samples_in(tracer.trace))
        if idle := sorted(wanted.names - samples.keys()):
            raise InputError(
                f"poutine.condition names {listing(idle)}, which is no sample site of the model, "
                f"so it has no effect. To fix a point estimate, use priors={{{idle[0]!r}: value}}."
            )
        if fault := _fault(backend, tracer.trace, samples):
            return fault, False
        others = {
            name: log_prob_of(site)
            for name, site in samples.items()
            if name not in STORY[:3] and not is_derived(site)
        }
        for name, terms in others.items():
            if _depends(terms, theta):
                return f"{name!r} depends on theta other than through z", False
            beside = name not in dict(counts_in(tracer.trace)) and not is_level(samples[name])
            if beside and terms.dim() > 2:
                return f"{name!r} depends on z, but is not in the plates 'gene' and 'epoch'", False
        found = backend.survey.alpha
        direct = alpha is not None and found is not None and (as_array(alpha) == found).all()
        return None, direct and not any(_depends(terms, alpha) for terms in others.values())


def _fault(backend: Backend, trace: poutine.Trace, samples: dict[str, Any]) -> str | None:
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
    if len(levels := [name for name, site in samples.items() if is_level(site)]) > 1:
        return f"genes have more than one discrete site ({listing(levels)})"
    z, log_theta = samples["z"], samples["theta"]["value"].log()
    if isinstance(chain := samples.get("path", {}).get("fn"), ThemeChain):
        found = chain.log_theta
    elif z["is_observed"]:
        return "'z' is observed"
    else:
        found = z["fn"].log_prob(z["value"]).movedim(0, -1)
    if found.shape[-1] != n_themes or not torch.allclose(found.exp(), log_theta.exp(), atol=1e-6):
        return (
            "'z' doesn't follow Categorical(theta); for themes that carry over, use an Assignment"
        )
    return None


def _depends(terms: Tensor, source: Any) -> bool:
    if not terms.requires_grad:
        return False
    (gradient,) = torch.autograd.grad(terms.sum(), source, retain_graph=True, allow_unused=True)
    return gradient is not None
