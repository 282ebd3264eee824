"""The words of a predictive check: what misfits, by how much, and what follows from it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..inference.result import Fit
from ..models.parts.emissions import NegativeBinomial, Poisson
from ..models.parts.replicates import BetaNegativeBinomial

_WORDS = {
    "variance_to_mean": "the variance-to-mean ratio",
    "replicate_spread": "the spread between replicates",
    "theme_spread": "the spread about the themes",
    "zeros": "the share of zeros",
    "extremes": "the size of the extremes",
}

# Whom a statistic concerns, for those that leave the other genes' themes alone.
_CONCERNS = {
    "variance_to_mean": "the few most abundant genes",
    "zeros": "genes with low counts",
    "extremes": "the largest swings, which are 1 count in 200",
}
#: Wrong zeros weigh on the themes once they are this share of an epoch's counts.
MANY_ZEROS = 0.05


def verdict(table: pd.DataFrame) -> str:
    failed = table[~table["passed"]]
    if failed.empty:
        return f"The model passes the predictive check: all {len(table)} statistics are in range."
    epochs = table["statistic"].value_counts()
    findings = [
        _finding(str(name), rows, epochs[name])
        for name, rows in failed.groupby("statistic", sort=False)
    ]
    concerns = " and ".join(_CONCERNS.get(name, "") for name in failed["statistic"].unique())
    consequence = (
        f"This bears on the themes: {reason}."
        if (reason := bearing(failed))
        else f"This concerns {concerns}, and bears little on the themes of the rest."
    )
    return (
        f"The model fails the predictive check on {len(failed)} of {len(table)} statistics: "
        f"{'; '.join(findings)}. {consequence}"
    )


def _finding(name: str, rows: pd.DataFrame, n_epochs: int) -> str:
    high = rows["observed"] > rows["upper"]
    side = "too high" if high.all() else "off" if high.any() else "too low"
    ratios = (rows["observed"] + 1e-12) / (rows["expected"] + 1e-12)
    gaps = rows["observed"] - rows["expected"] if name == "zeros" else np.log(ratios)
    worst = rows.loc[gaps.abs().idxmax()]
    size = f"{ratios[worst.name]:.3g} times the model's"
    if name == "zeros":
        size = f"{worst['observed']:.1%} against the model's {worst['expected']:.1%}"
    if name == "theme_spread":
        return f"{_WORDS[name]} is {side} ({size})"
    where = f"{'at worst ' if len(rows) > 1 else ''}{size}, at {worst['epoch']}"
    return f"{_WORDS[name]} is {side} at {len(rows)} of {n_epochs} epochs ({where})"


def bearing(failed: pd.DataFrame) -> str:
    """How the failed statistics affect the themes, or "" if they hardly do.

    A membership weighs a gene's distance from each theme against the noise that the model
    expects, so it is the two spreads that set how sure it is.
    """
    spreads = failed[failed["statistic"].isin(["replicate_spread", "theme_spread"])]
    zeros = failed[failed["statistic"] == "zeros"]
    if (spreads["observed"] > spreads["upper"]).any():
        return "the counts are noisier than the model allows, so memberships are too sure"
    if len(spreads):
        return "the model's noise stands in for differences between genes, which blurs the themes"
    if ((zeros["observed"] - zeros["expected"]).abs() > MANY_ZEROS).any():
        return "so many zeros are amiss that themes may sort genes by them"
    return ""


def advice(fit: Fit, failed: pd.DataFrame) -> str:
    above = failed["observed"] > failed["upper"]
    high, low = set(failed["statistic"][above]), set(failed["statistic"][~above])
    emission, steps = fit.model.emission, []
    if not failed.empty and not fit.converged:
        steps.append("The fit did not converge; raise max_iter (--max-iter) first.")
    if isinstance(emission, Poisson) and high & {"replicate_spread", "theme_spread"}:
        cure = "The counts are overdispersed. Use the negative binomial: DiNB, or --emission nb."
        return " ".join([*steps, cure])
    or_by_gene = ", or try DiBNB (--emission bnb)." if type(emission) is NegativeBinomial else "."
    if "replicate_spread" in high:
        steps.append(
            "Replicates differ more than the model allows. Look for a mislabelled library or a "
            f"batch effect (--covariate){or_by_gene}"
        )
    if "replicate_spread" in low and isinstance(emission, Poisson):
        steps.append("Replicates agree better than sampling allows; look for a copied library.")
    elif "replicate_spread" in low and isinstance(emission, BetaNegativeBinomial):
        steps.append("Some replicates agree better than the rest; look for a copied library.")
    elif "replicate_spread" in low:
        steps.append(
            "Replicates agree better than the model expects, so its dispersion is covering for "
            f"shapes that the themes miss or for a few noisy genes. Add themes{or_by_gene}"
        )
    elif high & {"theme_spread", "extremes"}:
        steps.append("The themes miss how some genes vary. Try more themes (--themes).")
    elif low & {"theme_spread", "extremes"}:
        steps.append("Some theme's spread is wider than most of its genes need; see its genes.")
    if "zeros" in high:
        steps.append(
            "There are more zeros than the model makes. Filter out genes with low counts "
            "(--min-count), mark dropouts as missing, or use a zero-inflated Emission."
        )
    if "zeros" in low and "replicate_spread" not in low:  # too wide a dispersion explains both
        steps.append("There are fewer zeros than the model makes; check for a pseudocount.")
    if "variance_to_mean" in high | low:
        steps.append(
            "Genes differ in level more than the basic flavor's themes do; try the normalized one."
            if fit.model.flavor == "basic"
            else "The most abundant genes, which set the variance-to-mean ratio, behave unlike "
            "the rest; look at their memberships."
        )
    return " ".join(steps)
