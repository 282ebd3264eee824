"""The M-step of an emission that gives only its distribution: L-BFGS on Σ φ log p(y | k)."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import minimize
from torch.distributions import transform_to

from ..models.design import Cells
from ..models.initial import Values
from ..models.sites import Sites
from .likelihood import torch_table

_STEPS = 8


def maximize_numerically(
    sites: Sites,
    cells: Cells,
    values: Values,
    phi: list[tuple[slice, np.ndarray]],
    held: set[str],
    priors: dict[str, tuple[np.ndarray, ...]],
) -> Values:
    """Raise the bound in the rates and the emission's parameters. `phi` comes chunk by chunk."""
    own = list(sites.emission.parameters)
    free = [name for name in ("mu", "rho", *own) if name in values and name not in held]
    if not free:
        return {}
    transforms = [transform_to(sites.names[name].support) for name in free]
    tensors = {name: torch.tensor(value) for name, value in values.items()}
    start = torch.stack([t.inv(tensors[name]) for name, t in zip(free, transforms, strict=True)])
    # Curvature grows with a theme's genes. Steps in these units suit large and small themes alike.
    units = torch.tensor(sum(part.sum(axis=2) for _, part in phi) + 1.0).rsqrt()

    def constrain(step: torch.Tensor) -> dict[str, torch.Tensor]:
        moved = start + units * step.reshape(start.shape)
        return tensors | {name: t(x) for name, t, x in zip(free, transforms, moved, strict=True)}

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        step, total = torch.tensor(point, requires_grad=True), 0.0
        for index, (genes, weights) in enumerate(phi):
            now = constrain(step)
            mu = now["sigma"][:, None] * now["rho"] if "rho" in now else now["mu"]
            table = torch_table(sites.emission, cells, genes, mu, {name: now[name] for name in own})
            value = -(torch.from_numpy(weights) * table).sum()
            if index == 0 and "rho" in priors:
                value = value - (torch.tensor(priors["rho"][0]) * now["rho"].log()).sum()
            value.backward()
            total += value.item()
        assert step.grad is not None
        return total, step.grad.numpy()

    limits = [(-2 / unit, 2 / unit) for unit in units.expand(start.shape).flatten().tolist()]
    zeros, options = np.zeros(start.numel()), {"maxiter": _STEPS, "ftol": 0.0}
    best = minimize(loss, zeros, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    found = constrain(torch.from_numpy(best.x))
    return {name: found[name].numpy() for name in free}
