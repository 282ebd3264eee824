import pickle
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pyro_contagion import Counts, InputError
from pyro_contagion.data.counts import restore_counts


@pytest.fixture
def table():
    rows = [[30, 5, 12], [0, 0, 0], [19, 19, 3], [7, 20, 10**12]]
    return pd.DataFrame(rows, index=list("wxyz"), columns=list("abc"))


def test_copies_and_labels_its_input(table):
    data = Counts(table)
    table.iloc[0, 0] = 99
    assert data.table.loc["w", "a"] == 30
    assert data.table.loc["z", "c"] == 10**12
    assert (data.table.index.name, data.table.columns.name) == ("gene", "library")
    assert table.index.name is None
    assert set(data.table.dtypes) == {np.dtype("int64")}
    assert "4 genes x 3 libraries" in repr(data)


@pytest.mark.parametrize(
    "convert", [np.array, sparse.csr_array, lambda t: t.astype("Int64"), lambda t: t.astype(float)]
)
def test_takes_any_kind_of_table(table, convert):
    assert Counts(convert(table)).table.to_numpy().tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize(
    "holed",
    [
        [[1, 2], [None, 4]],
        pd.DataFrame([[1, 2], [pd.NA, 4]], dtype="Int64"),
        np.ma.masked_equal([[1, 2], [3, 4]], 3),
    ],
)
def test_missing_counts_are_nan(holed):
    np.testing.assert_array_equal(Counts(holed).table, [[1, 2], [np.nan, 4]])


def test_anndata_has_libraries_in_rows(table):
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"time": [5, 0, 5], "strain": list("uuv")}, index=table.columns)
    cells = anndata.AnnData(sparse.csr_matrix(table.T), obs, pd.DataFrame(index=table.index))
    assert Counts(cells, "time").equals(Counts(table, [5, 0, 5]))
    assert Counts(cells, ["strain", "time"]).epochs.tolist() == ["u_5", "u_0", "v_5"]
    with pytest.raises(InputError, match="Did you mean 'time'"):
        Counts(cells, "tim")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (-1, "negative"),
        (np.inf, "not finite"),
        (2.5, "not a whole number"),
        ("many", "not a number"),
        (True, "not a number"),
        (1e16, "over the limit"),
    ],
)
def test_bad_value_is_named(table, value, cause):
    table = table.astype(object)
    table.loc["y", "b"] = value
    with pytest.raises(InputError, match=f"'y'.*'b'.*{cause}"):
        Counts(table)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.rename(index={"x": "w"}), "Duplicate genes: 'w'"),
        (lambda t: t.rename(columns={"c": "a"}), "Duplicate libraries: 'a'"),
        (lambda t: t.assign(b=0), "No counts in 1 library: 'b'"),
        (lambda t: t.assign(b=np.nan), "No counts in 1 library: 'b'"),
        (lambda t: t.iloc[:0], "no genes"),
        (lambda t: t["a"], "two dimensions"),
        (lambda t: "counts.tsv", "use read_counts"),
        (lambda t: sparse.coo_array((5_000_001, 2)), "limit is 5,000,000"),
        (lambda t: sparse.coo_array((2, 10_001)), "limit is 10,000"),
        (lambda t: sparse.coo_array((10**6, 1000)), "limit is 250,000,000"),
    ],
)
def test_bad_table_is_refused(table, spoil, message):
    with pytest.raises(InputError, match=message):
        Counts(spoil(table))


def test_one_gene_may_hold_zeros_when_size_factors_are_given():
    assert Counts([[0, 5]], size_factors=[1, 2]).size_factors.tolist() == [1, 2]


def test_filter_accounts_for_every_gene(table):
    table.loc["v"] = np.nan
    data = Counts(table)
    kept = data.filter(20).filter(31)
    assert kept.table.index.tolist() == ["z"]
    assert kept.dropped.to_dict() == {
        "x": "no counts",
        "y": "below 20 in every library",
        "v": "every count is missing",
        "w": "below 31 in every library",
    }
    assert kept.size_factors.equals(data.size_factors)
    assert data.dropped.empty
    with pytest.raises(InputError, match="the largest is 1000000000000"):
        data.filter(1e13)
    with pytest.raises(InputError, match="min_count"):
        data.filter(-1)


def test_take_allows_repeats(table):
    data = Counts(table)
    assert data.take([2, 2, 0]).table.index.tolist() == ["y", "y", "w"]
    assert data.take([1]).size_factors.equals(data.size_factors)


def test_identity_pickling_and_restoring(table):
    data = Counts(table, ["2h", "0h", "2h"]).filter()
    public = {name: value for name, value in vars(data).items() if not name.startswith("_")}
    for copy in pickle.loads(pickle.dumps(data)), restore_counts(**public):
        assert copy.equals(data)
        assert copy.dropped.equals(data.dropped)
        assert len({copy, data}) == 2
    assert weakref.ref(data)() is data
    assert not data.equals(Counts(table, ["2h", "0h", "0h"]).filter())


def test_reading_does_not_import_torch():
    code = "import sys, pyro_contagion.data.read; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
