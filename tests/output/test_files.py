import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest

from pyro_contagion import InputError
from pyro_contagion.output.files import MANIFEST, PREVIOUS, STAGE, atomic, results_folder

OLD, NEW = ("labels.tsv", "fit.nc", "enrichment.tsv"), ("labels.tsv", "fit.nc", "selection.tsv")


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


def write(out, names, text, force=True):
    with results_folder(out, names, force) as folder:
        for name in names:
            folder.new(name).write_text(text)
        folder.publish({"run": text})


def contents(out):
    """Each result's text, and for the manifest the run that wrote it."""
    texts = {file.name: file.read_text() for file in out.iterdir() if file.is_file()}
    return {n: json.loads(text)["run"] if n == MANIFEST else text for n, text in texts.items()}


def whole(names, text):
    return dict.fromkeys([*names, MANIFEST], text)


def test_force_replaces_our_files_and_no_others(tmp_path):
    write(tmp_path, OLD, "old")
    with pytest.raises(InputError, match=r"labels\.tsv.*--force"):
        write(tmp_path, NEW, "new", force=False)
    assert contents(tmp_path) == whole(OLD, "old")

    theirs = {"notes.txt": "mine", "stability.tsv": "mine"}
    for name, text in theirs.items():
        (tmp_path / name).write_text(text)
    manifest = json.loads((tmp_path / MANIFEST).read_text())
    manifest["files"]["notes.txt"] = manifest["files"]["fit.nc"]
    (tmp_path / "notes.txt").write_text("old")
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    write(tmp_path, NEW, "new")
    assert contents(tmp_path) == whole(NEW, "new") | theirs | {"notes.txt": "old"}
    assert all(file.is_file() for file in tmp_path.iterdir())


def test_an_edited_result_with_no_successor_stays(tmp_path):
    write(tmp_path, OLD, "old")
    (tmp_path / "enrichment.tsv").write_text("annotated")
    write(tmp_path, NEW, "new")
    assert contents(tmp_path) == whole(NEW, "new") | {"enrichment.tsv": "annotated"}


def test_a_kill_at_any_rename_never_mixes_runs_and_is_undone(tmp_path, monkeypatch):
    out, snapshots, replace = tmp_path / "out", [], os.replace
    write(out, OLD, "old")

    def spy(source, target):  # what a kill at this moment would leave
        replace(source, target)
        snapshots.append(shutil.copytree(out, tmp_path / str(len(snapshots))))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", spy)
        write(out, NEW, "new")
    assert len(snapshots) == 9
    for snapshot in snapshots:
        found = contents(snapshot)
        assert len(set(found.values())) <= 1
        assert MANIFEST not in found or found in (whole(OLD, "old"), whole(NEW, "new"))
        with pytest.raises(InputError, match="--force"):
            write(snapshot, NEW, "third", force=False)
        expected = whole(NEW, "new") if snapshot == snapshots[-1] else whole(OLD, "old")
        assert contents(snapshot) == expected
        assert not (snapshot / PREVIOUS).exists()


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
@pytest.mark.parametrize("when", range(9))
def test_a_failure_at_any_rename_leaves_the_earlier_results(error, when, tmp_path, monkeypatch):
    write(tmp_path, OLD, "old")
    calls, replace = itertools.count(), os.replace

    def failing(source, target):
        if next(calls) == when:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(type(error)):
        write(tmp_path, NEW, "new")
    assert contents(tmp_path) == whole(OLD, "old")
    assert (tmp_path / STAGE / "fit.nc").read_text() == "new"


def test_a_run_that_writes_nothing_leaves_nothing(tmp_path):
    with results_folder(tmp_path / "a" / "b", NEW, False):
        pass
    assert os.listdir(tmp_path) == []


def test_places_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "fit.nc").mkdir()
    for out, message in [("file", "is a file"), ("file/out", "Can't write"), (".", "is a folder")]:
        with pytest.raises(InputError, match=message):
            write(tmp_path / out, NEW, "new")

    def denied(*args):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "write_bytes", denied)  # permissions don't bind root
    with pytest.raises(InputError, match=r"Can't write to --out.*Permission denied"):
        write(tmp_path / "out", NEW, "new")
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no lock on folders")
def test_a_second_run_is_kept_out(tmp_path):
    with results_folder(tmp_path, NEW, True), pytest.raises(InputError, match="Another run"):
        write(tmp_path, NEW, "new")
