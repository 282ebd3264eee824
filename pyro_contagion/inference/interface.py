"""What both back ends offer. The methods and the checks know a model through this alone.

A trial run finds a model's sites, and refuses a faulty one before any training.
"""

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
from ..models.handlers import (
    EachTheme,
    Substitute,
    alpha_in,
    as_array,
    gene_axis,
    is_derived,
    is_mode,
    isolated,
    level_in,
    plates_of,
    samples_in,
    values_in,
)
from ..models.initialization import trial_values
from ..models.model import MixedMembership, run_latents
from ..models.priors import LOCAL, Values, is_function
from ..models.sites import Sites
from .dirichlet import Conjugate, conjugate_priors
from .kernels.runtime import CHUNK
from .parameters import centred


class ModelStructure(NamedTuple):
    """What a model's sites are, whether or not a part declares them.

    Attributes:
        defaults: a value for each site that the run depends on, θ aside.
        parameters: the sites among those that are point estimates, with their constraints.
        supports: the constraint of each site in `defaults`.
        latent: the sites with a factor in the guide, other than a Dirichlet θ.
        gene_axes: for each site with a value for each gene, the axis that runs over genes.
        integrated: the genes' own sites with a prior, other than θ and ω, with their supports.
        alpha: α in the trial run, or None unless θ is a latent Dirichlet.
        theta: θ, if it is given.
        level: the name of the genes' discrete site, if they have one.
    """

    defaults: Values
    parameters: dict[str, constraints.Constraint]
    supports: dict[str, constraints.Constraint]
    latent: tuple[str, ...]
    gene_axes: dict[str, int]
    integrated: dict[str, constraints.Constraint]
    alpha: np.ndarray | None
    theta: np.ndarray | None
    level: str | None


@contextmanager
def trial(sites: Sites) -> Iterator[None]:
    """The scope of a trial run, which has a rough start of its own and checks what it is given."""
    start = vars(sites).get("start")
    initial, theme_counts = trial_values(sites.design, sites.n_themes)
    sites.start, sites.checking = sites.values_at(initial) | {"theme_counts": theme_counts}, True
    try:
        with isolated(0), sites.active():
            yield
    finally:
        sites.checking = False
        vars(sites).pop("start") if start is None else setattr(sites, "start", start)


def trace_structure(model: MixedMembership, sites: Sites) -> ModelStructure:
    with trial(sites):
        factors, trace = centred(model, sites)
        with poutine.trace() as own, poutine.replay(trace=trace), EachTheme(torch.arange(1)):
            run_latents(model, sites.design.data)
    values, samples = values_in(trace), dict(samples_in(trace))
    holders = {sites.parameter_of(name): name for name in sites.names}
    parameters: dict[str, Any] = {}
    for name, site in own.trace.nodes.items():
        if site["type"] == "param" and name in holders:
            parameters[holders[name]] = sites.specs[holders[name]].support
        elif site["type"] == "param":
            given = [*site["args"][2:3], site["kwargs"].get("constraint", constraints.real)]
            parameters[name], values[name] = given[0], as_array(site["value"])
    local = {name: site for name, site in samples.items() if "gene" in plates_of(site)}
    axes = {name: gene_axis(site) for name, site in local.items() if name in values}
    axes |= {name: 0 for name in parameters if name.startswith(LOCAL)}
    alpha, theta = alpha_in(trace), samples["theta"]
    if "alpha" in values and values["alpha"].ndim == 2:
        axes["alpha"] = 0
    modes = [name for name, site in samples.items() if is_mode(site)]
    known = theta["is_observed"] and ("theta" in sites.fixed or not is_derived(theta))
    known = known and not theta["value"].requires_grad  # as it does under poutine.reparam
    supports = {name: samples[name]["fn"].support for name in [*factors.latent, *modes]}
    supports = {
        name: support for name, support in (parameters | supports).items() if name != "theta"
    }
    return ModelStructure(
        defaults={name: values[name] for name in supports},
        parameters=parameters,
        supports=supports,
        latent=tuple(factors.latent),
        gene_axes={name: axis % values[name].ndim for name, axis in axes.items()},
        integrated={
            name: site["fn"].support
            for name, site in local.items()
            if name not in ("theta", "omega") and (name in modes or name in factors.latent)
        },
        alpha=None if alpha is None else as_array(alpha),
        theta=np.broadcast_to(values["theta"], sites.shape("theta")).copy() if known else None,
        level=(level_in(own.trace) or {}).get("name"),
    )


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
    def read(
        self, trace: poutine.Trace, rows: np.ndarray | None, earlier: Likelihood | None = None
    ) -> Likelihood:
        """The likelihood of the genes in such a trace. An `earlier` one may spare it some work."""

    @cached_property
    def structure(self) -> ModelStructure:
        """What a trial run shows of the model's sites."""
        return trace_structure(self.model, self.sites)

    @cached_property
    def conjugate(self) -> Conjugate:
        return conjugate_priors(self.sites, poisson=False)

    @cached_property
    def gene_axes(self) -> dict[str, int]:
        """For each site with a value for each gene, the axis that runs over genes."""
        return self.structure.gene_axes

    @property
    def integrated(self) -> dict[str, constraints.Constraint]:
        """The genes' own sites that have a prior, θ and ω aside, with their supports."""
        return self.structure.integrated

    @property
    def gene_points(self) -> list[str]:
        """The genes' own point estimates that have no prior."""
        own = self.gene_axes.keys() - self.integrated.keys()
        return [name for name in self.structure.parameters if name in own]

    @property
    def known_theta(self) -> np.ndarray | None:
        return self.structure.theta

    def gene_starts(self) -> Values:
        """Where the genes' own sites begin."""
        return {n: v for n, v in self.structure.defaults.items() if n in self.gene_axes}

    def inputs(
        self, estimates: Mapping[str, np.ndarray], params: Mapping[str, np.ndarray]
    ) -> Values:
        """What `at` needs of a fit's estimates and Pyro parameters."""
        wanted = {*self.structure.defaults, "mu", "delta", "omega"}
        return {name: value for name, value in {**params, **estimates}.items() if name in wanted}

    @property
    def why_not_by_theme(self) -> str | None:
        """Why the counts' likelihood can't be put in a table by theme, if it can't."""
        return None

    @property
    def takes_minibatches(self) -> bool:
        """Whether the model runs on a minibatch of its genes."""
        return True

    def separable(self, name: str) -> tuple[str, ...]:
        """Of "epoch" and "theme", those along which a site's value bears only on its own cells."""
        return ()

    def require_other_genes(self, purpose: str) -> None:  # noqa: B027
        """Refuse a model that means something else on a table of other genes."""

    def require_updates(self, method: str) -> None:
        """Refuse a model with a site that coordinate ascent can't update."""
        if name := next(iter(self.without_updates), None):
            raise InputError(
                f"method={method!r} has no update for this prior on {name!r}. It takes fixed "
                "values, Dirichlet priors on theta, rho and eta, and a Gamma prior on the "
                "rates mu of DiP. Use method='svi' or, for a site that all genes share, 'exact'."
            )

    @property
    def without_updates(self) -> list[str]:
        """The sites with a prior for which coordinate ascent has no update."""
        solvable = self.conjugate.keys() | self.sites.fixed.keys()
        return [n for n in [*self.sites.priors, *self.structure.latent] if n not in solvable]

    @property
    def learned_scales(self) -> list[str]:
        """The positive latent sites inside a prior function of a site that all genes share."""
        sites, structure = self.sites, self.structure
        shared = (n for n in sites.priors if "gene" not in sites.specs[n].dims and n != "alpha")
        if not any(is_function(sites.priors[name]) for name in shared):
            return []
        inner = (n for n in structure.latent if n not in sites.specs and n not in self.gene_axes)
        return [name for name in inner if _has_lower_bound(structure.supports[name])]

    def log_normal_approximation(self) -> Backend:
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
    #: The genes in one task of an E-step.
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

    @abstractmethod
    def table_at(self, nodes: Nodes) -> np.ndarray:
        """log p(y_nt | level, ω, theme), as epochs x themes x nodes."""

    @abstractmethod
    def statistics_at(self, nodes: Nodes, phi: np.ndarray) -> dict[str, Any]:
        """`statistics` of a φ laid out like `table_at`, with the nodes in place of genes."""

    def moments(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        """`statistics` from which `maximize` estimates δ by moments."""
        raise InputError(
            "dispersion_update='moments' needs a stock DiNB and the compiled back end."
        )

    @abstractmethod
    def maximize(self, statistics: dict[str, Any], held: set[str], shapes: bool = False) -> Values:
        """Values of the free sites, α aside, that raise the expected log joint.

        With `shapes`, they are `Sites.constrained`, so that each profile is only a shape.
        """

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


def _has_lower_bound(support: Any) -> bool:
    return hasattr(getattr(support, "base_constraint", support), "lower_bound")


def chain_terms(carry: Tensor, moves: np.ndarray) -> Tensor:
    """Σ over the expected moves of the log probability of carrying on, or of drawing afresh."""
    steps = torch.cat([carry, 1 - carry.sum(-1, keepdim=True)], -1)
    return (torch.as_tensor(moves) * steps.clamp(min=1e-300).log()).sum()
