"""Read times: units and headings, one label such as 2dpi, and the order of a set of labels."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import isfinite, nan
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..errors import listing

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
# How SDRF files and GEOquery wrap a column's name.
_WRAPPED = re.compile(
    r"(?:factor ?value|characteristics?|comment|parameter ?value) ?[\[.](.*)[\].]|(.*)[:.]ch1"
)
_TYPESET = str.maketrans("−–—‐′’″", "----''\"")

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
_TWELVE_HOURS = re.compile(r"(0?[1-9]|1[0-2])(?:[:.]([0-5][0-9])(?::00)?)? ?([ap])\.?m\.?")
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

_NEUTRAL = ("", "t", "tp", "x", "time", "timepoint")  # X is what R puts before a digit
_BEFORE_ADULTHOOD = 60 * SECONDS["d"]  # a later age may well be older than an "adult"


def plain(text: object) -> str:
    """Text without letter case, typeset signs and stray spaces."""
    return " ".join(normalize("NFKC", str(text).translate(_TYPESET)).casefold().split())


def heading(name: object) -> str:
    """What a column's name says, as plain text: "Factor Value[time]" is "time"."""
    match = _WRAPPED.fullmatch(plain(name))
    return (match[1] or match[2] or "").strip() if match else plain(name)


def _words(name: object) -> list[str]:
    return re.findall(r"[^\W_]+", heading(name))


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
    match = _TIME_COLUMN.fullmatch(heading(name))
    return match is not None and (match[2] is None or read_unit(match[2]) is not None)


def hints_at_time(name: object) -> bool:
    """Whether a column may hold times, by a name such as "hpi" or "developmental stage"."""
    words = _words(name)
    return not {"unit", "units"} & set(words) and (
        not _TIME_WORDS.isdisjoint(words) or unit_of_column(name) is not None
    )


def unit_of_column(name: object) -> str | None:
    """The unit that a name such as "time (h)", "day" or "hours post infection" gives."""
    words = _words(name)
    if words == ["zt"]:
        return "h"
    timed = not _TIME_WORDS.isdisjoint(words)
    for text in (" ".join(words), words[-1] if timed else ""):
        found = read_unit(text) if timed or len(text) > 1 else None
        if found and found[2] > 0 and found[0] != "m":
            return found[0]
    return None


def unit_in_name(name: object) -> str | None:
    """The unit of a column that is known to hold times, as in "elapsed_hours" or "HarvestDay"."""
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
    found = {unit[0] for word in words if len(word) > 1 and (unit := read_unit(word))} - {"m"}
    if "of" in words and words[-1] == "day":  # the time of day, or the hour of the day
        found = {"h"}
    return unit_of_column(name) or (found.pop() if len(found) == 1 else None)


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
    if match := _TWELVE_HOURS.fullmatch(text):
        hour = int(match[1]) % 12 + 12 * (match[3] == "p")
        return _clock(Fraction(hour * 60 + int(match[2] or 0)) * 60)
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


Moments = dict[int, Moment]  # by the label's position


@dataclass
class Times:
    """What a list of labels says about time. Each list has an entry for each label.

    Attributes:
        keys: sort in order of time, and are equal only for one time beyond doubt; None for a
            label that has no place.
        values: the times in `unit`; NaN where unknown, which a label with a key may also be.
        prefixed: whether the labels are numbered like S1 or E12.5, without a unit.
        notes: what was assumed.
        clock: whether the labels could all be times of day.
    """

    keys: list[Any]
    values: list[float]
    unit: str | None = None
    prefixed: bool = False
    notes: list[str] = field(default_factory=list)
    clock: bool = False

    @property
    def ordered(self) -> bool:
        return None not in self.keys


def parse_times(labels: Sequence[Any], unit: str | None = None) -> Times:
    """Read distinct labels together. `unit` is that of the numbers that name none."""
    moments = _joined({i: m for i, label in enumerate(labels) if (m := read_moment(label))})
    times = Times([None] * len(labels), [nan] * len(labels))
    if not _place_by_age(times, labels, moments):
        _place_on_scale(times, labels, _largest_scale(moments, unit))
    _place_baselines(times, labels)
    return times


def same_time(one: Any, other: Any, units: Sequence[str | None] = (None, None)) -> bool:
    """Whether two labels are one time beyond doubt. `units` are those of their bare numbers."""
    read = [read_moment(one), read_moment(other)]
    moments = {i: _with_unit(m, units[i]) for i, m in enumerate(read) if m}
    scale = _on_one_scale(moments) if len(moments) == 2 else None
    return bool(scale and scale[0].value == scale[1].value and _without_clashes(scale))


def _with_unit(moment: Moment, unit: str | None) -> Moment:
    return replace(moment, unit=unit) if not moment.unit and moment.prefix in _NEUTRAL else moment


def _joined(moments: Moments) -> Moments:
    """Settle what a dash or a dot after a prefix is, and drop the labels where it can't be."""
    settled = dict(moments)
    has_zero = Moment(Fraction(0)) in moments.values()
    for i, moment in moments.items():
        if not moment.joiner:
            continue
        kin = [m for m in moments.values() if (m.prefix, m.unit) == (moment.prefix, moment.unit)]
        alike = [m for m in kin if m.joiner == moment.joiner]
        # In day-1, day-2 the dash joins; in day-1, day0 it is a sign. Nobody writes minus 0.
        if moment.joiner == "-":
            undashed = [m.value for m in kin if m.joiner != "-"]
            if any(not m.value for m in alike) or not (undashed or has_zero):
                settled[i] = replace(moment, value=-moment.value)
            elif min(undashed, default=2) > 1:
                del settled[i]
        # Beside T1 and T2, T.5 may be a half, or R's spelling of T-5.
        elif moment.joiner == "." and len(alike) < len(kin) and len(moment.prefix) == 1:
            del settled[i]
    return settled


def _largest_scale(moments: Moments, unit: str | None) -> Moments:
    """All the moments in one unit or, failing that, the largest group of them that can be."""
    moments = {i: _with_unit(m, unit) for i, m in moments.items()}
    if (scale := _on_one_scale(moments)) is None:
        groups: dict[Any, Moments] = {}
        for i, m in moments.items():
            family = m.prefix, m.event, m.unit in SECONDS or m.unit, m.kind == "date"
            groups.setdefault(family, {})[i] = m
        # Numbered names, such as wt_0 and ko_0, are not times that some others fail to join.
        timed = [
            group
            for (prefix, _, measure, _), group in groups.items()
            if prefix in _NEUTRAL and measure in (True, None)
        ]
        largest = max(timed, key=len, default={})
        zeros = {i: m for i, m in moments.items() if m == Moment(Fraction(0))}
        scale = _on_one_scale(largest | zeros)
    return _without_clashes(scale or {})


def _on_one_scale(moments: Moments) -> Moments | None:
    if len({m.prefix for m in moments.values()}) > 1:
        moments = {i: _letter_as_unit(m) for i, m in moments.items()}
    # Zero needs neither a unit nor a prefix.
    telling = [m for m in moments.values() if m.value or m.prefix not in _NEUTRAL or m.unit]
    prefixes = {"" if m.unit and m.prefix in _NEUTRAL else m.prefix for m in telling}
    events = {m.event for m in telling} - {""}
    if len(prefixes) > 1 or len(events) > 1 or len({m.kind == "date" for m in telling}) > 1:
        return None
    units = {m.unit for m in telling}
    if len(units) <= 1:
        return {i: replace(m, unit=next(iter(units), None)) for i, m in moments.items()}
    if "m" in units and (meant := _minutes_or_months(telling)):
        moments = {i: replace(m, unit=meant) if m.unit == "m" else m for i, m in moments.items()}
        units = units - {"m"} | {meant}
    if not units <= SECONDS.keys():
        return None
    finest = min(map(str, units), key=SECONDS.__getitem__)
    return {i: m.in_unit(finest) for i, m in moments.items()}


def _letter_as_unit(moment: Moment) -> Moment:
    """Among other times, D7 and W2 are days and weeks."""
    found = read_unit(moment.prefix) if moment.prefix in ("h", "d", "w", "m", "y") else None
    return replace(moment, prefix="", unit=found[0]) if found and not moment.unit else moment


def _minutes_or_months(moments: list[Moment]) -> str | None:
    others = {m.unit for m in moments} - {"m"}
    if not others & {"s", "min", "h"}:
        return "mo" if others & {"wk", "mo", "yr"} else None
    if not others & {"d", "wk", "mo", "yr"}:
        return "min"
    # From hours to days and beyond: 15m and 30m are minutes, but 1m and 3m may be months.
    values = [m.value for m in moments if m.unit == "m"]
    return "min" if max(values) > 12 and not any(value % 5 for value in values) else None


def _without_clashes(scale: Moments) -> Moments:
    """Leave out labels that share a number but may not share a time, as Day.1 and Day1 do."""
    spellings = {(m.value, m.joiner, m.digits, m.width) for m in scale.values() if m.value}
    ways = Counter(value for value, *_ in spellings)
    return {i: m for i, m in scale.items() if ways[m.value] <= 1}


def _place_on_scale(times: Times, labels: Sequence[Any], scale: Moments) -> None:
    if not scale:
        return
    first = min(scale.values(), key=lambda m: m.value)
    origin = first.value if first.kind == "date" else 0
    for i, moment in scale.items():
        times.keys[i] = (1, 0, moment.value, moment.width)
        times.values[i] = float(moment.value - origin)
    times.unit = first.unit
    times.prefixed = any(m.prefix for m in scale.values()) and not first.unit
    times.clock = all(m.kind == "clock" and 0 <= m.value < 24 for m in scale.values())
    if ranges := [labels[i] for i, m in scale.items() if m.width]:
        times.notes.append(f"Ranges such as {str(ranges[0])!r} take the time of their middle.")
    if signed := [labels[i] for i, m in scale.items() if m.joiner == "-" and m.value < 0]:
        times.notes.append(f"The dash in {listing(signed)} was read as a minus sign.")
    if first.kind == "date":
        times.notes.append("The times are days since the first date.")
    elif clocks := [i for i, m in scale.items() if m.kind == "clock" and m.value]:
        label, value = str(labels[clocks[0]]), times.values[clocks[0]]
        times.notes.append(f"Durations such as {label!r} were read as {value:g} {times.unit}.")


def _place_by_age(times: Times, labels: Sequence[Any], moments: Moments) -> bool:
    """Order such as E12.5, P0, 8 weeks and adult. Times across phases stay unknown."""
    words = {i: stage for i, label in enumerate(labels) if (stage := stage_of(label)) is not None}
    ages = {i: found for i, m in moments.items() if (found := age_of(m))}
    if not words and (not ages or _on_one_scale(moments) is not None):
        return False
    phases: dict[int, Moments] = {}
    for i, moment in moments.items():
        phase, age = ages.get(i, (YOUNG, moment))
        if i not in ages and (age.unit not in SECONDS or age.prefix or age.event not in ("", "f")):
            return False
        phases.setdefault(phase, {})[i] = age
    scales = {phase: _on_one_scale(group) for phase, group in phases.items()}
    if not all(scale and _without_clashes(scale) == scale for scale in scales.values()):
        return False
    young = (scales.get(YOUNG) or {}).values()
    shared = Counter([*words.values(), *scales])
    if (
        max(shared.values()) > 1
        or (BIRTH in shared and any(not m.value for m in young))
        or ({EMBRYO, BIRTH} & shared.keys() and any(m.event for m in young))
        or (ADULT in shared and any(_seconds(m) > _BEFORE_ADULTHOOD for m in young))
    ):
        return False
    for phase, scale in scales.items():
        if len(scales) == 1:
            _place_on_scale(times, labels, scale or {})
        for i, moment in (scale or {}).items():
            times.keys[i] = (1, phase, moment.value, moment.width)
    for i, phase in words.items():
        times.keys[i] = (1, phase, 0, 0)
    return True


def _seconds(moment: Moment) -> Fraction:
    return moment.value * SECONDS.get(moment.unit or "", 0)


def _place_baselines(times: Times, labels: Sequence[Any]) -> None:
    """Words such as "mock" come first, and are time 0 unless that is taken."""
    words = {i: baseline_word(label) for i, label in enumerate(labels) if times.keys[i] is None}
    baselines = [i for i, word in words.items() if word]
    after = [i for i, label in enumerate(labels) if is_afterwards(label)]
    if baselines and len(after) == 1 and len(baselines) + 1 == len(labels):
        times.keys[after[0]] = (1, 0, 0, 0)
    if not baselines or not any(times.keys):
        return
    known = [value for value in times.values if value == value]
    distinct = list(dict.fromkeys(words[i] for i in baselines))
    at_zero = len(distinct) == 1 and bool(known) and min(known) > 0
    for i in baselines:
        times.keys[i], times.values[i] = (
            (0, distinct.index(words[i]), 0, 0),
            0.0 if at_zero else nan,
        )
    times.notes.append(
        f"Took {listing(labels[i] for i in baselines)} as the baseline, which comes first"
        + (" at time 0." if at_zero else " and has no time.")
    )
