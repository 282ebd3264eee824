"""A look at each library: its depth, its agreement with its replicates, and a PCA."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .counts import Counts
from .nuisance import suggest_covariates
from .wording import plural

_MOST_GENES = 5000  # the best counted, whose logarithms are the least noisy
_MOST_COMPARED = 1000  # libraries; comparing takes their square in memory
_PSEUDOCOUNT = 5.0
_COMPONENTS = 5
#: A library has failed below these shares of the median library's depth or detected genes.
_LEAST_DEPTH, _LEAST_DETECTED = 0.05, 0.5
#: Ratios of squared distances: to call one pair closer than another, and a library an outlier.
_CLEARLY, _FAR = 2.0, 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Libraries:
    """What the counts show about each library.

    Attributes:
        table: a row for each library. `epoch`; `depth`, its total count; `detected`, the genes
            with any count; `size_factor`; `agreement`, the correlation of its log counts with the
            mean of its replicates (NaN without any); and `problem`, "" if none was found.
        components: libraries x up to 5 principal components of the log counts, "PC1" first.
        explained: each component's share of the variance.
        warnings: a sentence for each library with a problem.
        suggestions: by column of the sheet, a sentence on using it as a covariate.
    """

    table: pd.DataFrame
    components: pd.DataFrame
    explained: pd.Series
    warnings: tuple[str, ...]
    suggestions: dict[str, str]

    def formatted(self) -> pd.DataFrame:
        """The table and the first two components, as text."""
        shown = self.table.join(self.components.iloc[:, :2])
        for name in shown.columns.drop(["epoch", "problem"]):
            style = ",.0f" if name in ("depth", "detected") else ".1f" if "PC" in name else ".3f"
            shown[name] = ["-" if np.isnan(x) else format(x, style) for x in shown[name]]
        problems = shown.pop("problem")
        shown = shown.rename(columns={pc: f"{pc} ({x:.0%})" for pc, x in self.explained.items()})
        return (shown.assign(problem=problems) if self.warnings else shown).reset_index()

    def __repr__(self) -> str:
        table = self.formatted().to_string(index=False)
        return "\n".join([table, *self.warnings, *self.suggestions.values()])


def examine_libraries(data: Counts) -> Libraries:
    """Measure each library over the genes of `data`, and name those that look wrong."""
    counts, libraries = data.table.to_numpy(), data.table.columns
    epoch = data.timeline.index.get_indexer(data.epochs.to_numpy())
    table = pd.DataFrame(
        {
            "epoch": data.epochs,
            "depth": np.nansum(counts, axis=0),
            "detected": (counts > 0).sum(axis=0),
            "size_factor": data.size_factors,
            "agreement": np.nan,
        }
    )
    problems = _failed(counts, table, epoch)
    components, explained = pd.DataFrame(index=libraries), pd.Series(dtype=float)
    suggestions = {}
    sound = np.array([j not in problems for j in range(len(libraries))])
    if 1 < len(libraries) <= _MOST_COMPARED and sound.any():
        logs, noise = _log_counts(data, sound)
        if len(logs) > 2:
            table["agreement"] = _agreement(logs, epoch, sound)
            components, explained = _principal_components(logs, libraries)
            problems |= _out_of_place(
                logs, noise, epoch, np.flatnonzero(sound), data.timeline.index
            )
            sound[list(problems)] = False
            suggestions = suggest_covariates(logs[:, sound], epoch[sound], data.samples[sound])
    table["problem"] = [problems.get(j, ("", ""))[0] for j in range(len(libraries))]
    warnings = tuple(
        f"Library {str(libraries[j])!r} {problems[j][1]} To leave it out, pass "
        f"drop=[{str(libraries[j])!r}] (--drop {libraries[j]})."
        for j in sorted(problems)
    )
    return Libraries(table, components, explained, warnings, suggestions)


def _failed(
    counts: np.ndarray, table: pd.DataFrame, epoch: np.ndarray
) -> dict[int, tuple[str, str]]:
    """Libraries with far fewer counts or genes than the rest, allowing for missing counts."""
    depth, detected = table["depth"].to_numpy(), table["detected"].to_numpy()
    observed = ~np.isnan(counts)
    levels = np.nansum(counts, axis=1) / np.maximum(observed.sum(axis=1), 1)
    covered = np.array([levels[seen].sum() for seen in observed.T])
    relative = depth / np.maximum(covered, 1e-300)
    share = detected / np.maximum(observed.sum(axis=0), 1)
    problems = {}
    for j in range(len(depth)):
        others = np.arange(len(depth)) != j
        if not others.any():
            break
        # An epoch may express few genes, so its replicates have a say.
        replicates = share[others & (epoch == epoch[j])]
        usual = min(np.median(share[others]), max(replicates, default=0.0))
        if relative[j] < _LEAST_DEPTH * np.median(relative[others]):
            found = f"{plural(int(depth[j]), 'count')}, against {np.median(depth[others]):,.0f}"
        elif share[j] < _LEAST_DETECTED * usual and usual * len(counts) >= 50:
            found = f"counts for {plural(detected[j], 'gene')}, against "
            found += f"{np.median(detected[others]):,.0f}"
        else:
            continue
        problems[j] = "failed", f"seems to have failed: it has {found} in a typical library."
    return problems


def _log_counts(data: Counts, sound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log2 of normalised counts, genes x libraries, and each cell's variance from sampling."""
    factors = data.size_factors.to_numpy()
    factors = factors / np.median(factors[sound])
    counts = data.table.to_numpy()
    seen = ~np.isnan(counts[:, sound])
    means = np.nansum(counts[:, sound], axis=1) / np.maximum(seen @ factors[sound], 1e-300)
    # By value, not by rank, so that ties don't make the order of the rows matter.
    rows = (means > 0) & (means >= np.sort(means)[-_MOST_GENES:][0])
    exposure = factors * (1.0 if data.offsets is None else data.offsets.to_numpy()[rows])
    rates = pd.DataFrame(counts[rows] / exposure)
    # A missing count is taken from the replicates, or else from all libraries.
    if rates.isna().any(axis=None):
        rates = rates.fillna(rates.T.groupby(data.epochs.to_numpy()).transform("mean").T)
    values = np.where(rates.isna(), means[rows, None], rates)
    typical = (values + means[rows, None]) / 2
    noise = typical / exposure / ((typical + _PSEUDOCOUNT) * np.log(2)) ** 2
    return np.log2(values + _PSEUDOCOUNT), noise


def _agreement(logs: np.ndarray, epoch: np.ndarray, sound: np.ndarray) -> np.ndarray:
    agreement = np.full(len(epoch), np.nan)
    for j, own in enumerate(logs.T):
        replicates = (epoch == epoch[j]) & sound & (np.arange(len(epoch)) != j)
        if replicates.any() and np.ptp(own) and np.ptp(mean := logs[:, replicates].mean(axis=1)):
            agreement[j] = np.corrcoef(own, mean)[0, 1]
    return agreement


def _principal_components(logs: np.ndarray, libraries: pd.Index) -> tuple[pd.DataFrame, pd.Series]:
    centred = logs - logs.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    kept = np.flatnonzero(variances > 1e-9 * max(variances[-1], 1))[::-1][:_COMPONENTS]
    scores = axes[:, kept] * np.sqrt(variances[kept])
    # A component's sign is arbitrary; fix it, so that plots are the same everywhere.
    scores *= np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(len(kept))])
    names = [f"PC{i + 1}" for i in range(len(kept))]
    shares = variances[kept] / max(variances.sum(), 1e-300)
    return pd.DataFrame(scores, libraries, names), pd.Series(shares, names, name="explained")


def _out_of_place(
    logs: np.ndarray, noise: np.ndarray, epoch: np.ndarray, sound: np.ndarray, labels: pd.Index
) -> dict[int, tuple[str, str]]:
    """Libraries far from all their replicates, which belong elsewhere or nowhere."""
    logs, noise, epoch = logs[:, sound], noise[:, sound], epoch[sound]
    mates = (epoch[:, None] == epoch) & ~np.eye(len(epoch), dtype=bool)
    replicated = np.flatnonzero(mates.any(axis=1))
    if len(replicated) < 4 or len(logs) < 50:
        return {}
    distances = _distances(logs, noise, epoch)
    own = np.where(mates, distances, np.inf).min(axis=1)
    # Below the median, since one swap between pairs of replicates spoils four libraries.
    usual = np.quantile(own[replicated], 0.4, method="lower")
    problems = {}
    for j in replicated[own[replicated] > _CLEARLY * usual]:
        others = {
            t: np.quantile(distances[j, epoch == t], 0.5, method="lower")
            for t in np.unique(epoch[epoch != epoch[j]])
        }
        nearest = min(others, key=others.__getitem__, default=None)
        apart = np.inf if nearest is None else others[nearest]
        # Where a course is steep, all of an epoch's replicates scatter, and none is to blame.
        tight = own[mates[j]].min() < max(_CLEARLY * usual, own[j] / _CLEARLY)
        stands_out = tight or mates[j].sum() == 1
        if stands_out and own[j] > _CLEARLY * apart and apart < _CLEARLY * usual:
            problems[int(sound[j])] = (
                f"like {labels[nearest]}",
                f"resembles epoch {str(labels[nearest])!r} more than its own, "
                f"{str(labels[epoch[j]])!r}. Check its label, and those of its replicates.",
            )
    nearest_any = np.where(np.eye(len(epoch), dtype=bool), np.inf, distances).min(axis=1)
    # Only sound replicates, which have neighbours of their own, can show up an outlier.
    mates &= ~np.isin(sound, list(problems))
    for j in replicated[own[replicated] > _FAR * usual]:
        if mates[j].any() and nearest_any[j] > _CLEARLY * nearest_any[mates[j]].max():
            problems[int(sound[j])] = (
                "outlier",
                f"is like no other: it lies {np.sqrt(own[j] / usual):.1f} times as far from its "
                "replicates as is usual here.",
            )
    return problems


def _distances(logs: np.ndarray, noise: np.ndarray, epoch: np.ndarray) -> np.ndarray:
    """Mean squared differences between libraries, as if all had the median depth."""
    frame = pd.DataFrame(logs.T)
    within = frame.groupby(epoch).var().median().to_numpy()
    # Genes that differ between any replicates, as by sex or donor, say little about the epoch.
    weights = 1 / (within + within.mean() + 1e-12)
    weights /= weights.sum()
    centred = (logs - logs.mean(axis=1, keepdims=True)) * np.sqrt(weights)[:, None]
    products, sampling = centred.T @ centred, weights @ noise
    lengths = products.diagonal() - (sampling - np.median(sampling))
    return np.maximum(lengths[:, None] + lengths - 2 * products, np.median(sampling))
