"""A fit's covariate effects, as a table and as each gene's own depth in each library."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.covariates import regressors
from ..data.panel import Panel
from ..errors import InputError
from ..models.parts.covariates import EFFECTS, factors_of


def covariate_effects(fit: Any) -> pd.DataFrame:
    """Each gene's b_n as log2 fold changes, genes x (covariate, level), for a fit or a simulation.

    A category's levels are measured from their mean. A number has one column, "per unit".
    """
    if EFFECTS not in getattr(fit, "estimates", ()):
        raise InputError(
            "This fit has no covariates. Name some, as in DiNB(10, covariates=['run'])."
        )
    coded = regressors(fit.data, fit.model.covariates)
    effects = fit.estimates[EFFECTS] / coded.units / np.log(2)
    return pd.DataFrame(effects, fit.data.table.index, coded.labels)


def adjusted_panel(fit: Any) -> Panel:
    """The counts of a fit or a baseline, with any covariate effects in their depth."""
    return Panel(fit.data, factors_of(fit, fit.data))


def adjusted_depth(fit: Any) -> pd.DataFrame:
    """s_j times any offset times exp(x_j · b_n), as genes x libraries.

    `fit.data.table / adjusted_depth(fit)` is the counts, normalised and adjusted.
    """
    panel, table = adjusted_panel(fit), fit.data.table
    depth = np.broadcast_to(panel.depth[panel.slots].T, table.shape)
    return pd.DataFrame(depth.copy(), table.index, table.columns)
