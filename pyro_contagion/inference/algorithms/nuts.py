"""Pyro's NUTS on a `Density`, in the coordinates that make a normal fitted to it standard."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS
from torch import Tensor
from tqdm.auto import tqdm

from ...models.kinds import Values
from .density import Density
from .gaussian import Gaussian

# Chains begin this many standard deviations apart, so that R-hat can tell if they don't meet.
_OVERDISPERSION = 1.5
_MAX_TREE_DEPTH = 8


class _Kernel(NUTS):
    """Keeps the statistics of each transition, which Pyro's kernel discards."""

    def _build_basetree(self, *args: Any) -> Any:
        self.leaves.append(leaf := super()._build_basetree(*args))
        self.energy = float(args[-1])
        return leaf

    def transition(self) -> tuple[np.ndarray, dict[str, Any]]:
        self.leaves: list[Any] = []
        step_size, noise = self.step_size, self.sample(self.initial_params)["noise"]
        return noise.detach().numpy(), {
            "lp": -float(self._potential_energy_last),
            "energy": self.energy,
            "diverging": any(leaf.diverging for leaf in self.leaves),
            "acceptance_rate": np.mean([float(leaf.sum_accept_probs) for leaf in self.leaves]),
            "step_size": step_size,
            "n_steps": len(self.leaves),
            "tree_depth": len(self.leaves).bit_length(),
        }


def sample(
    density: Density,
    frame: Gaussian,
    n_chains: int,
    n_warmup: int,
    n_draws: int,
    target_accept: float,
    progress: bool,
) -> tuple[np.ndarray, Values]:
    """Points as chains x draws x values, and ArviZ's sample statistics as chains x draws."""

    def potential(params: dict[str, Tensor]) -> Tensor:
        noise = params["noise"]
        height, slope = density(frame.at(noise.detach().numpy()))
        return -height - torch.from_numpy(slope @ frame.root) @ (noise - noise.detach())

    kept, total = [], n_chains * (n_warmup + n_draws)
    with tqdm(desc="NUTS", total=total, disable=not progress, unit=" draws") as bar:
        for _ in range(n_chains):
            # The frame is a dense mass matrix already, and a better one than a short warm-up's.
            kernel = _Kernel(
                potential_fn=potential,
                step_size=0.5,
                adapt_mass_matrix=False,
                target_accept_prob=target_accept,
                max_tree_depth=_MAX_TREE_DEPTH,
            )
            kernel.initial_params = {"noise": _OVERDISPERSION * torch.randn(len(frame.loc))}
            with np.errstate(all="ignore"):  # a diverging path may overflow
                kernel.setup(n_warmup)
                for i in range(n_warmup + n_draws):
                    found = kernel.transition()
                    kept += [found] * (i >= n_warmup)
                    bar.update()
    noise, rows = zip(*kept, strict=True)
    shape = n_chains, n_draws
    statistics = {name: np.reshape([row[name] for row in rows], shape) for name in rows[0]}
    return frame.at(np.reshape(noise, (*shape, -1))), statistics
