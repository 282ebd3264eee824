import numpy as np
import pandas as pd
import pytest

from pyro_contagion import Counts, InputError

NAN = np.nan


def arranged(epochs, libraries="abc"):
    return Counts(pd.DataFrame(1, index=["g"], columns=list(libraries)), epochs)


@pytest.mark.parametrize(
    ("labels", "order", "times", "unit"),
    [
        ([10, 2, 10], [2, 10], [2, 10], None),
        (["10h", "2h", "0"], ["0", "2h", "10h"], [0, 2, 10], "h"),
        (["1d", "30 min", "2 Hours"], ["30 min", "2 Hours", "1d"], [30, 120, 1440], "min"),
        (["2h", "120min", "1h"], ["1h", "2h"], [60, 120], "min"),
        (["E14", "E9.5", "E12.5"], ["E9.5", "E12.5", "E14"], [9.5, 12.5, 14], None),
        (["day 3", "day -1", "day 10"], ["day -1", "day 3", "day 10"], [-1, 3, 10], "d"),
        (["T-10", "T-1", "T-2"], ["T-1", "T-2", "T-10"], [1, 2, 10], None),
        (["E12.5", "P0", "adult"], ["E12.5", "P0", "adult"], [NAN] * 3, None),
        (["E18", "P0", "E12"], ["E12", "E18", "P0"], [NAN] * 3, None),
        (pd.Categorical([1, 2, 3], [9, 3, 1, 2], ordered=True), [3, 1, 2], [3, 1, 2], None),
        ({"c": "x", "a": "y", "b": "x", "other": "z"}, ["x", "y"], [NAN] * 2, None),
        (None, ["a", "b", "c"], [NAN] * 3, None),
    ],
)
def test_order_and_times(labels, order, times, unit):
    data = arranged(labels)
    assert data.timeline.index.tolist() == order
    np.testing.assert_array_equal(data.timeline["time"], times)
    assert data.time_unit == unit
    assert set(data.timeline["condition"]) == {""}
    assert set(data.epochs) == set(order)


def test_series_aligns_by_name():
    assert arranged(pd.Series({"c": 1, "a": 3, "b": 2})).epochs.tolist() == [3, 2, 1]


def test_column_order_stands_without_epochs():
    assert arranged(None, ["0h", "2h", "10h"]).timeline["time"].tolist() == [0, 2, 10]
    assert arranged(None, ["10h", "2h"]).timeline.index.tolist() == ["10h", "2h"]


def test_combined_columns_go_by_condition_then_time():
    design = pd.DataFrame({"when": [10, 2, 10, 2, 2], "strain": ["wt", "mut", "mut", "wt", "wt"]})
    data = arranged(design, "abcde")
    assert data.epochs.tolist() == ["10_wt", "2_mut", "10_mut", "2_wt", "2_wt"]
    assert data.timeline.reset_index().to_numpy().tolist() == [
        ["2_wt", 2, "wt"],
        ["10_wt", 10, "wt"],
        ["2_mut", 2, "mut"],
        ["10_mut", 10, "mut"],
    ]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, 2], "2 values for 3 libraries"),
        ([1, None, 2], "No epoch is given for 'b'"),
        ({"a": 1, "b": 2, "cc": 3}, "no value for 'c'. Did you mean 'cc'"),
        ("time", "one value for each library"),
        (pd.DataFrame({"u": ["x_y", "x", "x"], "v": ["z", "y_z", "z"]}), "same label, 'x_y_z'"),
    ],
)
def test_bad_epochs(labels, message):
    with pytest.raises(InputError, match=message):
        arranged(labels)
