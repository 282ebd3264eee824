"""The ν and φ updates for a chunk of genes, with restarts.

A gene's state is its `theme_counts` Σ_t φ_ntk, so that ν is α plus those whatever α becomes.
Genes run in tiles, one gene a vector lane, and no gene's result depends on its neighbours.

`assign_main_themes` is the E-step of the mixture that refines a start.
Each gene has one theme, from which an epoch strays with a fixed probability to a theme drawn
afresh. Its posterior is exact and has no local optima. Without the straying, genes that switch
theme would win themes of their own, or inflate the dispersions.
"""

from __future__ import annotations

import numpy as np

from .lanes import WIDTH, each, load, store
from .runtime import kernel
from .special import SHIFT, digamma, dot, exp, lgamma, log, polygammas

TILE = 64

# Floors on log-weights keep products clear of underflow. The bound stays exact: it holds for any
# weight of θ, and a floored likelihood is still e^200 behind the epoch's best theme.
_LEAST_LOG_THETA = -200.0
_LEAST_LOG_LIKELIHOOD = -400.0
_LEAST_LOG_LEVEL = -60.0
# The epochs that share a logarithm. Given the first floor, their product can't overflow.
_SHARED_LOGS = 3


@kernel
def scale_tile(table: np.ndarray, start: int, likelihood: np.ndarray, offset: np.ndarray) -> None:
    """Exponentiate a tile of the table, less each epoch's maximum, whose sum goes in `offset`."""
    width = min(len(offset), table.shape[2] - start)
    top = np.empty(width)
    offset[:] = 0.0
    if width < len(offset):
        likelihood[:] = 1.0
    for t in range(len(table)):
        top[:] = -np.inf
        for k in range(table.shape[1]):
            row = table[t, k, start : start + width]
            for n in range(width):
                top[n] = max(top[n], row[n])
        for k in range(table.shape[1]):
            row, out = table[t, k, start : start + width], likelihood[t, k]
            for n in range(width):
                out[n] = exp(max(row[n] - top[n], _LEAST_LOG_LIKELIHOOD))
        for n in range(width):
            offset[n] += top[n]


@kernel
def load_tile(rows: np.ndarray, start: int, tile: np.ndarray) -> None:
    """Copy genes x columns into columns x lanes. The last row fills any lanes left over."""
    for n in range(tile.shape[1]):
        row = min(start + n, len(rows) - 1)
        for k in range(len(tile)):
            tile[k, n] = rows[row, k]


@kernel
def update_genes(
    table: np.ndarray,
    log_shares: np.ndarray,
    observed: np.ndarray,
    alpha: np.ndarray,
    theme_counts: np.ndarray,
    n_starts: int,
    max_steps: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb from each gene's theme counts and from up to three fresh starts, and keep the best.

    `table` is levels x epochs x themes x genes, `observed` genes x epochs, and `theme_counts`
    genes x themes. `log_shares` (by level) and `alpha` have one row or one a gene. Returns
    φ (the table's shape, and joint with the level), the new theme counts and each gene's bound.
    """
    n_levels, n_epochs, n_themes, size = table.shape
    phi, result, bounds = np.empty_like(table), np.empty_like(theme_counts), np.empty(size)
    likelihood, seen = np.empty((n_levels, n_epochs, n_themes, TILE)), np.empty((n_epochs, TILE))
    prior, trial = np.empty((n_themes, TILE)), np.empty((n_themes, TILE))
    weight, best_weight = np.empty((n_themes, TILE)), np.empty((n_themes, TILE))
    share, constant = np.empty((n_levels, n_epochs, TILE)), np.empty(TILE)
    offsets, shares = np.empty((n_levels, TILE)), np.empty((n_levels, TILE))
    offset, bound, best = np.empty(TILE), np.empty(TILE), np.empty(TILE)
    for start in range(0, size, TILE):
        width = min(TILE, size - start)
        load_tile(log_shares, start, shares)
        offset[:] = -np.inf
        for g in range(n_levels):
            scale_tile(table[g], start, likelihood[g], offsets[g])
            for n in range(TILE):
                offset[n] = max(offset[n], offsets[g, n] + shares[g, n])
        for g in range(n_levels):
            for n in range(TILE):
                offsets[g, n] += shares[g, n] - offset[n]
        load_tile(observed, start, seen)
        if start == 0 or len(alpha) > 1:
            load_tile(alpha, start, prior)
            _log_gammas(prior, constant)
        for attempt in range(n_starts):
            if attempt == 0:
                load_tile(theme_counts, start, trial)
            elif attempt == 3:
                trial[:] = n_epochs / n_themes
            else:
                _start_at_best_themes(table, start, shares, prior, attempt == 2, trial)
            _optimize(likelihood, seen, offsets, prior, trial, weight, max_steps, tolerance)
            _assign(likelihood, seen, offsets, weight, share, trial, bound)
            # The bound at this φ and ν = α + Σ_t φ, where E[log θ] cancels.
            for k in range(n_themes):
                for n in range(TILE):
                    bound[n] += lgamma(prior[k, n] + trial[k, n])
                for n in range(TILE):
                    bound[n] -= trial[k, n] * log(weight[k, n])
            for n in range(width):
                # A fresh start must win by more than rounding, or tied themes would flicker.
                if attempt == 0 or bound[n] > best[n] + 1e-10:
                    best[n] = bound[n]
                    for k in range(n_themes):
                        best_weight[k, n] = weight[k, n]
        _assign(likelihood, seen, offsets, best_weight, share, trial, bound[:0])
        _add_normaliser(seen, prior, best)
        for g in range(n_levels):
            for t in range(n_epochs):
                for k in range(n_themes):
                    out = phi[g, t, k, start : start + width]
                    for n in range(width):
                        out[n] = best_weight[k, n] * likelihood[g, t, k, n] * share[g, t, n]
        for n in range(width):
            bounds[start + n] = best[n] + offset[n] - constant[n]
            for k in range(n_themes):
                result[start + n, k] = trial[k, n]
    return phi, result, bounds


@kernel
def _start_at_best_themes(
    table: np.ndarray,
    start: int,
    log_shares: np.ndarray,
    prior: np.ndarray,
    pair: bool,
    theme_counts: np.ndarray,
) -> None:
    """Put each gene in its best single theme, and with `pair` in the one that adds most to it."""
    n_levels, n_epochs, n_themes, size = table.shape
    width, lanes = min(TILE, size - start), theme_counts.shape[1]
    score = np.empty((n_levels * n_themes, TILE))
    floor = np.full((n_levels, n_epochs, TILE), -np.inf)
    theme_counts[:] = 0.0
    for _ in range(2 if pair else 1):
        for g in range(n_levels):
            for k in range(n_themes):
                out = score[g * n_themes + k]
                for n in range(lanes):
                    out[n] = (
                        -np.inf if theme_counts[k, n] > 0 else log(prior[k, n]) + log_shares[g, n]
                    )
                for t in range(n_epochs):
                    row, least = table[g, t, k, start : start + width], floor[g, t]
                    for n in range(width):
                        out[n] += max(row[n], least[n])
        for n in range(width):
            top = 0
            for i in range(1, len(score)):
                if score[i, n] > score[top, n]:
                    top = i
            top %= n_themes
            theme_counts[top, n] = n_epochs
            for g in range(n_levels):
                for t in range(n_epochs):
                    floor[g, t, n] = table[g, t, top, start + n]


@kernel
def _assign(
    likelihood: np.ndarray,
    seen: np.ndarray,
    offsets: np.ndarray,
    weight: np.ndarray,
    share: np.ndarray,
    theme_counts: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """φ = weight * likelihood * share, where `share` normalises it; and its sum over epochs.

    `evidence`, unless it is empty, gets the logarithm of what normalises φ.
    """
    n_levels, n_epochs, n_themes, lanes = likelihood.shape
    for n in range(0, lanes, 2 * WIDTH):  # two sums at a time, as each waits on its last term
        m = n + WIDTH
        for g in range(n_levels):
            for t in range(n_epochs):
                one = two = each(0.0)
                for k in range(n_themes):
                    one += load(weight, (k, n)) * load(likelihood, (g, t, k, n))
                    two += load(weight, (k, m)) * load(likelihood, (g, t, k, m))
                store(share, (g, t, n), load(seen, (t, n)) / one)
                store(share, (g, t, m), load(seen, (t, m)) / two)
    if n_levels > 1 or len(evidence):
        _weigh_levels(seen, offsets, share, evidence if len(evidence) else np.empty(lanes))
    for n in range(0, lanes, 2 * WIDTH):
        m = n + WIDTH
        for k in range(n_themes):
            one = two = each(0.0)
            for g in range(n_levels):
                for t in range(n_epochs):
                    one += load(likelihood, (g, t, k, n)) * load(share, (g, t, n))
                    two += load(likelihood, (g, t, k, m)) * load(share, (g, t, m))
            store(theme_counts, (k, n), one * load(weight, (k, n)))
            store(theme_counts, (k, m), two * load(weight, (k, m)))


@kernel
def _weigh_levels(
    seen: np.ndarray, offsets: np.ndarray, share: np.ndarray, evidence: np.ndarray
) -> None:
    """Multiply `share` by each level's posterior, and sum the levels out into `evidence`."""
    n_levels, n_epochs, lanes = share.shape
    levels, total, product = offsets.copy(), np.zeros(lanes), np.ones(lanes)
    evidence[:] = -np.inf
    for g in range(n_levels):
        for t in range(n_epochs):
            for n in range(lanes):
                product[n] *= share[g, t, n] + (1.0 - seen[t, n])
            if t % _SHARED_LOGS == _SHARED_LOGS - 1 or t == n_epochs - 1:
                for n in range(lanes):
                    levels[g, n] -= log(product[n])
                    product[n] = 1.0
        for n in range(lanes):
            evidence[n] = max(evidence[n], levels[g, n])
    if n_levels == 1:
        return
    for g in range(n_levels):
        for n in range(lanes):
            levels[g, n] = exp(max(levels[g, n] - evidence[n], _LEAST_LOG_LEVEL))
            total[n] += levels[g, n]
    for n in range(lanes):
        evidence[n] += log(total[n])
    for g in range(n_levels):
        for n in range(lanes):
            levels[g, n] /= total[n]
        for t in range(n_epochs):
            for n in range(lanes):
                share[g, t, n] *= levels[g, n]


@kernel
def _optimize(
    likelihood: np.ndarray,
    seen: np.ndarray,
    offsets: np.ndarray,
    prior: np.ndarray,
    theme_counts: np.ndarray,
    weight: np.ndarray,
    max_steps: int,
    tolerance: float,
) -> None:
    """Alternate φ and ν until each gene's theme counts settles. `weight` gets exp(digamma(ν))."""
    new, lanes = np.empty_like(theme_counts), theme_counts.shape[1]
    share = np.empty((len(likelihood), len(seen), lanes))
    moving, change = np.ones(lanes), np.empty(lanes)
    weights, alphas, counts = weight.reshape(-1), prior.reshape(-1), theme_counts.reshape(-1)
    for step in range(max_steps + 1):
        for i in range(len(weights)):
            weights[i] = max(polygammas(alphas[i] + counts[i])[0], _LEAST_LOG_THETA)
        for i in range(len(weights)):
            weights[i] = exp(weights[i]) * (alphas[i] + counts[i] + SHIFT)
        if step == max_steps or moving.max() <= tolerance:
            break
        _assign(likelihood, seen, offsets, weight, share, new, change[:0])
        change[:] = 0.0
        for k in range(len(theme_counts)):
            for n in range(lanes):
                value = new[k, n] if moving[n] > tolerance else theme_counts[k, n]
                change[n] += abs(value - theme_counts[k, n])
                theme_counts[k, n] = value
        moving, change = change, moving


@kernel
def _log_gammas(prior: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for k in range(len(prior)):
        for n in range(len(out)):
            out[n] += lgamma(prior[k, n])


@kernel
def _add_normaliser(seen: np.ndarray, prior: np.ndarray, bound: np.ndarray) -> None:
    lanes = len(bound)
    total, n_seen = np.zeros(lanes), np.zeros(lanes)
    for t in range(len(seen)):
        for n in range(lanes):
            n_seen[n] += seen[t, n]
    for k in range(len(prior)):
        for n in range(lanes):
            total[n] += prior[k, n]
    for n in range(lanes):
        bound[n] += lgamma(total[n]) - lgamma(total[n] + n_seen[n])


@kernel
def polygamma_sums(alpha: np.ndarray, theme_counts: np.ndarray) -> np.ndarray:
    """Σ_n of digamma and of trigamma, at α_k + usage_nk less at α_k, as 2 x themes."""
    sums = np.empty((2, len(alpha)))
    column, first, second = (
        np.empty(len(theme_counts)),
        np.empty(len(theme_counts)),
        np.empty(len(theme_counts)),
    )
    ones = np.ones(len(theme_counts))
    for k in range(len(alpha)):
        a = alpha[k]
        digamma_a, trigamma_a = digamma(a), polygammas(a)[1]
        for n in range(len(theme_counts)):
            column[n] = a + theme_counts[n, k]
        for n in range(len(theme_counts)):
            first[n], second[n] = polygammas(column[n])
        for n in range(len(theme_counts)):
            first[n] += log(column[n] + SHIFT) - digamma_a
            second[n] -= trigamma_a
        sums[0, k], sums[1, k] = dot(first, ones), dot(second, ones)
    return sums


#: Where EM needs only a rough step, a φ under this is left out of the sums. Most are.
NEGLIGIBLE = 1e-4
#: The same for the steps that end a fit.
SLIGHT = 1e-5
# The epochs that share a logarithm. Each factor is at least the straying times the least weight.
_FACTORS = 10


@kernel
def assign_main_themes(
    table: np.ndarray, observed: np.ndarray, weights: np.ndarray, stray: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """φ, theme counts and log p(y_n), as from `update_genes`. `weights` has 1 row or 1 a gene."""
    n_epochs, n_themes, size = table.shape
    phi, theme_counts, evidence = np.empty_like(table), np.empty((size, n_themes)), np.empty(size)
    likelihood, mixed = np.empty((n_epochs, n_themes, TILE)), np.empty((n_epochs, n_themes, TILE))
    joint, main = np.empty((1, n_themes, TILE)), np.empty((1, n_themes, TILE))
    prior, seen = np.empty((n_themes, TILE)), np.empty((n_epochs, TILE))
    offset, top, total, away = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    for start in range(0, size, TILE):
        width = min(TILE, size - start)
        scale_tile(table, start, likelihood, offset)
        if start == 0 or len(weights) > 1:
            load_tile(weights, start, prior)
        load_tile(observed, start, seen)
        for k in range(n_themes):
            for n in range(TILE):
                joint[0, k, n], main[0, k, n] = 0.0, prior[k, n]
        for t in range(n_epochs):
            away[:] = 0.0
            for k in range(n_themes):
                for n in range(TILE):
                    away[n] += stray * prior[k, n] * likelihood[t, k, n]
            for k in range(n_themes):
                for n in range(TILE):
                    mixed[t, k, n] = (1.0 - stray) * likelihood[t, k, n] + away[n]
                    main[0, k, n] *= mixed[t, k, n]
            if t % _FACTORS == _FACTORS - 1 or t == n_epochs - 1:
                for k in range(n_themes):
                    for n in range(TILE):
                        joint[0, k, n] += log(main[0, k, n])
                        main[0, k, n] = 1.0
        scale_tile(joint, 0, main, top)
        total[:] = 0.0
        for k in range(n_themes):
            for n in range(TILE):
                total[n] += main[0, k, n]
        for n in range(width):
            evidence[start + n] = offset[n] + top[n] + log(total[n])
        joint[:] = 0.0  # now the theme counts
        for t in range(n_epochs):
            away[:] = 0.0
            for k in range(n_themes):
                for n in range(TILE):
                    mixed[t, k, n] = main[0, k, n] / (total[n] * mixed[t, k, n])
                    away[n] += stray * mixed[t, k, n]
            for k in range(n_themes):
                out = phi[t, k, start : start + width]
                for n in range(width):
                    stays = (1.0 - stray) * mixed[t, k, n]
                    out[n] = likelihood[t, k, n] * (stays + away[n] * prior[k, n])
                    joint[0, k, n] += seen[t, n] * out[n]
        for n in range(width):
            for k in range(n_themes):
                theme_counts[start + n, k] = joint[0, k, n]
    return phi, theme_counts, evidence


@kernel
def weigh(phi: np.ndarray, weights: np.ndarray, least: float, out: np.ndarray) -> None:
    """φ, epochs x themes x genes, times each gene's weight; or 0 where that is under `least`."""
    for t in range(len(phi)):
        for k in range(phi.shape[1]):
            given, found = phi[t, k], out[t, k]
            for n in range(len(weights)):
                value = given[n] * weights[n]
                found[n] = value if value > least else 0.0


@kernel
def add_weighted(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add genes x themes, times each gene's weight, to `out`."""
    for n in range(len(rows)):
        for k in range(rows.shape[1]):
            out[n, k] += weights[n] * rows[n, k]
