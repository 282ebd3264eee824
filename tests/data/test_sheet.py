import pandas as pd
import pytest

from pyro_contagion import InputError, read_counts

TABLE = "gene,a_1,a_2,b_1,b_2\ng,1,2,3,4\nh,5,6,7,8\n"
SHEET = "sample,time,time_unit\nb_2,0.5,h\na_1,10,h\nb_1,2,h\n"


@pytest.mark.parametrize(
    "sheet",
    [
        SHEET,
        SHEET.encode("utf-16"),
        SHEET.replace(",", ";").replace(".", ","),
        SHEET.replace("sample,time,time_unit", "Sample , TIME,Time Unit"),
        "Design of the study\n\n" + SHEET + "\nMade on Monday\n",
        "Time (hours),note,id\n10,x,a_1\n2,x,b_1\n0.5,,b_2\n",
        "time time_unit\na_1 10 h\nb_1 2 h\nb_2 0.5 h\n",
    ],
)
def test_sheet_selects_and_orders(read, sheet):
    data = read(TABLE, sheet)
    assert data.table.loc["g"].to_dict() == {"a_1": 1, "b_1": 3, "b_2": 4}
    assert data.epochs.to_dict() == {"a_1": 10, "b_1": 2, "b_2": 0.5}
    assert data.timeline.index.tolist() == [0.5, 2, 10]
    assert data.time_unit == "h"
    assert "Left out 1 library not in the sample sheet: 'a_2'." in data.notes
    assert data.notes[-1] == "Epochs, in order of time (h): '0.5', '2.0', '10.0'."


def test_sheet_as_a_data_frame(write):
    sheet = pd.DataFrame({"time": [3, 1]}, index=["b_1", "a_1"])
    assert read_counts(write(TABLE), sheet).epochs.to_dict() == {"a_1": 1, "b_1": 3}


def test_other_labels_keep_the_order_of_the_sheet(read):
    data = read(TABLE, "sample,time\nb_2,E12.5\na_2,P0\na_1,adult\nb_1,P0\n")
    assert data.timeline.index.tolist() == ["E12.5", "P0", "adult"]


def test_units_may_differ_by_row(read):
    data = read(TABLE, "sample,time,time_unit\na_1,2,h\na_2,30,min\n")
    assert (data.timeline["time"].tolist(), data.time_unit) == ([30, 120], "min")


def test_names_match_without_paths_case_or_the_x_of_r(read):
    data = read("gene,out/WT_1.bam,X2h.a\ng,1,2\n", "sample,time\n2h-a,2\nwt_1,0\n")
    assert data.table.loc["g"].to_dict() == {"wt_1": 1, "2h-a": 2}


def test_sheet_can_claim_a_column_that_looks_like_annotation(read):
    data = read("gene,start,end,length\ng,1,2,900\n", "sample,time\nstart,0\nend,1\n")
    assert data.table.loc["g"].to_dict() == {"start": 1, "end": 2}


def test_suggests_a_column_that_splits_the_replicates(read):
    sheet = "sample,time,batch,strain\na_1,0,1,wt\na_2,0,1,wt\nb_1,0,2,mut\nb_2,0,2,mut\n"
    hints = [note for note in read(TABLE, sheet).notes if "--epoch" in note]
    assert len(hints) == 1
    assert "--epoch strain --epoch time" in hints[0]
    assert read(TABLE, sheet, epoch=["strain", "time"]).timeline.index.tolist() == ["wt_0", "mut_0"]


def test_empty_time_column_leaves_each_library_its_own_epoch(read):
    assert read(TABLE, "sample,time\nb_1,\na_1,\n").timeline.index.tolist() == ["a_1", "b_1"]


def test_empty_library_can_be_looked_at_but_not_used(read):
    text = "gene,a,b\ng,30,0\n"
    data = read(text)
    assert "No counts in 1 library: 'b'" in data.notes[0]
    for use in data.filter, lambda: read(text, "sample,time\na,0\nb,1\n"):
        with pytest.raises(InputError, match="No counts in 1 library: 'b'"):
            use()
    assert read(text, "sample,time\na,0\n").filter().table.shape == (1, 1)


@pytest.mark.parametrize(
    ("sheet", "epoch", "message"),
    [
        ("sample,time\na_1,0\nb_22,1\n", None, "lack: 'b_22'.*Did you mean 'b_2'"),
        ("sample,time\nx,0\ny,1\n", None, "lack: 'x', 'y'. The counts have 'a_1'"),
        ("sample,time\na_1,0\na_1,1\n", None, "lists 'a_1' more than once"),
        ("sample,time\na_1,0\n,1\nb_1,2\n", None, "has no sample"),
        ("sample,time\na_1,0\nb_1,\na_2,1\n", None, "No time is given for 'b_1'"),
        ("sample,phase\na_1,x\n", None, "no column 'time'.*--epoch phase"),
        (SHEET, "tme", "Did you mean 'time'"),
        ("sample,time\n", None, "lists no libraries"),
    ],
)
def test_sheet_that_does_not_match(read, sheet, epoch, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, sheet, epoch=epoch)


GEO = """!Series_title\t"A course, with commas"

!Sample_title\t"b_2"\t"a_1"\t"b_1"
!Sample_geo_accession\t"GSM1003"\t"GSM1001"\t"GSM1002"
!Sample_characteristics_ch1\t"age: 8 weeks"\t"time point: 10 h"\t"age: 8 weeks"
!Sample_characteristics_ch1\t"time point: 30 min"\t""\t"time point: 2 h"
!series_matrix_table_begin
"ID_REF"\t"GSM1003"\t"GSM1001"\t"GSM1002"
!series_matrix_table_end
"""


@pytest.mark.parametrize(
    "sheet",
    [
        "sample,lane,time\nb_2,1,0\nb_2,2,0\na_1,1,10\nb_1,1,2\na_1,2,10\n",
        ",b_2,a_1,b_1\nline,x,y,x\nHours,0,10,2\n",
        "b_2\ta_1\tb_1\ntime\t0h\t10h\t2h\n",
        "Design\n\nsample,b_2,a_1,b_1\ntime,mock,10h,2h\n",
        "time,0,10,2\nsample,b_2,a_1,b_1\n",
        GEO,
    ],
)
def test_other_shapes_of_sheet(read, sheet):
    data = read(TABLE, sheet)
    assert data.epochs.map(data.timeline["time"]).sort_values().index.tolist() == [
        "b_2",
        "b_1",
        "a_1",
    ]


def test_lanes_keep_what_differs(read):
    sheet = "sample,lane,time,run\na_1,L1,0,x\na_1,L2,0,x\nb_1,L1,2,y\n"
    assert read(TABLE, sheet).samples["lane"].tolist() == ["L1+L2", "L1"]


def test_sideways_sheet_is_known_by_its_libraries(write):
    sheet = pd.DataFrame({"a_1": ["4h"], "b_1": ["2h"]}, index=["when"])
    assert read_counts(write(TABLE), sheet, "when").epochs.to_dict() == {"a_1": "4h", "b_1": "2h"}


def test_series_matrix_matches_by_accession_and_is_no_count_table(read, write):
    files = [write(f"g\t{i}\nh\t5\n", f"GSM100{i}_liver.txt") for i in (1, 2, 3)]
    data = read_counts(files, write(GEO, "series.txt"))
    assert data.epochs.to_dict() == {"GSM1001": "10 h", "GSM1002": "2 h", "GSM1003": "30 min"}
    with pytest.raises(InputError, match=r"GEO series matrix.*--samples"):
        read(GEO)


@pytest.mark.parametrize(
    "pattern",
    [
        "aln/77_X_{}_R1_trimmed.BAM",
        "star/{}Aligned.toTranscriptome.out.bam",
        "runs/{}/accepted_hits.bam",
        "X.data.{}.markdup.bam",
        "{}_S5_L001",
    ],
)
def test_names_inside_longer_ones(read, pattern):
    names = ["k1", "k10", "k1-b"]
    table = f"gene,{','.join(map(pattern.format, names))}\ng,1,2,3\n"
    data = read(table, "sample,time\nk1-b,0\nk10,1\nk1,2\n")
    assert data.table.loc["g"].to_dict() == {"k1": 1, "k10": 2, "k1-b": 3}


@pytest.mark.parametrize(
    "header", ["x/a_L1.bam,x/a_L2.bam,x/b_L1.bam", "a_input,c,b", "x/a_b.bam,c,d"]
)
def test_a_name_that_is_in_doubt_matches_nothing(read, header):
    with pytest.raises(InputError, match="lack: 'a'"):
        read(f"gene,{header}\ng,1,2,3\n", "sample,time\na,0\nb,1\n")


def test_sheet_with_more_libraries_than_the_counts(read):
    sheet = SHEET + "c_1,,h\n"
    with pytest.raises(InputError, match=r"use the 3 that match.*--skip-absent"):
        read(TABLE, sheet)
    assert read(TABLE, sheet, skip_absent=True).equals(read(TABLE, SHEET))


def test_dropped_libraries_leave_before_the_size_factors(read):
    whole = SHEET + "a_2,#REF!,h\nlost,1,h\n"
    for drop in ["a_2", "lost"], "a_2,lost":
        assert read(TABLE, whole, drop=drop).equals(read(TABLE, SHEET))
    assert read(TABLE, drop="a_1").table.columns.tolist() == ["a_2", "b_1", "b_2"]
    with pytest.raises(InputError, match=r"no library 'a_11' to drop. Did you mean 'a_1'"):
        read(TABLE, drop="a_11")


def test_names_the_column_that_was_tried_instead(read):
    with pytest.raises(InputError, match=r"'sample' matches none.*'group' was tried instead"):
        read(TABLE, "sample,time,group\nx,0,a_1\ny,0,a_1\nz,1,b_1\n")


def test_a_measurement_that_ties_is_no_condition(read):
    values = [9.5, 9.5, 9.7, 9.7, 8.1, 9.0]
    table = pd.DataFrame(1, ["g"], list("abcdef")).to_csv()
    sheet = pd.DataFrame({"sample": list("abcdef"), "time": 0, "yield": values})
    assert "--epoch" not in " ".join(read(table, sheet.to_csv(index=False)).notes)


RUNS = "gene,r1,r2,r3,r4,r5\ng,1,2,3,4,5\nh,10,20,30,,50\ni,7,7,7,7,7\n"
SRA = (
    "Run,Experiment,Bases,time\n"
    "r1,SRX1001,8,0\nr3,SRX1002,9,2\nr2,SRX1001,7,0\nr4,SRX1002,9,2\nr5,SRX1003,9,2\n"
)


def test_runs_of_an_sra_experiment_are_added_up(read):
    data = read(RUNS, SRA)
    assert data.table.fillna(-1).to_dict("list") == {
        "SRX1001": [3, 30, 14],
        "SRX1002": [7, -1, 14],
        "SRX1003": [5, 50, 7],
    }
    assert data.epochs.tolist() == [0, 2, 2]
    assert data.samples["Bases"].tolist() == ["8+7", "9", "9"]
    assert read(RUNS, SRA, sum_by="none").table.shape == (3, 5)
    assert read(RUNS, SRA, drop="SRX1002,r1").table.loc["g"].tolist() == [2, 5]


def test_any_column_adds_up_but_never_across_epochs(read, write):
    runs = [f"r{j}" for j in range(1, 6)]
    sheet = pd.DataFrame({"time": [0, 0, 2, 2, 2], "mouse": list("xyxyy")}, runs)
    data = read_counts(write(RUNS), sheet, sum_by="mouse")
    assert data.table.loc["g"].to_dict() == {"r1": 1, "r2": 2, "r3": 3, "r4": 9}
    assert data.samples["mouse"].tolist() == list("xyxy")
    assert read_counts(write(RUNS), sheet, sum_by="time").table.loc["g"].tolist() == [3, 12]


def test_sums_carry_their_offsets_and_size_factors(read):
    lengths = pd.DataFrame(1.0, list("ghi"), [f"r{j}" for j in range(1, 6)])
    lengths.loc["g", "r1"] = 3
    data = read(RUNS, SRA, offsets=lengths, size_factors=[1, 2, 3, 4, 5])
    assert data.size_factors.tolist() == [3, 7, 5]
    relative = data.offsets.loc["g"] / data.offsets.loc["g", "SRX1003"]
    assert relative.tolist() == pytest.approx([(3 * 18 + 29) / 47, 1, 1])


@pytest.mark.parametrize(
    ("sheet", "column", "message"),
    [
        (SRA.replace("7,0", "7,2"), "Experiment", "'r1', 'r2' share the Experiment.*not an epoch"),
        (SRA.replace("SRX1003", ""), "Experiment", "needs a value for 'r5'"),
        (SRA, "Experimnt", "Did you mean 'Experiment'"),
        (None, "Experiment", "--samples"),
    ],
)
def test_sums_that_cannot_be_made(read, sheet, column, message):
    with pytest.raises(InputError, match=message):
        read(RUNS, sheet, sum_by=column)
