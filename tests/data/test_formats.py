"""Matrix formats, and the real files of counting tools."""

import gzip
import sys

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


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["q/a/kallisto/abundance.tsv", "q/b/kallisto/abundance.tsv"], ["a", "b"]),
        (["q/a/out/x/quant.sf", "q/b/out/x/quant.sf"], ["a", "b"]),
        (["q/a/rsem.genes.results", "q/b/rsem.genes.results"], ["a", "b"]),
        (["q/0h/1/quant.sf", "q/0h/2/quant.sf", "q/2h/1/quant.sf"], ["0h_1", "0h_2", "2h_1"]),
    ],
)
def test_libraries_are_named_by_what_differs_in_their_paths(tmp_path, paths, names):
    files = [tmp_path / path for path in paths]
    for count, path in enumerate(files, 1):
        path.parent.mkdir(parents=True)
        path.write_text(f"Name\tLength\tNumReads\ng\t900\t{count}\nh\t800\t4\n")
    for given in files, tmp_path / "q":
        assert read_counts(given).table.loc["g"].to_dict() == {
            n: i + 1 for i, n in enumerate(names)
        }


def test_r_files(tmp_path, monkeypatch):
    rdata = pytest.importorskip("rdata")
    table = pd.DataFrame({"a": [1.0, 1234.567], "b": [3, 4]}, ["g", "h"])
    sheet = pd.DataFrame({"sample": ["b", "a"], "time": [0.0, 2.5]})
    rds, workspace = tmp_path / "counts.rds", tmp_path / "all.RData"
    rdata.write_rda(workspace, {"sheet": sheet, "counts": table, "title": "x"})
    for stored in table, table.reset_index(names="gene"):
        rdata.write_rds(rds, stored)
        for path in rds, workspace:
            data = read_counts(path, workspace)
            assert data.table.to_dict() == {"a": {"g": 1, "h": 1235}, "b": {"g": 3, "h": 4}}
            assert data.epochs.to_dict() == {"a": 2.5, "b": 0}

    rdata.write_rds(rds, {"counts": table})
    with pytest.raises(InputError, match=r"holds a list.*readRDS.*write.csv\(as.matrix\(x\$counts"):
        read_counts(rds)
    rds.write_bytes(gzip.decompress(rds.read_bytes())[:60])
    with pytest.raises(InputError, match="R file is damaged"):
        read_counts(rds)
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match=r"pyro-contagion\[r\].*load\("):
        read_counts(workspace)
