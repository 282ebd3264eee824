"""Files whose counts are not simply one table of genes by libraries."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import Counts, InputError, InputWarning, read_counts

pytestmark = pytest.mark.filterwarnings("error::pyro_contagion.InputWarning")

_RNG = np.random.default_rng(0)
TRUTH = pd.DataFrame(
    _RNG.poisson(np.exp(_RNG.normal(4, 1, (60, 1))) * [1, 2, 1.5, 1]),
    pd.Index([f"g{i}" for i in range(60)], name="gene"),
    pd.Index(list("abcd"), name="library"),
)
LONG = TRUTH.stack().rename("count").reset_index()
HOURS = LONG["library"].map({"a": 8, "b": 8, "c": 0, "d": 0})


def csv(frame):
    return frame.to_csv(index=False)


def assert_true(data, truth=TRUTH):
    pd.testing.assert_frame_equal(data.table, truth, check_index_type=False)


def notes(data):
    return " ".join(data.notes)


@pytest.mark.parametrize(
    "text",
    [
        csv(LONG),
        LONG.to_csv(),
        csv(LONG).replace("g1,", " g1 ,", 1) + "Total,,5\nSource: the lab\n",
        LONG.to_csv(index=False, header=False),
        "My counts\n\n" + csv(LONG[["count", "library", "gene"]]),
        csv(LONG.assign(norm_count=LONG["count"] / 3, length=LONG.index // 4 + 100)),
        csv(LONG.set_axis(["Geneid", "variable", "value"], axis=1)),
        csv(LONG.set_axis([".feature", "SampleID", "reads"], axis=1).assign(tpm=LONG.index / 7)),
    ],
)
def test_long_table(read, text):
    assert_true(read(text, sum_duplicates=True))


def test_long_table_brings_its_design_and_symbols(read):
    data = read(csv(LONG.assign(hours=HOURS, symbol=LONG["gene"].str.upper())))
    assert data.epochs.tolist() == [8, 8, 0, 0]
    assert data.gene_names.iloc[3] == "G3"
    keyed = LONG.drop(columns="library").assign(time=HOURS, replicate=LONG.index % 2 + 1)
    data = read(csv(keyed))
    assert_true(
        data, TRUTH.set_axis(pd.Index(["8_1", "8_2", "0_1", "0_2"], name="library"), axis=1)
    )
    assert data.samples["replicate"].tolist() == [1, 2, 1, 2]


def test_long_table_with_gaps_or_repeats(read):
    assert np.isnan(read(csv(LONG.drop(index=5))).table.loc["g1", "b"])
    with pytest.raises(InputError, match="Line 242 of this long table repeats"):
        read(csv(pd.concat([LONG, LONG[:1]])), sum_duplicates=True)
    with pytest.raises(InputError, match=r"long table.*'x', 'y' could hold"):
        read(csv(LONG.rename(columns={"count": "x"}).assign(y=LONG.index)))


def test_repeated_genes_are_not_a_long_table(read):
    halves = pd.concat([TRUTH.assign(chr="X"), (0 * TRUTH).assign(chr="Y")])
    assert_true(read(halves.to_csv(), sum_duplicates=True))


def test_rsem_with_posterior_columns(read):
    header = "transcript_id,gene_id,expected_count,TPM,posterior_mean_count,TPM_ci_lower_bound,"
    data = read(header + "IsoPct_from_pme_TPM\nt1,g,7.00,1,8.2,1,9\nt2,g,0.00,0,0.4,0,1\n")
    assert data.table.to_numpy().tolist() == [[7], [0]]
    assert "transcripts, not genes" in notes(data)


def test_transcripts_are_known_by_their_ids(read):
    assert "not genes" in notes(read("Name,NumReads\nENSMUST00000000001.4,7\nNM_000014.6,1\n"))
    assert "not genes" not in notes(read("Name,NumReads\nENSMUSG00000000001.4,7\n"))


def test_gdc_star_files(write):
    text = (
        "# gene-model: GENCODE v36\n"
        "gene_id,gene_name,gene_type,unstranded,stranded_first,stranded_second,tpm_unstranded\n"
        "N_unmapped,,,9,9,9,\nN_noFeature,,,3,3,3,\ng,G,coding,50,1,49,2.5\nh,H,lnc,7,0,8,0.1\n"
    )
    files = [write(text, f"{name}.rna_seq.augmented_star_gene_counts.tsv") for name in "ab"]
    data = read_counts(files)
    assert data.table.to_dict("list") == {"a": [50, 7], "b": [50, 7]}
    assert data.gene_names.tolist() == ["G", "H"]
    assert read_counts(files, strand="reverse").table["a"].tolist() == [49, 8]


def test_length_scaled_counts(write):
    scaled = TRUTH * np.random.default_rng(1).uniform(0.9, 1.1, TRUTH.shape)
    kept_totals = scaled / scaled.sum() * TRUTH.sum()
    for values, name in (scaled, "gene_counts_length_scaled.csv"), (kept_totals, "counts.csv"):
        data = read_counts(path := write(values.to_csv(), name))
        assert_true(data, values.round().astype(int))
        assert "length-scaled" in notes(data)
    with pytest.warns(InputWarning, match="count twice"):
        read_counts(path, offsets=TRUTH + 1)
    with pytest.raises(InputError, match=r"tximport.*--assume-counts"):
        read_counts(write(scaled.to_csv()))
    with pytest.raises(InputError, match="sums to a million"):
        read_counts(write((scaled / scaled.sum() * 1e6).to_csv(), "lengthScaledTPM.csv"))


@pytest.mark.parametrize("whole", [np.round, np.floor])
def test_rounded_tpm(read, whole):
    tpm = whole(TRUTH / TRUTH.sum() * 1e6).astype(int)
    with pytest.raises(InputError, match=r"rounded TPM.*--assume-counts"):
        read(tpm.to_csv())
    assert_true(read(tpm.to_csv(), assume_counts=True), tpm)
    with pytest.warns(InputWarning, match="rounded TPM"):
        Counts(tpm)


BODY = "".join(f"Endogenous,{line}\n" for line in TRUTH.to_csv(header=False).splitlines())


@pytest.mark.parametrize(
    "text",
    [
        "File Name,,1.RCC,2.RCC,3.RCC,4.RCC\nSample ID,,a,b,c,d\nLane ID,,1,2,3,4\n\n"
        "Code Class,Name,,,,\nPositive,POS_A,9,9,9,9\n" + BODY,
        "Owner,,me,me,me,me\nFOV Count,,555,555,555,555\nClass,Name,a,b,c,d\n" + BODY,
        "Lane ID,,1,2,3,4\nFOV Count,,555,555,555,555\n\nClass,Name,a,b,c,d\n" + BODY,
        "Probe,a,b,c,d\nRun Date,May,May,May,June\nLane ID,1,2,3,4\n" + TRUTH.to_csv(header=False),
        "gene,a,b,c,d\nGroup,x,x,y,y\nBatch,1,2,1,2\n" + TRUTH.to_csv(header=False),
    ],
)
def test_rows_about_the_run_are_not_genes(read, text):
    assert_true(read(text))


def test_a_gene_named_like_an_attribute_stays(read):
    assert read("gene,a,b\nrun,1,2\neve,3,4\n").table.index.tolist() == ["run", "eve"]


@pytest.mark.parametrize(
    "second",
    [
        "# reads\nseq,qa,qb,x,y,z,source\n" + "acgt,40,38,1,2,3,r.seq\n" * 200,
        "\nTPM\n" + (TRUTH / 7).to_csv(),
        TRUTH.add_suffix("_tpm").to_csv(),
        "\nstatistic,value\nmapped,5\nlost,2\n",
    ],
)
def test_only_the_first_table_is_read(read, second):
    with pytest.warns(InputWarning, match=r"second table starts on line 6\d"):
        assert_true(read(TRUTH.to_csv() + second))


def test_spoilt_counts_are_not_a_second_table(read):
    with pytest.raises(InputError, match="'x' has 'low'"):
        read(TRUTH.to_csv() + "x,low,high,low,n.d.\ny,1,2,3,4\n")


@pytest.mark.parametrize("far", ["XFD6000", "Z1048576"])
def test_far_cell_is_refused_before_the_worksheet_is_loaded(tmp_path, monkeypatch, far):
    book = pytest.importorskip("openpyxl").Workbook()
    for sheet in book.active, book.create_sheet("clean"):
        sheet.append(["gene", "a"])
        sheet.append(["g", 3])
    book.active[far] = "x"
    book["clean"][far].number_format = "0.0"  # a format alone takes no memory
    book.save(path := tmp_path / "book.xlsx")
    assert read_counts(path, worksheet="clean").table.shape == (1, 1)
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(InputError, match=f"'Sheet' has 5 filled cells.*{far}"):
        read_counts(path)


def test_near_stray_cell_is_set_aside(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in ["gene", "a", "b"], ["g", 3, 4], ["h", 5, 6]:
        book.active.append(row)
    book.active["AZ900"] = "check"
    book.save(path := tmp_path / "book.xlsx")
    assert read_counts(path).table.to_dict("list") == {"a": [3, 5], "b": [4, 6]}


def test_far_cell_in_an_ods_file(tmp_path):
    content = (
        '<x xmlns:t="urn:oasis:names:tc:opendocument:xmlns:table:1.0"><t:table t:name="S">'
        "<t:table-row><t:table-cell><p>gene</p></t:table-cell></t:table-row>"
        '<t:table-row t:number-rows-repeated="5998"><t:table-cell/></t:table-row>'
        '<t:table-row><t:table-cell t:number-columns-repeated="1023"/>'
        "<t:table-cell><p>x</p></t:table-cell></t:table-row></t:table></x>"
    )
    with zipfile.ZipFile(path := tmp_path / "book.ods", "w") as archive:
        archive.writestr("content.xml", content)
    with pytest.raises(InputError, match=r"'S' has 2 filled cells.*row 6,000 and column 1,024"):
        read_counts(path)


@pytest.mark.parametrize("home", ["raw", "raw_counts", "soupx"])
def test_anndata_with_normalised_x(tmp_path, home):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(TRUTH.T)
    if home == "raw":
        cells.raw = cells.copy()
        cells = cells[:, :50].copy()
    else:
        cells.layers[home] = cells.X.copy()
    cells.layers["spliced"] = cells.X // 2
    cells.X = np.log1p(cells.X)
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    for data in Counts(cells), read_counts(path):
        assert_true(data)
        assert home in data.notes[0]
    assert read_counts(path, layer="spliced").table.iloc[0, 0] == TRUTH.iloc[0, 0] // 2


def test_anndata_without_one_clear_set_of_counts():
    cells = pytest.importorskip("anndata").AnnData(np.log1p(TRUTH.T))
    with pytest.raises(InputError, match=r"as with logarithms. The models need the raw counts"):
        Counts(cells)
    cells.layers["u"] = cells.layers["v"] = TRUTH.to_numpy().T
    with pytest.raises(InputError, match="'u', 'v' all could be"):
        Counts(cells)
