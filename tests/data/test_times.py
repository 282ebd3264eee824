"""The times and the order that a sheet's labels give."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import Counts, InputError, InputWarning, read_counts
from pyro_contagion.data.epochs import match_epochs

pytestmark = pytest.mark.filterwarnings("error::pyro_contagion.InputWarning")
NAN = np.nan


@pytest.fixture
def timed(read):
    """Read a table with one library for each label."""

    def timed(labels, column="time", **options):
        names = [f"s{i}" for i in range(len(labels))]
        table = pd.DataFrame(1, ["g"], names).to_csv()
        sheet = pd.DataFrame({"sample": names, column: labels}).to_csv(index=False, sep="\t")
        return read(table, sheet, **options)

    return timed


@pytest.mark.parametrize(
    ("labels", "times", "unit"),
    [
        ("Day.0|Day.0.5|Day.1|Day.3|Day.10", [0, 0.5, 1, 3, 10], "d"),
        ("D.1|D.2|D.10", [1, 2, 10], None),
        ("Day.1|Day 3|day_7|Day.10", [1, 3, 7, 10], "d"),
        ("Day-1|Day0|Day1", [-1, 0, 1], "d"),
        ("Day-0|Day-1|Day-10", [0, 1, 10], "d"),
        ("X0h|X0.5h|X2h|X1d", [0, 0.5, 2, 24], "h"),
        (".5h|0p75h|1,5 h|1h45|2h30min", [30, 45, 90, 105, 150], "min"),
        ("mock|1h|12h", [0, 1, 12], "h"),
        ("Pre-infection|2|10", [0, 2, 10], None),
        ("Untreated|Day 3|Week 4", [0, 3, 28], "d"),
        ("ctrl|T1|T2", [0, 1, 2], None),
        ("control|0h|2h", [NAN, 0, 2], "h"),
        ("Untreated 0h|1st day|2nd day", [0, 1, 2], "d"),
        ("pre|post", [NAN, NAN], None),
        ("0hpi|6 hpi|12 h p.i.|2dpi|3 days post infection|1wpi", [0, 6, 12, 48, 72, 168], "h"),
        ("24hpf|2dpf|adult", [24, 48, NAN], "h"),
        ("hpi6|dpi 1", [6, 24], "h"),
        ("2 h before|0|3 DAI", [-2, 0, 72], "h"),
        ("2wk|12mo|2 years", [2, 365.25 / 7, 730.5 / 7], "wk"),
        ("30s|5'|15m|1 hr", [30, 300, 900, 3600], "s"),
        ("3d|1w|3m", [3, 7, 91.3125], "d"),
        ("6h|D1|W2", [6, 24, 336], "h"),
        ("T0|2-hour|1 d 6 h", [0, 2, 30], "h"),
        ("ZT2|ZT10", [2, 10], "h"),
        ("0-2h|2–4 h|10 to 12 h|1d-2d", [1, 3, 11, 36], "h"),
        ("E9.5|E10-E12|E14", [9.5, 11, 14], None),
        ("E9.5|12.5 dpc|P0|P21|6 weeks|adult", [NAN] * 6, None),
        ("P7|P14|8wk|3 months old", [7, 14, 56, 91.3125], "d"),
        ("embryo|L1|L3|pupa|adult", [NAN, 1, 3, NAN, NAN], None),
        ("0:00|0:30:00|12:00:00|1 day, 0:00:00|48:00", [0, 0.5, 12, 24, 48], "h"),
        ("2020-01-30|2020-02-01", [0, 2], "d"),
    ],
)
def test_labels_are_put_in_order_of_time(timed, labels, times, unit):
    labels = labels.split("|")
    data = timed(labels[::-1])
    assert data.timeline.index.tolist() == labels
    np.testing.assert_allclose(data.timeline["time"], times)
    assert data.time_unit == unit


@pytest.mark.parametrize(
    "labels", ["2h|120 min", "0.1h|6min", "Day 1|day1", "12mo|1y", "24hpi|1dpi", "1.5|1.50"]
)
def test_spellings_of_one_time_merge_with_a_note(timed, labels):
    data = timed(labels.split("|"))
    assert len(data.timeline) == 1
    assert any("are the same time" in note for note in data.notes)


@pytest.mark.parametrize(
    "labels",
    [
        "Day.1|Day1|Day0",  # R's spelling of Day-1
        "Day-2|Day 5",
        "T1.1|T1.10",
        "T.5|T5|T1",
        "1,000 min|1 min",
        "24hpf|1dpi",
        "7d|3m",
        "30|2h",
        "0-4h|1-3h",
        "adult|24mo|3mo",
        "wt_0|ko_0",
        "early|late",
        "20:00|02:00",
    ],
)
def test_doubtful_labels_stay_apart_with_a_warning(timed, labels):
    labels = labels.split("|")
    with pytest.warns(InputWarning, match="--epoch-order"):
        assert len(timed(labels).timeline) == len(labels)
    assert timed(labels, epoch_order=labels[::-1]).timeline.index.tolist() == labels[::-1]


def test_a_baseline_in_two_letter_cases_is_one_epoch(timed):
    assert timed(["2h", "Mock", "mock"]).timeline["time"].to_dict() == {"Mock": 0, "2h": 2}


def test_one_unknown_label_leaves_the_other_times(timed):
    labels = ["12h", "washout", "1h"]
    with pytest.warns(InputWarning, match="where 'washout' should go"):
        data = timed(labels)
    assert data.timeline["time"].fillna(-1).to_dict() == {"1h": 1, "12h": 12, "washout": -1}
    assert data.timeline.index.tolist() == ["1h", "12h", "washout"]
    assert timed(labels, epoch_order="60min,washout,12h").timeline.index[1] == "washout"
    with pytest.raises(InputError, match=r"lacks 'washout'. Did you mean 'washot'"):
        timed(labels, epoch_order="1h,washot,12h")
    with pytest.warns(InputWarning, match="ordered Categorical"):
        Counts([[1, 1, 1]], labels)


def test_columns_named_like_times_but_out_of_order(read):
    table = "gene,10h,2h\ng,1,2\n"
    with pytest.warns(InputWarning, match="not in order of time"):
        read(table)
    assert read(table, epoch_order="2h,10h").timeline["time"].tolist() == [2, 10]


@pytest.mark.parametrize("cell", ["#VALUE!", "#DIV/0!", "#NAME?", "#WERT!", "Err:502", "###", "?"])
def test_error_cell_is_refused(timed, cell):
    with pytest.raises(InputError, match="time of 's1' is"):
        timed([12, cell, 0])


@pytest.mark.parametrize(
    ("column", "unit"), [("hpi", "h"), ("Days post infection", "d"), ("age (months)", "mo")]
)
def test_the_columns_name_gives_the_unit(timed, column, unit):
    assert timed([2, 1], column).time_unit == unit


def test_bare_numbers_take_the_sheets_unit(read):
    data = read("gene,a,b,c\ng,1,1,1\n", "sample,time,unit\na,2h,min\nb,30,min\nc,mock,min\n")
    assert data.timeline["time"].to_dict() == {"mock": 0, "30": 30, "2h": 120}


def test_conditions_never_merge(read):
    sheet = "sample,clone,time\na,1.1,mock\nb,1.10,2h\nc,1.1,2h\n"
    data = read("gene,a,b,c\ng,1,1,1\n", sheet, epoch=["clone", "time"])
    assert data.timeline.index.tolist() == ["1.1_mock", "1.1_2h", "1.10_2h"]


@pytest.mark.parametrize("style", ["[hh]:mm:ss", "h:mm"])
def test_excel_durations(write, tmp_path, style):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["sample", "time"])
    for name, hours in zip("abc", [0, 48, 2], strict=True):
        book.active.append([name, hours / 24])
        book.active.cell(book.active.max_row, 2).number_format = style
    book.save(sheet := tmp_path / "sheet.xlsx")
    data = read_counts(write("gene,a,b,c\ng,1,1,1\n"), sheet)
    assert (data.timeline["time"].tolist(), data.time_unit) == ([0, 2, 48], "h")


def test_durations_and_categories_in_memory(write):
    data = Counts([[1, 1]], [dt.timedelta(days=2), dt.timedelta(minutes=30)])
    assert data.timeline["time"].tolist() == [0.5, 48]
    phases = pd.Categorical(["M", "S"], ["S", "M"], ordered=True)
    sheet = pd.DataFrame({"sample": ["a", "b"], "time": phases})
    assert read_counts(write("gene,a,b\ng,1,1\n"), sheet).timeline.index.tolist() == ["S", "M"]


def timeline(epochs):
    return Counts(np.ones((1, len(epochs))), epochs).timeline


PAIRS = timeline(pd.DataFrame({"line": ["w_t", "w_t", "1"], "time": [0, 4, 2]}))


@pytest.mark.parametrize(
    ("labels", "fitted", "positions"),
    [
        (["4", "0", "4.0"], timeline([0, 4]), [1, 0, 1]),
        ([4, 0], timeline(["0", "4"]), [1, 0]),
        (["120 min", 0], timeline(["0h", "2h"]), [1, 0]),
        (["late"], timeline(["early", "late"]), [1]),
        (["w_t_4.0", ("w_t", "0"), (1, 2.0), "1_2"], PAIRS, [1, 0, 2, 2]),
        ([("wt", 4)], timeline(pd.DataFrame({"time": [0, 4], "line": "wt"})), [1]),
    ],
)
def test_epochs_match_under_other_spellings(labels, fitted, positions):
    assert match_epochs(labels, fitted).tolist() == positions


@pytest.mark.parametrize(
    ("label", "fitted"),
    [
        (5, timeline([0, 4])),
        ("4h", timeline([0, 4])),
        ("mock", timeline([0, 4])),
        ("Day.1", timeline(["Day.10"])),
        ("2_1", PAIRS),
        ("ko_4", PAIRS),
        (4, PAIRS),
    ],
)
def test_epochs_that_differ_do_not_match(label, fitted):
    with pytest.raises(InputError, match=f"no epoch '{label}'"):
        match_epochs([label], fitted)


def test_units_give_bare_numbers_their_meaning():
    assert match_epochs([240], timeline([0, 4]), ("min", "h")).tolist() == [1]
    assert match_epochs(["4h"], timeline([0, 4]), ("h", "h")).tolist() == [1]
    with pytest.raises(InputError, match=r"'4' \(in min\).*\(in h\)"):
        match_epochs([4], timeline([0, 4]), ("min", "h"))
