"""Atomic writes: a file, or a folder of results, is replaced whole or not at all.

A folder's new files go to a subfolder. When all are there, the earlier ones move to a second
subfolder and the new ones take their place. The manifest leaves first and arrives last, so the
folder never holds files of two runs, and is whole exactly when it holds a manifest.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, listing

MANIFEST = "pyro-contagion.json"
STAGE, PREVIOUS = "unfinished.tmp", "previous.tmp"

#: What every run writes.
RESULTS = (
    "memberships.tsv",
    "labels.tsv",
    "profiles.tsv",
    "courses.tsv",
    "dropped_genes.tsv",
    "fit.nc",
    "report.html",
    "overview.pdf",
    "overview.svg",
)
#: Written where the counts have two or more conditions.
CONTRAST = "contrast.tsv"
_ON_REQUEST = ("selection.tsv", "enrichment.tsv", "stability.tsv", "results.h5ad")
# No file of any other name is ever moved or deleted, whatever a manifest says.
_OURS = (*RESULTS, *_ON_REQUEST, CONTRAST, MANIFEST)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not a {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds.

    The temporary path has the same suffix, for writers that choose a format by it. If the block
    fails, an earlier file at `path` stays as it was.
    """
    given = as_path(path)
    target = Path(os.path.realpath(given))  # write through a link, as open() does
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(given))
    if target.exists() and not target.is_file():
        raise InputError(f"{given} is not an ordinary file, so it can't be replaced.")
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.tmp{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())  # or a power cut could leave the new name with no content
        with suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno and str(error.filename) in ("None", str(temporary)):
            raise OSError(error.errno, os.strerror(error.errno), str(given)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write a file atomically from memory.

    Let no other library write to the disk itself. On a full one, HDF5 can crash the process and
    matplotlib raises an AttributeError; here it is always an OSError that names the file.
    """
    with atomic(path) as temporary:
        temporary.write_bytes(content)


class Folder:
    """The folder of one run. Get it from `results_folder`.

    Attributes:
        path: the folder.
        stage: where the run's files wait until `publish`.
    """

    def __init__(self, path: Path, names: Iterable[str], force: bool) -> None:
        self.path, self.stage, self._previous = path, path / STAGE, path / PREVIOUS
        self._names, self._force = (*names, MANIFEST), force
        self._begun = False

    def claim(self, name: str) -> None:
        """Add a file to those that the run will write, or say why it can't be written."""
        self._names += (name,)
        self._check_free()

    def new(self, name: str) -> Path:
        """The path at which to write one of the results."""
        if not self._begun:  # until now, the fit of an interrupted run was worth keeping
            _clear(self.stage)
            self.stage.mkdir(exist_ok=True)
            self._begun = True
        return self.stage / name

    def holds(self, name: str) -> bool:
        """Whether this run has written the file and not yet published it."""
        return self._begun and (self.stage / name).exists()

    def publish(self, record: Mapping[str, Any]) -> list[str]:
        """Put the new files in place of the earlier ones, and return their names."""
        self._check_free()
        files = {name: checksum(self.stage / name) for name in _OURS if self.holds(name)}
        with atomic(self.new(MANIFEST)) as temporary:
            temporary.write_text(json.dumps({**record, "files": files}, indent=2) + "\n")
        # An earlier file that has no successor goes too, unless someone has edited it.
        stale = [
            name
            for name, digest in _listed(self.path).items()
            if name not in files and (self.path / name).is_file()
            and checksum(self.path / name) == digest
        ]  # fmt: skip
        try:
            self._previous.mkdir()
            _move([MANIFEST, *files, *stale], self.path, self._previous)
            _move([*files, MANIFEST], self.stage, self.path)
        finally:
            self._settle()
        return list(files)

    def _settle(self) -> None:
        """Undo a swap that stopped part-way, or clear up after one that finished."""
        if not self._previous.exists():
            return
        if (self.stage / MANIFEST).exists():
            arrived = [name for name in _listed(self.stage) if not (self.stage / name).exists()]
            _move(arrived, self.path, self.stage)
            _move(_OURS, self._previous, self.path)
        _clear(self._previous)

    def _check_free(self) -> None:
        taken = [name for name in self._names if os.path.lexists(self.path / name)]
        for name in taken:
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder. Choose another --out.")
        if taken and not self._force:
            raise InputError(
                f"{self.path} already holds {listing(taken, 10)}. Add --force to replace "
                f"{'it' if len(taken) == 1 else 'them'}, or choose another --out."
            )

    def _check_writable(self) -> None:
        self.stage.mkdir(exist_ok=True)
        probe = self.stage / ".probe.tmp"
        try:
            probe.write_bytes(bytes(4096))  # finds a full disk too
        finally:
            probe.unlink(missing_ok=True)


@contextmanager
def results_folder(path: Path, names: Iterable[str], force: bool) -> Iterator[Folder]:
    """Claim a folder for the files `names`, or say at once why they can't be written there."""
    folder = Folder(path, names, force)
    created: list[Path] = []
    try:
        with _unwritable(path):
            if path.exists() and not path.is_dir():
                raise InputError(f"--out must be a folder, and {path} is a file.")
            created = [parent for parent in (path, *path.parents) if not parent.exists()]
            path.mkdir(parents=True, exist_ok=True)
        with _locked(path):
            try:
                with _unwritable(path):
                    for own in (STAGE, PREVIOUS):
                        _refuse_foreign(path / own)
                    folder._settle()
                    folder._check_free()
                    folder._check_writable()
                yield folder
            finally:
                if folder._begun and not folder.holds("fit.nc"):
                    _clear(folder.stage)
                created.insert(0, folder.stage)
    finally:
        for empty in created:
            with suppress(OSError):
                empty.rmdir()


@contextmanager
def _unwritable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Can't write to --out {path}: {error.strerror}.") from None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep a second run out. The lock ends with the process, so a kill leaves none behind."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with _unwritable(path):
        descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing to {path}. Choose another --out.") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)


def _is_ours(file: Path) -> bool:
    return file.name in _OURS or (file.name.startswith(".") and ".tmp" in file.name)


def _refuse_foreign(folder: Path) -> None:
    if folder.is_symlink() or (folder.exists() and not folder.is_dir()):
        raise InputError(f"{folder} is in the way. Move it, or choose another --out.")
    if folder.name == PREVIOUS and folder.exists() and not all(map(_is_ours, folder.iterdir())):
        raise InputError(f"{folder} holds other files. Move them, or choose another --out.")


def _clear(folder: Path) -> None:
    """Delete our files from a subfolder, and the subfolder if that empties it."""
    if folder.is_dir():
        for file in filter(_is_ours, list(folder.iterdir())):
            file.unlink()
        with suppress(OSError):
            folder.rmdir()


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        if os.path.lexists(source / name):
            os.replace(source / name, target / name)


def _listed(folder: Path) -> dict[str, str]:
    """The files that a folder's manifest lists, with their checksums."""
    try:
        files = json.loads((folder / MANIFEST).read_bytes())["files"]
        return {name: files[name] for name in _OURS if name in files}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
