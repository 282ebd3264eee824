"""Open a file whatever its compression and encoding, within the size limits."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError, suggest
from .. import limits
from ..wording import option

_CHUNK = 1 << 20
_LONGEST_LINE = 64 * _CHUNK
_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNREAD = {
    b"PAR1\x15": "a Parquet file",
    b"ARROW1\x00": "a Feather file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    **{b"\x80%c\x95" % protocol: "a Python pickle" for protocol in (4, 5)},
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every error that reading it raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        try:
            hint = suggest(path.name, [other.name for other in path.parent.iterdir()])
        except OSError:
            hint = ""
        raise InputError(f"{path}: There is no such file.{hint}") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: The file is damaged or cut short ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: The file can't be read ({error.strerror or error}).") from None


class Scan(NamedTuple):
    """What one pass over a file's bytes shows."""

    lines: int
    is_utf8: bool


class InputFile:
    """The decompressed bytes of a file, which can be read more than once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._piped: bytes | None = None
        if not path.is_file():  # a pipe can be read only once
            with path.open("rb") as stream:
                self._piped = b"".join(_chunks(stream))
        with self.open() as stream:
            self.head: bytes = stream.read(4096)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Open the bytes, decompressed as their first bytes say, whatever the file's name."""
        with self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as raw:
            magic = raw.read(10)
            raw.seek(0)
            opener = next((f for mark, f in _COMPRESSIONS.items() if magic.startswith(mark)), None)
            if opener is None:
                limits.check_bytes(raw.seek(0, io.SEEK_END))
                raw.seek(0)
            with opener(raw) if opener else raw as stream:
                yield stream

    def content(self) -> bytes:
        """All the bytes at once, for formats that can't be streamed."""
        with self.open() as stream:
            return b"".join(_chunks(stream))

    def survey(self, most_lines: int | None = None) -> Scan:
        """Check the limits in constant memory, before anything is parsed."""
        decoder = codecs.getincrementaldecoder("utf-8")()
        feeds = returns = unbroken = 0
        is_utf8 = True
        with self.open() as stream:
            for chunk in _chunks(stream):
                before = feeds + returns
                feeds += chunk.count(b"\n")
                returns += 0 if feeds else chunk.count(b"\r")
                unbroken = 0 if feeds + returns > before else unbroken + len(chunk)
                if unbroken > _LONGEST_LINE:
                    raise InputError(f"A line is over the limit of {_LONGEST_LINE:,} bytes.")
                if most_lines is not None and (feeds or returns) > most_lines:
                    raise InputError(
                        f"The file has more lines than the limit of {limits.MAX_GENES:,} genes."
                    )
                is_utf8 = is_utf8 and _decodes(decoder, chunk)
        return Scan(feeds or returns, is_utf8 and _decodes(decoder, b""))

    @contextmanager
    def text(self, encoding: str) -> Iterator[io.TextIOWrapper]:
        """Open the text, with every kind of line end read as a newline."""
        try:
            with self.open() as stream, io.TextIOWrapper(stream, encoding) as text:
                yield text
        except UnicodeError as error:
            raise InputError(
                f"The file is not valid {encoding} text ({error}). Save it as UTF-8."
            ) from None

    def find_encoding(self, is_utf8: bool, code_page: str | None) -> tuple[str, list[str]]:
        """Return the encoding, and a note if it had to be guessed."""
        for mark, encoding in _MARKS.items():
            if self.head.startswith(mark):
                return encoding, []
        for mark, name in _UNREAD.items():
            if self.head.startswith(mark):
                raise InputError(f"This is {name}, which can't be read. Save it as TSV or CSV.")
        even, odd = self.head[::2].count(0), self.head[1::2].count(0)
        if max(even, odd) > len(self.head) / 4 > 2 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le", []
        if len(re.findall(rb"[\x00-\x08]", self.head)) > max(2, len(self.head) / 100):
            raise InputError(
                "This is not text, an Excel workbook, an R file or an .h5ad file. "
                "Export the table as TSV or CSV."
            )
        if is_utf8 or self.head.startswith(codecs.BOM_UTF8):
            return "utf-8-sig", []
        return (code_page, []) if code_page else self._guess_code_page()

    def _guess_code_page(self) -> tuple[str, list[str]]:
        from charset_normalizer import from_bytes

        with self.text("latin-1") as text:
            fields = (f for line in text if not line.isascii() for f in line.split("\t"))
            sample = " ".join(islice((f[:2000] for f in fields if not f.isascii()), 500))
        raw = sample.encode("latin-1")
        partly = raw.decode("utf-8", "replace")
        if sum(not letter.isascii() for letter in partly) > 2 * partly.count("\ufffd") > 0:
            near = partly[max(0, partly.index("\ufffd") - 15) :][:30]
            raise InputError(
                f"The text mixes UTF-8 with another encoding, at {near!r}. Retype that character "
                "and save the file as UTF-8."
            )
        # A few accents fit many code pages. Western ones stand among plain letters.
        encoding = "cp1252"
        if "\ufffd" in raw.decode(encoding, "replace") or re.search(rb"[\x80-\xff]{4}", raw):
            best = from_bytes(raw).best()
            if best is None:
                raise InputError(
                    "The text is not UTF-8, and its code page is unclear. Save it as UTF-8, or "
                    f"name the code page, as in {option('encoding', 'cp1250')}."
                )
            encoding = best.encoding
        words = raw.decode(encoding, "replace").replace(",", " ").replace(";", " ").split()
        example = next((word for word in words if not word.isascii()), "")[:40]
        return encoding, [
            f"The text is not UTF-8. It was read as {encoding}, which gives {example!r}; if that "
            f"is wrong, name the code page, as in {option('encoding', 'cp1250')}."
        ]


def _chunks(stream: Any) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        limits.check_bytes(size)
        yield chunk


def _decodes(decoder: codecs.IncrementalDecoder, chunk: bytes) -> bool:
    try:
        decoder.decode(chunk, final=not chunk)
    except UnicodeDecodeError:
        return False
    return True
