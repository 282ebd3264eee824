"""`to_arviz`: a fit's draws, estimates and counts in ArviZ's container."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..errors import InputError, check_choice, check_integer
from ..inference.held import Held
from ..inference.result import Fit
from ..models.initial import Values
from ..models.scope import isolated
from . import arviz_compat
from .alignment import match_themes, shared_rows
from .genes import Genes, choose_rows, dims_of, has_marginal, marginal, rows_in
from .posterior import draw_counts, draw_posterior, draw_prior, new_seed

GROUPS = (
    "posterior",
    "posterior_predictive",
    "log_likelihood",
    "prior",
    "prior_predictive",
    "observed_data",
    "constant_data",
)

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def to_arviz(
    fit: Fit | Sequence[Fit],
    *,
    groups: str | Iterable[str] | None = None,
    genes: int | Iterable[Any] | None = None,
    n_draws: int = 200,
    seed: int = 0,
    max_gb: float = 2.0,
) -> Any:
    """Export a fit, or several fits of one model as chains with the first one's themes.

    Sites keep their names, over the dimensions `gene`, `theme`, `epoch` and `library`. The counts
    are `y`, and `z` holds positions along `theme`. Point estimates have no draws: they go in
    `constant_data`, along a dimension `fit` if there are several fits.

    `log_likelihood` is each gene's log p(y_n), with θ and z integrated out. It has draws only if
    the rates and the emission's parameters do. Otherwise `arviz.loo` would be invalid and refuses
    it; use `cross_validate`.

    Args:
        groups: any of "posterior", "posterior_predictive", "log_likelihood", "prior",
            "prior_predictive", "observed_data" and "constant_data". By default all, but for
            "log_likelihood" where θ can't be integrated out.
        genes: the ids to keep, or a number of genes to pick at random. By default all.
        n_draws: independent draws from each fit.
        seed: fixes the draws and the pick.
        max_gb: an export that would be larger is refused before anything is drawn.

    Returns:
        An `arviz.InferenceData` under ArviZ 0.23, and an `xarray.DataTree` under 1.x.
    """
    fits: list[Any] = list(fit) if isinstance(fit, list | tuple) else [fit]
    if not fits:
        raise InputError("to_arviz needs at least one fit.")
    n_draws, seed = check_integer("n_draws", n_draws), check_integer("seed", seed, 0)
    first, positions = fits[0], [rows_in(fits[0], other) for other in fits]
    _check_one_model(fits)
    rows = choose_rows(first.labels.index, genes, seed)
    chains = [
        _Chain(Genes(Held(one), where[rows]), first, n_draws, [seed, i])
        for i, (one, where) in enumerate(zip(fits, positions, strict=True))
    ]
    wanted = _read_groups(groups, chains[0].genes.held)
    _check_size(fits, wanted, len(rows) * n_draws, max_gb)

    found = {}
    for group in wanted:
        if group in ("posterior", "posterior_predictive", "log_likelihood"):
            found[group] = _stack([getattr(chain, group)() for chain in chains], "chain")
        elif group in ("prior", "prior_predictive"):
            found[group] = _stack([getattr(chains[0], group)()], "chain")
        elif group == "observed_data":
            found[group] = {"y": (("gene", "library"), first.data.table.to_numpy()[rows])}
        else:
            estimates = [chain.estimates() for chain in chains]
            found[group] = estimates[0] if len(fits) == 1 else _stack(estimates, "fit")
            epochs = first.profiles.index.get_indexer(first.data.epochs.to_numpy())
            found[group]["size_factor"] = ("library",), first.data.size_factors.to_numpy().copy()
            found[group]["library_epoch"] = ("library",), epochs
    coords = {
        "gene": first.labels.index[rows],
        "theme": first.profiles.columns,
        "epoch": first.profiles.index,
        "library": first.data.table.columns,
    }
    attrs = {
        "inference_library": "pyro_contagion",
        "inference_library_version": __version__,
        "model": repr(first.model),
        "method": ", ".join(one.method for one in fits),
    }
    return arviz_compat.container(found, coords, attrs)


class _Chain:
    """One fit's part of each group, with the themes, epochs and libraries in `first`'s order."""

    def __init__(self, genes: Genes, first: Fit, n_draws: int, seed: list[int]) -> None:
        self.genes, self.fit, self.n_draws, self.seed = genes, genes.fit, n_draws, seed
        themes = np.arange(first.model.n_themes)
        self.orders = {
            "theme": themes if self.fit is first else match_themes(self.fit, first),
            "epoch": shared_rows(first.profiles.index, self.fit.profiles.index)[1],
            "library": shared_rows(first.data.table.columns, self.fit.data.table.columns)[1],
        }

    def _rng(self, stream: int) -> np.random.Generator:
        """A stream for each group, so that its draws don't depend on the other groups chosen."""
        return np.random.default_rng([*self.seed, stream])

    @cached_property
    def _posterior(self) -> Values:
        return draw_posterior(self.genes, self.n_draws, self._rng(0))

    @cached_property
    def _prior(self) -> Values:
        return draw_prior(self.genes, self.n_draws, self._rng(1))

    def posterior(self) -> Variables:
        return self._label(self._posterior, ("draw",))

    def prior(self) -> Variables:
        return self._label(self._prior, ("draw",))

    def posterior_predictive(self) -> Variables:
        return self._predict(self._posterior, self._rng(2))

    def prior_predictive(self) -> Variables:
        return self._predict(self._prior, self._rng(3))

    def _predict(self, draws: Values, rng: np.random.Generator) -> Variables:
        epoch, replicate = self.genes.held.sites.design.panel.slots
        order = self.orders["library"]
        counts = self.fit.data.table.to_numpy()[self.genes.rows][:, order]
        y = np.empty((self.n_draws, *counts.shape), counts.dtype)
        with isolated(new_seed(rng)):
            for i in range(self.n_draws):
                drawn = draw_counts(self.genes, {name: value[i] for name, value in draws.items()})
                y[i] = drawn[epoch[order], replicate[order]].T
        if (missing := np.isnan(counts)).any():
            y[:, missing] = np.nan
        return {"y": (("draw", "gene", "library"), y)}

    def log_likelihood(self) -> Variables:
        fit, rows, sites = self.fit, self.genes.rows, self.genes.held.sites
        # Leaving a gene out can move only what has draws. α is let off: it is K numbers at most.
        shared = sites.names.keys() - sites.fixed.keys() - {"alpha", "theta", "omega", "reference"}
        shared -= {"delta"} if "zeta" in sites.priors else {"zeta"}
        drawn = shared and shared <= sites.priors.keys() and "omega" not in sites.priors
        if not (fit.latent and drawn and shared <= self._posterior.keys()):
            return {"y": (("gene",), marginal(fit, rows, self.seed[0]))}
        values = [marginal(self._at_draw(i), rows, self.seed[0]) for i in range(self.n_draws)]
        return {"y": (("draw", "gene"), np.stack(values))}

    def _at_draw(self, i: int) -> Fit:
        fit, draw = self.fit, {name: value[i] for name, value in self._posterior.items()}
        changes: dict[str, Any] = {"estimates": {**fit.estimates, **draw}}
        for attribute, site in (("profiles", "mu"), ("dispersion", "delta")):
            if site in draw:
                changes[attribute] = pd.DataFrame(draw[site], *fit.profiles.axes)
        if "alpha" in draw and isinstance(fit.alpha, pd.Series):
            changes["alpha"] = pd.Series(draw["alpha"], fit.alpha.index)
        return replace(fit, **changes)

    def estimates(self) -> Variables:
        fit, held = self.fit, self.genes.held
        values = {**fit.estimates, **held.values, "omega": fit.omega.to_numpy()}
        values["theta"] = fit.memberships.to_numpy()
        drawn = draw_posterior(Genes(held, self.genes.rows[:1]), 2, self._rng(4)).keys()
        for name in list(values):
            if name in drawn or (name == "theta" and "theta" not in held.sites.fixed):
                del values[name]
            elif "gene" in (dims_of(held, name) or ()):
                values[name] = values[name][self.genes.rows]
        return self._label(values, ())

    def _label(self, values: Values, leading: tuple[str, ...]) -> Variables:
        variables = {}
        for name, value in values.items():
            dims = dims_of(self.genes.held, name)
            if dims is None:
                dims = tuple(f"{name}_dim_{i}" for i in range(value.ndim - len(leading)))
            if name == "z":
                value = np.argsort(self.orders["theme"]).astype(value.dtype)[value]
            for axis, dim in enumerate(dims, len(leading)):
                if dim in self.orders and (np.diff(self.orders[dim]) < 0).any():
                    value = value.take(self.orders[dim], axis)
            # Estimates are copied, so that editing the export leaves the fit alone.
            variables[name] = (*leading, *dims), value if leading else np.array(value)
        return variables


def _stack(parts: list[Variables], dim: str) -> Variables:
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
        if f"{name}_dim_0" not in dims  # an axis without a name can't be aligned
    }


def _check_one_model(fits: list[Fit]) -> None:
    for other in fits[1:]:
        if _description(other) != _description(fits[0]):
            raise InputError(
                f"Chains must be fits of one model, not of {fits[0].model} and {other.model}. "
                "Use compare or cross_validate for different models."
            )


def _description(fit: Fit) -> tuple[Any, ...]:
    model = fit.model
    emission = type(model.emission), model.emission._options()
    return model.n_themes, model.flavor, emission, set(model.priors), model.reference


def _read_groups(groups: str | Iterable[str] | None, held: Held) -> list[str]:
    if groups is None:
        return [group for group in GROUPS if group != "log_likelihood" or has_marginal(held)]
    given: list[Any] = (
        list(groups) if np.iterable(groups) and not isinstance(groups, str) else [groups]
    )
    for group in given or [None]:
        check_choice("Each of groups", group, GROUPS)
    return [group for group in GROUPS if group in given]


def _check_size(fits: list[Fit], groups: list[str], n_gene_draws: int, max_gb: float) -> None:
    if isinstance(max_gb, bool) or not isinstance(max_gb, Real) or not float(max_gb) > 0:
        raise InputError(f"max_gb must be a positive number, not {max_gb!r}.")
    (n_epochs, n_themes), n_libraries = fits[0].profiles.shape, len(fits[0].data.epochs)
    sites = 8 * n_themes + 2 * n_epochs
    size = 8 * len(fits) if "log_likelihood" in groups and fits[0].latent else 0
    for group, n_chains in (("posterior", len(fits)), ("prior", 1)):
        predictive = f"{group}_predictive" in groups
        if predictive or group in groups or (group == "posterior" and size):
            size += n_chains * (sites + 8 * n_libraries * predictive)
    if (gigabytes := size * n_gene_draws / 1e9) > max_gb:
        raise InputError(
            f"This export would take {gigabytes:.3g} GB, and max_gb is {max_gb:g}. Ask for fewer "
            "genes (genes=1000), groups or draws (n_draws), or raise max_gb."
        )
