"""What both back ends offer. The methods and the checks know a model through this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import constraints

from ..errors import InputError
from ..models.design import Cells
from ..models.kinds import Values
from ..models.model import MixedMembership, run_latents
from ..models.parts.emissions import widened
from ..models.scope import isolated
from ..models.sites import Sites
from ..models.tracing import EachTheme, Substitute, values_in
from .conjugate import Conjugate, conjugate_priors
from .kernels.runtime import CHUNK
from .survey import Survey, survey


class Backend(ABC):
    """A model on one count table.

    Attributes:
        name: "compiled" or "traced".
        order: the rows of the caller's table that `data` holds, if they were reordered.
    """

    name: ClassVar[str]
    order: np.ndarray | None = None

    def __init__(self, model: MixedMembership, sites: Sites) -> None:
        self.model, self.sites, self.data = model, sites, sites.design.data

    @abstractmethod
    def at(self, values: Values) -> Likelihood:
        """Every gene's likelihood, with the sites at these values."""

    @abstractmethod
    def trace(self, guide_trace: poutine.Trace, subsample: Tensor | None) -> poutine.Trace:
        """Run as much of the model as `read` needs, at a guide's draws and with gradients."""

    @abstractmethod
    def read(self, trace: poutine.Trace, rows: np.ndarray | None) -> Likelihood:
        """The likelihood of the genes in such a trace."""

    @cached_property
    def survey(self) -> Survey:
        """What a trial run shows of the model's sites."""
        return survey(self.model, self.sites)

    @cached_property
    def conjugate(self) -> Conjugate:
        return conjugate_priors(self.sites, poisson=False)

    @cached_property
    def gene_axes(self) -> dict[str, int]:
        """For each site with a value for each gene, the axis that runs over genes."""
        return self.survey.gene_axes

    @property
    def integrated(self) -> dict[str, constraints.Constraint]:
        """The genes' own sites that have a prior, θ and ω aside, with their supports."""
        return self.survey.integrated

    @property
    def gene_points(self) -> list[str]:
        """The genes' own point estimates that have no prior."""
        own = self.gene_axes.keys() - self.integrated.keys()
        return [name for name in self.survey.parameters if name in own]

    @property
    def known_theta(self) -> np.ndarray | None:
        return self.survey.theta

    def gene_starts(self) -> Values:
        """Where the genes' own sites begin."""
        return {n: v for n, v in self.survey.defaults.items() if n in self.gene_axes}

    def inputs(
        self, estimates: Mapping[str, np.ndarray], params: Mapping[str, np.ndarray]
    ) -> Values:
        """What `at` needs of a fit's estimates and Pyro parameters."""
        wanted = {*self.survey.defaults, "mu", "delta", "omega"}
        return {name: value for name, value in {**params, **estimates}.items() if name in wanted}

    @property
    def obstacle(self) -> str | None:
        """Why the counts' likelihood can't be put in a table by theme, if it can't."""
        return None

    @property
    def splits(self) -> bool:
        """Whether the model runs on a minibatch of its genes."""
        return True

    def require_other_genes(self, purpose: str) -> None:  # noqa: B027
        """Refuse a model that means something else on a table of other genes."""

    def require_updates(self, method: str) -> None:
        """Refuse a model with a site that coordinate ascent can't update."""
        solvable = self.conjugate.keys() | self.sites.fixed.keys()
        for name in [*self.sites.priors, *self.survey.latent]:
            if name not in solvable:
                raise InputError(
                    f"method={method!r} has no update for this prior on {name!r}. It takes fixed "
                    "values, Dirichlet priors on theta, rho and eta, and a Gamma prior on the "
                    "rates mu of DiP. Use method='svi', which takes any prior."
                )

    def rough(self) -> Backend:
        """A back end whose likelihood is near enough to rank starts by, and may be quicker."""
        return self

    def map(self, work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """`work` on each task. It may run the model, so only kernels can take it on threads."""
        return list(map(work, tasks))

    def optimizer(self, loss: Any) -> Any:
        """A natural-gradient optimiser for SVI, where every curvature is known."""
        return None

    def same_when_permuted(self, values: Values, permuted: Values, order: np.ndarray) -> bool:
        """Whether nothing in the model's code tells these themes apart."""
        return True

    @contextmanager
    def running(self, seed: int = 0) -> Iterator[None]:
        """The scope in which to run the model."""
        with isolated(seed), self.sites.active():
            yield

    def complete(self, values: Values) -> Values:
        """`values` with the sites that follow from them."""
        given = {name: torch.tensor(value) for name, value in values.items()}
        given["theta"] = self.sites.even_theta()
        with (
            self.running(),
            torch.no_grad(),
            poutine.trace() as run,
            Substitute(given),
            EachTheme(),
        ):
            run_latents(self.model, self.data)
        return {name: value for name, value in values_in(run.trace).items() if name != "theta"}


class Nodes(NamedTuple):
    """Some of a likelihood's `rows`, with repeats, each at one level and one ω. Levels ascend."""

    rows: np.ndarray
    levels: np.ndarray
    omega: np.ndarray


class Likelihood(ABC):
    """The counts' distribution given each theme, for some genes and at fixed values.

    A gene may also have a discrete level, such as its strength. Most models have one level.

    Attributes:
        rows: the genes' positions in the back end's table.
        values: the sites' values. Those that belong to genes have a row for each of `rows`.
        cells: the counts and exposures.
        log_shares: the log probability of each level, with one row or one a gene.
        carry: how themes carry over, as epochs x themes x themes; None if they don't.
    """

    backend: Backend
    rows: np.ndarray
    values: Values
    cells: Cells
    #: The genes in one task of a sweep.
    chunk_size = CHUNK

    @property
    @abstractmethod
    def log_shares(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def carry(self) -> np.ndarray | None: ...

    @abstractmethod
    def take(self, rows: np.ndarray) -> Likelihood:
        """The same for some of its genes."""

    @abstractmethod
    def given(self, values: Values) -> Likelihood:
        """The same genes, with some sites at other values."""

    def prepare(self) -> None:  # noqa: B027
        """Do now whatever `table` can't do from another thread."""

    @abstractmethod
    def table(self, genes: slice) -> np.ndarray:
        """log p(y_nt | level, theme) for a chunk: levels x epochs x themes x genes."""

    @abstractmethod
    def statistics(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        """What `maximize` and `surrogate` need of a chunk's φ. Sums add up, and lists join."""

    def table_at(self, nodes: Nodes) -> np.ndarray:
        """log p(y_nt | level, ω, theme), as epochs x themes x nodes. Only DiBNB needs it."""
        raise NotImplementedError

    def slopes_at(self, nodes: Nodes, phi: np.ndarray, rates: bool) -> np.ndarray:
        """The slope and minus the curvature of Σ φ `table_at` in log δ, as 1 x 2 x epochs x themes.

        With `rates`, a second pair follows: in log μ, with κ held.
        """
        step, here = 0.01, (phi * self.table_at(nodes)).sum(axis=2)

        def height(factors: Any, with_mu: bool) -> np.ndarray:
            moved = {"mu": self.values["mu"] * factors} if with_mu else {}
            return (phi * self.given(widened(self.values, factors) | moved).table_at(nodes)).sum(2)

        def pair(way: Any, with_mu: bool = False) -> np.ndarray:
            down, up = (height(np.exp(shift * way), with_mu) for shift in (-step, step))
            return np.stack([(up - down) / (2 * step), (2 * here - up - down) / step**2])

        if not rates:
            return pair(1.0)[None]
        # Through a strength, one epoch's rate bears on every epoch of its theme.
        each = [pair(epoch[:, None], True).sum(axis=1) for epoch in np.eye(len(here))]
        return np.stack([pair(1.0), np.stack(each, axis=1)])

    def moments(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        """`statistics` from which `maximize` estimates δ by moments."""
        raise InputError(
            "dispersion_update='moments' needs a stock DiNB and the compiled back end."
        )

    @abstractmethod
    def maximize(self, statistics: dict[str, Any], held: set[str]) -> Values:
        """Values of the free sites, α aside, that raise the expected log joint."""

    @abstractmethod
    def surrogate(self, trace: poutine.Trace, statistics: dict[str, Any]) -> Tensor:
        """A tensor with the gradient of Σ φ log p(y | level, theme) in the trace's values."""

    @abstractmethod
    def log_prior(self) -> float:
        """What coordinate ascent adds to the genes' bound."""

    @abstractmethod
    def gene_log_prior(self) -> np.ndarray:
        """Each gene's log prior density of `backend.integrated`, in unconstrained coordinates."""

    @abstractmethod
    def rates(self) -> np.ndarray:
        """The mean count at ω_n s_j = 1, as epochs x (levels * themes) x (genes or 1)."""

    @abstractmethod
    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Counts as epochs x replicates x genes, 0 where unobserved.

        `states`, genes x epochs, is level * K + theme.
        """


def chain_terms(carry: Tensor, moves: np.ndarray) -> Tensor:
    """Σ over the expected moves of the log probability of carrying on, or of drawing afresh."""
    steps = torch.cat([carry, 1 - carry.sum(-1, keepdim=True)], -1)
    return (torch.as_tensor(moves) * steps.clamp(min=1e-300).log()).sum()
