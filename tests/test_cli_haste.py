import os
import sys

import pytest

from pyro_contagion.commands.haste import meanwhile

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
