"""Work on the counts that needs neither a fit nor torch, and so runs while torch is imported."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ..analysis.change import changes
from ..data.counts import Counts, content_order
from ..models import splits
from ..models.design import Design
from .flags import Plan
from .haste import meanwhile


class Ahead(NamedTuple):
    """Functions that wait for DiBNB's replicate noise, by site, and for the result of `changes`."""

    noise: Callable[[], dict[str, np.ndarray]]
    changes: Callable[[], pd.DataFrame | None]


@contextmanager
def work_ahead(data: Counts, plan: Plan) -> Iterator[Ahead]:
    with (
        meanwhile(partial(_noise, data, plan)) as noise,
        meanwhile(partial(changes, data, tuple(plan.covariate or ()))) as tested,
    ):
        yield Ahead(noise, tested)


def _noise(data: Counts, plan: Plan) -> dict[str, np.ndarray]:
    """What the fit would measure itself, to the last bit. Covariates' effects would come first."""
    if plan.chosen_emission != "bnb" or plan.covariate or not plan.compares:
        return {}
    design = Design(data.take(content_order(data)), plan.flavor != "basic", reference=1.0)
    if not splits.has_replicates(design):
        return {}
    with threadpool_limits(1, "blas"):  # as in a fit, since BLAS's sums depend on its threads
        noise = splits.fit_noise(design)
        return noise.sites() | {"tau": splits.precisions(design, noise)}
