"""Simulated counts, drawn by running the Pyro model forward."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine

from ..data.counts import Counts
from ..errors import InputError, check_integer
from .design import Design
from .guess import Guess
from .kinds import BY_THEME, Kind, Values
from .labels import label_alpha, label_effects, label_genes, theme_names
from .model import MixedMembership
from .priors import is_fixed, read_prior
from .scope import isolated
from .sites import Sites
from .tracing import as_array, level_in, values_in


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
    model: MixedMembership,
    n_genes: int = 1000,
    n_epochs: int = 10,
    seed: int = 0,
    *,
    replicates: int = 1,
    alpha: Any = None,
    mean_total: float = 270.0,
    profiles: Any = None,
    dispersion: Any = None,
    times: Any = None,
    size_factors: Any = None,
    samples: pd.DataFrame | None = None,
) -> Simulation:
    """Draw a count table from the model. A site with a prior in `model` follows that prior.

    Args:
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
    """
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
    sites.start = sites.values_at(Guess(alpha, mu, mu / delta))

    with isolated(seed), sites.active(), torch.no_grad():
        trace = poutine.trace(_ForgetCounts()(model.model)).get_trace(blank)
    drawn = values_in(trace) | {name: as_array(trace.nodes[name]["value"]) for name in "yz"}
    if (strength := level_in(trace)) is not None:
        drawn[strength["name"]] = as_array(strength["value"])
    counts = drawn["y"].transpose(1, 0, 2).reshape(n_genes, -1)
    data = Counts(pd.DataFrame(counts, genes, libraries), epochs, size_factors, samples)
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
        omega=pd.Series(drawn.get("omega", design.omega), genes, name="omega"),
        alpha=label_alpha(drawn.get("alpha"), genes, themes),
        assignments=pd.DataFrame(themes.to_numpy()[drawn["z"].T], genes, timeline),
        estimates={name: v for name, v in drawn.items() if name not in ("theta", "z", "y")},
    )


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
    if not any(name in model._spec().kinds for name in names):
        raise InputError(f"This model has no {option}.")
    if clash := [name for name in names if name in model.priors]:
        raise InputError(f"{option} is given, but the model has a prior on {clash[0]!r}. Keep one.")
    value = np.asarray(read_prior(option, value, Kind(BY_THEME)))
    try:
        return np.broadcast_to(value, default.shape).copy()
    except ValueError:
        raise InputError(f"{option} has shape {value.shape}; it needs {default.shape}.") from None
