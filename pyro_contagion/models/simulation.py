"""Simulated counts, drawn by running the Pyro model forward."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine

from ..data.counts import Counts, revised
from ..errors import InputError, check_integer, listing
from .design import Design
from .handlers import (
    Substitute,
    as_array,
    is_mode,
    isolated,
    level_in,
    plates_of,
    samples_in,
    values_in,
)
from .initialization import InitialValues
from .model import MixedMembership, bind
from .priors import BY_THEME, SiteSpec, Values, is_fixed, read_prior
from .sites import Sites
from .themes import GENE_ATTRIBUTES, label_alpha, label_effects, label_genes, theme_names

_MEAN_TOTAL = 270.0


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated counts, and the truth behind them under `Fit`'s names.

    Attributes:
        data: the counts. Their size factors are the true ones.
        memberships: θ, genes x themes.
        profiles: μ, epochs x themes.
        dispersion: δ, epochs x themes, or None without a negative binomial.
        gene_dispersion: with `dispersion="gene"`, each gene's multiple g_n of 1 / κ_t.
        gene_amplitude: with `amplitude="gene"`, each gene's a_n.
        labels: each gene's largest θ_nk.
        omega: ω_n. A fit estimates it from the gene's total, so the two differ by noise.
        alpha: α, or None where θ has another prior.
        assignments: the theme z_nt drawn, genes x epochs.
        estimates: by name, the true value of each other site.
    """

    model: MixedMembership
    data: Counts
    memberships: pd.DataFrame
    profiles: pd.DataFrame
    dispersion: pd.DataFrame | None
    gene_dispersion: pd.Series | None
    gene_amplitude: pd.Series | None
    labels: pd.Series
    omega: pd.Series
    alpha: pd.Series | pd.DataFrame | None
    assignments: pd.DataFrame
    estimates: Values

    def __repr__(self) -> str:
        genes, epochs = self.assignments.shape
        return f"Simulation of {genes:,} genes and {epochs} epochs from {self.model}"


def simulate(
    model: Any,
    n_genes: int | None = None,
    n_epochs: int | None = None,
    seed: int = 0,
    *,
    replicates: int = 1,
    alpha: Any = None,
    mean_total: float = _MEAN_TOTAL,
    profiles: Any = None,
    dispersion: Any = None,
    times: Any = None,
    size_factors: Any = None,
    samples: pd.DataFrame | None = None,
) -> Simulation:
    """Draw a count table from the model. A site with a prior in `model` follows that prior.

    Args:
        model: a model, or a `Fit`. A fit gives its libraries and estimates, and takes only
            `n_genes` and `seed`. Each new gene has a new θ and z, and a new draw of any latent
            site of its own. It has the id, ω, point estimates and missing counts of a fitted gene.
        n_genes: 1,000 by default, or as many as the fit's themes were learned from.
        n_epochs: 10 by default.
        replicates: libraries an epoch.
        alpha: α; 0.1 by default.
        mean_total: a gene's mean total over epochs, in one replicate. Totals are log-normal
            about it, with a standard deviation of 0.5 in their logarithm.
        profiles: μ, epochs x themes. By default each theme is a Dirichlet(2) draw over epochs,
            times the reference level (times `mean_total` in the basic flavor).
        dispersion: δ, one number or epochs x themes. By default μ / 20, so that κ = 20.
        times: each epoch's time; 0, 1, 2, ... by default.
        size_factors: s_j, one a library; all 1 by default.
        samples: the sheet that holds the model's covariates, with a row for each library, epoch
            by epoch. Their effects b_n are Student-t, with 4 degrees of freedom and scale 0.3.

    Returns:
        A `Simulation`: the counts as `data`, and the truth under `Fit`'s names.

    Examples:
        >>> pc.simulate(pc.DiNB(3), n_genes=100, n_epochs=5, replicates=2).data.table.shape
        (100, 10)
        >>> pc.simulate(fit).data.table.shape
        (300, 18)
    """
    if not isinstance(model, MixedMembership):
        design_options = {
            "n_epochs": n_epochs, "alpha": alpha, "profiles": profiles, "dispersion": dispersion,
            "times": times, "size_factors": size_factors, "samples": samples,
            "replicates": None if replicates == 1 else replicates,
            "mean_total": None if mean_total == _MEAN_TOTAL else mean_total,
        }  # fmt: skip
        if not isinstance(getattr(model, "model", None), MixedMembership) or not hasattr(
            model, "params"
        ):
            raise InputError(f"simulate takes a model or a Fit, not a {type(model).__name__}.")
        if given := [name for name, value in design_options.items() if value is not None]:
            raise InputError(f"A fit has its own design and estimates; leave out {listing(given)}.")
        return _from_fit(model, n_genes, check_integer("seed", seed, 0))
    n_genes, n_epochs = 1000 if n_genes is None else n_genes, 10 if n_epochs is None else n_epochs
    for option, value in {
        "n_genes": n_genes,
        "n_epochs": n_epochs,
        "replicates": replicates,
    }.items():
        check_integer(option, value)
    check_integer("seed", seed, 0)
    times = np.arange(n_epochs) if times is None else np.asarray(times)
    if times.shape != (n_epochs,) or (np.diff(times) <= 0).any():
        raise InputError(f"times must be {n_epochs} increasing numbers, one an epoch.")
    if not 0 < mean_total < np.inf:
        raise InputError(f"mean_total must be positive, not {mean_total!r}.")
    libraries = [f"t{t}_r{r + 1}" for t in times for r in range(replicates)]
    genes = pd.Index([f"gene_{n + 1}" for n in range(n_genes)], name="gene")
    epochs = np.repeat(times, replicates)
    if samples is not None:
        if not isinstance(samples, pd.DataFrame) or len(samples) != len(libraries):
            raise InputError(
                f"samples must be a DataFrame of {len(libraries)} rows, one a library."
            )
        samples = samples if samples.index.isin(libraries).all() else samples.set_axis(libraries)
    blank = Counts(pd.DataFrame(1, genes, libraries), epochs, size_factors, samples)

    rng = np.random.default_rng(seed)
    empirical = model.flavor == "basic" or model.reference == "empirical"
    level = mean_total if empirical else float(model.reference)
    spec = model._spec()._replace(symmetric=False)
    mu = level * rng.dirichlet(np.full(n_epochs, 2.0), model.n_themes).T
    mu = _given(model, "profiles", profiles, ("mu", "sigma", "rho"), mu)
    delta = _given(
        model, "dispersion", dispersion, ("delta", "zeta", "xi", "eta", "kappa"), mu / 20
    )
    alpha = _given(model, "alpha", alpha, ("alpha", "theta"), np.full(model.n_themes, 0.1))
    design = Design(blank, model.flavor != "basic", level)
    if design.scaled and not is_fixed(model.priors.get("omega")):
        design.set_omega(mean_total / level * rng.lognormal(-0.125, 0.5, n_genes))
    known: Values = {}
    for part in spec.parts:
        known |= part._truth(design, rng)
    flat = {"rho", "eta"} - set(model.priors)  # the smoothed flavor's own priors
    priors = {name: prior for name, prior in spec.priors.items() if name not in flat}
    sites = Sites(spec._replace(priors=priors), design, known | {"sigma": mu.sum(axis=1)})
    modes = {name: rng.lognormal(*prior, n_genes) for name, prior in sites.shrinkage.items()}
    sites.fixed |= modes
    sites.start = sites.values_at(InitialValues(alpha, mu, mu / delta))

    drawn, _ = _forward(model, sites, seed, {})
    data = Counts(pd.DataFrame(drawn["y"], genes, libraries), epochs, size_factors, samples)
    return _labelled(model, data, drawn, design.omega)


def _from_fit(fit: Any, n_genes: int | None, seed: int) -> Simulation:
    """The model runs on the whole fitted table, which its code may know by id or by position."""
    model, data, rng = fit.model, fit.data, np.random.default_rng(seed)
    pool = np.arange(len(data.table)) if fit.genes is None else np.flatnonzero(fit.genes)
    size = len(pool)
    n_genes = size if n_genes is None else check_integer("n_genes", n_genes)
    own = {n: getattr(fit, n).to_numpy() for n in GENE_ATTRIBUTES if getattr(fit, n) is not None}
    values = {**fit.params, **fit.estimates, **own}
    sites = bind(model, data, known={n: v for n, v in values.items() if n not in model.priors})
    runs = [
        _forward(model, sites, int(rng.integers(2**63)), values) for _ in range(0, n_genes, size)
    ]
    turns, rows = np.divmod(np.sort(rng.permutation(size * len(runs))[:n_genes]), size)
    rows = pool[rows]
    drawn, by_gene = runs[0]
    drawn = drawn | {n: np.stack([run[n] for run, _ in runs])[turns, rows] for n in by_gene}
    data, omega = data.take(rows), values["omega"][rows]
    counts = np.where(omega[:, None] > 0, drawn["y"], 0.0)
    table = pd.DataFrame(counts, data.table.index, data.table.columns).where(data.table.notna())
    parts = {"table": table if table.isna().any(axis=None) else table.astype(np.int64)}
    parts |= {n: v for n in ("offsets", "gene_names") if (v := getattr(data, n)) is not None}
    if turns.any():  # ids must stay unique
        ids = [f"{g}.{i + 1}" if i else str(g) for g, i in zip(table.index, turns, strict=True)]
        parts = {n: v.set_axis(pd.Index(ids, name=table.index.name)) for n, v in parts.items()}
    data = revised(data, **parts, size_factors_estimated=False, dropped=data.dropped[:0], notes=())
    return _labelled(model, data, drawn, omega)


def _forward(
    model: MixedMembership, sites: Sites, seed: int, values: Values
) -> tuple[Values, list[str]]:
    """One run's sites, with "z" as genes x epochs, and the names of those with a row a gene."""
    given = _NewGenes({name: torch.tensor(value) for name, value in values.items()})
    with isolated(seed), sites.active(), torch.no_grad():
        trace = poutine.trace(given(_ForgetCounts()(model.model))).get_trace(sites.design.data)
    drawn = values_in(trace)
    drawn["z"] = as_array(trace.nodes["z"]["value"]).T
    epoch, replicate = sites.design.panel.slots
    drawn["y"] = as_array(trace.nodes["y"]["value"])[epoch, :, replicate].T
    if (strength := level_in(trace)) is not None:
        drawn[strength["name"]] = as_array(strength["value"])
    by_gene = [n for n, site in samples_in(trace) if n in drawn and "gene" in plates_of(site)]
    return drawn, by_gene + ["alpha"] * (np.ndim(drawn.get("alpha", 0)) == 2)


def _labelled(model: MixedMembership, data: Counts, drawn: Values, omega: np.ndarray) -> Simulation:
    genes = data.table.index
    themes, timeline = theme_names(model.n_themes), data.timeline.index
    memberships = pd.DataFrame(drawn["theta"], genes, themes)
    return Simulation(
        model=model,
        data=data,
        memberships=memberships,
        profiles=pd.DataFrame(drawn["mu"], timeline, themes),
        dispersion=pd.DataFrame(drawn["delta"], timeline, themes) if "delta" in drawn else None,
        **label_effects(drawn, genes),
        labels=label_genes(memberships),
        omega=pd.Series(drawn.get("omega", omega), genes, name="omega"),
        alpha=label_alpha(drawn.get("alpha"), genes, themes),
        assignments=pd.DataFrame(themes.to_numpy()[drawn["z"]], genes, timeline),
        estimates={name: v for name, v in drawn.items() if name not in ("theta", "z", "y")},
    )


class _NewGenes(Substitute):
    """Leaves θ and the genes' other latent sites, ω aside, to their priors."""

    def _pyro_sample(self, msg: Any) -> None:
        if "gene" not in plates_of(msg) or msg["name"] == "omega" or is_mode(msg):
            super()._pyro_sample(msg)


class _ForgetCounts(poutine.messenger.Messenger):
    """`poutine.uncondition` for `y` alone."""

    def _pyro_sample(self, msg: Any) -> None:
        if "_intervener_id" in msg:
            raise InputError(
                f"poutine.do on {msg['name']!r} hides the value that the model uses, so the truth "
                "would be another. Use poutine.condition, or a value in priors=."
            )
        if msg["name"] == "y":
            msg["is_observed"], msg["value"] = False, None


def _given(
    model: MixedMembership, option: str, value: Any, names: tuple[str, ...], default: np.ndarray
) -> np.ndarray:
    """The option's value in the default's shape, unless the model leaves no room for it."""
    if value is None:
        return default
    if not any(name in model._spec().specs for name in names):
        raise InputError(f"This model has no {option}.")
    if clash := [name for name in names if name in model.priors]:
        raise InputError(f"{option} is given, but the model has a prior on {clash[0]!r}. Keep one.")
    value = np.asarray(read_prior(option, value, SiteSpec(BY_THEME)))
    try:
        return np.broadcast_to(value, default.shape).copy()
    except ValueError:
        raise InputError(f"{option} has shape {value.shape}; it needs {default.shape}.") from None
