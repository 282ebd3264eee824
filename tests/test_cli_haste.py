import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.commands.ahead import work_ahead
from pyro_contagion.commands.flags import Plan
from pyro_contagion.commands.haste import meanwhile
from pyro_contagion.inference.fit import share_start
from pyro_contagion.inference.sharing import shared_work

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.mark.parametrize(("cores", "elsewhere"), [({0}, False), ({0, 1}, True)])
def test_a_spare_core_does_the_writing(cores, elsewhere, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: cores)
    with meanwhile(lambda: (tmp_path / "file").write_text(str(os.getpid()))) as finish:
        finish()
        assert ((tmp_path / "file").read_text() != str(os.getpid())) == elsewhere


def test_its_error_is_raised_here_and_not_printed(tmp_path, capfd):
    with meanwhile((tmp_path / "absent/file").touch) as finish, pytest.raises(FileNotFoundError):
        finish()
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("cores", [{0}, {0, 1}])
def test_the_result_comes_back(cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: cores)
    with meanwhile(lambda: (os.getpid(), bytes(10**6))) as finish:
        process, large = finish()
    assert (process == os.getpid(), large) == (len(cores) == 1, bytes(10**6))


def test_the_quick_exit_keeps_the_status_the_output_and_the_handlers():
    program = """
import atexit
from pyro_contagion.commands.haste import own_process
with own_process():
    atexit.register(print, "handled", end="")
    raise SystemExit(130)
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, "handled", "")


COMMAND = """
import os, sys
from pyro_contagion.__main__ import run
os.sched_getaffinity = lambda process: set(range({}))
try:
    run()
finally:
    print(*sys.modules)
"""


def test_one_core_writes_what_two_do_and_neither_imports_what_it_lacks_a_use_for(tmp_path):
    table = pc.simulate(pc.DiNB(2), 60, 4, seed=0, replicates=2, mean_total=600).data.table
    table.to_csv(tmp_path / "counts.tsv", sep="\t")
    sheet = {"sample": table.columns, "time": np.repeat(range(4), 2), "run": ["a", "b"] * 4}
    pd.DataFrame(sheet).to_csv(tmp_path / "samples.tsv", sep="\t", index=False)
    words = "fit counts.tsv --samples samples.tsv --themes 2 --method cavi --covariate run -q --out"
    for n_cores in "12":
        command = [sys.executable, "-c", COMMAND.format(n_cores), *words.split(), n_cores]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        assert not {"arviz", "dask", "xarray", "matplotlib.pyplot"} & set(ended.stdout.split())
    for name in ("labels.tsv", "report.html", "overview.pdf", "overview.svg"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
@pytest.mark.parametrize("flavor", ["normalized", "basic"])
def test_the_noise_measured_ahead_is_the_fits_own(flavor):
    data = pc.simulate(pc.DiBNB(2), 80, 4, seed=0, replicates=2, mean_total=600).data
    table = data.table.astype(float)
    table.iloc[0], table.iloc[1, :3] = 0, np.nan
    data, model = pc.Counts(table, data.epochs), pc.DiBNB(2, flavor)
    alone = pc.fit(model, data, "cavi", n_starts=1)
    with work_ahead(data, Plan("2", flavor=flavor)) as ahead, shared_work():
        share_start(model, data, 0, known := ahead.noise(), n_starts=1)
        helped = pc.fit(model, data, "cavi", n_starts=1)
    assert "tau" in known
    for name, value in alone.estimates.items():
        np.testing.assert_array_equal(helped.estimates[name], value, name)
