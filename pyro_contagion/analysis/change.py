"""Which genes change at all."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..inference.result import Fit
from ..models.design import Design
from ..models.splits import has_replicates
from .significance import p_values, with_fdr


def changes(fit: Fit) -> pd.DataFrame | None:
    """Test whether each gene changes over the epochs, beyond its own replicate noise.

    The hypothesis is one level at all epochs, whatever their condition. Themes play no part.

    Returns:
        Genes x (`p_value`, `fdr`), NaN for a gene with no counts; None without replicates.
    """
    design = Design(fit.data, scaled=False, reference=1.0)
    if not has_replicates(design):
        return None
    flat = np.ones((design.n_epochs, 1))
    return with_fdr(p_values(design, np.arange(design.n_epochs), flat), fit.data.table.index)
