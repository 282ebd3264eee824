"""Split a file into cells as they were written, and read numbers as any country writes them."""

from __future__ import annotations

import copy
import csv
import re
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count, islice
from math import nan
from typing import Any

import numpy as np

from ...errors import InputError
from .. import limits
from ..wording import option
from .files import InputFile
from .names import is_corner, is_summary_row
from .r_data import is_r_data, read_r_tables
from .workbook import WORKBOOKS, read_worksheets

_INVISIBLE = " \t\n\u00a0\u202f\u2009\u3000\u200b\ufeff\x1a\x00"
COMMENT_MARKS = ("#", "!", "```")
_SPARE_LINES = 1000  # titles, headers and summary rows

BLANK, MISSING, NUMBER, TEXT = range(4)
_MISSING = {"na", "n/a", "#n/a", "#nv", "<na>", "nan", "null", "none"}
_STARTS = frozenset("0123456789+-−.,")
_GAPS = " '"
# Full-width forms, thin spaces and typeset signs. Not NFKC, which would turn 10³ into 103.
_TO_ASCII = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)} | {
    ord(typeset): plain for typeset, plain in zip("\u00a0\u202f\u2009’−", "   '-", strict=True)
}


class CellGrid:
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

    def rows(self, positions: np.ndarray) -> CellGrid:
        """A grid of only these rows."""
        part = copy.copy(self)
        for name in ("codes", "kinds", "lines", "lengths"):
            setattr(part, name, getattr(self, name)[positions])
        return part

    def is_comment(self, position: int) -> bool:
        """Whether a row starts as comments do."""
        return self.words[self.codes[position, 0]].startswith(COMMENT_MARKS)


def read_grids(
    source: InputFile, encoding: str | None, worksheet: str | None = None
) -> list[CellGrid]:
    """One grid for a text file, or one for each worksheet or R table that has any cells."""
    if source.head.startswith(WORKBOOKS):
        # As with semicolons, nothing says how numbers that are stored as text were written.
        grids = [CellGrid(rows, ";", name) for name, rows in read_worksheets(source, worksheet)]
    elif is_r_data(source):
        grids = [CellGrid(rows, ",", name) for name, rows in read_r_tables(source, worksheet)]
    else:
        grids = [_read_text(source, encoding)]
    grids = [grid for grid in grids if grid.codes.size]
    if not grids:
        raise InputError(f"The {'worksheet' if worksheet else 'file'} is empty.")
    return grids


def _read_text(source: InputFile, code_page: str | None) -> CellGrid:
    survey = source.survey(most_lines=limits.MAX_GENES + _SPARE_LINES)
    encoding, notes = source.find_encoding(survey.is_utf8, code_page)
    with source.text(encoding) as text, _long_fields():
        sample = [line for line in text.readlines(1 << 18)[:300] if line.strip()]
        declared = re.fullmatch(r'"?sep=(.)"?\n', sample[0], re.IGNORECASE) if sample else None
        delimiter = declared[1] if declared else _find_delimiter(sample)
        limits.check_cells(survey.lines - 1, _usual_width(sample, delimiter)[0] - 1)
        if survey.lines >= limits.MAX_GENES:
            text.seek(0)
            limits.check_shape(_count_genes(text, delimiter, _usual_width(sample, delimiter)[0]), 1)
        text.seek(0)
        grid = CellGrid(islice(_records(text, delimiter), bool(declared), None), delimiter)
    grid.notes += notes
    return grid


def _count_genes(text: Iterator[str], delimiter: str, width: int) -> int:
    """Count the rows in constant memory, less the header and what is no gene at either end."""
    top = list(islice(text, _SPARE_LINES))
    bottom = deque(enumerate(text, len(top) + 1), _SPARE_LINES)
    ends = [line for line in (*top, *(line for _, line in bottom)) if line.strip()]
    spare = len(top) + len(bottom) - len(ends)
    for row in _split(ends, delimiter):
        titled = len(row) < width or not any(row[1:]) or row[0].startswith(COMMENT_MARKS)
        spare += (
            titled
            or not any(cell[:1].isdigit() for cell in row[1:])
            or is_summary_row(row[0])
            or is_corner(row[0])
        )
    return (bottom[-1][0] if bottom else len(top)) - spare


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
    # Bars that the header lacks are within the ids.
    if best == "|" and usual[" "][1] >= usual[best][1] and "|" not in sample[0]:
        return " "
    return best if usual[best][2] >= 0.5 or usual[best][1] >= usual[" "][1] else " "


class _Style:
    """Numbers with one decimal mark, and the other mark or a gap between thousands."""

    def __init__(self, decimal: str, other: str) -> None:
        # The last form is the Indian one: 12,34,567.
        grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
        if decimal == ",":
            grouped = grouped.partition("|")[0]
        self.pattern = re.compile(
            rf"[-+]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?",
            re.ASCII,
        )
        self.plain = str.maketrans({**dict.fromkeys(other + _GAPS), decimal: "."})

    def read(self, word: str) -> float:
        return float(word.translate(self.plain)) if self.pattern.fullmatch(word) else nan


_POINT, _COMMA = _Style(".", ","), _Style(",", ".")


class Numerals:
    """The distinct cells of a file: the kind of each, and its value under each decimal mark."""

    def __init__(self, words: list[str], delimiter: str) -> None:
        self.words, self.delimiter = words, delimiter
        self.kinds = np.full(len(words), TEXT, np.int8)
        self.point, self.comma = np.full((2, len(words)), nan)
        for i, word in enumerate(words):
            if not word:
                self.kinds[i] = BLANK
            elif word.isascii() and word.isdigit():
                self.point[i] = self.comma[i] = float(word)
            elif word[0] in _STARTS or word[0].isdecimal():
                word = word if word.isascii() else word.translate(_TO_ASCII)
                self.point[i], self.comma[i] = _POINT.read(word), _COMMA.read(word)
            elif len(word) <= 4 and word.casefold() in _MISSING:
                self.kinds[i] = MISSING
        self.kinds[~(np.isnan(self.point) & np.isnan(self.comma))] = NUMBER

    def values(self, codes: np.ndarray, decimal: str | None) -> tuple[np.ndarray, list[str]]:
        """Read these cells with the one decimal mark that fits them all; NaN if not a number."""
        used = np.zeros(len(self.words), bool)
        used[codes] = True
        used &= self.kinds == NUMBER
        only_point = np.flatnonzero(used & np.isnan(self.comma))
        only_comma = np.flatnonzero(used & np.isnan(self.point))
        if len(only_point) and len(only_comma):
            raise InputError(
                f"The numbers mix decimal points and decimal commas, as in "
                f"{self.words[only_point[0]]!r} and {self.words[only_comma[0]]!r}."
            )
        notes = []
        doubtful = used & (self.point != self.comma)
        if len(only_point) or len(only_comma) or not doubtful.any():
            decimal = "," if len(only_comma) else "."
        elif decimal is None:
            examples = [self.words[i] for i in np.flatnonzero(doubtful)]
            decimal = self._infer_mark(examples, self.point[used & ~doubtful])
            if decimal not in examples[0]:
                value = (self.point if decimal == "." else self.comma)[doubtful.argmax()]
                notes.append(f"Numbers such as {examples[0]!r} were read as {value:.0f}.")
        return (self.point if decimal == "." else self.comma)[codes], notes

    def _infer_mark(self, doubtful: list[str], plain: np.ndarray) -> str:
        """Decide whether 1.234 is about one or about a thousand, or refuse to."""
        mark, other = (".", ",") if "." in doubtful[0] else (",", ".")
        large = (plain >= 1000).any()
        # Countries with a decimal comma don't separate fields with it.
        if self.delimiter == "," or (mark == "." and large and self.delimiter != ";"):
            return "."
        # A writer that prints 7 without decimals would print 1.230 as 1.23.
        if len(doubtful) >= 10 and plain.any() and not large:
            padded = any(word.endswith("0") for word in doubtful)
            if padded and all(mark in word for word in doubtful):
                return other
        raise InputError(
            f"{doubtful[0]!r} can mean {doubtful[0].replace(mark, '')} or a number with three "
            f"decimals. Give the decimal mark: {option('decimal', other)} if {mark!r} separates "
            f"thousands, or else {option('decimal', mark)}."
        )
