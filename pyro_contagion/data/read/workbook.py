"""Read the cells of a workbook as text."""

from __future__ import annotations

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import starmap
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...errors import InputError, listing, suggest
from .. import limits
from .files import InputFile

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A worksheet is loaded as a full rectangle, at 32 bytes a cell, however few of them are filled.
_LARGEST_SPARSE = 5_000_000
_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c\s(?:[^>]*\s)?r=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>(?!\s*</)"""
)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_EXCEL_ZERO = datetime.datetime(1899, 12, 31)


class Worksheet(NamedTuple):
    """A worksheet's rows that have any cells, each with its line."""

    name: str
    rows: list[tuple[int, list[str]]]


def read_worksheets(source: InputFile, wanted: str | None) -> Iterator[Worksheet]:
    """Every worksheet, or the wanted one."""
    from python_calamine import CalamineError, CalamineWorkbook

    content = source.content()
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            for name, member in _members(archive).items():
                if wanted in (None, name):
                    _check_xlsx(archive, member, name)
            if "content.xml" in archive.namelist():
                _check_ods(archive)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if wanted is not None and wanted not in names:
            raise InputError(
                f"There is no worksheet {wanted!r}, only {listing(names, 20)}."
                + suggest(wanted, names)
            )
        for name in names if wanted is None else [wanted]:
            yield _as_text(book.get_sheet_by_name(name), name)
    except CalamineError as error:
        raise InputError(
            f"This is not a readable workbook ({error}). If it is a zip archive, unpack it first."
        ) from None


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where an .xlsx archive keeps each worksheet. Other formats have none."""
    try:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    except (KeyError, ElementTree.ParseError):
        return {}
    paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    members = {
        sheet.get("name", ""): posixpath.normpath(paths.get(value, "/"))[1:]
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }
    return {name: member for name, member in members.items() if member in archive.namelist()}


def _check_xlsx(archive: zipfile.ZipFile, member: str, name: str) -> None:
    filled, rest = 0, b""
    right = bottom = (b"A", b"1")
    with archive.open(member) as stream:
        while chunk := stream.read(1 << 22):
            text, end, rest = (rest + chunk).rpartition(b"row>")
            if cells := _FILLED_CELL.findall(text + end):
                filled += len(cells)
                right = max([right, *cells], key=lambda cell: (len(cell[0]), cell[0]))
                bottom = max([bottom, *cells], key=lambda cell: int(cell[1]))
    width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(right[0])))
    far = dict.fromkeys(b"".join(cell).decode() for cell in (right, bottom))
    _check_extent(name, filled, int(bottom[1]), width, " and ".join(far))


def _check_ods(archive: zipfile.ZipFile) -> None:
    """This format gives no addresses, but says how often each row and cell repeats."""
    filled = line = height = width = 0
    with archive.open("content.xml") as stream, suppress(ElementTree.ParseError):
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                rows, column = int(element.get(f"{_TABLE}number-rows-repeated", 1)), 0
                line += rows
                for cell in element:
                    column += (cells := int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
                    if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                        filled, height, width = filled + rows * cells, line, max(width, column)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                far = f"row {height:,} and column {width:,}"
                _check_extent(element.get(f"{_TABLE}name", ""), filled, height, width, far)
                filled = line = height = width = 0


def _check_extent(name: str, filled: int, height: int, width: int, far: str) -> None:
    """Refuse a far cell now: running out of memory in the loader would abort the process."""
    if width * height > max(_LARGEST_SPARSE, 4 * filled):
        raise InputError(
            f"Worksheet {name!r} has {filled:,} filled cells, but reaches as far as {far}. "
            "Delete what lies outside the table, or save it as CSV."
        )
    limits.check_cells(height, width)


def _as_text(sheet: Any, name: str) -> Worksheet:
    limits.check_cells(sheet.height, sheet.width)

    def text(column: int, cell: Any) -> str:
        if isinstance(cell, float) and cell.is_integer():
            return str(int(cell))
        if isinstance(cell, float) and column and re.fullmatch(r"[1-9]\d*\.\d{3}", str(cell)):
            return f"{cell}0"  # unlike the text 1.234, this can't mean thousands
        if isinstance(cell, datetime.date) and cell.year <= 1900:
            # A day or more, in a cell that is formatted as a time of day.
            cell = datetime.datetime.fromisoformat(cell.isoformat()) - _EXCEL_ZERO
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(abs(total := round(cell.total_seconds())), 60)
            return f"{'-' * (total < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        return str(cell)

    rows = [
        (line, list(starmap(text, enumerate(row))))
        for line, row in enumerate(sheet.to_python(skip_empty_area=False), start=1)
        if row.count("") < len(row)
    ]
    return Worksheet(name, rows)
