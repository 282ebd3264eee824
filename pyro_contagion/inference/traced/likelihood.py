"""Any model at given values: its table, gradients and draws, from runs of `model.model`.

Its M-step is a few steps of L-BFGS on the expected log joint.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import biject_to, transform_to

from ...errors import InputError, listing
from ...models.handlers import (
    AtStates,
    EachTheme,
    Substitute,
    as_array,
    counts_in,
    is_derived,
    is_mode,
    log_prob_of,
    log_shares_in,
    plates_of,
    samples_in,
    table_in,
    tensors_in,
)
from ...models.model import run_model
from ...models.priors import BY_THEME, Values
from ..dirichlet import conjugate_terms
from ..interface import Backend, Likelihood, Nodes, chain_terms

#: Cells x themes in one run of the model. A larger table is made a few themes at a time.
MAX_CELLS = 10_000_000
# Kernels multiply the table by φ, so a count that a theme rules out needs a finite number.
IMPOSSIBLE = -1e12


class TracedLikelihood(Likelihood):
    """The model sees its genes in their own order, and all of them unless it takes minibatches.

    Args:
        whole: the sites' values, with a row for every gene of the table.
        trace: a run at those values for `rows`, if there has been one.
    """

    def __init__(
        self, backend: Backend, whole: Values, rows: np.ndarray, trace: poutine.Trace | None = None
    ) -> None:
        self.backend, self.whole, self.rows, self._given_trace = backend, whole, rows, trace
        self._axes, design = {"omega": 0} | backend.structure.gene_axes, backend.sites.design
        self._all = np.array_equal(rows, np.arange(design.n_genes))
        self.values = {
            name: value.take(rows, self._axes[name]) if name in self._axes else value
            for name, value in whole.items()
        }
        cells = design.cells if self._all else design.cells.take(rows)
        self.cells = cells.at(self.values["omega"]) if "omega" in whole else cells

    def take(self, rows: np.ndarray) -> Likelihood:
        return TracedLikelihood(self.backend, self.whole, self.rows[rows])

    def given(self, values: Values) -> Likelihood:
        whole = self.whole | values
        for name in values.keys() & self._axes.keys():
            base = self.whole.get(
                name, self.backend.sites.design.omega if name == "omega" else None
            )
            if base is not None:
                whole[name] = np.array(base)
                whole[name].swapaxes(0, self._axes[name])[self.rows] = values[name].swapaxes(
                    0, self._axes[name]
                )
        return TracedLikelihood(self.backend, whole, self.rows)

    @cached_property
    def _subsample(self) -> Tensor | None:
        return (
            torch.as_tensor(self.rows) if not self._all and self.backend.takes_minibatches else None
        )

    def _pick(self, tensor: Tensor) -> Tensor:
        """Our genes from the last axis of what a run gave."""
        ours = self._all or self._subsample is not None or self._given_trace is not None
        return tensor if ours or tensor.shape[-1] == 1 else tensor[..., self.rows]

    def run(self, handler: Messenger, tensors: Mapping[str, Tensor] = {}) -> poutine.Trace:
        """Run the model at our values, or at `tensors` where they are given."""
        if self.backend.why_not_by_theme:
            raise InputError(self.backend.why_not_by_theme)
        sites = self.backend.sites
        given = {name: torch.tensor(value) for name, value in self.whole.items()} | dict(tensors)
        given["theta"] = sites.even_theta()
        wanted = any(tensor.requires_grad for tensor in tensors.values())
        model = poutine.trace(self._handled(Substitute(given, self._subsample), handler))
        with self.backend.running(), torch.set_grad_enabled(wanted):
            return model.get_trace(self.backend.model, self.backend.data, self._subsample)

    def _handled(self, values: Messenger, handler: Messenger) -> Callable:
        return values(handler(run_model))

    def _runs(self, tensors: Mapping[str, Tensor] = {}) -> Iterator[tuple[Tensor, poutine.Trace]]:
        """Some themes at a time, and the run for them."""
        themes, design = torch.arange(self.backend.sites.n_themes), self.backend.sites.design
        if self._given_trace is not None:
            yield themes, self._given_trace
            return
        n_cells = self.cells.y.size if self._subsample is not None else design.panel.y.size
        for some in themes.split(max(MAX_CELLS // n_cells, 1)):
            yield some, self.run(EachTheme(some), tensors)

    @cached_property
    def _reading(self) -> tuple[np.ndarray, poutine.Trace]:
        parts = []
        for _, trace in self._runs():
            # A given trace belongs to a step of SVI, whose parameters a new scope would detach.
            scope = self.backend.running() if self._given_trace is None else nullcontext()
            with scope, torch.no_grad():
                parts.append(self._pick(table_in(trace)).clamp(min=IMPOSSIBLE))
        return as_array(torch.cat(parts, 2)), trace

    def prepare(self) -> None:
        assert self._reading

    @cached_property
    def log_shares(self) -> np.ndarray:
        shares = self._pick(log_shares_in(self._reading[1])).T.double()
        return as_array(shares.clamp(min=IMPOSSIBLE))

    @cached_property
    def carry(self) -> np.ndarray | None:
        nodes = self._reading[1].nodes
        return as_array(nodes["path"]["fn"].carry) if "path" in nodes else None

    def table(self, genes: slice) -> np.ndarray:
        return np.ascontiguousarray(self._reading[0][..., genes])

    def statistics(self, genes: slice, phi: np.ndarray) -> dict[str, Any]:
        return {"phi": [phi]}

    def table_at(self, nodes: Nodes) -> np.ndarray:
        return _AtNodes(self, nodes).table(slice(None))[0]

    def statistics_at(self, nodes: Nodes, phi: np.ndarray) -> dict[str, Any]:
        return {"nodes": ((nodes, phi[None]),)}

    def _expected(
        self, statistics: dict[str, Any], tensors: Mapping[str, Tensor]
    ) -> Iterator[tuple[Tensor, poutine.Trace | None]]:
        """The parts of Σ φ log p(y | level, theme), each with a graph of its own.

        The first comes with a run of the model on our genes.
        """
        parts: list[tuple[TracedLikelihood, np.ndarray]] = [
            (_AtNodes(self, nodes), phi) for nodes, phi in statistics.get("nodes", ())
        ]
        if parts:
            yield torch.zeros(()), self.run(EachTheme(torch.arange(1)), tensors)
        for likelihood, phi in parts or [(self, np.concatenate(statistics["phi"], axis=3))]:
            for themes, trace in likelihood._runs(tensors):
                table = likelihood._pick(table_in(trace)).clamp(min=IMPOSSIBLE)
                total = (torch.as_tensor(phi)[:, :, themes] * table).sum()
                yield total, trace if themes[0] == 0 and not parts else None

    def surrogate(self, trace: poutine.Trace, statistics: dict[str, Any]) -> Tensor:
        if "phi" in statistics:
            phi = torch.as_tensor(np.concatenate(statistics["phi"], axis=3))
            return (phi * table_in(trace).clamp(min=IMPOSSIBLE)).sum()
        # The nodes take runs of their own, whose gradients are carried back to the trace.
        given = {n: v for n, v in tensors_in(trace).items() if v.requires_grad and n in self.whole}
        leaves = {name: value.detach().requires_grad_() for name, value in given.items()}
        for term, _ in self._expected(statistics, leaves):
            if term.requires_grad:
                term.backward()
        terms = ((v.grad * given[n]).sum() for n, v in leaves.items() if v.grad is not None)
        return sum(terms, torch.zeros(()))

    def maximize(self, statistics: dict[str, Any], held: set[str], shapes: bool = False) -> Values:
        def terms(tensors: dict[str, Tensor]) -> Iterator[Tensor]:
            for total, trace in self._expected(statistics, tensors):
                if trace is not None:
                    total = total + self._penalty(trace) + self._above(trace, statistics)
                    for name, (beta,) in self.backend.conjugate.items():
                        if name in tensors:
                            total = total + (torch.tensor(beta) * tensors[name].log()).sum()
                yield total

        phis = statistics.get("phi") or [phi for _, phi in statistics["nodes"]]
        theme_counts = np.sum([phi.sum(axis=(0, 3)) for phi in phis], axis=0)
        with self.backend.running():
            whole = maximize(self.backend, self.whole, held, terms, theme_counts, shapes)
        return TracedLikelihood(self.backend, whole, self.rows).values

    def _above(self, trace: poutine.Trace, statistics: dict[str, Any]) -> Tensor | float:
        """The expected log probability of the levels, and of the steps of a chain."""
        total: Any = 0.0
        if "levels" in statistics:
            levels = torch.as_tensor(np.concatenate(statistics["levels"], axis=1))
            total = total + (levels * self._pick(log_shares_in(trace))).sum()
        if "moves" in statistics:
            total = total + chain_terms(trace.nodes["path"]["fn"].carry, statistics["moves"])
        return total

    def _penalty(self, trace: poutine.Trace) -> Tensor:
        """The observations and factors beside the counts, and the priors of the genes' modes."""
        total, counts = torch.zeros((), dtype=torch.float64), dict(counts_in(trace))
        for name, site in samples_in(trace):
            if site["is_observed"] and not is_derived(site) and name not in (*counts, "theta"):
                terms = log_prob_of(site)
                total = total + (self._pick(terms) if "gene" in plates_of(site) else terms).sum()
        return total

    def log_prior(self) -> float:
        penalty = self._penalty(self._reading[1]).item()
        return penalty + conjugate_terms(self.backend.conjugate, self.values)

    def gene_log_prior(self) -> np.ndarray:
        total = torch.zeros(len(self.rows), dtype=torch.float64)
        for name, support in self.backend.structure.integrated.items():
            site = self._reading[1].nodes[name]
            terms = log_prob_of(site)
            if not is_mode(site):  # whose density is already that of its logarithm
                transform = biject_to(support)
                volume = transform.log_abs_det_jacobian(transform.inv(site["value"]), site["value"])
                terms = terms + volume.reshape(*terms.shape, -1).sum(-1)
            total = total + self._pick(terms.reshape(-1, terms.shape[-1]).sum(0))
        return as_array(total)

    def rates(self) -> np.ndarray:
        parts, exposure = [], self.cells.x.sum(axis=1)[:, None]
        observed = torch.as_tensor(self.cells.x > 0)
        for themes, trace in self._runs():
            try:
                mean = trace.nodes["y"]["fn"].mean
            except NotImplementedError:
                return np.tile(self.values["mu"], self.log_shares.shape[1])[..., None]
            mean = mean.expand(self.log_shares.shape[1], len(themes), -1, -1, -1)
            parts.append((self._pick(mean.transpose(-1, -2)) * observed).sum(-2))
        means = as_array(torch.cat(parts, 1).flatten(0, 1).transpose(0, 1))
        return np.where(exposure > 0, means / np.where(exposure > 0, exposure, 1.0), 1.0)

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._subsample is None:
            ours, states = states, np.zeros((len(self.backend.data.table), states.shape[1]), int)
            states[self.rows] = ours
        trace = self.run(AtStates(torch.as_tensor(states.T).long(), self.backend.sites.n_themes))
        if others := [name for name, _ in counts_in(trace) if name != "y"]:
            raise InputError(
                f"The site {listing(others)} weighs each gene's counts or themes, and no draw of "
                "'y' would reflect that. Put it into the distribution of 'y'."
            )
        mask, design = trace.nodes["y"]["mask"], self.backend.sites.design
        seen = design.cells.seen if self._subsample is None else self.cells.seen
        if mask is not None and (as_array(torch.as_tensor(mask)) < seen.T).any():
            raise InputError(
                "poutine.mask hides some counts from the model, so it has no draws to set beside "
                "them. Make those counts missing (NaN) in the table instead."
            )
        with self.backend.running(int(rng.integers(2**63))):
            try:
                counts = trace.nodes["y"]["fn"].sample().double().transpose(1, 2)
            except NotImplementedError:
                raise InputError("The distribution of 'y' has no `sample` method.") from None
        return np.where(self.cells.x > 0, as_array(self._pick(counts)), 0.0)


class _AtNodes(TracedLikelihood):
    """A minibatch that repeats each gene for each of its nodes, at the node's ω and level."""

    def __init__(self, base: TracedLikelihood, nodes: Nodes) -> None:
        super().__init__(base.backend, base.whole, base.rows[nodes.rows])
        self.nodes, self._all = nodes, False

    def _handled(self, values: Messenger, handler: Messenger) -> Callable:
        assert isinstance(handler, EachTheme)
        levels, omega = torch.as_tensor(self.nodes.levels), torch.as_tensor(self.nodes.omega)
        return Substitute({"omega": omega})(values(EachTheme(handler.themes, levels)(run_model)))


_STEPS = 8


def maximize(
    backend: Backend,
    values: Values,
    held: set[str],
    terms: Callable[[dict[str, Tensor]], Iterator[Tensor]],
    theme_counts: np.ndarray,
    shapes: bool,
) -> Values:
    """The free sites' new values.

    Args:
        terms: the parts of the objective, each with a graph of its own.
        theme_counts: the expected number of genes at each epoch and theme.
        shapes: keep to `Sites.constrained`.
    """
    specs, structure = backend.sites.names, backend.structure
    supports = {name: spec.support for name, spec in specs.items()} | structure.parameters
    free = [name for name in values if name in supports.keys() - held - {"alpha", "omega"}]
    if not free:
        return {}
    transforms = [transform_to(supports[name]) for name in free]
    starts = [t.inv(torch.tensor(values[name])) for name, t in zip(free, transforms, strict=True)]

    def unit(name: str, start: Tensor) -> Tensor:
        """Curvature grows with the genes that a value bears on, so steps shrink to suit."""
        if name in specs and specs[name].dims == BY_THEME:
            return torch.tensor(theme_counts + 1.0).rsqrt().expand(start.shape)
        return torch.full_like(start, max(theme_counts.sum() / start.numel(), 1.0) ** -0.5)

    units = torch.cat([unit(*pair).flatten() for pair in zip(free, starts, strict=True)])

    def constrain(step: Tensor) -> dict[str, Tensor]:
        moves = (units * step).split([start.numel() for start in starts])
        parts = zip(free, transforms, starts, moves, strict=True)
        moved = {name: t(start + move.reshape(start.shape)) for name, t, start, move in parts}
        return backend.sites.constrained(moved) if shapes else moved

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        step, total = torch.tensor(point, requires_grad=True), 0.0
        now = constrain(step)
        leaves = {name: value.detach().requires_grad_() for name, value in now.items()}
        for term in terms(leaves):
            total -= term.item()
            if term.requires_grad:
                term.backward()
        used = [name for name in free if leaves[name].grad is not None]
        torch.autograd.backward([now[name] for name in used], [leaves[name].grad for name in used])
        return total, np.zeros_like(point) if step.grad is None else -step.grad.numpy()

    limits = np.stack([-2 / units.numpy(), 2 / units.numpy()], axis=1)
    zeros, options = np.zeros(len(units)), {"maxiter": _STEPS, "ftol": 0.0}
    best = minimize(loss, zeros, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return {name: value.numpy() for name, value in constrain(torch.from_numpy(best.x)).items()}
