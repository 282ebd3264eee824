"""Read numbers as different countries write them."""

from __future__ import annotations

import re
from math import nan

import numpy as np

from ...errors import InputError
from ..wording import option

BLANK, MISSING, NUMBER, TEXT = range(4)
_MISSING = {"na", "n/a", "#n/a", "#nv", "<na>", "nan", "null", "none"}
_STARTS = frozenset("0123456789+-−.,")
_GAPS = " '"
# Full-width forms, thin spaces and typeset signs. Not NFKC, which would turn 10³ into 103.
_TO_ASCII = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)} | {
    ord(typeset): plain for typeset, plain in zip("\u00a0\u202f\u2009’−", "   '-", strict=True)
}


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
