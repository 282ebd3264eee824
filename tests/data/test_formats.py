"""Matrix formats, and the real files of counting tools."""

import gzip

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import InputError, read_counts

MATRIX = "%%MatrixMarket matrix coordinate integer general\n3 2 3\n1 1 5\n2 2 7\n3 1 9\n"


def test_real_files_read_as_expected(shared):
    pytest.importorskip("anndata")
    for row in pd.read_csv(shared / "formats" / "expected.tsv", sep="\t").itertuples():
        path = shared / "formats" / row.file
        if row.note.startswith("refused"):
            with pytest.raises(InputError, match=r"not counts|look scaled"):
                read_counts(path)
        else:
            table = read_counts(path).table
            found = (*table.shape, table.to_numpy().sum())
            assert found == (row.genes, row.libraries, row.total), row.file


@pytest.mark.parametrize(
    ("name", "epoch", "n_epochs"),
    [
        ("fission", ["strain", "time"], 12),
        ("tcell", ["condition", "time"], 11),
        ("sage_zhang1997", None, 4),
        ("mouse_circadian500", None, 6),
    ],
)
def test_real_studies_agree_with_pandas(shared, name, epoch, n_epochs):
    path = shared / "data" / f"{name}_counts.tsv.gz"
    data = read_counts(path, shared / "data" / f"{name}_samples.tsv", epoch)
    plain = pd.read_csv(path, sep="\t", index_col=0, keep_default_na=False)
    pd.testing.assert_frame_equal(
        data.table, plain, check_names=False, check_index_type=False, check_column_type=False
    )
    assert len(data.timeline) == n_epochs


def test_10x_folder(write):
    folder = write(gzip.compress(MATRIX.encode()), "run/matrix.mtx.gz").parent
    write("g\tG\tGene Expression\nh\tH\tGene Expression\np\tP\tAntibody\n", "run/features.tsv")
    with pytest.raises(InputError, match=r"needs barcodes\.tsv"):
        read_counts(folder)
    write("AA\nCC\n", "run/barcodes.tsv")
    data = read_counts(folder)
    assert data.table.to_dict() == {"AA": {"g": 5, "h": 0}, "CC": {"g": 0, "h": 7}}
    assert data.dropped.to_dict() == {"p": "not a gene: Antibody"}
    assert data.gene_names.tolist() == ["G", "H"]


@pytest.mark.parametrize(
    ("size", "message"), [("30000 900000 3", "limit is 10,000"), ("3 2 9999999999", "cut short")]
)
def test_matrix_is_judged_by_its_header(write, size, message):
    with pytest.raises(InputError, match=message):
        read_counts(write(MATRIX.replace("3 2 3", size), "matrix.mtx"))


def test_h5ad_takes_the_counts_layer_and_epochs_from_obs(tmp_path):
    anndata = pytest.importorskip("anndata")
    counts = np.array([[1, 2, 3], [4, 5, 6]])
    obs = pd.DataFrame({"time": ["10h", "2h"]}, index=["a", "b"])
    path = tmp_path / "cells.h5ad"
    anndata.AnnData(np.log1p(counts), obs, layers={"counts": counts}).write_h5ad(path)
    data = read_counts(path, epoch="time")
    np.testing.assert_array_equal(data.table, counts.T)
    assert data.timeline.index.tolist() == ["2h", "10h"]
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="can't be read"):
        read_counts(path)
