"""Read real times from labels such as 15, 2h, E12.5 or day 3."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple
from unicodedata import normalize

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "wk": 604_800}
_SPELLINGS = {
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    "wk": "w wk wks week weeks",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_LABEL = re.compile(
    r"([^\W\d_]*)[ _]*([-+]?)([0-9]+(?:[.,][0-9]+)?|\.[0-9]+)[ _]*([^\W\d_]*)\.?", re.IGNORECASE
)
_TIME_COLUMN = re.compile(
    r"(time[ _.-]?points?|times?|days?|hours?|minutes?|weeks?|stage|age)"
    r"(?:[ _.(\[]+(?:in )?([^\W\d_]+)[)\]]?)?"
)


class Times(NamedTuple):
    """One time a label, in `unit`; `prefixed` if they were written like E12.5 or t3."""

    values: list[float]
    unit: str | None
    prefixed: bool = False


def _plain(text: str) -> str:
    return normalize("NFKC", text).strip().replace("−", "-")


def standard_unit(word: str) -> str | None:
    """Spell a unit the short way ("hours" is "h"). Unknown units stay as they are."""
    return _UNITS.get(_plain(word).casefold().rstrip("."), word) or None


def is_time_column(name: object) -> bool:
    """Whether a column's name says that it holds times."""
    match = _TIME_COLUMN.fullmatch(str(name).casefold())
    return match is not None and (match[2] is None or match[2] in _UNITS)


def unit_of_column(name: object) -> str | None:
    """The unit that a name such as "time (h)" or "day" gives."""
    match = _TIME_COLUMN.fullmatch(str(name).casefold())
    return _UNITS.get(match[2] or match[1]) if match else None


def parse_times(labels: Sequence[Any]) -> Times | None:
    """The time of each label, or None unless all of them lie on one scale."""
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        return Times([float(label) for label in labels], None)
    found = [_LABEL.fullmatch(_plain(str(label))) for label in labels]
    matches = [match for match in found if match]
    prefixes = {match[1].casefold() for match in matches}
    if len(matches) < len(labels) or len(prefixes) != 1:
        return None
    prefix = prefixes.pop()
    # In day-1, day-2 the dash joins; in day-1, day0 it is a sign.
    signed = not (prefix and all(match[2] == "-" for match in matches))
    values = [float(match[2] * signed + match[3].replace(",", ".")) for match in matches]
    units = [standard_unit(match[4].casefold()) for match in matches]
    # Zero needs no unit.
    used = {unit for unit, value in zip(units, values, strict=True) if unit or value}
    if len(used) <= 1:
        unit = used.pop() if used else None
        if unit is None and len(prefix) > 1:
            unit = _UNITS.get(prefix)
        return Times(values, unit, bool(prefix))
    if not used <= _SECONDS.keys():
        return None
    finest = min((unit for unit in used if unit), key=_SECONDS.__getitem__)
    scales = [_SECONDS[unit or finest] // _SECONDS[finest] for unit in units]
    return Times([v * scale for v, scale in zip(values, scales, strict=True)], finest, bool(prefix))
