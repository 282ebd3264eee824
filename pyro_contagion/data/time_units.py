"""Units of time, and the names of columns that hold times."""

from __future__ import annotations

import re
from unicodedata import normalize

#: A year is 365.25 days, and a month a twelfth of that.
SECONDS = {
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86_400,
    "wk": 604_800,
    "mo": 2_629_800,
    "yr": 31_557_600,
}
_SPELLINGS = {
    "s": 's sec secs second seconds "',
    "min": "min mins mn minute minutes '",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    "wk": "w wk wks week weeks",
    "mo": "mo mos mon mth mths month months",
    "yr": "y yr yrs yo year years",
    "m": "m",  # minutes or months, as the other labels show
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# hpi, dpf, dai, wpc: a unit, "post" or "after", and an event.
_SINCE = re.compile(r"(mins?|hrs?|h|days?|d|weeks?|wks?|w|mo|m) ?[pa] ?([a-z])")
_EVENT = re.compile(r"(?:post|after|since) ?([a-z]?)[a-z ]*|old|of age")
_BEFORE = re.compile(r"(?:before|pre|prior)[a-z ]*")
_TIME_COLUMN = re.compile(
    r"(time[ _.-]?points?|times?|days?|hours?|minutes?|weeks?|stage|age)"
    r"(?:[ _.(\[]+(?:in )?([^\W\d_]+)[)\].]?)?"
)
_TIME_WORDS = frozenset(("time", "timepoint", "stage", "age", "duration", "zt", "tp"))
_TYPESET = str.maketrans("−–—‐′’″", "----''\"")


def plain(text: object) -> str:
    """Text without letter case, typeset signs and stray spaces."""
    return " ".join(normalize("NFKC", str(text).translate(_TYPESET)).casefold().split())


def read_unit(text: str) -> tuple[str, str, int] | None:
    """The unit, the initial of the event it counts from, and the sign, of such as "hpi"."""
    words = " ".join(re.findall(r"[^\W_]+|['\"]", text))
    unit, _, rest = words.partition(" ")
    if unit in _UNITS and not rest:
        return _UNITS[unit], "", 1
    if match := _SINCE.fullmatch(words):
        return _UNITS[match[1]], match[2], 1
    if unit in _UNITS and (match := _EVENT.fullmatch(rest)):
        return _UNITS[unit], match[1] or "", 1
    if unit in _UNITS and _BEFORE.fullmatch(rest):
        return _UNITS[unit], "", -1
    return None


def standard_unit(word: str) -> str | None:
    """Spell a unit the short way ("hours" is "h"). Unknown units stay as they are."""
    found = read_unit(plain(word))
    return found[0] if found and found[2] > 0 else word or None


def is_time_column(name: object) -> bool:
    """Whether a column's name says that it holds times, and could not be a gene's."""
    match = _TIME_COLUMN.fullmatch(plain(name))
    return match is not None and (match[2] is None or read_unit(match[2]) is not None)


def hints_at_time(name: object) -> bool:
    """Whether a column may hold times, by a name such as "hpi" or "developmental stage"."""
    words = re.findall(r"[^\W_]+", plain(name))
    return not {"unit", "units"} & set(words) and (
        not _TIME_WORDS.isdisjoint(words) or unit_of_column(name) is not None
    )


def unit_of_column(name: object) -> str | None:
    """The unit that a name such as "time (h)", "day" or "hours post infection" gives."""
    words = re.findall(r"[^\W_]+", plain(name))
    if words == ["zt"]:
        return "h"
    timed = not _TIME_WORDS.isdisjoint(words)
    for text in (" ".join(words), words[-1] if timed else ""):
        found = read_unit(text) if timed or len(text) > 1 else None
        if found and found[2] > 0 and found[0] != "m":
            return found[0]
    return None
