import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.data.libraries import examine_libraries

NAMES = [f"t{t}_{r}" for t in range(4) for r in range(3)]
TIMES = np.repeat(range(4), 3)


def simulated(depths=1.0, effects=0.0):
    rng = np.random.default_rng(0)
    logs = rng.normal(5, 1, (300, 1)) + rng.normal(0, 0.5, (300, 4))[:, TIMES]
    logs += rng.normal(0, 0.1, logs.shape) + effects
    return pd.DataFrame(rng.poisson(np.exp(logs) * depths), columns=NAMES)


def problems(table, times=TIMES):
    found = examine_libraries(pc.Counts(table, times)).table["problem"]
    return found[found != ""].to_dict()


def test_measures_agree_with_a_plain_computation():
    table = simulated()
    found = pc.describe(pc.Counts(table, TIMES, None)).libraries
    assert found.table["depth"].tolist() == table.sum().tolist()
    assert found.table["detected"].tolist() == (table > 0).sum().tolist()
    logs = np.log2(table + 5)
    assert found.table["agreement"].iloc[0] == pytest.approx(
        logs["t0_0"].corr(logs["t0_1"] + logs["t0_2"])
    )
    axes, scales, _ = np.linalg.svd(logs.T - logs.mean(axis=1), full_matrices=False)
    np.testing.assert_allclose(found.components.abs(), np.abs(axes * scales)[:, :5])
    np.testing.assert_allclose(found.explained, (scales**2 / (scales**2).sum())[:5])


def test_uneven_depth_and_missing_counts_are_no_problem():
    table = simulated(np.resize([1, 0.1, 3, 1, 0.3], 12)).astype(float)
    table.iloc[10:, 0] = np.nan
    assert problems(table) == {}


def test_failed_libraries():
    table = simulated(np.r_[0.002, np.ones(11)])
    table.iloc[100:, 5] = 0
    assert problems(table) == {"t0_0": "failed", "t1_2": "failed"}


def test_swapped_and_foreign_libraries():
    table = simulated()
    swapped = table.rename(columns={"t0_0": "t2_1", "t2_1": "t0_0"})[NAMES]
    assert problems(swapped) == {"t0_0": "like 2", "t2_1": "like 0"}
    table["t3_0"] = table["t3_0"].to_numpy()[::-1]
    assert problems(table) == {"t3_0": "outlier"}


def test_of_two_replicates_only_the_mislabelled_one_is_named():
    table = simulated()
    table["t0_1"] = table["t3_2"]
    pairs = np.arange(12) % 3 < 2
    assert problems(table.loc[:, pairs], TIMES[pairs]) == {"t0_1": "like 3"}


def test_suggests_only_the_column_with_an_effect():
    run = np.resize([0, 1], 12)
    other = np.resize(list("xyy"), 12)
    sheet = pd.DataFrame({"run": run, "other": other, "time": TIMES, "id": NAMES}, NAMES)
    effects = np.random.default_rng(1).normal(0, 0.3, (300, 1)) * run
    for table, expected in (simulated(), []), (simulated(effects=effects), ["run"]):
        found = pc.describe(pc.Counts(table, "time", samples=sheet))
        assert list(found.libraries.suggestions) == expected
    assert "--covariate run" in repr(found)
    assert "--covariate run" in found._repr_html_()


@pytest.mark.parametrize("table", [[[5]], [[5, 5], [7, 7], [1, 1]], [[0, np.nan], [3, 0]]])
def test_tiny_tables(table):
    found = examine_libraries(pc.Counts(table, size_factors=None))
    assert found.table["agreement"].isna().all()
    assert found.components.shape == (len(table[0]), 0)


@pytest.mark.parametrize(
    ("name", "condition", "suggested"),
    [("fission", "strain", ["replicate"]), ("mouse_liver_hfd", "condition", [])],
)
def test_real_studies_raise_no_alarm(shared, name, condition, suggested):
    files = (shared / "data" / f"{name}_{end}" for end in ("counts.tsv.gz", "samples.tsv"))
    found = examine_libraries(pc.read_counts(*files, [condition, "time"]).filter())
    assert (found.warnings, list(found.suggestions)) == ((), suggested)
