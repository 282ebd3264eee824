"""Put a set of labels in order of time, and say how sure that order is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import nan
from typing import Any

from ..errors import listing
from .time_labels import (
    ADULT,
    BIRTH,
    EMBRYO,
    YOUNG,
    Moment,
    age_of,
    baseline_word,
    is_afterwards,
    read_moment,
    stage_of,
)
from .time_units import SECONDS, read_unit

_NEUTRAL = ("", "t", "tp", "x", "time", "timepoint")  # X is what R puts before a digit
_BEFORE_ADULTHOOD = 60 * SECONDS["d"]  # a later age may well be older than an "adult"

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
    times.clock = all(m.kind == "clock" and 0 < m.value < 24 for m in scale.values())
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
