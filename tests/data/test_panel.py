import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.data.panel import Panel


def test_libraries_land_in_their_epochs():
    data = pc.Counts(np.array([[1, 2, 3], [4, np.nan, 6]]), [5, 0, 5], [1.0, 2.0, 3.0])
    panel = Panel(data)
    assert panel.y[..., 0].tolist() == [[2, 0], [1, 3]]
    assert panel.observed[..., 1].tolist() == [[False, False], [True, True]]
    np.testing.assert_array_equal(panel.rates(), [[1.0, np.nan], [1.0, 2.5]])


def test_a_missing_epoch_is_filled_in_from_the_pooled_rates():
    table = pd.DataFrame(np.outer([1, 2, 50], [10, 30, 60]).astype(float))
    table.iloc[2, 2] = np.nan
    panel = Panel(pc.Counts(table, size_factors=None))
    assert panel.shares == pytest.approx([0.1, 0.3, 0.6])
    assert panel.totals(panel.shares) == pytest.approx([100, 200, 5000])
