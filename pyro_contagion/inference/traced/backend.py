"""The traced back end: what it can do for a model, and what it refuses.

Trial runs refuse a model that no method would fit as it is written, and check that it keeps the
structure on which a table by theme rests.
That structure is θ → z → y: z follows θ, and the counts depend on θ through z alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import transform_to

from ...errors import InputError, listing
from ...models.distributions import ThemeChain
from ...models.guides import MeanField
from ...models.handlers import (
    STORY,
    AtStates,
    EachTheme,
    Substitute,
    as_array,
    counts_in,
    is_derived,
    is_level,
    log_prob_of,
    plates_of,
    samples_in,
    table_in,
    tensors_in,
)
from ...models.model import MixedMembership, bind, run_model
from ...models.priors import Values
from ...models.sites import Sites
from ..interface import Backend, Likelihood, ModelStructure, trace_structure, trial
from .likelihood import IMPOSSIBLE, TracedLikelihood

_FIX = "To fix a point estimate, use priors={{{!r}: value}}."


class _Handlers(Messenger):
    """Looks at what the model's own handlers have done to each site.

    Attributes:
        awaited: the names that any `poutine.condition` is waiting for.
    """

    def __init__(self) -> None:
        super().__init__()
        self.awaited: set[str] = set()

    def _pyro_param(self, msg: Any) -> None:
        if msg["value"] is not None:
            raise InputError(
                f"A handler such as poutine.substitute sets the parameter {msg['name']!r}, which "
                f"the methods would go on estimating. {_FIX.format(msg['name'])}"
            )

    def _pyro_sample(self, msg: Any) -> None:
        for handler in _PYRO_STACK[_PYRO_STACK.index(self) :]:
            if isinstance(handler, ConditionMessenger) and isinstance(handler.data, dict):
                self.awaited |= handler.data.keys()
            if isinstance(handler, DoMessenger) and handler.data:
                raise InputError(
                    f"poutine.do on {listing(handler.data)} hides the value that the model uses, "
                    "so a fit would report another. Use poutine.condition, or a value in priors=."
                )
        if msg["name"] == "y" and not msg["is_observed"]:
            raise InputError("The model doesn't observe 'y', so there is nothing to fit.")
        if not site_is_subsample(msg) and torch.as_tensor(msg["scale"]).ne(1).any():
            raise InputError(
                f"The site {msg['name']!r} is scaled, by poutine.scale or by a plate that "
                "subsamples, and a scaled density is not a likelihood. Add a weight with "
                "pyro.factor, and ask for minibatches with batch_size=."
            )


@contextmanager
def naming_failures(model: MixedMembership) -> Iterator[None]:
    """Say whose code failed in a trial run, and what it was given."""
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        advice = "It must broadcast over a z of shape themes x 1 x 1, as under Pyro's enumeration."
        if any(f"sites named {plate!r}" in str(error) for plate in ("gene", "epoch")):
            advice = "Pyro makes a plate only once. Give genes or epochs a new site with a Term."
        raise InputError(
            f"{type(model).__name__}.model failed in a trial run: {cause}. " + advice
        ) from error


def vet(model: MixedMembership, sites: Sites) -> None:
    with (
        naming_failures(model),
        trial(sites),
        MeanField(sites, centred=True),
        poutine.trace() as tracer,
        EachTheme(torch.arange(1)),
        _Handlers() as handlers,
    ):
        run_model(model, sites.design.data)
    samples = dict(samples_in(tracer.trace))
    if idle := sorted(handlers.awaited - samples.keys()):
        raise InputError(
            f"poutine.condition names {listing(idle)}, which is no sample site of the model, "
            f"so it has no effect. {_FIX.format(idle[0])}"
        )
    _check_sites(model, sites, tracer.trace)


def _check_sites(model: MixedMembership, sites: Sites, trace: poutine.Trace) -> None:
    """A fit reports θ, μ and ω, so a model written from scratch must show them."""
    owner, samples = f"{type(model).__name__}.model", dict(samples_in(trace))
    local = [name for name, site in samples.items() if plates_of(site) == {"gene"}]
    for name in ("theta", "mu") if model.flavor == "basic" else ("theta", "mu", "omega"):
        by_gene = "gene" in sites.specs[name].dims
        if name not in trace or (by_gene and name not in local):
            where = " in the plate 'gene'" if by_gene else ""
            raise InputError(
                f"{owner} has no site {name!r}{where}. pyro.deterministic records a derived value."
            )
        if (shape := tuple(trace.nodes[name]["value"].shape)) != sites.shape(name):
            raise InputError(
                f"In {owner}, {name!r} has shape {shape}; it needs {sites.shape(name)}."
            )
    for name, site in samples.items():
        if is_derived(site) and name in local and site["value"].dim() <= site["fn"].event_dim:
            raise InputError(f"In {owner}, give pyro.deterministic({name!r}, ...) its event_dim.")


def scattered(structure: ModelStructure, seed: int = 0) -> Values:
    """Values near the sites' starts. At a start itself, such as 0, a site may have no effect."""
    rng, values = np.random.default_rng(seed), dict(structure.defaults)
    for name in sorted(values.keys() - {"alpha"}):
        transform = transform_to(structure.supports[name])
        free = transform.inv(torch.tensor(values[name]))
        values[name] = as_array(transform(free + torch.tensor(rng.normal(0.0, 0.1, free.shape))))
    return values


def examine(backend: Backend) -> tuple[str | None, bool]:
    """What breaks the structure, if anything; and whether α is the site that θ alone depends on."""
    sites, values = backend.sites, scattered(backend.structure)
    with naming_failures(backend.model), trial(sites):
        given = {name: torch.tensor(value) for name, value in values.items()}
        theta = given["theta"] = (torch.rand(sites.shape("theta")) + 1).softmax(-1).requires_grad_()
        if "alpha" in sites.fixed:
            given["alpha"] = torch.tensor(sites.fixed["alpha"])
        alpha = given["alpha"].requires_grad_() if "alpha" in given else None
        trace = _run(backend, given, EachTheme(torch.arange(sites.n_themes)))
        samples = dict(samples_in(trace))
        if fault := _fault(backend, samples):
            return fault, False
        _check_masks(samples)
        others = {
            name: log_prob_of(site)
            for name, site in samples.items()
            if name not in STORY[:3] and not is_derived(site)
        }
        for name, terms in others.items():
            if _depends(terms, theta):
                return f"{name!r} depends on theta other than through z", False
            beside = name not in dict(counts_in(trace)) and not is_level(samples[name])
            if beside and terms.dim() > 2:
                return f"{name!r} depends on z, but is not in the plates 'gene' and 'epoch'", False
        found = backend.structure.alpha
        direct = alpha is not None and found is not None and (as_array(alpha) == found).all()
        direct = direct and not any(_depends(terms, alpha) for terms in others.values())
        with torch.no_grad():
            table = table_in(trace)
            _check_cells(backend, given, table)
            return _coupling(backend, given, table), direct


def _run(backend: Backend, given: dict[str, Tensor], themes: EachTheme) -> poutine.Trace:
    with poutine.trace() as tracer, Substitute(given), themes:
        run_model(backend.model, backend.data)
    return tracer.trace


def _check_masks(samples: dict[str, Any]) -> None:
    """Counts that are seen need the densities of their z and θ."""
    seen = log_prob_of(samples["y"]).ne(0).flatten(0, -3).any(0)
    for name in samples.keys() & STORY[:3]:
        site = samples[name]
        latent = not site["is_observed"]
        if latent and site["mask"] is not None and (seen > torch.as_tensor(site["mask"])).any():
            raise InputError(
                f"poutine.mask hides {name!r} where 'y' is observed, which leaves it without a "
                "distribution. Mask 'y' there too, or make those counts missing."
            )


def _check_cells(backend: Backend, given: dict[str, Tensor], table: Tensor) -> None:
    """Enumeration, and so every method, takes each cell's counts to depend on its own z alone."""
    n_epochs, n_themes, n_genes = table.shape[1:]
    z = torch.randint(n_themes, (n_epochs, n_genes))
    trace = _run(backend, given, AtStates(z, n_themes))
    found = sum(log_prob_of(site) for _, site in counts_in(trace))
    if not _close(found, table[0].gather(1, z[:, None])[:, 0]):
        raise InputError(
            f"In {type(backend.model).__name__}.model, counts depend on the z of another epoch or "
            "gene, which no method can sum out. For themes that carry over, use an Assignment."
        )


def _coupling(backend: Backend, given: dict[str, Tensor], table: Tensor) -> str | None:
    """Genes' own sites are integrated out side by side, so none may reach another gene."""
    moved, rows = scattered(backend.structure, 1), torch.randperm(table.shape[-1]).chunk(2)
    for name in backend.integrated if len(rows) == 2 else ():
        axis = backend.gene_axes[name]
        half = torch.tensor(moved[name]).index_select(axis, rows[0])
        mixed = given | {name: given[name].index_copy(axis, rows[0], half)}
        found = table_in(_run(backend, mixed, EachTheme(torch.arange(table.shape[2]))))
        if not _close(found[..., rows[1]], table[..., rows[1]]):
            return f"a gene's counts depend on the {name!r} of other genes"
    return None


def _close(found: Any, expected: Tensor) -> bool:
    return torch.allclose(found.double(), expected.double(), 1e-6, 1e-6, equal_nan=True)


def _fault(backend: Backend, samples: dict[str, Any]) -> str | None:
    design, n_themes = backend.sites.design, backend.sites.n_themes
    for name in ("z", "y"):
        if name not in samples or plates_of(samples[name]) != {"gene", "epoch"}:
            return f"it has no site {name!r} in the plates 'gene' and 'epoch'"
    if samples["y"]["fn"].shape()[-3:] != (
        design.n_epochs,
        design.n_genes,
        design.panel.y.shape[1],
    ):
        return "'y' is not laid out as epochs x genes x replicates"
    counts, panel = as_array(samples["y"]["value"]), design.panel.y.transpose(0, 2, 1)
    if ((counts != panel) & design.observed.transpose(0, 2, 1)).any():
        return "'y' observes values other than the counts"
    if len(levels := [name for name, site in samples.items() if is_level(site)]) > 1:
        return f"genes have more than one discrete site ({listing(levels)})"
    z, log_theta = samples["z"], samples["theta"]["value"].double().log()
    if isinstance(chain := samples.get("path", {}).get("fn"), ThemeChain):
        found = chain.log_theta
    elif z["is_observed"]:
        return "'z' is observed"
    else:
        found = z["fn"].log_prob(z["value"]).movedim(0, -1)
    if found.shape[-1] != n_themes or not _close(found.exp(), log_theta.exp()):
        return (
            "'z' doesn't follow Categorical(theta); for themes that carry over, use an Assignment"
        )
    return None


def _depends(terms: Tensor, source: Any) -> bool:
    if not terms.requires_grad:
        return False
    (gradient,) = torch.autograd.grad(terms.sum(), source, retain_graph=True, allow_unused=True)
    return gradient is not None


class Traced(Backend):
    name = "traced"

    @cached_property
    def structure(self) -> ModelStructure:
        vet(self.model, self.sites)
        return trace_structure(self.model, self.sites)

    @cached_property
    def _examined(self) -> tuple[str | None, bool]:
        return examine(self)

    @property
    def why_not_by_theme(self) -> str | None:
        if (fault := self._examined[0]) is None:
            return None
        return (
            f"This needs each gene's likelihood under each theme, and {type(self.model).__name__} "
            f"has none: {fault}. Such a model can be fitted by method='svi', but not checked."
        )

    def at(self, values: Values) -> TracedLikelihood:
        # The model sets what is fixed itself. A site given in place of its inputs overrides them.
        fixed = self.sites.fixed.keys() - self.structure.defaults.keys()
        values = {name: value for name, value in values.items() if name not in fixed}
        rows = np.arange(self.sites.design.n_genes)
        return TracedLikelihood(self, self.structure.defaults | values, rows)

    def trace(self, guide_trace: poutine.Trace, subsample: Tensor | None) -> poutine.Trace:
        themes = EachTheme(torch.arange(self.sites.n_themes))
        with poutine.trace() as tracer, poutine.replay(trace=guide_trace), themes:
            run_model(self.model, self.data, subsample)
        return tracer.trace

    def read(
        self, trace: poutine.Trace, rows: np.ndarray | None, earlier: Likelihood | None = None
    ) -> Likelihood:
        rows = np.arange(self.sites.design.n_genes) if rows is None else rows
        shared = tensors_in(trace).items()
        values = {n: as_array(v) for n, v in shared if n not in self.structure.gene_axes}
        return TracedLikelihood(self, values, rows, trace)

    @cached_property
    def _trial(self) -> tuple[TracedLikelihood, np.ndarray]:
        """Some genes, out of order, and their densities in a run of the model on all."""
        rows = np.random.default_rng(0).permutation(self.sites.design.n_genes)[:64]
        rows, whole = rows[: max(len(rows) - 1, 1)], self.at(scattered(self.structure))
        return TracedLikelihood(self, whole.whole, rows), _by_gene(whole)[:, rows]

    @cached_property
    def takes_minibatches(self) -> bool:
        if self.why_not_by_theme:  # there is no table to tell by
            return False
        part, expected = copy(self._trial[0]), self._trial[1]
        part._subsample = torch.as_tensor(part.rows)
        try:
            return _same(_by_gene(part), expected)
        except (RuntimeError, IndexError, TypeError, ValueError):
            return False

    def require_other_genes(self, purpose: str) -> None:
        part, expected = self._trial
        rows, values = part.rows, part.values
        by_gene = {name for name, spec in self.sites.specs.items() if "gene" in spec.dims}
        known = {n: v[rows] if n in by_gene else v for n, v in self.sites.observed.items()}
        try:
            sites = bind(self.model, self.data.take(rows), self.sites.design, known)
            found = _by_gene(Traced(self.model, sites).at(values))
        except (RuntimeError, IndexError, TypeError, ValueError):
            found = np.empty(0)
        if not _same(found, expected):
            raise InputError(
                f"{purpose} needs the model on other genes, but {type(self.model).__name__} has "
                "values that belong to the fitted genes by position. Look them up by id in the "
                "data that the model is given, as a Term can in `cells.data`."
            )

    def require_updates(self, method: str) -> None:
        super().require_updates(method)
        if self.why_not_by_theme:
            raise InputError(self.why_not_by_theme)
        if self.structure.theta is None and not self._examined[1]:
            raise InputError(
                f"method={method!r} needs theta ~ Dirichlet(alpha), with nothing else that depends "
                f"on 'alpha'; {type(self.model).__name__} differs. Use method='svi'."
            )

    def same_when_permuted(self, values: Values, permuted: Values, order: np.ndarray) -> bool:
        if self.why_not_by_theme:
            return False
        before, after = (self.at(v) for v in (values, permuted))
        same = _same(before.table(slice(None))[:, :, order], after.table(slice(None)))
        if before.carry is not None and after.carry is not None:
            same = same and _same(before.carry[:, order][..., order], after.carry)
        return same and _same(_log_priors(before), _log_priors(after))


def _by_gene(likelihood: TracedLikelihood) -> np.ndarray:
    """Every density that belongs to a gene, with a column for each: its table, and its priors."""
    trace, n_genes = likelihood.run(EachTheme(torch.arange(1))), len(likelihood.rows)
    priors = [
        as_array(log_prob_of(site).clamp(min=IMPOSSIBLE))
        for name, site in samples_in(trace)
        if "gene" in plates_of(site) and name not in STORY[1:] and not is_derived(site)
    ]
    return np.concatenate(
        [d.reshape(-1, n_genes) for d in (likelihood.table(slice(None)), *priors)]
    )


def _log_priors(likelihood: TracedLikelihood) -> np.ndarray:
    trace = likelihood.run(EachTheme())
    return np.array([log_prob_of(site).sum().item() for _, site in samples_in(trace)])


def _same(found: np.ndarray, expected: np.ndarray) -> bool:
    return found.shape == expected.shape and np.allclose(found, expected, 1e-7, 1e-7)
