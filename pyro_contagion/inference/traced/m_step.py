"""The M-step of any model: a few steps of L-BFGS on its expected log joint."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import transform_to

from ...models.kinds import BY_THEME, Values
from ..interface import Backend

_STEPS = 8


def maximize(
    backend: Backend,
    values: Values,
    held: set[str],
    terms: Callable[[dict[str, Tensor]], Iterator[Tensor]],
    usage: np.ndarray,
) -> Values:
    """The free sites' new values.

    Args:
        terms: the parts of the objective, each with a graph of its own.
        usage: the expected number of genes at each epoch and theme.
    """
    kinds, survey = backend.sites.names, backend.survey
    supports = {name: kind.support for name, kind in kinds.items()} | survey.parameters
    free = [name for name in values if name in supports.keys() - held - {"alpha", "omega"}]
    if not free:
        return {}
    transforms = [transform_to(supports[name]) for name in free]
    starts = [t.inv(torch.tensor(values[name])) for name, t in zip(free, transforms, strict=True)]

    def unit(name: str, start: Tensor) -> Tensor:
        """Curvature grows with the genes that a value bears on, so steps shrink to suit."""
        if name in kinds and kinds[name].dims == BY_THEME:
            return torch.tensor(usage + 1.0).rsqrt().expand(start.shape)
        return torch.full_like(start, max(usage.sum() / start.numel(), 1.0) ** -0.5)

    units = torch.cat([unit(*pair).flatten() for pair in zip(free, starts, strict=True)])

    def constrain(step: Tensor) -> dict[str, Tensor]:
        moves = (units * step).split([start.numel() for start in starts])
        parts = zip(free, transforms, starts, moves, strict=True)
        return {name: t(start + move.reshape(start.shape)) for name, t, start, move in parts}

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        step, total = torch.tensor(point, requires_grad=True), 0.0
        now = constrain(step)
        leaves = {name: value.detach().requires_grad_() for name, value in now.items()}
        for term in terms(leaves):
            total -= term.item()
            if term.requires_grad:
                term.backward()
        used = [name for name in free if leaves[name].grad is not None]
        torch.autograd.backward([now[name] for name in used], [leaves[name].grad for name in used])
        return total, np.zeros_like(point) if step.grad is None else -step.grad.numpy()

    limits = np.stack([-2 / units.numpy(), 2 / units.numpy()], axis=1)
    zeros, options = np.zeros(len(units)), {"maxiter": _STEPS, "ftol": 0.0}
    best = minimize(loss, zeros, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return {name: value.numpy() for name, value in constrain(torch.from_numpy(best.x)).items()}
