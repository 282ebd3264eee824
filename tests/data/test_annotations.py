"""What Counts keeps beside the table: the sheet, offsets and gene symbols."""

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import Counts, InputError, InputWarning, read_counts

TABLE = pd.DataFrame([[30, 60], [1, 2], [40, 80]], list("xyz"), list("ab"))
LENGTHS = pd.DataFrame([[100, 400], [50, 200], [9, 9]], list("xyz"), list("ab"))
CENTRED = [[0.5, 2], [0.5, 2], [1, 1]]


def test_sheet_is_matched_by_library_and_can_give_the_epochs():
    sheet = pd.DataFrame({"time": [4, 9, 0], "run": list("uvw")}, index=list("bca"))
    for given in sheet, sheet.reset_index(names="sample"):
        data = Counts(TABLE, "time", samples=given).filter().take([0])
        assert data.samples.to_dict("list") == {"time": [0, 4], "run": ["w", "u"]}
        assert data.epochs.tolist() == [0, 4]
    assert Counts(TABLE).samples.shape == (2, 0)
    with pytest.raises(InputError, match="samples has no value for 'a'"):
        Counts(TABLE, samples=sheet.iloc[:2])


def test_read_sheet_keeps_numbers_words_and_gaps(read):
    sheet = "sample,time,rin,clone,run\nb,4,9.5,1.10,\na,0,8,1.1,r1\n"
    samples = read(TABLE.to_csv(), sheet).samples
    assert samples.index.tolist() == ["a", "b"]
    assert samples.fillna("?").to_dict("list") == {
        "time": [0, 4],
        "rin": [8, 9.5],
        "clone": ["1.1", "1.10"],
        "run": ["r1", "?"],
    }


def test_offsets_are_matched_centred_and_taken_out_of_the_size_factors():
    data = Counts(TABLE, offsets=LENGTHS.assign(c=1).iloc[::-1, ::-1])
    np.testing.assert_allclose(data.offsets, CENTRED)
    # Twice the counts from four times the length is half the depth.
    np.testing.assert_allclose(data.size_factors, [2**0.5, 2**-0.5])
    assert Counts(TABLE, offsets=data.offsets).equals(data)
    assert not Counts(TABLE, size_factors=data.size_factors).equals(data)
    assert not data.equals(Counts(TABLE, size_factors=data.size_factors))


def test_subsets_keep_offsets_and_names_in_step():
    data = Counts(TABLE, offsets=LENGTHS.to_numpy(), gene_names={"z": "Z", "x": "X"})
    assert data.gene_names.isna().tolist() == [False, True, False]
    subset = data.filter().take([1, 1, 0])
    assert subset.gene_names.tolist() == ["Z", "Z", "X"]
    np.testing.assert_allclose(subset.offsets, [[1, 1], [1, 1], [0.5, 2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offsets": LENGTHS.replace(50, 0)}, "gene 'y' has 0 in library 'a'"),
        ({"offsets": LENGTHS.replace(50, np.nan)}, "gene 'y' has nan"),
        ({"offsets": LENGTHS.iloc[1:]}, "lacks 1 of the genes: 'x'"),
        ({"offsets": LENGTHS.T}, "libraries as its rows"),
        ({"offsets": np.ones(2)}, "3 genes by 2 libraries"),
        ({"gene_names": ["X"]}, "1 names for 3 genes"),
        ({"gene_names": {"q": "Q"}}, "none of the genes"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        Counts(TABLE, **options)


def test_offsets_file_follows_the_sheets_names(read, write):
    bams = {"a": "out/a.bam", "b": "out/b.bam"}
    for lengths in LENGTHS, LENGTHS.rename(columns=bams):
        path = write(lengths.to_csv(), "lengths.csv")
        data = read(TABLE.rename(columns=bams).to_csv(), "sample,time\na,0\nb,1\n", offsets=path)
        np.testing.assert_allclose(data.offsets, CENTRED)


def test_symbols_come_from_the_table(read):
    data = read("gene_id,gene_name,symbol,a\ng,a long name,G,1\nh,more words,,2\nTotal,,,3\n")
    assert data.gene_names.fillna("?").to_dict() == {"g": "G", "h": "?"}
    assert read("gene_id,biotype,a\ng,coding,1\nh,coding,2\n").gene_names is None


@pytest.mark.parametrize(
    "names",
    [
        "ENSG00000000002\tB\nENSG00000000001\tA\n",
        "Gene name,Gene type,Gene stable ID\nA,x,ENSG00000000001.9\nB,y,ENSG00000000002.1\n",
        "ENST00000000007 ENSG00000000001 A\nENST00000000008 ENSG00000000001 A\n"
        "ENST00000000009 ENSG00000000002 B\n",
    ],
)
def test_symbols_come_from_a_file(read, write, names):
    table = "gene,a\nENSG00000000001.4,1\nENSG00000000002.1,2\n"
    assert read(table, gene_names=write(names, "names.txt")).gene_names.tolist() == ["A", "B"]


def test_an_ending_that_tells_genes_apart_is_no_version():
    data = Counts(TABLE.set_axis(["F52B5.1", "F52B5.2", "z"]), gene_names={"F52B5.1": "abl-1"})
    assert data.gene_names.dropna().to_dict() == {"F52B5.1": "abl-1"}


def test_anndata_brings_its_sheet_and_symbols(tmp_path):
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"time": [0, 4], "run": ["u", "v"]}, TABLE.columns)
    var = pd.DataFrame({"gene_symbols": list("XYZ")}, TABLE.index)
    cells = anndata.AnnData(TABLE.to_numpy().T, obs, var)
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    for data in Counts(cells), read_counts(path), read_counts(path, epoch="time"):
        assert data.samples.to_dict("list") == obs.to_dict("list")
        assert data.gene_names.tolist() == list("XYZ")


def test_lengths_may_be_zero_where_there_are_no_counts():
    counts = pd.DataFrame([[0, 0, 0], [0, 5, 9], [4, 4, 4]])
    data = Counts(counts, offsets=[[0, 0, 0], [0, 100, 400], [7, 7, 7]])
    np.testing.assert_allclose(data.offsets, [[1, 1, 1], [1, 0.5, 2], [1, 1, 1]])


@pytest.mark.parametrize(
    "pattern",
    [
        "ENSG0000000000{i}.1|{name}",
        "MSTRG.{i}|{name}",
        "{name}|10{i}",
        "{name}|ENSG0000000000{i}",
        "AT1G0101{i}|{name}",
        "ENSG0000000000{i}|{name}|protein_coding",
        "ENSG0000000000{i}.5_{name}",
        "ENST0000000000{i}.1|ENSG0000000000{i}.1|-|-|{name}-201|{name}|1657|lncRNA|",
    ],
)
@pytest.mark.parametrize("delimiter", ",\t ")
def test_symbols_within_ids(read, pattern, delimiter):
    ids = [pattern.format(i=i, name=name) for i, name in enumerate(["Actb", "Tp53", "Myc"])]
    rows = ["gene a b", *(f"{gene} 1 2" for gene in [*ids, "novel"])]
    data = read("\n".join(rows).replace(" ", delimiter))
    assert data.gene_names.dropna().to_dict() == dict(
        zip(ids, ["Actb", "Tp53", "Myc"], strict=True)
    )


@pytest.mark.parametrize(
    "date", ["1-Mar", "01-Mar", "Mar-01", "01. Mrz", "1-mars", "2024-03-01", "3/1/2024", "45352"]
)
@pytest.mark.parametrize("summing", [False, True])
def test_symbols_that_became_one_date_stay_apart(read, date, summing):
    rows = [f"{date}\t1", *(f"{gene}\t2" for gene in "ABCDEFGH"), f"{date}\t3"]
    with pytest.warns(InputWarning, match="spreadsheet.*different genes"):
        data = read("\n".join(["gene\ta", *rows]), sum_duplicates=summing)
    assert data.table["a"].iloc[[0, -1]].to_dict() == {date: 1, f"{date} (2)": 3}
