import pytest

import pyro_contagion as pc


@pytest.fixture
def write(tmp_path):
    def write(content, name="counts.tsv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read a table, and a sample sheet if there is one, from their contents."""

    def read(table, sheet=None, **options):
        samples = None if sheet is None else write(sheet, "samples.csv")
        return pc.read_counts(write(table), samples, **options)

    return read
