"""Writing a file so that it is either whole or not there."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError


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
