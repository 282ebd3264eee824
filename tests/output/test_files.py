import errno
import os

import pytest

from pyro_contagion import InputError
from pyro_contagion.output.files import atomic


def test_the_file_appears_only_when_whole(tmp_path):
    target = tmp_path / "figure.png"
    with atomic(target) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".png")
        temporary.write_text("new")
        assert not target.exists()
    assert target.read_text() == "new"
    assert os.listdir(tmp_path) == ["figure.png"]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failure_leaves_the_earlier_file(error, tmp_path):
    target = tmp_path / "fit.nc"
    target.write_text("old")

    def write():
        with atomic(target) as temporary:
            temporary.write_text("ne")
            raise error

    with pytest.raises(type(error)):
        write()
    assert target.read_text() == "old"
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_a_link_and_permissions_survive(tmp_path):
    target, link = tmp_path / "real", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


def test_errors_name_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.fit\.nc"):
        atomic(tmp_path / "absent" / "fit.nc").__enter__()
    with pytest.raises(IsADirectoryError):
        atomic(tmp_path).__enter__()
    with pytest.raises(InputError, match="file name"):
        atomic(3).__enter__()
