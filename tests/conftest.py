from pathlib import Path

import pytest

import pyro_contagion as pc


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    # ArviZ's first import of a day writes a file, and fails if two workers do so at once.
    import arviz  # noqa: F401


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real count tables (../shared) are not here")
    return folder


@pytest.fixture(scope="session")
def yeast(shared):
    folder = shared / "data"
    data = pc.read_counts(folder / "fission_counts.tsv.gz", folder / "fission_wt_samples.tsv")
    return data.filter(min_count=20)
