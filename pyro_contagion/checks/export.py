"""`to_arviz`: a fit's draws, estimates and counts in ArviZ's container."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, check_integer
from ..inference.marginalize.marginal import log_marginal
from ..inference.posterior import Posterior, PosteriorFromDraws, draw_sites, posterior_of
from ..inference.result import Fit, estimates_of, training_fit
from ..models.description import outline
from ..models.priors import Values
from . import arviz_compat
from .alignment import match_themes, shared_rows
from .genes import Genes, check_size, choose_rows, dims_of, rows_in
from .predictive import PredictiveCheck
from .prior import at_draw, coords_of, draw_full_prior, draw_prior, log_prior

GROUPS = (
    "posterior",
    "posterior_predictive",
    "log_likelihood",
    "log_prior",
    "sample_stats",
    "prior",
    "prior_predictive",
    "observed_data",
    "constant_data",
)

_DRAWS = 200
# ArviZ fails with a bare KeyError on a likelihood without draws. Given two, it lists their names.
# netCDF takes a name only if it begins with a letter or digit.
_NO_DRAWS = "no draws for LOO: fit with guide='marginal' or method='nuts', or use cross_validate"

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def to_arviz(
    fit: Fit | Sequence[Fit] | PredictiveCheck,
    *,
    groups: str | Iterable[str] | None = None,
    genes: int | Iterable[Any] | None = None,
    n_draws: int | None = None,
    seed: int = 0,
    max_gb: float = 2.0,
) -> Any:
    """Export a fit, or several fits of one model as chains with the first one's themes.

    Sites keep their names, over the dimensions `gene`, `theme`, `epoch` and `library`. The counts
    are `y`, and `z` holds positions along `theme`. Point estimates have no draws: they go in
    `constant_data`, along a dimension `fit` if there are several fits. A NUTS fit gives its own
    chains, with their `sample_stats`.

    `log_likelihood` is each gene's log p(y_n), with θ and z integrated out, and for NUTS and the
    marginal guide ω too. It has draws only if the rates and the emission's parameters do.
    Otherwise `arviz.loo` would be invalid, and refuses it with an error that names the cure.

    `log_prior` has the log density at each draw of each site that all genes share, for ArviZ 1's
    power-scaling sensitivity. Where a prior on μ acts on shapes, it is the density of the shapes.

    Args:
        fit: a fit, a list of fits, or a predictive check, which gives its own drawn tables.
        groups: any of "posterior", "posterior_predictive", "log_likelihood", "log_prior",
            "sample_stats", "prior", "prior_predictive", "observed_data" and "constant_data". By
            default, all that the fit has.
        genes: the ids to keep, or a number of genes to pick at random. By default all that the
            themes were learned from; others must be named.
        n_draws: the draws in each chain; by default 200. A fit with `draws` gives all of its own
            by default, and never more.
        seed: fixes the draws and the pick.
        max_gb: an export that would be larger is refused before anything is drawn.

    Returns:
        An `arviz.InferenceData` under ArviZ 0.23, and an `xarray.DataTree` under 1.x.

    Examples:
        >>> pc.to_arviz(fit, genes=20, n_draws=50).posterior["theta"].shape
        (1, 50, 20, 3)
    """
    if isinstance(fit, PredictiveCheck):
        if any(option is not None for option in (groups, genes, n_draws)):
            raise InputError("A check is exported whole. Give genes and n_draws to the check.")
        return fit.to_arviz()
    fits: list[Any] = list(fit) if isinstance(fit, list | tuple) else [fit]
    if not fits:
        raise InputError("to_arviz needs at least one fit.")
    fits = fits if np.iterable(genes) else list(map(training_fit, fits))
    seed = check_integer("seed", seed, 0)
    first, positions = fits[0], [rows_in(fits[0], other) for other in fits]
    _check_one_model(fits)
    rows = choose_rows(first.labels.index, genes, seed)
    n_draws = _read_draws(fits, n_draws)
    chains: list[_Chain] = []
    leaders = []  # each fit's first chain
    for one, where in zip(fits, positions, strict=True):
        leaders.append(len(chains))
        for part in _split_chains(one):
            chains.append(
                _Chain(Genes(posterior_of(part), where[rows]), first, n_draws, [seed, len(chains)])
            )
    wanted = _read_groups(groups, chains[0].genes.fitted)
    check_size(_bytes_a_draw([c.fit for c in chains], wanted) * len(rows) * n_draws, max_gb)

    found = {}
    for group in wanted:
        if group in ("posterior", "posterior_predictive", "log_likelihood", "sample_stats"):
            found[group] = _stack([getattr(chain, group)() for chain in chains], "chain", len(fits))
        elif group == "log_prior":
            if densities := _stack([chain.log_prior() for chain in chains], "chain", len(fits)):
                found[group] = densities
            elif groups is not None:
                raise InputError(
                    "log_prior needs draws of sites that all genes share, and a prior on mu that "
                    "is independent across themes. Fit with guide='marginal' or method='nuts'."
                )
        elif group in ("prior", "prior_predictive"):
            found[group] = _stack([getattr(chains[0], group)()], "chain", 1)
        elif group == "observed_data":
            found[group] = {"y": (("gene", "library"), first.data.table.to_numpy()[rows])}
        else:
            estimates = [chains[i].estimates() for i in leaders]
            found[group] = estimates[0] if len(fits) == 1 else _stack(estimates, "fit", len(fits))
            epochs = first.profiles.index.get_indexer(first.data.epochs.to_numpy())
            found[group]["size_factor"] = ("library",), first.data.size_factors.to_numpy().copy()
            found[group]["library_epoch"] = ("library",), epochs
    coords = coords_of(chains[0].genes.fitted.sites, rows)
    attrs = {"model": repr(first.model), "method": ", ".join(one.method for one in fits)}
    return arviz_compat.container(found, coords, attrs)


class _Chain:
    """One fit's part of each group, with the themes, epochs and libraries in `first`'s order."""

    def __init__(self, genes: Genes, first: Fit, n_draws: int, seed: list[int]) -> None:
        self.genes, self.fit, self.n_draws, self.seed = genes, genes.fit, n_draws, seed
        themes = np.arange(first.model.n_themes)
        self.orders = {
            "theme": themes
            if self.fit.profiles is first.profiles
            else match_themes(self.fit, first),
            "epoch": shared_rows(first.profiles.index, self.fit.profiles.index)[1],
            "library": shared_rows(first.data.table.columns, self.fit.data.table.columns)[1],
        }

    def _rng(self, stream: int) -> np.random.Generator:
        """A stream for each group, so that its draws don't depend on the other groups chosen."""
        return np.random.default_rng([*self.seed, stream])

    @cached_property
    def _posterior(self) -> Values:
        return self.genes.fitted.draw(self.genes.rows, self.n_draws, self._rng(0))

    @cached_property
    def _prior(self) -> Values:
        if self.fit.draws is not None:
            backend, plan = self.genes.fitted.backend, self.fit.marginalization
            points = backend.structure.parameters.keys() - set(self.fit.latent)
            held = {
                n: v for n, v in {**self.fit.params, **self.fit.estimates}.items() if n in points
            }
            return draw_full_prior(backend, plan, self.genes.rows, self.n_draws, self._rng(1), held)
        return draw_prior(self.genes, self.n_draws, self._rng(1))

    def posterior(self) -> Variables:
        return self._label(self._posterior, ("draw",))

    def prior(self) -> Variables:
        return self._label(self._prior, ("draw",))

    def log_prior(self) -> Variables:
        if not self.fit.latent:
            return {}
        draws = self._posterior if self.fit.draws is None else draw_sites(self.fit, self.n_draws)
        return {n: (("draw",), v) for n, v in log_prior(self.genes.fitted, draws).items()}

    def sample_stats(self) -> Variables:
        if (statistics := self.fit.sample_stats) is None:
            raise InputError("Only method='nuts' and guide='marginal' give sample_stats.")
        kept = np.arange(self.n_draws) * statistics["lp"].size // self.n_draws
        return {name: (("draw",), value[0, kept]) for name, value in statistics.items()}

    def posterior_predictive(self) -> Variables:
        return self._predict(self._posterior, self._rng(2))

    def prior_predictive(self) -> Variables:
        return self._predict(self._prior, self._rng(3))

    def _predict(self, draws: Values, rng: np.random.Generator) -> Variables:
        epoch, replicate = self.genes.fitted.sites.design.panel.slots
        order = self.orders["library"]
        counts = self.fit.data.table.to_numpy()[self.genes.rows][:, order]
        y = np.empty((self.n_draws, *counts.shape), counts.dtype)
        for i, states in enumerate(draws["state"]):
            likelihood = at_draw(self.genes, {name: value[i] for name, value in draws.items()})
            y[i] = likelihood.draw(states, rng)[epoch[order], replicate[order]].T
        if (missing := np.isnan(counts)).any():
            y[:, missing] = np.nan
        return {"y": (("draw", "gene", "library"), y)}

    def log_likelihood(self) -> Variables:
        genes, backend = self.genes, self.genes.fitted.backend
        if isinstance(genes.fitted, PosteriorFromDraws):
            return {"y": (("draw", "gene"), genes.fitted.log_marginals(genes.rows, self.n_draws))}
        prior = genes.fitted.prior("log_likelihood", genes.rows)
        # Leaving a gene out can move only what has draws. α is let off: it is K numbers at most.
        structure, aside = backend.structure, {"alpha", "reference", *backend.gene_axes}
        shared = set(structure.latent) - aside
        drawn = (
            shared and not structure.parameters.keys() - aside and "omega" not in self.fit.latent
        )
        if not (self.fit.latent and drawn and shared <= self._posterior.keys()):
            at_estimates = log_marginal(genes.likelihood, prior, seed=self.seed[0])[0]
            return {"y": (("gene",), at_estimates), _NO_DRAWS: ((), np.array(np.nan))}
        values = []
        for i in range(self.n_draws):
            draw = {n: v[i] for n, v in self._posterior.items() if n not in backend.integrated}
            alpha = draw.get("alpha", prior)
            values.append(log_marginal(at_draw(genes, draw), alpha, seed=self.seed[0])[0])
        return {"y": (("draw", "gene"), np.stack(values))}

    def estimates(self) -> Variables:
        fit, fitted = self.fit, self.genes.fitted
        values = estimates_of(fit) | ({} if fitted.alpha is None else {"alpha": fitted.alpha})
        if fitted.backend.known_theta is not None:
            values["theta"] = fit.memberships.to_numpy()
        drawn = fitted.draw(self.genes.rows[:1], 2, self._rng(4)).keys()
        for name in list(values):
            if name in drawn:
                del values[name]
            elif name in fitted.backend.gene_axes:
                values[name] = values[name].take(self.genes.rows, fitted.backend.gene_axes[name])
        return self._label(values, ())

    def _label(self, values: Values, leading: tuple[str, ...]) -> Variables:
        variables, values = {}, dict(values)
        if "state" in values:
            levels, values["z"] = np.divmod(values.pop("state"), self.fit.model.n_themes)
            if (name := self.genes.fitted.backend.structure.level) is not None:
                values[name] = levels[..., 0]
        for name, value in values.items():
            dims = dims_of(self.genes.fitted, name)
            if dims is None:
                dims = tuple(f"{name}_dim_{i}" for i in range(value.ndim - len(leading)))
            if name == "z":
                value = np.argsort(self.orders["theme"]).astype(value.dtype)[value]
            for axis, dim in enumerate(dims, len(leading)):
                order = self.orders.get(dim.removeprefix("next_"))
                if order is not None and (np.diff(order) < 0).any():
                    value = value.take(order, axis)
            # Estimates are copied, so that editing the export leaves the fit alone.
            variables[name] = (*leading, *dims), value if leading else np.array(value)
        return variables


def _stack(parts: list[Variables], dim: str, n_fits: int) -> Variables:
    if len(parts) == 1:
        return {name: ((dim, *dims), value[None]) for name, (dims, value) in parts[0].items()}
    layouts = [{name: dims for name, (dims, _) in part.items()} for part in parts]
    if odd := [name for one in layouts for name, _ in one.items() ^ layouts[0].items()]:
        raise InputError(
            f"Site {odd[0]!r} has draws in some of the fits and not in others, so they can't be "
            "chains. Export them one by one."
        )
    return {
        name: ((dim, *dims), np.stack([part[name][1] for part in parts]))
        for name, dims in layouts[0].items()
        if n_fits == 1 or f"{name}_dim_0" not in dims  # an axis without a name can't be aligned
    }


def _read_draws(fits: list[Fit], n_draws: int | None) -> int:
    own = [fit.sample_stats["lp"].shape[1] for fit in fits if fit.sample_stats is not None]
    if n_draws is None:
        return min(own, default=_DRAWS)
    return min([check_integer("n_draws", n_draws), *own])


def _split_chains(fit: Fit) -> list[Fit]:
    """A fit for each of this one's chains."""
    if fit.draws is None or fit.sample_stats is None:
        return [fit]
    return [
        replace(
            fit,
            draws={name: value[[i]] for name, value in fit.draws.items()},
            sample_stats={name: value[[i]] for name, value in fit.sample_stats.items()},
        )
        for i in range(len(fit.sample_stats["lp"]))
    ]


def _check_one_model(fits: list[Fit]) -> None:
    for other in fits[1:]:
        if outline(other.model) != outline(fits[0].model):
            raise InputError(
                f"Chains must be fits of one model, not of {fits[0].model} and {other.model}. "
                "Use compare or cross_validate for different models."
            )


def _read_groups(groups: str | Iterable[str] | None, fitted: Posterior) -> list[str]:
    if groups is None:
        has = {"log_likelihood": fitted.has_marginal, "sample_stats": fitted.fit.draws is not None}
        return [group for group in GROUPS if has.get(group, True)]
    given: list[Any] = (
        list(groups) if np.iterable(groups) and not isinstance(groups, str) else [groups]
    )
    for group in given or [None]:
        check_choice("Each of groups", group, GROUPS)
    return [group for group in GROUPS if group in given]


def _bytes_a_draw(chains: list[Fit], groups: list[str]) -> int:
    """For one gene."""
    (n_epochs, n_themes), n_libraries = chains[0].profiles.shape, len(chains[0].data.epochs)
    sites = 8 * n_themes + 2 * n_epochs + 8 * (chains[0].draws is not None)
    size = 8 * len(chains) if "log_likelihood" in groups and chains[0].latent else 0
    for group, n_chains in (("posterior", len(chains)), ("prior", 1)):
        predictive = f"{group}_predictive" in groups
        by_gene = size and group == "posterior" and chains[0].draws is None
        if predictive or group in groups or by_gene:
            size += n_chains * (sites + 8 * n_libraries * predictive)
    return size
