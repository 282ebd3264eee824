"""Models with code of a user's own, written with public names alone."""

from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch.distributions import constraints

import pyro_contagion as pc


class ChangeCounts(Messenger):
    """Replaces the distribution of `y` with a function of its mean."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def _pyro_sample(self, msg):
        if msg["name"] == "y":
            masked = msg["fn"].base_dist
            msg["fn"] = self.change(masked.mean).mask(masked._mask).to_event(1)


def negative_binomial(mean, size):
    return dist.NegativeBinomial(size, logits=(mean / size).log())


class Overdispersed(pc.DiP):
    """DiP, but with negative-binomial counts of a size that is learned."""

    def model(self, data, subsample=None):
        size = pyro.param("size", torch.tensor(5.0), constraints.positive)
        with ChangeCounts(lambda mean: negative_binomial(mean, size)):
            return super().model(data, subsample)


class Tilt(pc.Term):
    """Odd and even libraries differ by a factor that all genes share."""

    parameters: ClassVar = {"tilt": (0.2, constraints.real, ())}

    def factors(self, cells, tilt):
        odd = cells.by_library([j % 2 - 0.5 for j in range(cells.data.table.shape[1])])
        return {"mean": (tilt * odd).exp()}


class Wobble(Tilt):
    """The same, with a factor for each gene."""

    parameters: ClassVar = {"tilt": (0.0, constraints.real)}
    priors: ClassVar = {"tilt": dist.Normal(0.0, 0.5)}


class Onward(pc.Assignment):
    """A gene may move on to the next theme, by a chance that depends on its present one."""

    parameters: ClassVar = {"onward": (0.1, constraints.unit_interval, ("theme",))}

    def carry(self, same, gap, onward):
        return onward * same.roll(1, -1)
