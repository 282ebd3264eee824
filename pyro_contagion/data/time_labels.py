"""What one label, such as 2dpi, Day.10, E12.5, 0-2h or mock, says about its time."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .time_units import SECONDS, plain, read_unit

_LABEL = re.compile(
    r"(?P<prefix>[^\W\d_]+(?:[ _.-][^\W\d_]+)*)?(?P<joiner>(?(prefix)(?:[ _:=]+|\.)?))"
    r"(?P<sign>[-+]?)(?P<number>[0-9]{1,15}(?:[.,p][0-9]{1,20})?|(?<!\.)\.[0-9]{1,20})"
    r"[ _.-]*(?P<suffix>(?:[^\W\d]|[ .()'\"-])*)"
)
_RANGE = re.compile(r"(.*?[0-9][^0-9]*?)[ _]*(?:-|to)[ _]*([^0-9]*[0-9].*)")
_SUM = re.compile(r"([0-9]{1,9} ?[a-z]+)[ _,]*([0-9].*)")
_CLOCK = re.compile(
    r"(?:([0-9]{1,6}) days?,? )?([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]{1,9})?))?"
)
_DATE = re.compile(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}(?:[ t][0-9:]{5,8})?")
_BASELINE_WORDS = (
    r"mock(infected|treated|infection|control)?|(untreated|vehicle|negative)?(control|ctrl?|ctl)s?"
    r"|(un|non|not|no)(treat|infect|stim|induc|inoculat|injur|expos|irradiat|wound|vaccinat|diff"
    r"|challeng|activat|stress)[a-z]*|baseline|basal|bl|naive|naïve|resting|vehicle|sham|nt|ut|start"
    r"|(pre|before)((treat|infect|stim|induc|inoculat|injur|expos|irradiat|vacc|challeng|dos|op"
    r"|surg|exerc|therap|stress|tx)[a-z]*)?"
)
_ZERO = r"((t|d|day)?0(h|hr|hours|hpi|min|d|dpi)?)?"
_BASELINE = re.compile(rf"{_ZERO}({_BASELINE_WORDS}){_ZERO}")
_AFTER = re.compile(r"(post|after)((treat|infect|stim|induc|expos|vacc|dos|op|exerc|tx)[a-z]*)?")

#: The phases of a life, in order. Numbers are comparable only within one.
EMBRYO, BIRTH, YOUNG, PUPA, ADULT, OLD = range(6)
_STAGES = {
    **dict.fromkeys(("embryo", "embryos", "embryonic", "fetal", "foetal", "fetus"), EMBRYO),
    **dict.fromkeys(("birth", "newborn", "neonate", "neonatal"), BIRTH),
    **dict.fromkeys(("larva", "larvae", "larval", "juvenile", "young"), YOUNG),
    **dict.fromkeys(("pupa", "pupae", "pupal"), PUPA),
    **dict.fromkeys(("adult", "adults"), ADULT),
    **dict.fromkeys(("aged", "old"), OLD),
}
# Prefixes that give a phase of life, and the unit of the number after them.
_AGES: dict[str, tuple[int, str | None]] = {
    **dict.fromkeys(("e", "ed", "gd", "embryonicday"), (EMBRYO, "d")),
    **dict.fromkeys(("gw", "pcw"), (EMBRYO, "wk")),
    **dict.fromkeys(("p", "pn", "pd", "pnd", "postnatalday"), (YOUNG, "d")),
    "l": (YOUNG, None),
}


@dataclass(frozen=True)
class Moment:
    """A label with a number. Fractions, so that 0.1 h and 6 min are equal to the last digit."""

    value: Fraction
    unit: str | None = None
    prefix: str = ""
    event: str = ""  # the initial of what the time counts from: "i" in hpi
    joiner: str = ""  # "." or "-" after the prefix, which may also be a point or a sign
    digits: str = ""  # decimals that may be something else, as in T1.10 beside T1.1
    width: Fraction = Fraction(0)  # of a range, whose middle is `value`
    kind: str = ""  # "clock" or "date"

    def in_unit(self, unit: str) -> Moment:
        """The same moment in another unit."""
        scale = Fraction(SECONDS[self.unit or unit], SECONDS[unit])
        return replace(self, value=self.value * scale, width=self.width * scale, unit=unit)


def baseline_word(label: Any) -> str:
    """The plain spelling of such as "Mock", "pre-infection" or "0h control"; else ""."""
    letters = _letters(label)
    return letters if _BASELINE.fullmatch(letters) else ""


def is_afterwards(label: Any) -> bool:
    """Such as "post", which only makes sense beside a baseline."""
    return _AFTER.fullmatch(_letters(label)) is not None


def stage_of(label: Any) -> int | None:
    """The phase of life that a word such as "adult" names."""
    return _STAGES.get(_letters(label))


def age_of(moment: Moment) -> tuple[int, Moment] | None:
    """The phase of life of such as E12.5, 14 dpc or P7, and the time within it."""
    if moment.prefix in _AGES:
        phase, unit = _AGES[moment.prefix]
        return phase, replace(moment, unit=moment.unit or unit, prefix="" if unit else "l")
    if moment.event == "c" or moment.unit == "pcw":
        return EMBRYO, replace(moment, unit="wk" if moment.unit == "pcw" else moment.unit, event="")
    return None


def read_moment(label: Any) -> Moment | None:
    """The number in a label, with its unit and prefix; None if it is no single time or range."""
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return _clock(Fraction(str(pd.Timedelta(label).total_seconds())))
    if isinstance(label, Real) and not isinstance(label, bool):
        return Moment(Fraction(repr(float(label)))) if isfinite(label) else None
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", plain(label))
    if len(text) > 60:
        return None
    if match := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (Fraction(part or 0) for part in match.groups())
        return _clock(((days * 24 + hours) * 60 + minutes) * 60 + seconds)
    if _DATE.fullmatch(text):
        return _date(text)
    return _single(text) or _sum(text) or _range(text)


def _letters(label: Any) -> str:
    return re.sub(r"[ _.-]+", "", plain(label))


def _clock(seconds: Fraction) -> Moment:
    return Moment(seconds / SECONDS["h"], "h", kind="clock")


def _date(text: str) -> Moment | None:
    try:
        since = datetime.datetime.fromisoformat(text.upper()) - datetime.datetime(1970, 1, 1)
    except ValueError:
        return None
    return Moment(Fraction(int(since.total_seconds()), SECONDS["d"]), "d", kind="date")


def _single(text: str) -> Moment | None:
    match = _LABEL.fullmatch(text)
    # 1,440 may be a thousand times more than it seems.
    if not match or re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", match["number"]):
        return None
    number = re.sub("[,p]", ".", match["number"])
    prefix, suffix = re.sub(r"[ _.-]", "", match["prefix"] or ""), match["suffix"].strip(" ._()-")
    unit, event, sign = read_unit(suffix) or (suffix or None, "", 1)
    if not suffix and len(prefix) > 1:
        # Day 3, hpi6, "time point day 3". A lone letter may as well number donors.
        last = re.split(r"[ _.-]", match["prefix"])[-1]
        if prefix == "zt":
            unit = "h"
        elif found := read_unit(match["prefix"]):
            (unit, event, sign), prefix = found, ""
        elif len(last) > 1 and prefix not in _AGES and (found := read_unit(last)):
            (unit, event, sign), prefix = found, prefix.removesuffix(last)
    decimals = number.partition(".")[2]
    doubtful = len(decimals) > 1 and decimals[-1] == "0" and (match["prefix"] or len(decimals) == 3)
    joiner = match["joiner"] if match["joiner"] == "." else ""
    if match["prefix"] and match["sign"] == "-" and not match["joiner"]:
        joiner = "-"
    return Moment(
        Fraction(match["sign"] + number) * sign,
        unit,
        prefix,
        event,
        joiner,
        decimals if doubtful else "",
    )


def _sum(text: str) -> Moment | None:
    """Such as 1h30min, 1h30 or "2 d 6 h"."""
    match = _SUM.fullmatch(text)
    large = match and _single(match[1])
    small = match and (_single(match[2]) or _sum(match[2]))
    if not match or not large or not small or large.unit not in SECONDS:
        return None
    if large.unit == "h" and (small.unit == "m" or re.fullmatch("[0-9]{2}", text[match.end(1) :])):
        small = replace(small, unit="min")
    if small.unit not in SECONDS or small.value * SECONDS[small.unit] >= SECONDS[large.unit]:
        return None
    if SECONDS[small.unit] >= SECONDS[large.unit]:
        return None
    return replace(small, value=large.in_unit(small.unit).value + small.value)


def _range(text: str) -> Moment | None:
    """Such as 0-2h, "30 min to 1 h" or E10-E12, as its middle."""
    match = _RANGE.fullmatch(text)
    low, high = (_single(match[1]), _single(match[2])) if match else (None, None)
    if not low or not high or high.prefix not in ("", low.prefix):
        return None
    unit = low.unit or high.unit
    if low.unit in SECONDS and high.unit in SECONDS:
        high = high.in_unit(low.unit)
    elif high.unit not in (None, unit):
        return None
    # Day1-2 and 4h-5 are as likely a time and a replicate; 0-2h and E10-E12 are not.
    if high.value <= low.value or (low.unit and not high.unit and text[0].isdigit()):
        return None
    middle, width = (low.value + high.value) / 2, high.value - low.value
    return replace(low, value=middle, width=width, unit=unit, event=low.event or high.event)
