"""Split delimited text or a workbook into cells, kept as they were written."""

from __future__ import annotations

import copy
import csv
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count, islice
from typing import Any

import numpy as np

from ...errors import InputError
from .. import limits
from .files import Source
from .numerals import Numerals
from .workbook import WORKBOOKS, Worksheet, read_worksheets

_INVISIBLE = " \t\n\u00a0\u202f\u2009\u3000\u200b\ufeff\x1a\x00"
COMMENT_MARKS = ("#", "!", "```")
_SPARE_LINES = 1000  # titles, headers and summary rows


class Grid:
    """The non-empty rows and columns of a file.

    `codes` points into `words`, the distinct cells without their stray spaces; 0 is the empty
    cell. Counts repeat so much that this takes a tenth of the memory of one string a cell.
    `lines` is each row's line in the file, and `lengths` its number of fields.
    """

    def __init__(
        self, rows: Iterable[tuple[int, list[str]]], delimiter: str, name: str = ""
    ) -> None:
        self.name = name
        self.notes: list[str] = []
        vocabulary: dict[str, int] = defaultdict(count(1).__next__, {"": 0})
        cells, lengths, lines = array("i"), array("i"), array("i")
        width = 0
        for line, row in rows:
            if any(row):
                cells.extend(map(vocabulary.__getitem__, row))
                lengths.append(len(row))
                lines.append(line)
                width = max(width, len(row))
                limits.check_cells(len(lines), width)
        stripped = [word.strip(_INVISIBLE) for word in vocabulary]
        del vocabulary
        distinct: dict[str, int] = {}
        merged = np.array([distinct.setdefault(word, len(distinct)) for word in stripped], np.int32)
        self.words = np.array(list(distinct), object)
        del distinct, stripped

        codes = np.zeros((len(lines), width), np.int32)
        codes[np.arange(width) < np.asarray(lengths)[:, None]] = merged[np.asarray(cells)]
        used_rows, used_columns = codes.any(axis=1), codes.any(axis=0)
        self.codes = codes[np.ix_(used_rows, used_columns)]
        self.lines = np.asarray(lines)[used_rows]
        self.lengths = np.cumsum(used_columns)[np.asarray(lengths)[used_rows] - 1]
        self.numerals = Numerals(self.words.tolist(), delimiter)
        self.kinds = self.numerals.kinds[self.codes]

    def row(self, position: int) -> list[str]:
        """The cells of one row."""
        return self.words[self.codes[position]].tolist()

    def rows(self, positions: np.ndarray) -> Grid:
        """A grid of only these rows."""
        part = copy.copy(self)
        for name in ("codes", "kinds", "lines", "lengths"):
            setattr(part, name, getattr(self, name)[positions])
        return part

    def is_comment(self, position: int) -> bool:
        """Whether a row starts as comments do."""
        return self.words[self.codes[position, 0]].startswith(COMMENT_MARKS)


def read_grids(source: Source, encoding: str | None, worksheet: str | None = None) -> list[Grid]:
    """One grid for a text file, or one for each worksheet that has any cells."""
    if source.head.startswith(WORKBOOKS):
        grids = [_worksheet_grid(sheet) for sheet in read_worksheets(source, worksheet)]
    else:
        grids = [_read_text(source, encoding)]
    grids = [grid for grid in grids if grid.codes.size]
    if not grids:
        raise InputError(f"The {'worksheet' if worksheet else 'file'} is empty.")
    return grids


def _read_text(source: Source, code_page: str | None) -> Grid:
    survey = source.survey(most_lines=limits.MAX_GENES + _SPARE_LINES)
    encoding, notes = source.find_encoding(survey.is_utf8, code_page)
    with source.text(encoding) as text, _long_fields():
        sample = [line for line in text.readlines(1 << 18)[:300] if line.strip()]
        declared = re.fullmatch(r'"?sep=(.)"?\n', sample[0], re.IGNORECASE) if sample else None
        delimiter = declared[1] if declared else _find_delimiter(sample)
        limits.check_cells(survey.lines - 1, _usual_width(sample, delimiter)[0] - 1)
        text.seek(0)
        grid = Grid(islice(_records(text, delimiter), bool(declared), None), delimiter)
    grid.notes += notes
    return grid


@contextmanager
def _long_fields() -> Iterator[None]:
    """Allow a field that lists thousands of exons, and leave the caller's limit as it was."""
    previous = csv.field_size_limit(1 << 24)
    try:
        yield
    except csv.Error as error:
        raise InputError(f"The text can't be split into fields ({error}).") from None
    finally:
        csv.field_size_limit(previous)


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = _split(lines, delimiter)
    line, width = 1, 2
    for row in reader:
        # A quoted cell may hold line breaks, but not whole rows of the table.
        if reader.line_num > line and any(
            "\n" in cell and cell.count(delimiter) >= max(width, len(row)) - 1 for cell in row
        ):
            raise InputError(f"The quotation mark on line {line} is not closed on that line.")
        yield line, row
        line, width = reader.line_num + 1, len(row) or width


def _usual_width(sample: list[str], delimiter: str) -> tuple[int, float, float]:
    """The commonest number of fields, the share of lines with it, and the share that split."""
    widths = [len(row) for row in _split(sample, delimiter)]
    split = Counter(width for width in widths if width > 1)
    if not split:
        return 1, 0, 0
    width, lines = split.most_common(1)[0]
    return width, lines / len(widths), split.total() / len(widths)


def _find_delimiter(sample: list[str]) -> str:
    if any(re.match(r"!Series_\w+\t", line) for line in sample[:3]):  # GEO
        return "\t"
    lines = [line for line in sample if not line.startswith(COMMENT_MARKS)] or sample
    # The later lines, because titles are prose.
    lines = lines[len(lines) // 4 :]
    usual = {delimiter: _usual_width(lines, delimiter) for delimiter in "\t;,| "}
    if usual["\t"][2] >= 0.5:
        return "\t"
    # With decimal commas a comma splits evenly too, so the semicolon wins a tie.
    best = max("\t;,|", key=lambda delimiter: usual[delimiter][1])
    return best if usual[best][2] >= 0.5 or usual[best][1] >= usual[" "][1] else " "


def _worksheet_grid(sheet: Worksheet) -> Grid:
    # As with semicolons, nothing says how numbers that are stored as text were written.
    grid = Grid(sheet.rows, ";", sheet.name)
    grid.notes += sheet.notes
    return grid
