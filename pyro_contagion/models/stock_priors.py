"""Priors that come with the package, as `pc.priors`.

Each is a prior function like one of your own: it takes a `Site`, and returns the site's value.
A saved fit holds its arguments, and so loads without any code.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.counts import Counts
from ..data.panel import Panel
from ..errors import InputError, listing
from .priors import SiteSpec, StockPrior, broadcast, read_prior, shape_of
from .sites import Site

__all__ = ["GaussianProcess", "Markers", "RandomWalk", "SharedCourse"]

# The standard deviation of a theme's mean log rate: where ω holds a gene's level, and where not.
_LEVEL, _BASIC_LEVEL = 0.5, 3.0
# A variance of each epoch's own, which lets two epochs of a course have one time.
_JITTER = 1e-6
# About the error of a fitted log μ. Parts of a prior that are tighter than this are non-centred.
_NON_CENTRED = 0.05


class Points(NamedTuple):
    """Places on the time courses.

    Attributes:
        times: each one's time.
        courses: each one's condition, as a number.
        n_epochs: how many of them, from the first on, were sampled.
    """

    times: Tensor
    courses: Tensor
    n_epochs: int

    @classmethod
    def of(cls, data: Counts) -> Points:
        """The epochs. Where some time is unknown, they are one unit apart within a condition."""
        times, courses = data.timeline["time"], data.timeline["condition"].factorize()[0]
        if times.isna().any():
            times = times.groupby(courses).cumcount()
        return cls(torch.tensor(times.to_numpy(float)), torch.tensor(courses), len(times))

    @property
    def span(self) -> float:
        sampled = self.times[: self.n_epochs]
        return float(sampled.max() - sampled.min()) or 1.0

    @property
    def origin(self) -> int | None:
        """A lone epoch before all others, such as an untreated sample. It starts every course."""
        times, courses = self.times[: self.n_epochs], self.courses[: self.n_epochs]
        first = int(times.argmin())
        alone = (courses == courses[first]).sum() == (times == times[first]).sum() == 1
        return first if alone else None

    def by_course(self, kernel: Tensor) -> Tensor:
        """A kernel in time, as the covariance of courses that are independent given any origin."""
        across = torch.zeros(())
        if (o := self.origin) is not None:
            across = kernel[..., :, [o]] * kernel[..., [o], :] / kernel[..., [o], :][..., [o]]
        return kernel.where(self.courses[:, None] == self.courses, across)


class GaussianPrior(StockPrior, ABC):
    """A prior under which each theme's log μ is normal over the epochs.

    Every argument is a positive number, which is held, or a distribution, under which it is
    learned as the site "mu_ARGUMENT". All themes share it.

    log μ is a linear map of the site "mu_raw", themes x epochs. The map is non-centred wherever the
    prior is tight, so there is no funnel as a scale goes to 0. Where the prior is wide it is near
    the identity: counts pin μ so well that a wholly non-centred scale is stuck on a ridge.
    """

    site = "mu"
    #: Whether the covariance reaches times that weren't sampled.
    knows_time: ClassVar[bool] = True

    @abstractmethod
    def defaults(self, points: Points) -> dict[str, Any]:
        """The prior of each argument that may be left out."""

    @abstractmethod
    def kernel(self, points: Points, *args: Any, **arguments: Any) -> Tensor:
        """The covariance of log μ, points x points. Each argument arrives as ... x 1 x 1."""

    def __post_init__(self) -> None:
        for name, value in self.arguments().items():
            label = f"{type(self).__name__}'s {name}"
            if not isinstance(value, Distribution):
                value = _positive(label, value, " or a distribution")
            elif shape_of(value := read_prior(label, value, SiteSpec(()))):
                raise InputError(f"{label} is one number, so its prior must be of one number.")
            object.__setattr__(self, name, value)

    def __call__(self, site: Site) -> Tensor:
        points, values = Points.of(site.data), {}
        for name, prior in self.hyperpriors(points).items():
            if isinstance(prior, Distribution):
                prior = pyro.sample(f"mu_{name}", broadcast(prior, (), 0))
            values[name] = prior
        covariance = self.covariance(points, values, _LEVEL if site.scaled else _BASIC_LEVEL)
        wider = _cholesky(covariance + _NON_CENTRED**2 * torch.eye(points.n_epochs))
        zeros = torch.zeros(site.shape[::-1])
        raw = dist.MultivariateNormal(zeros, scale_tril=wider[..., None, :, :]).to_event(1)
        standard = torch.linalg.solve_triangular(wider, pyro.sample("mu_raw", raw).mT, upper=False)
        return site.reference / points.n_epochs * (_cholesky(covariance) @ standard).exp()

    def hyperpriors(self, points: Points) -> dict[str, Any]:
        return self.defaults(points) | self.arguments()

    def covariance(self, points: Points, values: Mapping[str, Any], level: float = 1.0) -> Tensor:
        """The kernel about its mean over the sampled epochs, plus a variance for that mean.

        Shape and level are then independent, so rescaling a profile leaves its shape's prior alone.
        """
        given = {n: torch.as_tensor(v).double()[..., None, None] for n, v in values.items()}
        kernel, n = self.kernel(points, **given), points.n_epochs
        kernel = kernel + _JITTER * (1 + kernel[..., :1, :1]) * torch.eye(len(points.times))
        kernel = kernel - kernel[..., :n].mean(-1, keepdim=True)
        return kernel - kernel[..., :n, :].mean(-2, keepdim=True) + level**2


@dataclass(frozen=True, eq=False, repr=False)
class RandomWalk(GaussianPrior):
    """For "mu": log μ is Brownian motion in real time, in each condition.

    Args:
        scale: the standard deviation of its change from the first time to the last.
            By default it is learned under LogNormal(0, 1).

    Examples:
        >>> model = pc.DiNB(3, priors={"mu": pc.priors.RandomWalk(scale=0.5)})
    """

    scale: Any = None

    def defaults(self, points: Points) -> dict[str, Any]:
        return {"scale": dist.LogNormal(0.0, 1.0)}

    def kernel(self, points: Points, scale: Tensor) -> Tensor:
        t = (points.times - points.times[: points.n_epochs].min()) / points.span
        shared = (t[:, None].abs() + t.abs() - (t[:, None] - t).abs()) / 2
        return scale**2 * points.by_course(0.1 + shared)  # conditions may start a little apart


@dataclass(frozen=True, eq=False, repr=False)
class GaussianProcess(GaussianPrior):
    """For "mu": log μ is a smooth function of real time in each condition, plus noise.

    The kernel is Matérn 5/2. With a `period` it is multiplied by exp(-2 sin²(π Δt / period)),
    which gives a cycle whose shape may drift.

    Args:
        scale: the function's standard deviation. By default LogNormal(-0.5, 1).
        length_scale: the time over which it changes or, with a period, over which its cycle does.
            By default it is log-normal about 0.3 of the sampled span, or about twice the span.
        noise: the standard deviation of an epoch's own departure from the function, as a share of
            `scale`. By default LogNormal(-2, 1).
        period: in the unit of the times. By default there is no cycle.

    Examples:
        >>> daily = pc.DiNB(3, priors={"mu": pc.priors.GaussianProcess(period=24)})
    """

    scale: Any = None
    length_scale: Any = None
    noise: Any = None
    period: Any = None

    def defaults(self, points: Points) -> dict[str, Any]:
        length = points.span * (0.3 if self.period is None else 2.0)
        centres = {"scale": -0.5, "length_scale": math.log(length), "noise": -2.0}
        return {name: dist.LogNormal(centre, 1.0) for name, centre in centres.items()}

    def kernel(
        self, points: Points, scale: Tensor, length_scale: Tensor, noise: Tensor, period: Any = None
    ) -> Tensor:
        gaps = (points.times[:, None] - points.times).abs()
        r = math.sqrt(5) * gaps / length_scale
        kernel = (1 + r + r**2 / 3) * (-r).exp()
        if period is not None:
            kernel = kernel * (-2 * (math.pi * gaps / period).sin() ** 2).exp()
        return scale**2 * (points.by_course(kernel) + noise**2 * torch.eye(len(gaps)))


@dataclass(frozen=True, eq=False, repr=False)
class SharedCourse(GaussianPrior):
    """For "mu": conditions follow one course, from which each departs at each time.

    The shared course is standard normal in log μ at each time, and is not smoothed.

    Args:
        scale: the standard deviation of the departures. By default LogNormal(-2, 1.5).

    Examples:
        >>> model = pc.DiNB(3, priors={"mu": pc.priors.SharedCourse()})
    """

    scale: Any = None
    knows_time = False

    def defaults(self, points: Points) -> dict[str, Any]:
        return {"scale": dist.LogNormal(-2.0, 1.5)}

    def kernel(self, points: Points, scale: Tensor) -> Tensor:
        together = points.times[:, None] == points.times
        if not (together & (points.courses[:, None] != points.courses)).any():
            raise InputError(
                "SharedCourse pools conditions at the times that they share, and these counts have "
                "no two conditions at one time. Read them with epoch=['condition', 'time'], or for "
                "one course use RandomWalk or GaussianProcess."
            )
        return together + scale**2 * torch.eye(len(together))


@dataclass(frozen=True, eq=False, repr=False)
class Markers(StockPrior):
    """For "alpha": the genes of the k-th entry lean towards theme k. Later themes have no markers.

    α is then fixed, as genes x themes. A few markers can't hold a theme against thousands of
    other genes, so see `summary` before you trust a name.

    Args:
        genes: for each name, the ids or symbols of its genes. Those that the counts lack are
            passed over, unless an entry has no other.
        strength: what is added to a marker's α_k. It weighs as much as that many epochs.
        alpha: α_k for every other gene and theme.

    Examples:
        >>> markers = pc.priors.Markers({"early": ["gene_1", "gene_2"]})
        >>> named = pc.fit(pc.DiBNB(3, priors={"alpha": markers}), data, "cavi")
        >>> markers.summary(named).loc["early", "theme"]
        'theme_1'
    """

    genes: Mapping[str, Any]
    strength: float = 10.0
    alpha: float = 0.1
    site = "alpha"
    constant = True

    def __post_init__(self) -> None:
        if not isinstance(self.genes, Mapping) or not self.genes:
            raise InputError("Markers takes a mapping such as {'early': ['FOS', 'EGR1']}.")
        genes = {}
        for name, ids in self.genes.items():
            listed = np.iterable(ids) and not isinstance(ids, str)
            genes[str(name)] = sorted(set(map(str, ids if listed else [ids])))
            if not genes[str(name)]:
                raise InputError(f"The markers of {name!r} are empty.")
        object.__setattr__(self, "genes", genes)
        for name in ("strength", "alpha"):
            object.__setattr__(self, name, _positive(f"Markers' {name}", getattr(self, name)))

    def __call__(self, site: Site) -> Tensor:
        marked = torch.tensor(self._marked(site.data))
        alpha = torch.full((len(marked), site.shape[-1]), self.alpha)
        alpha[:, : marked.shape[1]] += self.strength * marked
        return alpha

    def check(self, n_themes: int, data: Counts | None = None) -> None:
        if len(self.genes) > n_themes:
            raise InputError(f"Markers names {len(self.genes)} themes, but n_themes is {n_themes}.")
        if data is not None and not (found := self._marked(data).any(axis=0)).all():
            name = list(self.genes)[found.argmin()]
            raise InputError(
                f"The counts have no marker of {name!r}, such as {listing(self.genes[name], 3)}. "
                f"Their ids are like {listing(data.table.index[:2])}."
            )

    def summary(self, fit: Any) -> pd.DataFrame:
        """By name: its `theme`, the `markers` that the fit has, and whether the name suits.

        A marker's label mostly repeats the prior, so these go by its counts alone. `correlation`
        is the markers' median with their theme's profile, in log rates. `nearest` is the theme for
        which that is highest.
        """
        themes, rows = fit.profiles.columns, {}
        for k, (name, marked) in enumerate(zip(self.genes, self._marked(fit.data).T, strict=True)):
            logs = pd.DataFrame(np.log1p(Panel(fit.data.take(np.flatnonzero(marked))).rates()))
            with np.errstate(all="ignore"):
                found = [
                    logs.corrwith(pd.Series(mu)).median() for mu in np.log(fit.profiles.T.values)
                ]
            rows[name] = themes[k], marked.sum(), found[k], themes[np.nan_to_num(found).argmax()]
        columns = ["theme", "markers", "correlation", "nearest"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), columns)

    def _marked(self, data: Counts) -> np.ndarray:
        """Genes x entries."""
        ids = data.table.index.astype(str)
        symbols = ids if data.gene_names is None else pd.Index(data.gene_names)
        return np.stack([ids.isin(g) | symbols.isin(g) for g in self.genes.values()], axis=1)

    def __repr__(self) -> str:
        changed = [f.name for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        settings = "".join(f", {name}={getattr(self, name):g}" for name in changed)
        return f"Markers({listing(self.genes)}{settings})"


def _cholesky(covariance: Tensor) -> Tensor:
    """NaN where it fails, so that NUTS rejects a diverging path and goes on."""
    scale_tril, failed = torch.linalg.cholesky_ex(covariance)
    return scale_tril.where(failed[..., None, None] == 0, math.nan)


def _positive(label: str, value: Any, otherwise: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{label} must be a positive number{otherwise}, not {value!r}.")
    return float(value)
