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
