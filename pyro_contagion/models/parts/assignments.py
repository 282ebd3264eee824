"""How a gene's themes z follow from its memberships θ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import constraints

from ...errors import InputError
from ..distributions import ThemeChain, log_of
from ..priors import SiteSpec
from ..sites import Sites, deterministic
from .base import Part


class Assignment(Part, ABC):
    """Themes that depend on the epoch before. Subclass it to add one.

    At each step of a time course, a gene's theme is either carried on from its last theme or
    drawn afresh from θ. Each condition's course begins with a fresh draw.

    Attributes:
        parameters: the assignment's sites, as `{name: (starting value, constraint)}`. Each is one
            number, or has a value for each theme if a third entry is `("theme",)`.
        priors: by name, the priors of those sites, unless the model is given others.
    """

    priors: Mapping[str, Any] = {}
    _allowed = ("theme",)

    @abstractmethod
    def carry(self, same: Tensor, gap: Tensor, *args: Any, **parameters: Any) -> Tensor:
        """The probability that theme j is carried on as theme k, as steps x themes x themes.

        What row j lacks of 1 is the probability of a fresh draw from θ. Parameters arrive by
        name, and one with a value for each theme runs along j.

        Args:
            same: the identity matrix, 1 where k is j.
            gap: the time that each step takes, or 1 if unknown, as steps x 1 x 1.
        """

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        carry = SiteSpec(("epoch", "theme", "next_theme"), constraints.unit_interval, "derived")
        return super()._declare(flavor) | {"carry": carry}

    def _priors(self, flavor: str, n_themes: int) -> Mapping[str, Any]:
        return self.priors

    def _carry(self, sites: Sites) -> Tensor | None:
        """`carry` into each epoch, which is 0 where a course begins."""
        given = {
            name: value[..., None, :, None] if sites.specs[name].dims else value[..., *[None] * 3]
            for name, value in self._draw(sites).items()
        }
        gaps = torch.tensor(sites.design.gaps)[:, None, None]
        same = torch.eye(sites.n_themes, dtype=torch.float64)
        carry = self.carry(same, gaps.nan_to_num(1.0), **given)
        if sites.checking and not _is_carry(carry, (len(gaps), *same.shape)):
            raise InputError(
                f"{type(self).__name__}.carry must give probabilities that broadcast to steps x "
                "themes x themes, with rows that sum to at most 1."
            )
        return sites.record("carry", carry * ~gaps.isnan() * torch.ones_like(same))

    def _assign(self, theta: Tensor, carry: Any, seen: Tensor, epochs: pyro.plate) -> Tensor:
        """z, as epochs x genes. Call it inside the gene plate."""
        with poutine.mask(mask=seen.any(0)):
            path = pyro.sample("path", ThemeChain(log_of(theta), carry))
        z = path.mT if path.dim() == 2 else path.transpose(-1, -3)[..., 0]
        with epochs:
            return deterministic("z", z % theta.shape[-1], 0)


def _is_carry(carry: Any, shape: tuple[int, ...]) -> bool:
    try:
        values = np.broadcast_to(carry.detach().cpu().numpy(), shape)
    except (AttributeError, ValueError):
        return False
    return bool((values >= 0).all() and (values.sum(axis=-1) <= 1 + 1e-9).all())


class Independent(Assignment):
    """The paper's assignment: every epoch draws its theme afresh."""

    def carry(self, same: Tensor, gap: Tensor) -> Tensor:
        return 0 * same

    def _declare(self, flavor: str) -> dict[str, SiteSpec]:
        return {}

    def _carry(self, sites: Sites) -> None:
        return None

    def _assign(self, theta: Tensor, carry: Any, seen: Tensor, epochs: pyro.plate) -> Tensor:
        with epochs, poutine.mask(mask=seen):
            themes = dist.Categorical(logits=log_of(theta).double())
            return pyro.sample("z", themes, infer={"enumerate": "parallel"})


class Sticky(Assignment):
    """z_t repeats z_(t-1) with a learned probability, the site `stickiness`, or else follows θ."""

    parameters = {"stickiness": (0.3, constraints.unit_interval)}  # noqa: RUF012

    def carry(self, same: Tensor, gap: Tensor, stickiness: Tensor) -> Tensor:
        return stickiness * same
