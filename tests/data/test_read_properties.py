"""Seeded Hypothesis tests of the reader."""

import csv
import gzip
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pyro_contagion import InputError

# Each example overwrites the files of the last, so sharing a folder is harmless.
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=120,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
TRAPS = ["NA", "nan", "null", "007", "1e5", "1.10", "1-Mar", "2024-03-01", "=A1", "#N/A", "TRUE"]
gene_ids = st.sampled_from(TRAPS) | st.text("abXé019 .,;'\"-+@#", min_size=1, max_size=8).filter(
    lambda name: name == name.strip()
)


@st.composite
def tables(draw):
    width = draw(st.integers(1, 5))
    row = st.lists(st.integers(0, 2000) | st.integers(0, 10**12), min_size=width, max_size=width)
    return draw(st.dictionaries(gene_ids, row, min_size=1, max_size=8))


def written(table, delimiter=",", number=str, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, **dialect)
    width = len(next(iter(table.values())))
    writer.writerow(["gene", *(f"s{j}" for j in range(width))])
    writer.writerows([gene, *map(number, counts)] for gene, counts in table.items())
    return text.getvalue()


def as_dict(data):
    return dict(zip(data.table.index, data.table.to_numpy().tolist(), strict=True))


@seeded
@given(
    table=tables(),
    delimiter=st.sampled_from("\t,;"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    title=st.sampled_from(["", "Counts of March\n\n", "# made by a tool\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_what_is_written_is_read(read, table, delimiter, ending, quoting, encoding, title, pack):
    text = title + written(table, delimiter, lineterminator=ending, quoting=quoting)
    assert list(as_dict(read(pack(text.encode(encoding)))).items()) == list(table.items())


@seeded
@given(
    table=tables(),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    delimiter=st.sampled_from("\t;"),
    decimals=st.integers(0, 3),
)
def test_local_numbers_are_right_or_refused(read, table, marks, delimiter, decimals):
    def local(count):
        return f"{count:,.{decimals}f}".translate(str.maketrans(",.", marks))

    text = written(table, delimiter, local)
    assert as_dict(read(text, decimal=marks[1])) == table
    with suppress(InputError):
        assert as_dict(read(text)) == table


@seeded
@given(
    times=st.lists(st.integers(0, 300), min_size=1, max_size=6),
    unit=st.sampled_from(["", "h", " min"]),
    random=st.randoms(use_true_random=False),
)
def test_order_of_the_sheet_does_not_matter(read, times, unit, random):
    lines = [f"s{j},{time}{unit}\n" for j, time in enumerate(times)]
    random.shuffle(lines)
    data = read(written({"g": [1] * len(times)}), "sample,time\n" + "".join(lines))
    assert data.timeline["time"].tolist() == sorted(set(times))
    assert data.timeline["time"].loc[data.epochs].tolist() == times


@pytest.mark.parametrize("damaged", ["table", "sheet"])
@seeded
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 60),
            st.integers(0, 12),
            st.binary(max_size=2) | st.text('\n\t,;" .-#1e', max_size=4).map(str.encode),
        ),
        max_size=4,
    )
)
def test_damage_gives_counts_or_an_input_error(read, damaged, edits):
    files = {
        "table": b"gene,length,a,b\ng,900,1,2\nh,800,30,4.5\n__other,0,5,6\n",
        "sheet": b"sample,time,time_unit,strain\na,0,h,wt\nb,1.5,h,wt\n",
    }
    for at, cut, new in edits:
        files[damaged] = files[damaged][:at] + new + files[damaged][at + cut :]
    for sheet in None, files["sheet"]:
        with suppress(InputError):
            data = read(files["table"], sheet)
            assert np.isfinite(data.size_factors).all()
            assert not (data.table < 0).any(axis=None)
            assert data.table.index.is_unique
