"""Which form of exact EM a model gets: the sum where that is quick, and otherwise sampling."""

from __future__ import annotations

from typing import Any

from ...models.kinds import Values
from ...models.parts.replicates import BetaNegativeBinomial
from ..interface import Backend
from .em import LEAST_START, ExactEM, MonteCarloEM, lifted
from .marginal import estimates_omega, hindrance
from .scale_em import ScaleEM

#: Past this many epochs, a pass by sampling is quicker than the sum.
QUICK_EPOCHS = 8


def integrates_omega(backend: Backend) -> bool:
    """Whether exact inference integrates ω out of this model.

    The paper's models take it as given. On a longer series the total misleads less.
    """
    return (
        isinstance(backend.model.emission, BetaNegativeBinomial)
        and backend.sites.design.n_epochs <= QUICK_EPOCHS
        and estimates_omega(backend)
        and backend.known_theta is None
        and hindrance(backend) is None
    )


def exact_em(
    backend: Backend, start: Values, seed: int, given_omega: bool = False, **options: Any
) -> ExactEM:
    if "alpha" not in backend.sites.fixed:
        start = start | {"alpha": lifted(start["alpha"], start["usage"], LEAST_START)}
    if not given_omega and integrates_omega(backend):
        return ScaleEM(backend, start, **options)
    chain = "carry" in backend.sites.kinds
    if backend.known_theta is not None or (
        backend.sites.design.n_epochs <= QUICK_EPOCHS and not chain
    ):
        return ExactEM(backend, start, **options)
    return MonteCarloEM(backend, start, seed, **options)
