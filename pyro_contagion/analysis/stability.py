"""`stability`: do the themes, and the genes' labels, come back when the fit is repeated?"""

from __future__ import annotations

import html
import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..checks.alignment import aligned_labels, label_positions
from ..checks.comparison import MAX_GAP
from ..data.counts import Counts
from ..data.wording import plural
from ..errors import FitWarning, InputError, check_integer
from ..inference.algorithms.svi import refit_settings, travels
from ..inference.fit import fit as fit_model
from ..inference.parallel import check_workers, run_tasks
from ..inference.posterior import posterior_of
from ..inference.predict import transform
from ..inference.result import Fit, training_fit
from ..models.model import MixedMembership, knows_rows
from ..models.themes import label_genes
from .gene_summaries import CONFIDENT, characteristic_genes, switches, typicality

#: The least mean Jaccard index of a "stable" theme, and of a "loose" one.
STABLE, LOOSE = 0.75, 0.5
#: Two themes are near duplicates if at no epoch their profiles differ by this factor.
DUPLICATE = 1.15


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How well a fit comes back, and its notable genes. Print it for the verdict and the table.

    Attributes:
        verdict: the result, in a sentence.
        notes: sentences on near duplicates, on better seeds and on refits that went wrong.
        table: a row for each theme. `jaccard` is the genes that it shares with its partner in a
            refit, over the genes in either, as a mean over refits; `jaccard_resampled` and
            `jaccard_seeds` are the means over each kind. `status` is "stable" from 0.75, "loose"
            from 0.5, "unstable" below, or "empty". `nearest` is the theme with the most similar
            profile, `nearest_fold` their largest ratio, and `duplicate` whether that is under 1.15.
        genes: each gene's `label`, and its `agreement`: the share of refits that give it again.
        jaccard: themes x refits.
        refits: each one's `kind` ("resampled" or "seed"), `seed`, `converged`, `label_agreement`,
            and for a seed its `gain` in the bound, in nats a gene.
        characteristic: each theme's most typical genes, best first. Their `score` is `membership`
            times `closeness`, which is 1 on the theme's profile and 0 as near to another's, times
            `prominence`, which is 1 for the theme's most abundant and most responsive gene.
        switches: a row for each change of a gene's theme along a time course: `from_theme` at
            `from_epoch`, `to_theme` at `to_epoch`, the lesser `probability` φ of the two, and
            `fold`, the new theme's rate over the old one's at `to_epoch`. The largest come first.
    """

    verdict: str
    notes: tuple[str, ...]
    table: pd.DataFrame
    genes: pd.DataFrame
    jaccard: pd.DataFrame
    refits: pd.DataFrame
    characteristic: pd.DataFrame
    switches: pd.DataFrame

    def __repr__(self) -> str:
        table = self.table.reset_index().to_string(index=False, float_format="{:.2f}".format)
        return "\n".join([self.verdict, *self.notes, table])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, [self.verdict, *self.notes]))
        return f"<div><p>{lines}</p>{self.table.to_html(float_format='{:.2f}'.format)}</div>"


class _Refit(NamedTuple):
    """What a worker sends back. `memberships` has the themes but no rows, to stay small."""

    memberships: pd.DataFrame
    profiles: pd.DataFrame
    labels: pd.Series
    elbo: float
    converged: bool


def stability(
    fit: Fit,
    *,
    start: Fit | None = None,
    n_resamples: int = 7,
    n_seeds: int = 3,
    seed: int = 0,
    n_characteristic: int = 10,
    min_probability: float = CONFIDENT,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Stability:
    """Fit again, with the fit's method and settings and from fresh starts, and compare.

    Of a fit with `genes`, those are resampled and make the themes' figures. Every gene still gets
    an `agreement`.

    Args:
        start: the fit that this one began at, if it was given one. Each refit then repeats both.
        n_resamples: refits to genes drawn with replacement. Each then labels all the genes.
        n_seeds: refits to the same genes with other seeds. With neither kind, the result holds
            just the near duplicates, the characteristic genes and the switches.
        seed: fixes the resamples and the refits' seeds, whatever the workers.
        n_characteristic: the genes listed for each theme.
        min_probability: the least φ_ntk at which a gene counts as in a theme, for `switches`.
        n_jobs: worker processes; 1 stays in this process and -1 uses every core. By default one
            a core, up to 8.
        scheduler: the address of a Dask scheduler, in place of `n_jobs`.
        progress: show a progress bar.

    Returns:
        A `Stability`, with a `verdict`, a `table` by theme, and each gene's `agreement` in `genes`.

    Examples:
        >>> pc.stability(fit, n_resamples=1, n_seeds=1, n_jobs=1).jaccard.shape
        (3, 2)
    """
    check_start(fit, start)
    stages = [fit] if start is None else [start, fit]
    guides = [stage.settings.get("guide") for stage in stages]
    check_integer("n_resamples", n_resamples, 0)
    check_integer("n_seeds", n_seeds, 0)
    check_integer("n_characteristic", n_characteristic)
    check_workers(n_jobs, scheduler)
    if not isinstance(min_probability, Real) or not 0.5 < float(min_probability) <= 1:
        raise InputError(f"min_probability must be over 0.5 and up to 1, not {min_probability!r}.")
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    changes = switches(fit, min_probability)
    if n_resamples and (any(map(callable, guides)) or any(knows_rows(s.model) for s in stages)):
        raise InputError(
            "This fit's prior or guide may refer to genes by their position, so its genes can't "
            "be resampled. Pass n_resamples=0 to try other seeds alone."
        )
    if n_resamples:
        posterior_of(fit).backend.require_other_genes("Resampling genes (n_resamples)")

    kinds = ["resampled"] * n_resamples + ["seed"] * n_seeds
    seeds = (fit.seed + 1 + rng.choice(2**20, len(kinds), replace=False)).tolist()
    if not all(map(travels, guides)):
        n_jobs, scheduler = 1, None
    own = training_fit(fit)
    learned = np.ones(len(fit.labels), bool) if fit.genes is None else fit.genes.to_numpy()
    work = partial(
        _refit, [(s.model, s.method, dict(s.settings)) for s in stages], fit.data, learned
    )
    results = run_tasks(work, zip(kinds, seeds, strict=True), n_jobs=n_jobs, scheduler=scheduler)
    others = list(tqdm(results, "Refits", len(kinds), disable=not progress))

    themes, ours = fit.profiles.columns, label_positions(fit)
    theirs = np.array([aligned_labels(other, own) for other in others], int).reshape(-1, len(ours))
    theirs[:, ours < 0] = -1
    same = pd.DataFrame(np.where(ours >= 0, theirs == ours, np.nan).T, fit.labels.index)
    gains = (np.array([other.elbo for other in others]) - fit.elbo) / learned.sum()
    refits = pd.DataFrame(
        {
            "kind": pd.Series(kinds, dtype=object),
            "seed": seeds,
            "converged": np.array([other.converged for other in others], bool),
            "label_agreement": same[learned].mean().to_numpy(),
            "gain": np.where([kind == "seed" for kind in kinds], gains, np.nan),
        }
    ).rename_axis("refit")
    jaccard = pd.DataFrame(
        _jaccard(ours[learned], theirs[:, learned], len(themes)), themes, refits.index
    )
    table = _table(own, jaccard, refits["kind"])
    genes = fit.labels.to_frame("label").assign(agreement=same.mean(axis=1).to_numpy())
    typical = characteristic_genes(fit, typicality(fit), n_characteristic)
    verdict, notes = _verdict(table, refits), _notes(table, refits)
    return Stability(verdict, notes, table, genes, jaccard, refits, typical, changes)


def check_start(fit: Any, start: Any) -> None:
    """Refuse what isn't a fit, and a `start` at which it can't have begun."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the Fit that `fit` returns, not {type(fit).__name__}.")
    if start is None:
        return
    if not isinstance(start, Fit):
        raise InputError(f"start must be a Fit, not {type(start).__name__}.")
    same = start.data.equals(fit.data) or start.data.equals(training_fit(fit).data)
    if start.profiles.shape != fit.profiles.shape or not same:
        raise InputError("start must be a fit of the same counts, with as many themes.")


def nearest_themes(profiles: pd.DataFrame) -> pd.DataFrame:
    """Each theme's `nearest` other, their largest ratio, and whether they are near duplicates."""
    rates = profiles.to_numpy()
    # A large ratio between two rates near zero says nothing, hence the floor.
    logs = np.log(rates + 0.02 * rates.mean(axis=0) + 1e-300)
    gaps = np.abs(logs[:, :, None] - logs[:, None]).max(axis=0)
    np.fill_diagonal(gaps, np.inf)
    alone, fold = len(gaps) == 1, np.exp(gaps.min(axis=1))
    columns = {
        "nearest": None if alone else profiles.columns[gaps.argmin(axis=1)],
        "nearest_fold": np.nan if alone else fold,
        "duplicate": fold < DUPLICATE,
    }
    return pd.DataFrame(columns, profiles.columns)


def duplicate_notes(nearest: pd.DataFrame) -> list[str]:
    """A sentence on the near duplicates in the result of `nearest_themes`, if it has any."""
    pairs: dict[frozenset, str] = {}
    for one, other in nearest["nearest"][nearest["duplicate"]].items():
        pairs.setdefault(frozenset((one, other)), f"{one} and {other}")
    if not pairs:
        return []
    return [
        f"Near duplicates, whose profiles differ by under {DUPLICATE - 1:.0%} at every epoch: "
        f"{'; '.join(pairs.values())}. Read each pair as one shape, split by noise level or by "
        "chance."
    ]


def _refit(
    stages: list[tuple[MixedMembership, str, Any]],
    data: Counts,
    learned: np.ndarray,
    task: tuple[str, int],
) -> _Refit:
    (kind, seed), sample = task, data if learned.all() else data.take(np.flatnonzero(learned))
    if kind == "resampled":
        # From the genes with counts, so that a resample can't have fewer of them than themes.
        rows = np.flatnonzero(learned & (data.table.to_numpy() > 0).any(axis=1))
        sample = data.take(np.random.default_rng(seed).choice(rows, len(rows)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the result's notes count them
        again: Any = None
        for model, method, settings in stages:
            again = fit_model(model, sample, method, seed, start=again, **refit_settings(settings))
        labels = label_genes(again.memberships if sample is data else transform(again, data))
    return _Refit(again.memberships[:0], again.profiles, labels, again.elbo, again.converged)


def _jaccard(ours: np.ndarray, theirs: np.ndarray, n_themes: int) -> np.ndarray:
    jaccard = np.full((n_themes, len(theirs)), np.nan)
    for theme in np.unique(ours[ours >= 0]):
        here, there = ours == theme, theirs == theme
        jaccard[theme] = (here & there).sum(axis=1) / (here | there).sum(axis=1)
    return jaccard


def _table(fit: Fit, jaccard: pd.DataFrame, kinds: pd.Series) -> pd.DataFrame:
    sizes = fit.labels.value_counts().reindex(jaccard.index, fill_value=0)
    mean = jaccard.mean(axis=1)
    levels = [sizes == 0, mean >= STABLE, mean >= LOOSE, mean >= 0]
    columns = {
        "genes": sizes,
        "jaccard": mean,
        "jaccard_resampled": jaccard.loc[:, kinds == "resampled"].mean(axis=1),
        "jaccard_seeds": jaccard.loc[:, kinds == "seed"].mean(axis=1),
        "status": np.select(levels, ["empty", "stable", "loose", "unstable"], "not tested"),
    }
    return pd.DataFrame(columns, jaccard.index).join(nearest_themes(fit.profiles))


def _verdict(table: pd.DataFrame, refits: pd.DataFrame) -> str:
    if refits.empty:
        return "There were no refits, so stability was not tested."
    counts = table["status"].value_counts().reindex(["stable", "loose", "unstable", "empty"])
    found = ", ".join(f"{n:.0f} {status}" for status, n in counts.dropna().items())
    return (
        f"Over {plural(len(refits), 'refit')}, {refits['label_agreement'].mean():.0%} of labels "
        f"come back. Of {plural(len(table), 'theme')}: {found}."
    )


def _notes(table: pd.DataFrame, refits: pd.DataFrame) -> tuple[str, ...]:
    notes = duplicate_notes(table)
    if refits["gain"].max() > MAX_GAP:
        best = refits.loc[refits["gain"].idxmax()]
        notes.append(
            f"Seed {best['seed']} fits better, by {best['gain']:.2f} nats a gene. Use it, or "
            "raise n_starts (--n-starts)."
        )
    if failed := int((~refits["converged"]).sum()):
        notes.append(f"{failed} of the refits did not converge. Raise max_iter (--max-iter).")
    return tuple(notes)
