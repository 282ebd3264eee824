"""Text tables and workbooks."""

import bz2
import gzip
import lzma
import os

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import InputError, read_counts
from pyro_contagion.data import limits

CLEAN = "gene\ta\tb\nZoë\t12345\t0\n007\t5\t1234567\nNA\t1\t2\n"
TRUTH = {"Zoë": [12345, 0], "007": [5, 1234567], "NA": [1, 2]}
CSV = CLEAN.replace("\t", ",")


def rows(data):
    return {gene: row.tolist() for gene, row in data.table.iterrows()}


def notes(data):
    return " ".join(data.notes)


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "old Mac": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace("\t", "   "),
    "stray spaces": CSV.replace(",", " ,\u00a0"),
    "declared separator": "sep=|\n" + CLEAN.replace("\t", "|"),
    "titles": "My counts, final\nExported:,today\n\n" + CSV,
    "comments": "# a, b, c, d\n" + CSV.replace("NA", "# remark\nNA"),
    "commented header": "#" + CLEAN,
    "footer": CSV + "\nSource: the lab\n",
    "empty rows and columns": "," + CSV.replace(",", ",,").replace("\n", ",\n,,,\n,"),
    "totals": CSV + "Total,12351,1234569\n",
    "unlabelled totals": CSV + ",12351,1234569\n",
    "summary on top": CSV.replace("Zoë", "__no_feature,9,9\nZoë"),
    "row of times": CSV.replace("Zoë", "Time,0,15\nZoë"),
    "named empty column": "gene,a,c,b\nZoë,12345,,0\n007,5,,1234567\nNA,1,,2\n",
    "repeated header": CSV.replace("NA", "gene,a,b\nNA"),
    "R": CSV.removeprefix("gene,"),
    "R through a spreadsheet": CSV.replace("gene,a,b", "a,b,"),
    "row numbers": ",gene_id,a,b\n0,Zoë,12345,0\n1,007,5,1234567\n2,NA,1,2\n",
    "ids last": "a,b,gene\n12345,0,Zoë\n5,1234567,007\n1,2,NA\n",
    "lengths": "id,a,Length (bp),b,GC\nZoë,12345,9,0,.4\n007,5,8,1234567,.5\nNA,1,7,2,.6\n",
    "German": "gene;a;b\nZoë;12.345;0,0\n007;5;1.234.567\nNA;1;2\n",
    "French": "gene;a;b\nZoë;12\u202f345;0\n007;5,00;1 234 567\nNA;1;2\n",
    "American": 'gene,a,b\nZoë,"12,345",0\n007,5,"1,234,567"\nNA,1,2\n',
    "exponents": "gene,a,b\nZoë,1.2345e4,0\n007,5.0,1.234567E+06\nNA,1,2",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    data = read(FORMS[form])
    assert rows(data) == TRUTH
    assert data.table.columns.tolist() == ["a", "b"]


def test_says_what_it_set_aside(read):
    data = read("id,Start,a,symbol\ng,100,3,x\nN_unmapped,0,9,\nh,200,4,y\n")
    assert rows(data) == {"g": [3], "h": [4]}
    assert data.dropped.to_dict() == {"N_unmapped": "summary row"}
    assert "'Start', 'symbol'" in notes(data)


def test_numbers_can_name_libraries_and_genes(read):
    data = read("gene,0,15\n1e5,1,2\n0010,3,4\n")
    assert data.table.columns.tolist() == ["0", "15"]
    assert rows(data) == {"1e5": [1, 2], "0010": [3, 4]}
    assert rows(read(",symbol,a\n1,A1BG,5\n9,NAT1,6\n10,NAT2,7\n")) == {
        "1": [5],
        "9": [6],
        "10": [7],
    }


def test_empty_cells_are_missing(read):
    data = read("gene,a,b\ng,1,\nh,NA,2\nk,,\nm,3,4\n")
    np.testing.assert_array_equal(data.table, [[1, np.nan], [np.nan, 2], [np.nan] * 2, [3, 4]])
    assert "4 cells" in notes(data)
    assert read("g\t\nh\t2\nk\t3\n").table.index.tolist() == ["g", "h", "k"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("gene,a,b\n", "no rows of counts"),
        ("gene,a,b\ng,x,2\nh,3,4\n", r"'g' has 'x' in library 'a' \(line 2\)"),
        ("gene,a,b\ng,1,10³\nh,3,4\n", "'10³'"),
        ("g\t#DIV/0!\nh\t2\nk\t3\n", "'g' has '#DIV/0!'"),
        ("gene,a,b\ng,1,2\nh,3,-4\n", "'h' has the negative value -4 in library 'b'"),
        ("gene,a,b\ng,1,2\nh,3,4\nk,5", r"Line 4 \('k'\) has 2 fields"),
        ("gene,a,b\ng,1,2\nh,3,4,5\nk,5,6\n", "Line 3 has a number in column 4"),
        ("gene,a,b\n,1,2\nh,3,4\n", "Line 2 has counts but no gene id"),
        ('gene,a,b\ng,1,2\n"h,3,4\nk,5,6\n', "quotation mark on line 3"),
        ("gene,a,a\ng,1,2\n", "Duplicate libraries: 'a'"),
        ("gene,a\ng,1\nh,2\ng,3\n", "Duplicate gene ids: 'g'.*--sum-duplicates"),
        ("g,1,2\nh,3,4\n", "no header"),
        ("a,b\n1,2\n1,4\n", "no gene ids"),
        ("gene\ta\ng\t1.234\nh\t5\n", "'1.234' can mean 1234.*--decimal"),
        ("gene;a\ng;1.5\nh;2,5\n", "mix decimal points and decimal commas"),
        ("gene,a\nZoë Müller,1\nRen".encode() + b"\xe9,2\n", "mixes UTF-8"),
        (bytes(range(256)) * 4, "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
        (b"PK\x03\x04 and no more", "damaged or cut short"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"counts.tsv: .*{message}"):
        read(text)


def test_absent_file_suggests_its_neighbour(write):
    with pytest.raises(InputError, match=r"no such file. Did you mean 'counts\.tsv'"):
        read_counts(write(CLEAN).with_name("count.tsv"))


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs named descriptors")
def test_reads_a_pipe():
    reader, writer = os.pipe()
    with open(reader, "rb"):
        with open(writer, "wb") as stream:
            stream.write(gzip.compress(CLEAN.encode()))
        assert rows(read_counts(f"/dev/fd/{reader}")) == TRUTH


def test_options_settle_what_is_ambiguous(read):
    assert rows(read("gene\ta\ng\t1.234\nh\t5\n", decimal=",")) == {"g": [1234], "h": [5]}
    assert rows(read("gene\ta\ng\t1.234\nh\t5\n", decimal=".")) == {"g": [1], "h": [5]}
    polish = "gene,a\nłza,1\n".encode("cp1250")
    assert rows(read(polish, encoding="cp1250")) == {"łza": [1]}
    assert "not UTF-8" in notes(read(polish))
    summed = read("gene,a,b\ng,1,1\nh,2,2\ng,3,\n", sum_duplicates=True)
    np.testing.assert_array_equal(summed.table, [[4, np.nan], [2, 2]])


@pytest.mark.parametrize(
    "options",
    [
        {"strand": "reverse"},
        {"worksheet": "x"},
        {"decimal": ";"},
        {"encoding": "x"},
        {"epoch": "x"},
    ],
)
def test_options_that_do_not_apply_are_refused(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_star_strand(read):
    text = "N_unmapped\t9\t9\t9\ng\t50\t1\t49\nh\t7\t0\t8\n"
    assert rows(read(text)) == {"g": [50], "h": [7]}
    assert "look stranded: pass strand='reverse'" in notes(read(text))
    assert rows(read(text, strand="reverse")) == {"g": [49], "h": [8]}


@pytest.fixture
def raw():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(3, 2, (200, 1))), (200, 3))
    return pd.DataFrame(counts, columns=list("abc")).rename(index="g{}".format)


def test_estimated_counts_round_halves_to_even(read, raw):
    estimated = raw.astype(float)
    estimated.iloc[::2] += 0.5
    raw.iloc[::2] += raw.iloc[::2] % 2
    data = read(estimated.to_csv())
    np.testing.assert_array_equal(data.table, raw)
    assert "Rounded 300 estimated counts" in notes(data)


@pytest.mark.parametrize(
    ("normalise", "reason"),
    [
        (lambda t: t / t.sum() * 1e6, "sums to a million"),
        (lambda t: t / t.sum() * 1e4, "same total"),
        (lambda t: np.log2(t + 1), "logarithms"),
        (lambda t: (t / [0.913, 1.071, 1.137]).round(2), "FPKM"),
        (lambda t: t.add_suffix("_TPM"), "header says"),
    ],
)
def test_normalised_values_need_the_override(read, raw, normalise, reason):
    values = normalise(raw)
    with pytest.raises(InputError, match=f"{reason}.*--assume-counts"):
        read(values.to_csv())
    np.testing.assert_array_equal(read(values.to_csv(), assume_counts=True).table, values.round())


def test_transposed_table(read, raw):
    text = raw.T.assign(time=[0, 1, 2], strain="wt").to_csv()
    with pytest.raises(InputError, match="looks transposed"):
        read(text)
    for data in read(text, transposed=True), read(text, "sample,time\na,0\nb,1\nc,2\n"):
        pd.testing.assert_frame_equal(
            data.table, raw, check_names=False, check_index_type=False, check_column_type=False
        )


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    table = pd.DataFrame({"gene": [1234, "007", "x"], "a": [8.572, 2, 4], "b": [3, None, 5]})
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"sample": ["a", "b"], "time": [5, 0]}).to_excel(book, sheet_name="design")
        table.to_excel(book, sheet_name="counts", index=False, startrow=2, startcol=1)
    data = read_counts(path, path)
    assert data.table.index.tolist() == ["1234", "007", "x"]
    np.testing.assert_array_equal(data.table, [[9, 3], [2, np.nan], [4, 5]])
    assert data.epochs.tolist() == [5, 0]

    with pd.ExcelWriter(path, mode="a") as book:
        table.assign(a=["8.572", "2", "4"]).to_excel(book, sheet_name="text", index=False)
    with pytest.raises(InputError, match="several worksheets: 'counts', 'text'"):
        read_counts(path)
    with pytest.raises(InputError, match="can mean 8572"):
        read_counts(path, worksheet="text")


def test_files_join_by_gene(write):
    header = "Name\tLength\tTPM\tNumReads\n"
    first = write(header + "g\t9\t1.5\t0\nh\t9\t2.5\t7.7\n", "s1/quant.sf")
    second = write(header + "h\t9\t1\t3\nk\t9\t2\t0\ng\t9\t2\t4\n", "s2/quant.sf")
    data = read_counts([first, second])
    assert data.table.columns.tolist() == ["s1", "s2"]
    np.testing.assert_array_equal(data.table, [[0, 4], [8, 3], [np.nan, 0]])
    with pytest.raises(InputError, match="'s1' comes from both"):
        read_counts([first, first])
    with pytest.raises(InputError, match="no gene in common"):
        read_counts([first, write("x\t1\ny\t2\n")])


def test_absent_tags_count_zero(write):
    files = [write("AAAC\t2\nAAAG\t5\n", "x.txt"), write("AAAG\t3\nTTTT\t4\n", "y.txt")]
    assert rows(read_counts(files)) == {"AAAC": [2, 0], "AAAG": [5, 3], "TTTT": [0, 4]}


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_GENES", "MAX_CELLS"])
def test_limits_are_met_before_parsing(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1000)
    monkeypatch.setattr("pyro_contagion.data.read.grid.CellGrid", None)
    with pytest.raises(InputError, match="limit of 1,000"):
        read(gzip.compress(b"gene,a,b\n" + b"g,1,2\n" * 5000))


def test_one_gene_too_many_is_refused_before_the_table_is_built(read, monkeypatch):
    monkeypatch.setattr("pyro_contagion.data.limits.MAX_GENES", 3000)
    top, rows = "Counts, 2031\n\ngene,0,15\n", [f"g{i},1,2\n" for i in range(3001)]
    assert len(read(top + "".join(rows[1:]) + "__no_feature,5,5\n").table) == 3000
    with pytest.raises(InputError, match="3,001 genes; the limit is 3,000"):
        # An open quotation mark would stop a parser first.
        read("gene,a,b\n" + "".join(rows[:1500]) + '"' + "".join(rows[1500:]))


def test_too_many_libraries_name_the_limit(read):
    text = pd.DataFrame(1, ["g", "h"], range(10_001)).add_prefix("s").to_csv()
    for transposed in None, False:
        with pytest.raises(InputError, match=r"limit.* 10,000"):
            read(text, transposed=transposed)
