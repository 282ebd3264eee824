"""The distributions that Pyro lacks, or that lose accuracy at a tiny α or δ."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from pyro.ops.indexing import Vindex
from torch import Tensor
from torch.distributions import constraints

_TINY = 1e-300
_SCALAR = torch.Size()


def _broadcast(*shapes: Any) -> torch.Size:
    """torch's own function imports SymPy, which takes half a second."""
    return torch.Size(np.broadcast_shapes(*shapes))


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
        super().__init__(_broadcast(loc.shape, size.shape), validate_args=validate_args)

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
        rising = _rising(size, value) - value * size.log()
        return rising + value * m.log() - total * torch.log1p(m / size) - (value + 1).lgamma()


class SharedOdds(dist.TorchDistribution):
    """Negative-binomial replicates of sizes r_j and means r_j · odds, which share their odds.

    The odds are BetaPrime(a, b), with a = κ (1 + o) and b = κ (1 + 1 / o) + 1. Their mean is o,
    and their squared coefficient of variation is near 1 / κ.

    Args:
        sizes: r, as ... x replicates. A replicate of size 0 has no count.
        odds: o.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, sizes: Tensor, odds: Tensor, kappa: Tensor) -> None:
        self.sizes, self.odds, self.kappa = sizes, odds.clamp(1e-15, 1e15), kappa
        self.a = kappa * (1 + self.odds)
        self.b = self.a / self.odds + 1
        batch_shape = _broadcast(sizes.shape[:-1], self.a.shape)
        super().__init__(batch_shape, sizes.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> SharedOdds:
        return SharedOdds(self.sizes, self.odds.expand(batch_shape), self.kappa)

    @property
    def mean(self) -> Tensor:
        return (self.sizes * self.odds[..., None]).expand(self.shape())

    def sample(self, sample_shape: Any = _SCALAR) -> Tensor:
        def gamma(shape: Tensor, full: Any) -> Tensor:
            return dist.Gamma(shape.expand(full), 1.0, validate_args=False).sample()

        full = self._extended_shape(sample_shape)
        odds = gamma(self.a, full[:-1]) / gamma(self.b, full[:-1])
        levels = gamma(self.sizes.clamp(min=_TINY), full) * odds[..., None]
        return torch.poisson(levels * (self.sizes > 0))

    def log_prob(self, value: Tensor) -> Tensor:
        value, sizes = value * (self.sizes > 0), self.sizes.where(self.sizes > 0, 1.0)
        splits = ((value + sizes).lgamma() - sizes.lgamma() - (value + 1).lgamma()).sum(-1)
        a, b, total, size = self.a, self.b, value.sum(-1), self.sizes.sum(-1)
        return splits + _rising(a, total) + _rising(b, size) - _rising(a + b, total + size)


def _rising(z: Tensor, step: Tensor) -> Tensor:
    """lnΓ(z + step) - lnΓ(z). For a large z the two cancel, and Stirling's formula doesn't."""
    rising, end = (z + step).lgamma() - z.lgamma(), z + step
    if (z > 1e6).any():
        stirling = (z - 0.5) * torch.log1p(step / z) + step * (end.log() - 1 - 1 / (12 * z * end))
        return torch.where(z > 1e6, stirling, rising)
    return rising


class LogScaleNormal(dist.LogNormal):
    """A log-normal whose density is that of the logarithm, so that its mode is its median."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> LogScaleNormal:
        return LogScaleNormal(self.loc.expand(batch_shape), self.scale, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base_dist.log_prob(value.log())


class ThemeChain(dist.TorchDistribution):
    """A gene's themes as a Markov chain, whose every step is carried over or drawn afresh.

    A value has an entry for each epoch: its theme, plus K if the theme was carried over.

    Args:
        log_theta: the log weights of a fresh draw, as ... x themes.
        carry: the probability that theme j at the epoch before leads to theme k, as ... x epochs
            x themes x themes. What a row lacks of 1 is the probability of a fresh draw.
        log_f: log p(y_t | k), as ... x epochs x themes, to condition on.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, log_theta: Tensor, carry: Tensor, log_f: Tensor | None = None) -> None:
        self.log_theta, self.carry, self.n_themes = log_theta, carry, carry.shape[-1]
        self.log_f = carry.new_zeros(carry.shape[-3:-1]) if log_f is None else log_f
        shapes = log_theta.shape[:-1], carry.shape[:-3], self.log_f.shape[:-2]
        super().__init__(_broadcast(*shapes), carry.shape[-3:-2], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, 2 * self.n_themes - 1), 1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> ThemeChain:
        return ThemeChain(self.log_theta.expand(*batch_shape, -1), self.carry, self.log_f)

    @cached_property
    def _backward(self) -> tuple[Tensor, Tensor]:
        carried = self.carry.clamp(min=_TINY).log()
        fresh = (1 - self.carry.sum(-1, keepdim=True)).clamp(min=_TINY).log()
        fresh = fresh + self.log_theta[..., None, None, :]
        steps: list[Tensor] = []
        ahead = torch.zeros(self.n_themes)
        for t in reversed(range(self.event_shape[0])):
            onward = (self.log_f[..., t, :] + ahead)[..., None, :]
            routes = fresh[..., t, :, :] + onward, carried[..., t, :, :] + onward
            logits = torch.cat(torch.broadcast_tensors(*routes), -1)
            ahead = logits.logsumexp(-1)
            steps.insert(0, (logits - ahead[..., None]).expand(*self.batch_shape, -1, -1))
        return torch.stack(steps, -3), ahead[..., 0]

    @property
    def steps(self) -> Tensor:
        """log p(entry t | the theme before), as ... x epochs x themes x entries."""
        return self._backward[0]

    @property
    def log_normalizer(self) -> Tensor:
        """log p(y), if the weights are θ itself."""
        return self._backward[1]

    def sample(self, sample_shape: Any = _SCALAR) -> Tensor:
        entries = [torch.zeros(self._extended_shape(sample_shape)[:-1], dtype=torch.long)]
        for step in self.steps.unbind(-3):
            logits = Vindex(step)[..., entries[-1] % self.n_themes, :]
            entries.append(dist.Categorical(logits=logits, validate_args=False).sample())
        return torch.stack(entries[1:], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        before = value.roll(1, -1) % self.n_themes  # nothing is carried into the first epoch
        return Vindex(self.steps)[..., before, value].sum(-1)
