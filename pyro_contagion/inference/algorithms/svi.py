"""Stochastic variational inference: the Pyro model and guide, trained by `pyro.infer.SVI`.

`NaturalELBO` is a loss that handles θ, z and y in closed form. A guide of the user's own begins
afresh at the fit's start: one of Pyro's AutoGuides remembers the first table that it saw, and
holds its parameters itself. Call what runs a guide inside `backend.running`.
"""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions.util import detach, scale_and_mask
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.infer.autoguide import AutoGuide
from pyro.optim import Adam, PyroLRScheduler, Rprop
from pyro.poutine.util import site_is_subsample
from scipy.special import digamma
from torch import Tensor

from ...data.counts import Counts
from ...errors import InputError, listing
from ...models.guides import LOG_NU
from ...models.handlers import (
    STORY,
    EachTheme,
    Substitute,
    alpha_in,
    as_array,
    counts_in,
    is_derived,
    is_level,
    is_mode,
    log_shares_in,
    plates_of,
    samples_in,
    values_in,
)
from ...models.model import MixedMembership, draw_factors, overridden, run_latents
from ...models.priors import LOCAL, Values
from ..dirichlet import expected_log_theta
from ..interface import Backend, Likelihood, chain_terms
from ..kernels.mean_field import polygamma_sums
from ..marginalize.e_step import Chunk, Expectations, GenePosterior, mean_field, run_e_step, settle
from ..options import Options
from ..parameters import centred, joined, stored_params
from .loop import WINDOW, Solution, misjudged_scales, run_method, set_nu


class NaturalELBO:
    """Minus the mean-field ELBO of a model whose θ is Dirichlet.

    It has the expectation of `TraceEnum_ELBO`, but draws neither θ nor z. Each call first moves
    the minibatch's ν by natural-gradient steps of size 1, ν ← α + Σ_t φ, with restarts. The other
    parameters get their gradients through the model's trace, and are left to the optimiser.

    The `guide` that it is called with draws the factors alone, since q(z) follows from them.

    Attributes:
        statistics: the sums over φ of the last call.
        at_centres: the genes' bound at the last call, which draws don't disturb.
        centres: the model's trace at the factors' centres, at the last call.
        guide_trace: that call's draws.
        likelihood: the genes' at those draws.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend, self.n_calls, self.at_centres = backend, 0, -np.inf
        self.statistics: dict[str, Any] = {}
        self.likelihood: Likelihood | None = None

    def __call__(
        self, model: Callable, guide: Callable, data: Counts, subsample: Tensor | None = None
    ) -> Tensor:
        sites = self.backend.sites
        with Substitute({"theta": sites.even_theta()}, subsample):
            guide_trace = poutine.trace(guide).get_trace(data, subsample)
            drawn = centres = self.backend.trace(guide_trace, subsample)
            if self.backend.structure.latent:
                with torch.no_grad():
                    at_centres = centred(self.backend.model, sites, subsample)[1]
                    centres = self.backend.trace(at_centres, subsample)
        n_genes, self.centres, self.guide_trace = sites.design.n_genes, centres, guide_trace
        elbo = n_genes / (n_genes if subsample is None else len(subsample))
        elbo = elbo * self._genes(centres, drawn, subsample)
        closed = {*STORY, *dict(counts_in(drawn))}
        for sign, trace in ((1, drawn), (-1, guide_trace)):
            for name, site in samples_in(trace):
                if name not in closed and not is_derived(site) and not is_level(site):
                    # Detaching q leaves the path derivative, whose noise vanishes at the optimum.
                    fn = detach(site["fn"]) if sign < 0 and site["fn"].has_rsample else site["fn"]
                    terms = scale_and_mask(fn.log_prob(site["value"]), site["scale"], site["mask"])
                    elbo = elbo + sign * terms.sum()
        return -elbo

    def _genes(
        self, centres: poutine.Trace, drawn: poutine.Trace, subsample: Tensor | None
    ) -> Tensor:
        """The genes' bound at the drawn values, with ν and φ set at the factors' centres."""
        rows = None if subsample is None else as_array(subsample)
        at_draw = self.likelihood = self.backend.read(drawn, rows, self.likelihood)
        at_centres = at_draw if centres is drawn else self.backend.read(centres, rows, at_draw)
        at_draw.prepare()

        def collect(genes: slice, phi: np.ndarray) -> dict[str, Any]:
            found = at_draw.statistics(genes, phi)
            if at_draw is not at_centres:
                found["at_draw"] = (phi * at_draw.table(genes)).sum()
            return found

        def e_step(chunk: Chunk) -> GenePosterior:
            found = optimize(chunk)
            if at_draw is at_centres:
                return found
            return found._replace(
                sums={**found.sums, "at_centres": (found.phi * chunk.table).sum()}
            )

        # A gene in a minibatch was last seen long ago, so it gets every restart.
        optimize = mean_field(self.n_calls if subsample is None else 0)
        self.n_calls += 1
        here: Any = slice(None) if rows is None else rows
        log_nu, alpha = pyro.param(LOG_NU).detach(), as_array(alpha_in(centres))
        theme_counts = np.maximum(np.exp(as_array(log_nu[here])) - alpha, 0.0)
        result = run_e_step(at_centres, alpha, theme_counts, e_step, collect)
        log_nu[here] = torch.as_tensor(np.log(alpha + result.theme_counts))

        self.statistics, self.at_centres = result.statistics, result.bounds.sum()
        shift = result.statistics.get("at_draw", 0.0) - result.statistics.get("at_centres", 0.0)
        bound = self.at_centres + shift
        counts = at_draw.surrogate(drawn, result.statistics)
        above = _above_z(alpha, result)
        return bound + (counts - counts.detach()) + (above(drawn) - above(centres).detach())


def _above_z(alpha: np.ndarray, result: Expectations) -> Callable[[poutine.Trace], Tensor]:
    """E_q of the log priors of θ, the levels and a chain's steps, as a function of a trace."""
    n_genes, statistics = len(result.theme_counts), result.statistics
    if alpha.ndim == 1:
        totals = alpha.sum(keepdims=True), result.theme_counts @ np.ones((len(alpha), 1))
        log_theta = polygamma_sums(alpha, result.theme_counts)[0] - polygamma_sums(*totals)[0]
        log_theta += n_genes * (digamma(alpha) - digamma(alpha.sum()))
    else:
        log_theta, n_genes = expected_log_theta(alpha + result.theme_counts), 1

    def expectation(trace: poutine.Trace) -> Tensor:
        prior: Any = alpha_in(trace)
        normaliser = prior.sum(-1).lgamma().sum() - prior.lgamma().sum()
        total = n_genes * normaliser + (prior * torch.as_tensor(log_theta)).sum()
        if "levels" in statistics:
            levels = torch.as_tensor(np.concatenate(statistics["levels"], axis=1))
            total = total + (levels * log_shares_in(trace)).sum()
        if "moves" in statistics:
            total = total + chain_terms(trace.nodes["carry"]["value"], statistics["moves"])
        return total

    return expectation


_LEARNING_RATE = 0.05
_CUT, _N_CUTS = 0.25, 3
# Cells x themes that autograd may hold at once, and the genes that track a minibatch run.
_MAX_CELLS = 10_000_000
_MONITORED = 16_384
# The move in a learned scale's logarithm, over two windows, under which it has arrived.
_DRIFT = 0.01


def guide_of(backend: Backend, guide: str | Callable) -> Callable:
    """The Pyro guide that a fit's option names."""
    if not isinstance(guide, str):
        return guide
    # q(z) is made from a table by theme, so without one z is summed out.
    lost = backend.why_not_by_theme and "guide" not in overridden(backend.model)
    return backend.model.collapsed_guide if guide == "collapsed" or lost else backend.model.guide


class Training:
    """One iteration is one or several steps of `pyro.infer.SVI`. Use it inside `backend.running`.

    By default, a Dirichlet θ under the mean-field guide gets `NaturalELBO`, and anything else
    `TraceEnum_ELBO`. The optimiser takes natural gradients where the curvatures are known.
    Otherwise exact gradients go to Rprop, which copes with curvatures that differ a millionfold,
    and noisy ones to Adam. With noisy gradients, steps are shortened at each plateau.

    Args:
        local_only: train only the parameters that belong to single genes.
    """

    def __init__(
        self,
        backend: Backend,
        guide: str | Callable = "mean-field",
        loss: Any = None,
        optimizer: Any = None,
        batch_size: int | None = None,
        local_only: bool = False,
    ) -> None:
        model, design = backend.model, backend.sites.design
        self.data, self.n_genes = backend.data, design.n_genes
        self.natural = (
            guide == "mean-field"
            and loss is None
            and backend.structure.alpha is not None
            and not backend.why_not_by_theme
            and "guide" not in overridden(model)
        )
        self.batch_size = min(_batch_size(backend, self.natural, guide, batch_size), self.n_genes)
        whole = self.batch_size == self.n_genes
        self.noisy = not (self.natural and whole) or bool(backend.structure.latent)
        self.cuts_left = _N_CUTS if self.noisy and optimizer is None else 0
        self.steps, self.guide = 10 if self.noisy else 3, guide_of(backend, guide)
        if self.natural:
            loss = NaturalELBO(backend)
            if optimizer is None and whole and not local_only:
                optimizer = backend.optimizer(loss)
                if optimizer is not None:
                    self.steps = optimizer.noisy_steps if self.noisy else 1
        self.svi = SVI(
            model.model,
            partial(draw_factors, model) if self.natural else self.guide,
            optimizer or _optimizer(self.noisy, local_only),
            loss or TraceEnum_ELBO(max_plate_nesting=2, strict_enumeration_warning=False),
        )
        self.scales = [f"{name}.loc" for name in backend.learned_scales if isinstance(guide, str)]
        self.path: list[np.ndarray] = []
        self.batches = self._batches()
        self.monitored = None if whole else torch.randperm(self.n_genes)[:_MONITORED].sort().values

    def _batches(self) -> Iterator[tuple[Any, ...]]:
        while self.batch_size == self.n_genes:
            yield (self.data,)
        while True:
            for genes in torch.randperm(self.n_genes).chunk(-(-self.n_genes // self.batch_size)):
                yield self.data, genes.sort().values

    def step(self) -> float:
        losses = [
            self.svi.step(*next(self.batches)) - getattr(self.svi.optim, "noise", 0.0)
            for _ in range(self.steps)
        ]
        loss = np.mean(losses) if self.noisy else losses[-1]
        if self.monitored is not None:  # other genes at each step would drown the trend
            parts = self.monitored.split(self.batch_size)
            losses = [self.svi.evaluate_loss(self.data, genes) for genes in parts]
            loss = np.average(losses, weights=[len(genes) for genes in parts])
        if isinstance(optim := self.svi.optim, PyroLRScheduler):
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau
            optim.step(*([float(loss)] if optim.pt_scheduler_constructor is plateau else []))
        if self.scales:
            self.path.append(as_array(joined(map(pyro.param, self.scales))))
        return -float(loss)

    def _drifts(self) -> bool:
        """Whether a learned scale keeps moving one way. It can, too slowly for the loss to show."""
        moves = np.diff(self.path[-2 * WINDOW :], axis=0)
        net = np.abs(moves.sum(axis=0))
        return bool(((net > _DRIFT) & (net > np.abs(moves).sum(axis=0) / 2)).any())

    def refine(self) -> bool:
        if self.path and self._drifts():
            return True
        if not self.cuts_left:
            return False
        self.cuts_left -= 1
        if self.scales:  # which relax so slowly that shorter steps would freeze them where they are
            self.steps *= 2
        if hasattr(self.svi.optim, "rate"):
            self.svi.optim.rate *= _CUT
            return True
        for optimizer in self.svi.optim.optim_objs.values():
            for group in optimizer.param_groups:
                group["lr"] *= _CUT
        return True


def _batch_size(backend: Backend, natural: bool, guide: Any, wanted: int | None) -> int:
    """Where the loss runs in torch and not in a kernel, a large table is split unasked."""
    y, n_genes = backend.sites.design.panel.y, backend.sites.design.n_genes
    size = wanted or n_genes
    if wanted is None and isinstance(guide, str) and not (natural and backend.name == "compiled"):
        size = max(_MAX_CELLS // (y[..., 0].size * backend.sites.n_themes), 256)
    if size >= n_genes or backend.takes_minibatches:
        return size
    if wanted is not None:
        raise InputError(
            f"{type(backend.model).__name__} gives other answers on a minibatch than on the whole "
            "table, as when its code holds a value for each gene. Leave out the minibatches."
        )
    return n_genes


def _optimizer(noisy: bool, local_only: bool) -> pyro.optim.PyroOptim:
    def settings(name: str) -> dict[str, Any]:
        frozen = local_only and not name.startswith(LOCAL)
        if noisy:
            return {"lr": 0.0 if frozen else _LEARNING_RATE, "betas": (0.8, 0.95)}
        return {"lr": 0.01, "step_sizes": (0.0, 0.0) if frozen else (1e-9, 0.3)}

    return Adam(settings) if noisy else Rprop(settings)


def by_svi(backend: Backend, options: Options, local_only: bool = False) -> Solution:
    model, sites, stock_guide = backend.model, backend.sites, isinstance(options.guide, str)
    training = Training(
        backend, options.guide, options.loss, options.optimizer, options.batch_size, local_only
    )
    history, converged = run_method(training, backend, options)

    factors, trace = centred(model, sites)
    estimates, params, elbo = values_in(trace), stored_params(), None
    if (prior := alpha_in(trace)) is not None:
        estimates["prior"] = as_array(prior)
        estimates.setdefault("alpha", estimates["prior"])
    if training.natural:
        alpha = estimates["prior"]
        theme_counts = np.maximum(np.exp(params[LOG_NU]) - alpha, 0.0)
        last = run_e_step(
            backend.at(backend.inputs(estimates, params)), alpha, theme_counts, settle
        )
        set_nu(estimates, params, alpha + last.theme_counts)
        pyro.get_param_store()[LOG_NU] = torch.tensor(params[LOG_NU])
        if not factors.local:
            elbo = last.bounds.sum()
        if not training.noisy and backend.name == "compiled" and not sites.shrinkage:
            history[-1] = last.bounds.sum()
    elif not stock_guide:
        estimates |= mean_values(backend, training.guide)
        if "prior" in estimates and "alpha" in factors.latent:
            estimates["prior"] = estimates["alpha"]
    elif factors.nu is not None:
        set_nu(estimates, params, np.exp(params[LOG_NU]))
    elif factors.local:
        estimates["theta"] = mean_values(backend, partial(draw_factors, model))["theta"]
    if elbo is None:
        held = estimates if stock_guide else None
        elbo = sampled_bound(backend, training.guide, held, training.batch_size)
    return Solution(
        estimates,
        params,
        elbo,
        history,
        converged,
        tuple(factors.latent),
        warnings=misjudged_scales(backend, "mean-field") if stock_guide else (),
    )


_DRAWS = 200


@torch.no_grad()
def draw_values(backend: Backend, guide: Callable, genes: np.ndarray | None = None) -> Values:
    """One draw of every site above z."""
    guide_trace = poutine.trace(guide).get_trace(backend.data)
    with poutine.trace() as tracer, poutine.replay(trace=guide_trace), EachTheme():
        run_latents(backend.model, backend.data)
    return values_in(tracer.trace, genes)


def mean_values(backend: Backend, guide: Callable) -> Values:
    """Every site's mean under the guide."""
    totals = draw_values(backend, guide)
    for _ in range(_DRAWS - 1):
        for name, value in draw_values(backend, guide).items():
            totals[name] += value
    return {name: total / _DRAWS for name, total in totals.items()}


class _Hold(poutine.messenger.Messenger):
    """Sets the sites that all genes share to their estimates, and keeps them out of the loss."""

    def __init__(self, estimates: Values) -> None:
        super().__init__()
        self.estimates = estimates

    def _pyro_sample(self, msg: Any) -> None:
        if ("gene" not in plates_of(msg) or is_mode(msg)) and not site_is_subsample(msg):
            msg["stop"] = True
            if not msg["is_observed"] and msg["name"] in self.estimates:
                msg["value"] = torch.tensor(self.estimates[msg["name"]])


def sampled_bound(
    backend: Backend, guide: Callable, estimates: Values | None, batch_size: int
) -> float:
    """The genes' bound given `estimates`; without them, the whole ELBO."""
    data, n_genes = backend.data, len(backend.data.table)
    loss = TraceEnum_ELBO(
        num_particles=min(max(50_000 // n_genes, 4), 100),
        max_plate_nesting=2,
        strict_enumeration_warning=False,
    )
    if estimates is None:
        return -loss.loss(backend.model.model, guide, data)
    held = [_Hold(estimates)(function) for function in (backend.model.model, guide)]
    if batch_size >= n_genes:
        return -loss.loss(*held, data)
    batches = torch.arange(n_genes).split(batch_size)
    return -sum(loss.loss(*held, data, genes) * len(genes) / n_genes for genes in batches)


def _autoguides(guide: Any) -> list[AutoGuide]:
    modules = guide.modules() if isinstance(guide, torch.nn.Module) else ()
    return [module for module in modules if isinstance(module, AutoGuide)]


def untrained(guide: Any) -> Any:
    """A copy of an AutoGuide that leaves the original as it is. Any other guide is returned."""
    if not (parts := _autoguides(guide)):
        return guide
    links = [(part.model, part.master) for part in parts]
    twin = copy.deepcopy(guide, {id(part.prototype_trace): None for part in parts})
    # Copying an AutoGuide, like pickling it, cuts both it and the copy off from their model.
    for part, other, (model, master) in zip(parts, _autoguides(twin), links, strict=True):
        vars(part).update(_model=(model,), master=master)
        vars(other).update(_model=(model,), master=master and weakref.ref(twin))
    return twin


def chosen_guide(model: MixedMembership, guide: str | Callable) -> str | Callable:
    """`fit`'s option, or the method that it names if the user has replaced that method."""
    method = "collapsed_guide" if guide == "collapsed" else "guide"
    replaced = guide in ("mean-field", "collapsed") and method in overridden(model)
    return getattr(model, method) if replaced else guide


def travels(guide: Any) -> bool:
    """Whether the guide survives being sent to another process."""
    return not _autoguides(guide)


def refit_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's settings for another fit, which must not retrain the first one's guide."""
    return {name: untrained(value) for name, value in settings.items()}


def begin_guide(backend: Backend, guide: Callable) -> None:
    """Run the guide once, while the model gives each latent site its starting value."""
    for part in _autoguides(guide):
        part.prototype_trace = None
    factors, trace = centred(backend.model, backend.sites)
    names = [*factors.latent, *([] if factors.nu is None else ["theta"])]
    backend.sites.seeds = {name: trace.nodes[name]["value"].detach() for name in names}
    try:
        drawn = poutine.trace(guide).get_trace(backend.data)
    except ValueError as error:
        if "discrete sample site" not in str(error):
            raise
        hidden = ["z", *filter(None, [backend.structure.level])]
        raise InputError(
            "An AutoGuide can't draw a discrete site. Hide it, so that it is summed out: "
            f"AutoNormal(poutine.block(model.model, hide={hidden})). Themes that carry over "
            "between epochs need the package's own guide."
        ) from error
    finally:
        backend.sites.seeds = {}
    if "carry" in backend.sites.specs:  # a chain can't be enumerated
        names.append("path")
    if lacking := [name for name in names if name not in drawn]:
        raise InputError(
            f"The guide doesn't draw {listing(lacking)}, which would be left to the prior. Only "
            "'z' may be left out."
        )
