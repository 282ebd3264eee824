"""Sheets in which the time is not simply the column called "time"."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::pyro_contagion.InputWarning")

TABLE = "gene,a,b,c,d,e,f\ng,1,2,3,4,5,6\nh,5,6,7,8,9,9\n"
CLOCK = "16:00 20:00 00:00 04:00 08:00 12:00"


def sheet(**columns):
    cells = {name: [c.replace("~", " ") for c in text.split()] for name, text in columns.items()}
    return pd.DataFrame({"sample": list("abcdef"), **cells}).to_csv(index=False)


def times(data):
    return data.epochs.map(data.timeline["time"]).tolist(), data.time_unit


@pytest.mark.parametrize("index", ["1 2 3 4 5 6", "0 1 2 3 4 5", "T1 T2 T3 T4 T5 T6"])
@pytest.mark.parametrize(
    "real",
    [
        {"hours": "0 1 2 8 24 96"},
        {"hours": "0.00E+00 1.00E+00 2.00E+00 8.00E+00 2.40E+01 9.60E+01"},
        {"hpi": "0 1 2 8 24 96"},
        {"ElapsedHours": "0 1 2 8 24 96"},
        {"Time (h)": "0 1 2 8 24 96"},
        {"harvest": "0h 1h 2h 8h 1d 4d"},
        {"duration": "0 1 2 8 24 96", "duration_unit": "h h h h h h"},
        {"hours": "0 1 2 8 24 96", "minutes": "0 60 120 480 1440 5760"},
    ],
)
def test_real_times_outrank_an_index(read, index, real):
    text = sheet(time=index, **real)
    assert times(read(TABLE, text)) == ([0, 1, 2, 8, 24, 96], "h")
    kept = read(TABLE, text, epoch="time")
    assert np.diff(times(kept)[0]).tolist() == [1] * 5
    assert "Two columns could be the time" in " ".join(kept.notes)


@pytest.mark.parametrize(
    ("columns", "epoch", "advice"),
    [
        ({"time": "1 2 3 5 6 7", "hours": "0 1 2 8 24 96"}, None, "--epoch hours"),
        ({"time": "1 2 3 4 5 6", "hours": "0 2 8 0 2 8"}, None, "--epoch hours"),
        (
            {"time": "1 2 3 1 2 3", "hours": "0 2 8 0 2 8", "line": "x x x y y y"},
            ["line", "time"],
            "--epoch line --epoch hours",
        ),
        ({"time": "0 1 4 0 1 4", "day": "1 1 1 2 2 2"}, None, r"--epoch day\+time"),
        ({"day": "1 1 1 2 2 2", "ZT": "0 8 16 0 8 16"}, None, r"--epoch day\+ZT"),
        ({"time": "1 2 3 4 5 6", "hours": "NA 1 2 8 24 96"}, None, "--epoch hours"),
        ({"time": CLOCK}, None, "past midnight"),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, columns, epoch, advice):
    with pytest.warns(InputWarning, match=advice):
        read(TABLE, sheet(**columns), epoch=epoch)


@pytest.mark.parametrize(
    "other",
    [
        {"day": "0 0 0 0 1 1"},
        {"minutes": "0 0 360 360 1440 1440"},
        {"date": "2031-05-06 2031-06-09 " * 3},
        {"extraction_day": "1 2 1 2 1 2"},
        {"age_weeks": "8 9 8 10 9 8"},
        {"sex": "M M M M M M", "age": "8 8 8 8 8 8", "age_unit": "wk " * 6},
    ],
)
def test_other_columns_leave_real_times_alone(read, other):
    assert times(read(TABLE, sheet(time="0 0 6 6 24 24", **other))) == ([0, 0, 6, 6, 24, 24], None)


@pytest.mark.parametrize(
    "clock", [CLOCK, "4~PM 8~PM 12~AM 4~AM 8~AM 12~PM", "4:00pm 8:00pm 0:00 4:00 8:00 12:00:00"]
)
@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("date", "2031-05-06", "2031-05-07"),
        ("collected", "2031-12-31~00:00:00", "2032-01-01~00:00:00"),
        ("Date", "06/05/2031", "07/05/2031"),
        ("Date", "5/6/31", "5/7/31"),
        ("Datum", "31.05.2031", "01.06.2031"),
        ("date", "6-May", "7-May"),
        ("date", "May~6,~2031", "May~7,~2031"),
        ("date", "47974", "47975"),
        ("date", "20310531", "20310601"),
        ("day", "1", "2"),
        ("when", "Day~0", "Day~1"),
    ],
)
def test_clock_times_run_on_past_midnight(read, clock, name, first, second):
    data = read(TABLE, sheet(time=clock, **{name: f"{first} " * 2 + f"{second} " * 4}))
    assert times(data) == ([0, 4, 8, 12, 16, 20], "h")


@pytest.mark.parametrize("hours", ["0 8 16 ", "ZT0 ZT8 ZT16 ", "06:00 14:00 22:00 ", "2h 10h 18h "])
def test_times_that_repeat_each_day(read, hours):
    text = sheet(time=hours * 2, day="1 1 1 3 3 3")
    with pytest.warns(InputWarning, match="If the days are replicates.*--epoch time"):
        assert times(read(TABLE, text)) == ([0, 8, 16, 48, 56, 64], "h")
    assert times(read(TABLE, text, epoch="day+time")) == ([0, 8, 16, 48, 56, 64], "h")
    assert len(read(TABLE, text, epoch="time").timeline) == 3


def test_day_and_hour_with_conditions(read):
    text = sheet(day="1 1 2 1 1 2", hour="0 12 0 0 12 0", line="x x x y y y")
    assert times(read(TABLE, text)) == ([0, 12, 24] * 2, "h")
    data = read(TABLE, text, epoch=["line", "day+hour"])
    assert data.epochs.tolist() == ["x_0", "x_12", "x_24", "y_0", "y_12", "y_24"]
    with pytest.raises(InputError, match="one must give every library's day"):
        read(TABLE, text, epoch="line+hour")


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        ("time", "unit"),
        ("timepoint", "timepoint_units"),
        ("age", "Age Unit"),
        ("time", "UOM"),
        ("time", "scale"),
        ("time", "Unit of time"),
        ("sampling time", "time.unit"),
        ("Factor Value[time]", "Unit [time unit]"),
        ("time:ch1", "time unit:ch1"),
    ],
)
def test_units_in_a_column_of_their_own(read, time, unit):
    text = sheet(**{time: "0 30 2 12 1 2", unit: "NA minutes hour h day days"})
    assert times(read(TABLE, text)) == ([0, 30, 120, 720, 1440, 2880], "min")


def test_sdrf(read):
    rows = [
        f"Culture {run}\t8\tweek\tP-1\tP-2\t{run}\t{run}_{end}.fastq.gz\t{drug}\t{time}\t{unit}"
        for run, drug, time, unit in zip(
            "abcdef", ["none", "x"] * 3, [0, 0, 6, 6, 2, 2], ["hour"] * 4 + ["day"] * 2, strict=True
        )
        for end in (1, 2)
    ]
    header = (
        "Source Name\tCharacteristics[age]\tUnit[time unit]\tProtocol REF\tProtocol REF\t"
        "Comment[ENA_RUN]\tScan Name\tFactor Value[compound]\tFactor Value[{}]\tUnit[time unit]"
    )
    for name in "time", "sampling time point":
        text = "\n".join([header.format(name), *rows])
        assert times(read(TABLE, text)) == ([0, 0, 6, 6, 48, 48], "h")
        assert len(read(TABLE, text, epoch=["compound", "time"]).timeline) == 6


def test_a_unit_in_a_row_is_no_heading(read):
    text = sheet(when="0 0 6 6 12 12", scale="hour " * 6)
    with pytest.raises(InputError, match="only 'sample', 'when', 'scale'"):
        read(TABLE, text)
    assert times(read(TABLE, text, epoch="when")) == ([0, 0, 6, 6, 12, 12], "h")


def test_two_columns_of_one_name(read):
    text = sheet(time="0 0 1 1 2 2", tame="0 0 1 1 2 2", bat="x y " * 3, cat="y x " * 3)
    data = read(TABLE, text.replace("tame", "time").replace("cat", "bat"))
    assert data.samples.columns.tolist() == ["time", "bat (1)", "bat (2)"]
    with pytest.raises(InputError, match="more than one column named 'time'"):
        read(TABLE, text.replace("cat", "time"))


def test_geo_keeps_both_values_of_a_characteristic(read):
    def row(field, cells):
        return "\t".join([f"!Sample_{field}", *(f'"{cell}"' for cell in cells)])

    lines = [
        '!Series_title\t"A course"',
        row("title", "abcdef"),
        row("characteristics_ch1", ["treatment: LPS"] * 6),
        row("characteristics_ch1", ["Treatment: DMSO", "treatment: drug"] * 3),
        row("characteristics_ch1", ["time: 0 h"] * 4 + ["time: 2 h"] * 2),
    ]
    data = read(TABLE, "\n".join(lines), epoch=["treatment", "time"])
    assert data.timeline["condition"].tolist() == ["LPS; DMSO"] * 2 + ["LPS; drug"] * 2
    pooled = read(TABLE, "\n".join(lines).replace("2 h", "0 h"))
    assert sum("--epoch" in note and "treatment" in note for note in pooled.notes) == 1


def test_levels_that_differ_in_case_or_spaces_are_one(read):
    text = sheet(
        time="0 0 0 1 1 1", line="wild~type Wild~Type wildtype wild~type KO KO", run="b1 B1 b1 " * 2
    )
    with pytest.warns(InputWarning, match="'line'.*were read as 'wild type'") as caught:
        data = read(TABLE, text, epoch=["line", "time"])
    assert len(caught) == 1
    assert data.timeline.index.tolist() == ["wild type_0", "wild type_1", "KO_1"]
    assert set(data.samples["run"]) == {"b1"}
    assert "In 'run', 'b1', 'B1' differ only in case" in " ".join(data.notes)
    with warnings.catch_warnings(action="ignore"):
        words = sheet(time="early Early late late LATE mid")
        for order in None, "early,late,mid":
            assert len(read(TABLE, words, epoch_order=order).timeline) == 3


def test_genotypes_stay_apart(read):
    with pytest.warns(InputWarning, match="genotypes"):
        data = read(TABLE, sheet(time="0 0 0 1 1 1", line="AA Aa aa " * 2), epoch=["line", "time"])
    assert len(data.timeline) == 6
