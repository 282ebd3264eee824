"""Quality control: the paper's Table 1, and each library's depth, agreement and replicates."""

from __future__ import annotations

import html
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .counts import Counts, content_order
from .covariates import suggest_covariates
from .panel import Panel
from .wording import caution, plural

#: The paper's σ column sums to this.
_REFERENCE = 100.0
#: Standard errors by which an estimate must pass a limit.
_SURE = 3.0

_MOST_GENES = 5000  # the best counted, whose logarithms are the least noisy
_MOST_COMPARED = 1000  # libraries; comparing takes their square in memory
_PSEUDOCOUNT = 5.0
_COMPONENTS = 5
#: A library has failed below these shares of the median library's depth or detected genes.
_LEAST_DEPTH, _LEAST_DETECTED = 0.05, 0.5
#: Ratios of squared distances: to call one pair closer than another, and a library an outlier.
_CLEARLY, _FAR = 2.0, 10.0
#: Replicates may vary this many times as much as Poisson counts and still pass for them.
NEARLY_POISSON = 1.2
#: A coefficient of variation that separate cultures or animals exceed.
_LEAST_BIOLOGICAL_CV = 0.05
_MOST_PAIRED_GENES, _MOST_PARTNERS = 2000, 24  # bound the work on pairs of replicates

_MOMENTS = (
    "Counts at each epoch, over all genes. sigma is the epoch's percentage of the counts; xi and "
    "zeta are 0 if they vary by sampling alone."
)


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """Moments of a count table, pooled over genes.

    Attributes:
        table: a row for each epoch. `mean` and `variance` are of counts over their size factors,
            and `sqrt_ratio` is sqrt(variance / mean). `sigma` and `xi` are the moment estimates
            of μ_t and δ_t in one negative binomial for all genes, NB(ω_n s_j μ_t, ω_n s_j δ_t),
            and `zeta` is log(1 + ξ). Each has a jackknife standard error, such as `xi_se`.
        replicate_dispersion: the variance between replicates as a multiple of Poisson's, or None
            without replicates.
        emission: which of the paper's emissions suits the noise, "poisson" or "nb".
        advice: the model to use, and why. Where `emission` is "nb" that is DiBNB, the command's
            default, which is a negative binomial too.
        libraries: each library's depth, agreement with its replicates and principal components,
            with warnings and suggested covariates.
    """

    table: pd.DataFrame
    replicate_dispersion: float | None
    emission: str
    advice: str
    libraries: Libraries

    def _formatted(self) -> pd.DataFrame:
        shown = self.table[["mean", "variance", "sqrt_ratio"]].map("{:,.2f}".format)
        for name in ("sigma", "xi", "zeta"):
            pairs = zip(self.table[name], self.table[f"{name}_se"], strict=True)
            shown[name] = [f"{value:.3f} +/- {error:.3f}" for value, error in pairs]
        return shown.rename(columns={"sqrt_ratio": "sqrt(var/mean)"}).reset_index()

    def moments(self) -> str:
        """The table of moments and the advice, as text."""
        return f"{_MOMENTS}\n{self._formatted().to_string(index=False)}\n\n{self.advice}"

    def __repr__(self) -> str:
        return f"{self.libraries!r}\n\n{self.moments()}"

    def _repr_html_(self) -> str:
        libraries = self.libraries
        remarks = [*libraries.warnings, *libraries.hint()]
        parts = [
            libraries.formatted().to_html(index=False),
            *(f"<p>{html.escape(remark)}</p>" for remark in remarks),
            f"<p>{html.escape(_MOMENTS)}</p>",
            self._formatted().to_html(index=False),
        ]
        return f"<div>{''.join(parts)}<p>{html.escape(self.advice)}</p></div>"


def describe(data: Counts) -> Description:
    """Estimate the paper's Table 1, advise on the emission, and look at each library.

    Genes without counts are left out. σ_t is the pooled rate, as in that table; the conditional
    flavor's σ_t is K times it. ξ_t holds the differences between themes as well as the noise
    within them, and is 0 where the counts vary no more than Poisson's. Replicates that look
    technical give an `InputWarning`, since the advice then describes the sequencing alone.

    Returns:
        A `Description`: the `table` of moments, the `advice`, and the `libraries`.

    Examples:
        >>> found = pc.describe(data)
        >>> len(found.table), len(found.libraries.table)
        (6, 18)
    """
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    panel = Panel(data)
    omega = panel.totals(panel.shares) / _REFERENCE
    counted = omega > 0
    if counted.sum() < 3:
        raise InputError(
            f"Moments and their errors need at least 3 genes with counts, not {counted.sum()}."
        )
    y = panel.y[..., counted]
    depth = (panel.observed * panel.depth)[..., counted]

    # An epoch with no counts, or with too few genes, has no estimate: NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = y.sum(axis=(1, 2)) / depth.sum(axis=(1, 2))
        squares = np.where(depth > 0, y / depth - mean[:, None, None], 0.0) ** 2
        variance = squares.sum(axis=(1, 2)) / ((depth > 0).sum(axis=(1, 2)) - 1)
        columns = {"mean": mean, "variance": variance, "sqrt_ratio": np.sqrt(variance / mean)}
        columns |= _negative_binomial(y, depth * omega[counted])
    table = pd.DataFrame(columns, data.timeline.index.rename("epoch"))
    replicates = _between_replicates(y, depth)
    dispersion = replicates[0] if replicates else None
    if technical := technical_replicate_warning(data):
        caution(technical)
    return Description(table, dispersion, *_advise(table, replicates), examine_libraries(data))


def _negative_binomial(y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
    """σ, ξ and ζ with standard errors, from epochs x replicates x genes."""
    seen = exposure > 0
    terms = [seen, y, exposure, exposure**2, np.where(seen, y**2 / exposure, 0.0)]
    by_gene = np.stack([term.sum(axis=1) for term in terms])
    sums = by_gene.sum(axis=2, keepdims=True)
    sigma, xi = (estimate[:, 0] for estimate in _moments(*sums))
    sigma_se, xi_se = (
        np.sqrt((y.shape[2] - 1) * left_out.var(axis=1)) for left_out in _moments(*(sums - by_gene))
    )
    xi = np.maximum(xi, 0.0)
    return {
        "sigma": sigma,
        "sigma_se": sigma_se,
        "xi": xi,
        "xi_se": xi_se,
        "zeta": np.log1p(xi),
        "zeta_se": xi_se / (1 + xi),
    }


def _moments(
    n: np.ndarray, y: np.ndarray, x: np.ndarray, x_squared: np.ndarray, y_squared_by_x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """μ and δ from sums over cells: E Σ x (y / x - μ)² = (n - 1) μ + μ δ (Σx - Σx² / Σx)."""
    rate = y / x
    spread = y_squared_by_x - rate * y
    return rate, (spread / rate - (n - 1)) / (x - x_squared / x)


def _between_replicates(y: np.ndarray, depth: np.ndarray) -> tuple[float, float] | None:
    """Pearson's χ² a degree of freedom within genes and epochs, and its error under Poisson."""
    totals = y.sum(axis=1, keepdims=True)
    expected = totals * depth / np.maximum(depth.sum(axis=1, keepdims=True), 1e-300)
    chi_squared = ((y - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
    freedom = np.maximum((expected > 0).sum(axis=1) - 1, 0).sum()
    if not freedom:
        return None
    return float(chi_squared / freedom), float(np.sqrt(2 / freedom))


def _advise(table: pd.DataFrame, replicates: tuple[float, float] | None) -> tuple[str, str]:
    default = "Keep the command's default model (DiBNB), a negative binomial"
    poisson = f"{default}, or try the simpler Poisson model (DiP, --emission poisson)."
    nb = f"{default} that allows for such noise."
    if replicates:
        ratio, error = replicates
        found = f"Replicates vary {ratio:,.1f} times as much as sampling of reads alone would cause"
        if ratio <= NEARLY_POISSON:
            return "poisson", f"{found}. {poisson}"
        if ratio - _SURE * error <= 1:
            return "nb", f"{found}, give or take {error:,.1f}. {nb}"
        return "nb", f"{found}. {nb}"
    if len(table) == 1:
        return "nb", f"One library can't show its noise. {nb}"
    over = int((table["xi"] > _SURE * table["xi_se"]).sum())
    if not over:
        return "poisson", f"No epoch varies clearly more than sampling alone would cause. {poisson}"
    return "nb", (
        f"{over} of {len(table)} epochs vary more than sampling alone would cause. Without "
        f"replicates, that may be real change or noise. {nb}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Libraries:
    """What the counts show about each library.

    Attributes:
        table: a row for each library. `epoch`; `depth`, its total count; `detected`, the genes
            with any count; `size_factor`; `agreement`, the correlation of its log counts with the
            mean of its replicates (NaN without any); and `problem`, "" if none was found.
        components: libraries x up to 5 principal components of the log counts, "PC1" first.
        explained: each component's share of the variance.
        warnings: a sentence for each library with a problem, and one if replicates look technical.
        suggestions: by column of the sheet, a sentence on using it as a covariate, the strongest
            first.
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
        return (shown.assign(problem=problems) if any(problems) else shown).reset_index()

    def hint(self, settled: Collection[str] = ()) -> list[str]:
        """The strongest of the `suggestions`, naming the rest, or nothing. `settled` are skipped.

        A sheet's columns often say the same thing, and adjusting for one then serves for all.
        """
        names = [name for name in self.suggestions if name not in settled]
        rest = f" Other columns that may matter: {listing(names[1:])}." if names[1:] else ""
        return [self.suggestions[name] + rest for name in names[:1]]

    def __repr__(self) -> str:
        table = self.formatted().to_string(index=False)
        return "\n".join([table, *self.warnings, *self.hint()])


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
    if technical := technical_replicate_warning(data):
        warnings += (technical,)
    return Libraries(table, components, explained, warnings, suggestions)


def technical_replicate_warning(data: Counts) -> str | None:
    """A warning if some replicates are identical, or no noisier than one library sequenced twice.

    Pairs are compared, so that lanes are found among true replicates too. Counts that are too low
    to show biological noise give no warning.
    """
    if data.table.shape[1] > _MOST_COMPARED or data.epochs.is_unique:
        return None
    counts, libraries = data.table.to_numpy(), data.table.columns
    order = content_order(data)
    order = order[np.nansum(counts, axis=1)[order] >= 5 * len(libraries)]
    counts = counts[order[:: len(order) // _MOST_PAIRED_GENES + 1]].astype(float).T
    epoch = pd.factorize(data.epochs)[0]
    copies, poisson, measures = [], [], []
    for i in range(len(libraries)):
        for j in i + 1 + np.flatnonzero(epoch[i + 1 :] == epoch[i])[:_MOST_PARTNERS]:
            ratio, n_genes, level = _pair_dispersion(counts[i], counts[j])
            if n_genes and ratio < 0.05:  # a copy that was rescaled has its rounding errors
                copies.append((i, j))
            elif n_genes and ratio < NEARLY_POISSON + 2 * np.sqrt(2 / n_genes):
                poisson.append((i, j))
                measures.append((ratio, n_genes, level))

    def named(pairs: list[tuple[int, int]]) -> str:
        more = f", and {plural(len(pairs) - 1, 'more pair')}" if pairs[1:] else ""
        return listing(libraries[list(pairs[0])]).replace("', '", "' and '") + more

    found = []
    if copies:
        found.append(
            f"Some replicates are identical, or copies but for scale: {named(copies)}. A copy is "
            "no replicate, and makes tests call too many genes. Leave it out "
            f"(--drop {libraries[copies[0][1]]})."
        )
    if poisson:
        ratios, sizes, levels = np.transpose(measures)
        ratio, level = np.average(ratios, weights=sizes), np.average(levels, weights=sizes)
        # Pairs that share a library are not independent.
        independent = sizes.mean() * len({j for _, j in poisson})
        if (max(ratio - 1, 0) + 3 * np.sqrt(2 / independent)) / level < _LEAST_BIOLOGICAL_CV**2:
            found.append(
                f"Some replicates vary only as Poisson counts do ({ratio:.2f} times as much): "
                f"{named(poisson)}. Unless the counts are simulated, these look like technical "
                "replicates, such as lanes of one library. They hide the biological noise, so "
                "tests of change and contrasts call far too many genes. Add them up: name each "
                "one's biological sample in a column of the sheet, and pass sum_by='COLUMN' "
                "(--sum-by COLUMN)."
            )
    return " ".join(found) or None


def _pair_dispersion(one: np.ndarray, other: np.ndarray) -> tuple[float, int, float]:
    """Pearson's χ² a gene between two libraries, the genes used, and their typical count m.

    Given their sum, Poisson counts are binomial whatever the size factors, and χ² is 1. With a
    biological coefficient of variation c, it is about 1 + c² m.
    """
    total = one + other
    share = one[total > 0].sum() / max(np.nansum(total), 1)
    variance = total * share * (1 - share)
    used = variance >= 5
    if used.sum() < 20:
        return np.nan, 0, np.nan
    share = one[used].sum() / total[used].sum()
    variance = np.maximum(total[used] * share * (1 - share), 1e-300)
    squares = (one[used] - total[used] * share) ** 2 / variance
    # The cap keeps a few wild genes, such as those of rRNA, from hiding the rest.
    return np.minimum(squares, 16).mean(), int(used.sum()), 2 * np.median(variance)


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
