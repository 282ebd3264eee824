"""Distributions that stay accurate where these models take them: tiny α and tiny δ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

_TINY = 1e-300
_SCALAR = torch.Size()


def log_of(theta: Tensor) -> Tensor:
    """log θ. A draw from `LogSpaceDirichlet` keeps its logarithm, since θ itself can underflow."""
    return theta._log if hasattr(theta, "_log") else theta.clamp(min=_TINY).log()


class LogSpaceDirichlet(dist.Dirichlet):
    """A Dirichlet whose draws are right at concentrations of 0.001, where torch's are not."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> LogSpaceDirichlet:
        concentration = self.concentration.expand((*batch_shape, -1))
        return LogSpaceDirichlet(concentration, validate_args=False)

    def rsample(self, sample_shape: Any = _SCALAR) -> Tensor:
        # Gamma(a) is Gamma(a + 1) U^(1/a), and the logarithm of that can't underflow.
        a = self.concentration.expand(self._extended_shape(sample_shape))
        gamma = dist.Gamma(a + 1, 1.0, validate_args=False).rsample()
        log_theta = (gamma.log() + torch.log1p(-torch.rand_like(a)) / a).log_softmax(-1)
        theta = log_theta.exp().clamp(min=_TINY)
        theta._log = log_theta
        return theta

    def log_prob(self, value: Tensor) -> Tensor:
        a = self.concentration
        return ((a - 1) * log_of(value) - a.lgamma()).sum(-1) + a.sum(-1).lgamma()


class MeanNegativeBinomial(dist.TorchDistribution):
    """A negative binomial of mean m and size κ, with variance m + m² / κ. Poisson as κ → ∞."""

    arg_constraints: ClassVar = {"loc": constraints.positive, "size": constraints.positive}
    support = constraints.nonnegative_integer

    def __init__(self, loc: Tensor, size: Tensor, validate_args: bool | None = None) -> None:
        self.loc, self.size = loc, size  # not broadcast, so lgamma(κ) is taken once a theme
        super().__init__(torch.broadcast_shapes(loc.shape, size.shape), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> MeanNegativeBinomial:
        return MeanNegativeBinomial(self.loc.expand(batch_shape), self.size, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.loc + self.loc**2 / self.size

    def sample(self, sample_shape: Any = _SCALAR) -> Tensor:
        return torch.poisson(dist.Gamma(self.size, self.size / self.loc).sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        m, size, total = self.loc, self.size, value + self.size
        rising = total.lgamma() - size.lgamma() - value * size.log()
        if (size > 1e6).any():  # there the two lgammas cancel, and Stirling's formula doesn't
            stirling = (total - 0.5) * torch.log1p(value / size) - value * (
                1 + 1 / (12 * size * total)
            )
            rising = torch.where(size > 1e6, stirling, rising)
        return rising + value * m.log() - total * torch.log1p(m / size) - (value + 1).lgamma()


class DeferredCategorical(dist.TorchDistribution):
    """A Categorical whose logits are computed only if a loss or a draw asks for them."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    has_enumerate_support = True

    def __init__(self, logits: Callable[[], Tensor], batch_shape: Any, n_themes: int) -> None:
        self._logits, self._n_themes = logits, n_themes
        super().__init__(torch.Size(batch_shape), validate_args=False)

    @cached_property
    def categorical(self) -> dist.Categorical:
        return dist.Categorical(logits=self._logits()).expand(self.batch_shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self._n_themes - 1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> DeferredCategorical:
        return DeferredCategorical(self._logits, batch_shape, self._n_themes)

    def sample(self, sample_shape: Any = _SCALAR) -> Tensor:
        return self.categorical.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.categorical.log_prob(value)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.categorical.enumerate_support(expand)
