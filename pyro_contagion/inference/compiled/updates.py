"""The updates of the stock sites that stand beside μ, δ and α and that all genes share.

Each gives its gradient and curvature once. The M-step, SVI's natural gradient and its Gauss-Newton
step loop over `UPDATES`, and so does the likelihood for the terms that change κ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...models.parts.replicates import FLOOR
from ...models.priors import Values

#: A pull towards the old value, which keeps an update that no gene informs from being 0 / 0.
ANCHOR = 1e-9

Statistics = Mapping[str, Any]


class Update(ABC):
    """How one site moves, given the statistics of an E-step.

    Attributes:
        needs: the statistic without which it stays as it is.
    """

    needs: str

    def positive(self, value: Any) -> Any:
        """The site as positive numbers. Their logarithms are Pyro's unconstrained parameter."""
        return value

    @abstractmethod
    def curvature(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        """Minus the objective's second derivative in each of those logarithms."""

    @abstractmethod
    def maximize(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        """The M-step."""


class StrengthShares(Update):
    needs = "levels"

    def curvature(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        return sum(levels.shape[1] for levels in statistics["levels"]) * value

    def maximize(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        genes = np.concatenate(statistics["levels"], axis=1).sum(axis=1) + ANCHOR
        return genes / genes.sum()


class Stickiness(Update):
    needs = "moves"

    def positive(self, value: Any) -> Any:
        return value / (1 - value)

    def curvature(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        return sum(self._counts(statistics)) * value * (1 - value)

    def maximize(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        carried, fresh = self._counts(statistics)
        return np.array((carried + ANCHOR) / (carried + fresh + 2 * ANCHOR))

    def _counts(self, statistics: Statistics) -> tuple[float, float]:
        """The expected numbers of themes that were carried over, and of those that weren't."""
        moves = statistics["moves"]
        steps = moves[moves[..., :-1].any(axis=(1, 2))]  # a course begins without a choice
        return steps[..., :-1].sum(), steps[..., -1].sum()


class SizeTerm(Update):
    """A positive site, by epoch, by theme or by both, of a term that changes κ.

    The likelihood puts the gradient and curvature in its logarithm among the statistics, under
    the site's name. In the methods below, the site and κ broadcast to levels x epochs x themes.
    """

    least = 1e-6

    def __init__(self, name: str) -> None:
        self.needs = name

    @abstractmethod
    def apply(self, value: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """κ after the term."""

    @abstractmethod
    def elasticities(self, value: np.ndarray, kappa: np.ndarray) -> tuple[Any, Any]:
        """The derivatives of log `apply` in log κ and in the site's logarithm."""

    def curvature(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        # The gradient's own size keeps a step within a factor of e.
        return np.abs(statistics[self.needs]).sum(axis=0) + 1e-3

    def maximize(self, value: np.ndarray, statistics: Statistics) -> np.ndarray:
        step = statistics[self.needs][0] / self.curvature(value, statistics)
        return np.maximum(value * np.exp(step), self.least)


class NoiseFloor(SizeTerm):
    def apply(self, value: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        return kappa / (1 + value * kappa)

    def elasticities(self, value: np.ndarray, kappa: np.ndarray) -> tuple[Any, Any]:
        share = self.apply(value, kappa) * value  # the floor's, of the variance
        return 1 - share, -share


#: By site. Terms that change κ are applied in this order.
UPDATES: dict[str, Update] = {
    "strength_shares": StrengthShares(),
    "stickiness": Stickiness(),
    FLOOR: NoiseFloor(FLOOR),
}


def size_terms(values: Mapping[str, Any]) -> Iterator[tuple[str, SizeTerm]]:
    for name, update in UPDATES.items():
        if name in values and isinstance(update, SizeTerm):
            yield name, update


def maximize_each(values: Values, statistics: Statistics, held: set[str]) -> Values:
    return {
        name: update.maximize(values[name], statistics)
        for name, update in UPDATES.items()
        if name in values.keys() - held and update.needs in statistics
    }
