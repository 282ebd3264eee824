"""Find the time in a sample sheet, whose columns may rival or complete one another."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ..epochs import time_column
from ..times import (
    SECONDS,
    heading,
    hints_at_time,
    is_time_column,
    parse_times,
    plain,
    read_moment,
    read_unit,
    standard_unit,
    unit_in_name,
)
from ..wording import as_text, caution, option
from . import names
from .sample_sheet import Sheet

_NO_UNIT = ("", "na", "n/a", "nan", "none", "-", "not applicable")
_EXPONENT = r"^\d(?:\.\d+)?[eE][-+]\d\d?$"
_UNIT_WORDS = re.compile(r"units?(of(measure(ment)?|time))?|uom")
# Days on which something was done to the library, and not to the organism.
_PROCESSING = re.compile(
    r"prep|extract|isolat|seq|run|librar|batch|releas|creat|load|updat|submi|birth|dob|process"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{1,4}}[-./]\d\d?[-./]\d{{1,4}}|\d\d?[-. ]+{_MONTH}([-., ]+\d{{2,4}})?"
    rf"|{_MONTH} \d\d?(,? \d{{4}})?)([ t]00:00:00)?"
)


def time_columns(sheet: Sheet) -> list[str]:
    """The columns whose names suggest most strongly that they hold times."""
    if exact := sheet.find("time"):
        return [exact]
    hinted = [name for name in sheet.cells if is_time_column(name) or hints_at_time(name)]
    hinted = [name for name in hinted if names.is_factor(name)] or hinted
    timed = [name for name in hinted if is_time_column(name)]
    varying = [name for name in hinted if sheet.cells[name].nunique() > 1]
    return (
        [name for name in timed if heading(name).startswith("time")]
        or [name for name in timed if name in varying]
        or timed
        or varying
    )


def epoch_columns(sheet: Sheet, wanted: list[str], notes: list[str]) -> list[str]:
    """The columns that make the epochs, with the sheet indexed by library.

    A day and a time of day, which `wanted` can ask for as "day+time", become a new column.
    """
    groups = [_named(sheet, name) for name in wanted] or [_default(sheet)]
    used = list(dict.fromkeys(name for group in groups for name in group))
    units = [unit for name in used if (unit := _unit_column(sheet, name))]
    sheet.index_by_library(used + units, notes)
    columns = [
        group[0] if len(group) == 1 else _add_up(sheet, group[0], group[1], notes)
        for group in groups
    ]
    columns = list(dict.fromkeys(columns))
    at = time_column(sheet.cells[columns])
    if at is not None and columns[at] in used:
        columns[at] = _reconsidered(sheet, columns, at, bool(wanted), notes)
    return columns


def units_of(sheet: Sheet, name: str) -> pd.Series | None:
    """Each row's unit of the times in this column, if another column gives it."""
    if name in sheet.units:
        return pd.Series(sheet.units[name], sheet.cells.index)
    column = _unit_column(sheet, name)
    if column is None:
        return None
    cells = sheet.cells[column]
    return cells.map(standard_unit).mask(cells.map(plain).isin(_NO_UNIT))


def with_units(sheet: Sheet, name: str) -> pd.Series:
    """A column's cells, with each bare number followed by its row's unit."""
    cells, units = sheet.cells[name], units_of(sheet, name)
    cells = cells.str.replace(_EXPONENT, lambda number: as_text(float(number[0])), regex=True)
    return (
        cells if units is None else cells + units.fillna("").where(cells.str.contains(r"\d$"), "")
    )


def _named(sheet: Sheet, wanted: str) -> list[str]:
    if sheet.find(wanted) is None and names.fold(wanted) == "time":
        return _default(sheet)
    if wanted not in sheet.cells and wanted.count("+") == 1:
        parts = [sheet.find(part) for part in wanted.split("+")]
        if None not in parts:
            return [str(part) for part in parts]
    return [sheet.require(wanted)]


def _default(sheet: Sheet) -> list[str]:
    found = time_columns(sheet)
    if len(found) == 2 and {unit_in_name(name) for name in found} == {"d", "h"}:
        days, hours = sorted(found, key=lambda name: unit_in_name(name) == "h")
        if _days(sheet, days) is not None and _is_time_of_day(sheet, hours):
            return [days, hours]
    if len(found) != 1:
        raise InputError(
            f"The sample sheet has no column 'time', only {listing(sheet.cells, 20)}. Name the "
            f"column of epochs, as in {option('epoch', (found or sheet.cells.columns)[-1])}."
        )
    return found


def _unit_column(sheet: Sheet, name: str) -> str | None:
    """The column of units that is named after this one, or follows it, or has no other owner."""
    columns, own = sheet.cells.columns.tolist(), names.fold(heading(name))
    timed = is_time_column(name) or hints_at_time(name)
    ranked = []
    for j, other in enumerate(columns):
        title = re.sub(r"\d+$", "", names.fold(heading(other)))
        subject = _UNIT_WORDS.sub("", title)
        cells = {plain(cell) for cell in sheet.cells[other].unique()} - set(_NO_UNIT)
        # Snakemake's "unit" is a lane, and a lone "M" is more likely a sex than minutes.
        are_units = all(map(read_unit, cells)) and (
            subject != title or all(cell[1:] or cell in "hd" for cell in cells)
        )
        if (
            other == name
            or not cells
            or not (are_units or (timed and title in ("timeunit", "timeunits")))
        ):
            continue
        follows = j > 0 and columns[j - 1] == name
        if re.match(r"unit ?\[", heading(other)):  # SDRF
            owned = j > 0 and sheet.cells[columns[j - 1]].str.fullmatch(r"[-\d.,]*").all()
            rank = 0 if follows else 2 if timed and not owned else None
        elif subject == own:
            rank = 0
        elif any(subject == names.fold(column) for column in columns if column != other):
            rank = None
        elif subject != title:
            is_general = subject in ("", "time") or subject in own
            rank = 2 - follows if is_general and (timed or follows) else None
        else:
            rank = 3 if follows else None
        if rank is not None:
            ranked.append((rank, j))
    return columns[min(ranked)[1]] if ranked else None


def _times(sheet: Sheet, name: str) -> tuple[pd.Series, bool] | None:
    """A column's times and whether they are in hours; without a unit, just its numbers."""
    cells = with_units(sheet, name)
    labels = cells.unique().tolist()
    times = parse_times(labels, unit_in_name(name))
    if np.isnan(times.values).any():
        return None
    scale = SECONDS.get(times.unit or "", SECONDS["h"]) / SECONDS["h"]
    return cells.map(dict(zip(labels, times.values, strict=True))) * scale, times.unit in SECONDS


def _is_clock(sheet: Sheet, name: str) -> bool:
    moments = [read_moment(cell) for cell in sheet.cells[name].unique()]
    return heading(name) in ("zt", "ct") or all(
        m and (m.kind == "clock" or m.prefix in ("zt", "ct")) for m in moments
    )


def _is_time_of_day(sheet: Sheet, name: str) -> bool:
    """Clock times, or hours that are spread evenly over most of a day."""
    found = _times(sheet, name)
    if found is None or found[0].nunique() < 2 or not found[0].between(0, 24).all():
        return False
    steps = np.diff(np.unique(found[0]))
    spread = np.ptp(steps) < 1e-9 and steps.sum() + steps[0] >= 16 and found[0].max() < 24
    return _is_clock(sheet, name) or bool(spread)


def _days(sheet: Sheet, name: str) -> pd.Series | None:
    """Whole days since the first, of a column of dates or of numbered days."""
    cells = sheet.cells[name].map(plain)
    if _is_dated(sheet, name) and cells.str.isdecimal().all():
        dates = pd.to_datetime(cells, format="%Y%m%d", errors="coerce")
        serial = cells.astype(int) if dates.isna().any() else (dates - dates.min()).dt.days
        return serial - serial.min()
    if _is_dated(sheet, name):
        # Of 06/05 and 05/06, the reading in which the course is the shorter.
        orders = [False] if cells.str.match(r"\d{4}").all() else [False, True]
        # A date without a year needs one to be read at all.
        cells = cells if cells.str.contains(r"\d+\D+\d").all() else cells + " 2000"
        with warnings.catch_warnings(action="ignore"):
            readings = [
                pd.to_datetime(cells.str.upper(), dayfirst=first, errors="coerce")
                for first in orders
            ]
        days = [(dates - dates.min()).dt.days for dates in readings if dates.notna().all()]
        return min(days, key=max, default=None)
    labels = with_units(sheet, name)
    times = parse_times(labels.unique().tolist(), unit_in_name(name))
    numbered = heading(name) == "cycle" or all(re.match(r"d\d", cell) for cell in cells)
    if not (times.unit == "d" or numbered) or not all(value % 1 == 0 for value in times.values):
        return None
    return labels.map(dict(zip(labels.unique(), times.values, strict=True))) - min(times.values)


def _add_up(sheet: Sheet, one: str, other: str, notes: list[str]) -> str:
    """Add a column of hours since the first library, from a day and a time within it."""
    for day, time in (one, other), (other, one):
        days, hours = _days(sheet, day), _times(sheet, time)
        if days is not None and hours is not None:
            break
    else:
        raise InputError(
            f"To add up {one!r} and {other!r}, one must give every library's day or date, and the "
            "other its time of day."
        )
    name, elapsed = f"{day}+{time}", days * 24 + hours[0]
    first = sheet.cells.loc[elapsed.idxmin()]
    elapsed = (elapsed - elapsed.min()).round(6)
    sheet.cells = sheet.cells.assign(**{name: [as_text(float(x)) for x in elapsed]})
    sheet.typed = None if sheet.typed is None else sheet.typed.assign(**{name: elapsed})
    sheet.units[name] = "h"
    notes.append(
        f"The times are hours since the first library ({day} {first[day]}, {time} {first[time]})."
    )
    return name


def _reconsidered(sheet: Sheet, columns: list[str], at: int, named: bool, notes: list[str]) -> str:
    """The column of times, or a better one. One that the caller `named` is kept, with a remark."""
    name = columns[at]
    others = [
        other
        for other in sheet.cells
        if other not in (name, sheet.name_column)
        and sheet.cells[other].nunique() > 1
        and not _PROCESSING.search(heading(other))
    ]

    def flag(column: str, *replaced: str) -> str:
        chosen = [column if c == name else c for c in columns if c == name or c not in replaced]
        return option("epoch", chosen if chosen[1:] else column)

    keep = "" if named else f" To keep to {name!r} alone, pass {flag(name)}."
    is_settled = named and len(columns) == 1
    if pairs := _days_and_hours(sheet, name, others):
        day, time, is_sure = pairs[0]
        both = flag(f"{day}+{time}", day, time)
        if is_sure and not named and len(pairs) == 1:
            if sheet.cells.groupby(time)[day].nunique().max() > 1:
                warning = (
                    f"The times in {time!r} repeat on each {day!r}, so the days were put one after "
                    f"another, as by {both}. If the days are replicates, pass {flag(name)}."
                )
                notes.append(caution(warning))
            return _add_up(sheet, day, time, notes)
        is_settled |= day != name and day in columns
        doubt = (
            f"The columns {day!r} and {time!r} may be a day and a time within it, but only "
            f"{name!r} is read as the time. To make one time axis of both, pass {both}."
        )
    elif found := _rival(sheet, name, [other for other in others if other not in columns]):
        rival, is_sure = found
        if is_sure and not named:
            notes.append(f"The times come from {rival!r}, since {name!r} only numbers them.{keep}")
            return rival
        doubt = (
            f"Two columns could be the time: {name!r}, which was used, and {rival!r} "
            f"({listing(sheet.cells[rival].unique(), 4)}). To use that one, pass {flag(rival)}."
        )
    else:
        return name
    notes.append(doubt if is_settled else caution(doubt + keep))
    return name


def _rival(sheet: Sheet, name: str, others: list[str]) -> tuple[str, bool] | None:
    """A column of times with a unit, where `name` has none, and whether it is surely meant."""
    own = _times(sheet, name)
    if own and own[1]:
        return None
    epochs = own[0] if own else sheet.cells[name]
    ranks = np.unique(epochs)
    is_index = bool(own) and len(ranks) > 2 and ranks[0] in (0, 1) and (np.diff(ranks) == 1).all()
    rivals, incomplete = {}, None
    for other in others:
        found = None if _is_dated(sheet, other) else _times(sheet, other)
        if (found[0] if found else sheet.cells[other]).groupby(epochs).nunique().max() > 1:
            continue
        if not found:
            incomplete = incomplete or (other if is_index and unit_in_name(other) else None)
        # Beside more than an index, only another spacing of the same epochs is in question.
        elif found[1] and (
            is_index
            or (found[0].nunique() == len(ranks) and not (own and _agree(epochs, found[0])))
        ):
            rivals[other] = found[0]
    if not rivals:
        return (incomplete, False) if incomplete else None
    best = max(rivals, key=lambda other: rivals[other].nunique())
    full = [times for times in rivals.values() if times.nunique() == len(ranks)]
    is_age = "age" in re.findall("[a-z]+", heading(best))
    return best, is_index and not is_age and bool(full) and all(_agree(full[0], t) for t in full)


def _is_dated(sheet: Sheet, name: str) -> bool:
    """Whether a column holds dates, if only as 20310506 or as a spreadsheet's count of days."""
    pattern = rf"{_DATE.pattern}|[3-5]\d{{4}}|20\d{{6}}" if "date" in heading(name) else _DATE
    return bool(sheet.cells[name].map(plain).str.fullmatch(pattern).all())


def _agree(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns are one axis, but for their unit and origin."""
    return one.nunique() > 1 and other.nunique() > 1 and np.corrcoef(one, other)[0, 1] > 0.9999


def _days_and_hours(sheet: Sheet, name: str, others: list[str]) -> list[tuple[str, str, bool]]:
    """Each day and time within it that say more than `name` alone, and whether they surely do."""
    pairs: list[tuple[str, str, bool]] = []
    axes: list[pd.Series] = []
    is_day = _days(sheet, name) is not None
    for other in others:
        day, time = (name, other) if is_day else (other, name)
        days, found = _days(sheet, day), _times(sheet, time)
        if (
            days is None
            or found is None
            or found[0].nunique() < 2
            or not found[0].between(0, 24).all()
        ):
            continue
        hours, of_day = found[0], _is_time_of_day(sheet, time)
        elapsed = days * 24 + hours
        repeats = days.groupby(hours).nunique().max() > 1
        if is_day:
            # The minute at which each sample happened to be taken is no part of the design.
            is_timed = found[1] or _is_clock(sheet, time)
            counts = is_timed and repeats and elapsed.nunique() > days.nunique()
            likely = False
        elif _is_dated(sheet, day) and not _is_clock(sheet, time):
            # Beside mere hours, a date is usually that of a batch.
            counts, likely = of_day and days.max() + 1 == days.nunique(), False
        else:
            # 0, 6 and 24 h beside the days 0, 0 and 1 are elapsed hours already.
            in_order = hours.rank().equals(elapsed.rank())
            counts = not _agree(hours, elapsed) and (
                repeats or not in_order or _is_clock(sheet, time)
            )
            counts, likely = counts and (of_day or repeats), of_day
        if counts and not any(_agree(elapsed, axis) for axis in axes):
            pairs.append((day, time, likely))
            axes.append(elapsed)
    return pairs
