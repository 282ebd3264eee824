"""Which genes change at all."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..models.splits import has_replicates
from .fdr import with_fdr
from .significance import Replicates


def changes(data: Counts, covariates: tuple[str, ...] = ()) -> pd.DataFrame | None:
    """Test whether each gene changes over the epochs, beyond its own replicate noise.

    The hypothesis is one level at all epochs, whatever their condition. Themes play no part,
    and the covariates are allowed for.

    Returns:
        Genes x (`p_value`, `fdr`), NaN for a gene with no counts; None without replicates.
    """
    replicates, n_epochs = Replicates(data, covariates), len(data.timeline)
    if not has_replicates(replicates.design):
        return None
    p_value = replicates.p_values(np.arange(n_epochs), np.ones((n_epochs, 1)))
    return with_fdr(p_value, data.table.index)
