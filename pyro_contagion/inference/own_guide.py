"""A guide of the user's own, made to begin afresh and at the fit's start.

One of Pyro's AutoGuides remembers the first table that it saw, and holds its parameters itself.
"""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide

from ..errors import InputError, listing
from ..models.model import MixedMembership, overridden
from .interface import Backend
from .parameters import centred


def _autoguides(guide: Any) -> list[AutoGuide]:
    modules = guide.modules() if isinstance(guide, torch.nn.Module) else ()
    return [module for module in modules if isinstance(module, AutoGuide)]


def untrained(guide: Any) -> Any:
    """A copy of an AutoGuide that leaves the original as it is. Any other guide is returned."""
    if not (parts := _autoguides(guide)):
        return guide
    links = [(part.model, part.master) for part in parts]
    twin = copy.deepcopy(guide, {id(part.prototype_trace): None for part in parts})
    # Copying an AutoGuide, like pickling it, cuts both it and the copy off from their model.
    for part, other, (model, master) in zip(parts, _autoguides(twin), links, strict=True):
        vars(part).update(_model=(model,), master=master)
        vars(other).update(_model=(model,), master=master and weakref.ref(twin))
    return twin


def chosen(model: MixedMembership, guide: str | Callable) -> str | Callable:
    """`fit`'s option, or the method that it names if the user has replaced that method."""
    method = "collapsed_guide" if guide == "collapsed" else "guide"
    replaced = guide in ("mean-field", "collapsed") and method in overridden(model)
    return getattr(model, method) if replaced else guide


def travels(guide: Any) -> bool:
    """Whether the guide survives being sent to another process."""
    return not _autoguides(guide)


def refit_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's settings for another fit, which must not retrain the first one's guide."""
    return {name: untrained(value) for name, value in settings.items()}


def begin(backend: Backend, guide: Callable) -> None:
    """Run the guide once, while the model gives each latent site its starting value."""
    for part in _autoguides(guide):
        part.prototype_trace = None
    factors, trace = centred(backend.model, backend.sites)
    names = [*factors.latent, *([] if factors.nu is None else ["theta"])]
    backend.sites.seeds = {name: trace.nodes[name]["value"].detach() for name in names}
    try:
        drawn = poutine.trace(guide).get_trace(backend.data)
    except ValueError as error:
        if "discrete sample site" not in str(error):
            raise
        raise InputError(
            "An AutoGuide can't draw the discrete site 'z'. Hide it, so that it is summed out: "
            "AutoNormal(poutine.block(model.model, hide=['z'])). Themes that carry over between "
            "epochs need the package's own guide."
        ) from error
    finally:
        backend.sites.seeds = {}
    if "carry" in backend.sites.kinds:  # a chain can't be enumerated
        names.append("path")
    if lacking := [name for name in names if name not in drawn]:
        raise InputError(
            f"The guide doesn't draw {listing(lacking)}, which would be left to the prior. Only "
            "'z' may be left out."
        )
