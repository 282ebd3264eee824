"""`check_calibration`: simulation-based calibration of a model and a method.

If the truth is drawn from the prior, its rank among draws from the right posterior is uniform.
"""

from __future__ import annotations

import html
import warnings
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..checks.alignment import match_themes
from ..errors import FitWarning, InputError, check_integer, listing
from ..inference.algorithms.svi import refit_settings, travels
from ..inference.fit import fit
from ..inference.intervals import shared_draws
from ..inference.options import Options
from ..inference.parallel import run_tasks
from ..inference.posterior import posterior_of
from ..models.model import MixedMembership, changed
from ..models.priors import Values, is_fixed
from ..models.simulation import Simulation, simulate
from ..models.themes import permute, themes_are_exchangeable

#: The chance that a calibrated method fails, over all sites.
LEVEL = 0.01
# Draws are thinned to this many, so that those of a chain are nearly independent.
_DRAWS = 99
_GENES = 20  # whose θ is ranked


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The truth's ranks among the posterior's draws. Print it for the verdict and the table.

    Attributes:
        passed: whether the ranks of every site are consistent with uniform.
        verdict: the result, in a sentence.
        ranks: simulations x values, the number of draws below the truth. The columns have the
            levels "site" and "value", so `ranks["mu"]` is one site's.
        n_draws: the draws among which each truth is ranked.
        coverage: by site, the share of truths inside the central 90% interval.
        table: by site, its `coverage`; the `mean_rank` on a scale of 0 to 1; the ranks' `spread`,
            which is their mean square about the middle over a uniform's, and is above 1 if the
            posterior is too narrow; the `p_value` of those two; and `passed`.
    """

    passed: bool
    verdict: str
    ranks: pd.DataFrame
    n_draws: int
    coverage: pd.Series
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.round(3).reset_index().to_string(index=False)}"

    def _repr_html_(self) -> str:
        return f"<div><p>{html.escape(self.verdict)}</p>{self.table.round(3).to_html()}</div>"


def check_calibration(
    model: MixedMembership,
    n_genes: int = 200,
    n_epochs: int = 6,
    n_simulations: int = 40,
    *,
    replicates: int = 1,
    times: Any = None,
    mean_total: float = 270.0,
    laplace: bool = False,
    seed: int = 0,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    **fit_options: Any,
) -> Calibration:
    """Simulate tables from the model's priors, fit each, and rank the truth among its draws.

    The draws are the fit's own, as `to_arviz` exports them. Ranked are θ of 20 genes, and each
    shared site that has both a prior and draws. A site without a prior takes `simulate`'s default
    and isn't ranked, so the check is exact only if every site has one. In the normalized flavor μ
    is ranked as shapes. Themes are matched to the truth's, unless a prior tells them apart.

    Args:
        n_genes, n_epochs, replicates, times, mean_total: each table's design, as for `simulate`.
        n_simulations: the tables. With few, only a gross fault shows.
        laplace: rank among the draws behind `profile_intervals` instead, which for a fit without
            `draws` are Laplace's approximation. θ is then left out.
        seed: fixes the tables and the fits.
        n_jobs, scheduler: the workers, as for `stability`.
        fit_options: for `fit`, such as `method="nuts"`.

    Returns:
        A `Calibration`, with `passed`, `verdict`, `ranks`, `coverage` and `table`.

    Examples:
        >>> model = pc.DiP(2, "basic", {"alpha": 1.0})
        >>> found = pc.check_calibration(model, 30, 4, 5, method="exact", n_starts=1, n_jobs=1)
        >>> found.ranks["theta"].shape
        (5, 20)
    """
    if not isinstance(model, MixedMembership):
        raise InputError(f"model must be a model such as DiNB(n_themes=10), not {model!r:.60}.")
    if unknown := fit_options.keys() - {field.name for field in fields(Options)} - {"init"}:
        raise InputError(f"check_calibration has no option {listing(sorted(unknown))}.")
    Options(**{n: v for n, v in fit_options.items() if n != "init"}).check(model)
    if not travels(fit_options.get("guide")):
        n_jobs, scheduler = 1, None
    design: dict[str, Any] = {"n_genes": n_genes, "n_epochs": n_epochs, "replicates": replicates}
    design |= {"times": times, "mean_total": mean_total}
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    seeds = rng.integers(2**31, size=(check_integer("n_simulations", n_simulations, 5), 3)).tolist()
    work = partial(_rank_one, model, design, fit_options, laplace)
    rows, sizes, converged = zip(
        *run_tasks(work, seeds, n_jobs=n_jobs, scheduler=scheduler), strict=True
    )
    ranks = pd.DataFrame(list(rows)).rename_axis("simulation")
    table = _tested((ranks + 0.5) / (sizes[0] + 1))

    failed = table[~table["passed"]]
    verdict = f"Calibration {'fails' if len(failed) else 'passes'} over {len(ranks)} simulations: "
    if len(failed):
        verdict += "; ".join(_finding(str(site), row) for site, row in failed.iterrows()) + "."
    else:
        verdict += f"the ranks of {listing(table.index, 10)} are consistent with uniform."
    if (short := converged.count(False)) > 0:
        verdict += f" {short} of the fits fell short of their convergence criteria."
    return Calibration(failed.empty, verdict, ranks, sizes[0], table["coverage"], table)


def _has_shapes(model: MixedMembership) -> bool:
    """Whether a theme's scale trades off against its genes' ω, so that only its shape is known."""
    free = "omega" not in model.priors and not is_fixed(model.priors.get("mu"))
    return model.flavor == "normalized" and free


def _truth(
    model: MixedMembership, design: dict[str, Any], seeds: list[int]
) -> tuple[Simulation, Values]:
    first = simulate(model, seed=seeds[0], **design)
    if not (_has_shapes(model) and "mu" in model.priors):
        return first, first.estimates
    level = design["mean_total"] if model.reference == "empirical" else model.reference
    rest = changed(model, priors={n: p for n, p in model.priors.items() if n != "mu"})
    shapes = first.profiles * (level / first.profiles.sum())
    second = simulate(rest, seed=seeds[1], profiles=shapes.to_numpy(), **design)
    return second, first.estimates | second.estimates


def _rank_one(
    model: MixedMembership,
    design: dict[str, Any],
    options: dict[str, Any],
    laplace: bool,
    seeds: list[int],
) -> tuple[pd.Series, int, bool]:
    """One simulation's ranks, the number of draws, and whether its fit converged."""
    (simulation, truth), rng = _truth(model, design, seeds), np.random.default_rng(seeds)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = fit(model, simulation.data, seed=seeds[2], **refit_settings(options))
        shared = shared_draws(result, _DRAWS, seeds[2]) if laplace else {}
    fitted, rows = posterior_of(result), np.arange(min(_GENES, design["n_genes"]))
    n_draws = _DRAWS if result.sample_stats is None else min(_DRAWS, result.sample_stats["lp"].size)
    draws = {
        name: value[np.arange(n_draws) * len(value) // n_draws] for name, value in shared.items()
    }
    draws, sites = draws if laplace else fitted.draw(rows, n_draws, rng), fitted.sites
    truth = truth | {"theta": simulation.memberships.to_numpy()[rows]}
    if themes_are_exchangeable(sites, functions=True):
        truth = permute(sites, truth, match_themes(simulation, result))

    # An array inside a prior function has axes without names, whose themes can't be matched.
    inner = [name for name in result.latent if name not in sites.specs and not truth[name].ndim]
    given = [name for name in model.priors if name not in fitted.backend.gene_axes]
    ranks = {}
    for name in (name for name in dict.fromkeys([*given, *inner, "theta"]) if name in draws):
        true, drawn = truth[name], draws[name]
        if name == "mu" and _has_shapes(model):
            true, drawn = true / true.sum(axis=0), drawn / drawn.sum(axis=1, keepdims=True)
        if name == "theta":  # a gene's other shares follow from its first, or nearly
            true, drawn = true[:, 0], drawn[..., 0]
        ties = rng.integers((drawn == true).sum(axis=0) + 1)
        ranks[name] = pd.Series(np.ravel((drawn < true).sum(axis=0) + ties))
    if not ranks:
        raise InputError(
            "This method draws none of this model's sites, so there is nothing to rank."
        )
    return pd.concat(ranks, names=["site", "value"]), n_draws, result.converged


def _tested(places: pd.DataFrame) -> pd.DataFrame:
    """Tests of each site's mean and spread, for ranks on a scale of 0 to 1.

    One table's values are correlated, so the simulation is the unit of Student's test. Its variance
    is taken to be at least that of independent values.
    """
    rows = {}
    for site in places.columns.unique("site"):
        offsets, p_values = places[site].to_numpy() - 0.5, []
        n, size = offsets.shape
        for scores, variance in ((offsets, 1 / 12), (offsets**2 - 1 / 12, 1 / 180)):
            means = scores.mean(axis=1)
            error = np.sqrt(max(means.var(ddof=1), variance / size) / n)
            p_values.append(2 * stats.t.sf(abs(means.mean()) / error, n - 1))
        rows[site] = {
            "coverage": (np.abs(offsets) < 0.45).mean(),
            "mean_rank": 0.5 + offsets.mean(),
            "spread": 12 * (offsets**2).mean(),
            "p_value": min(2 * min(p_values), 1.0),
        }
    table = pd.DataFrame(rows).T.rename_axis("site")
    return table.assign(passed=table["p_value"] >= LEVEL / len(table))


def _finding(site: str, row: pd.Series) -> str:
    fault = "too narrow or off centre" if row["spread"] > 1 else "too wide"
    # Each departure, in the standard deviations of one uniform rank.
    if abs(row["mean_rank"] - 0.5) * 12**0.5 > abs(row["spread"] - 1) / 12 * 180**0.5:
        fault = "too low" if row["mean_rank"] > 0.5 else "too high"
    return f"the posterior of {site!r} is {fault} (its 90% intervals cover {row['coverage']:.0%})"
