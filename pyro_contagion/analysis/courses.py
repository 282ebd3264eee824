"""Epochs as time courses, one for each condition."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.counts import Counts


class Courses(NamedTuple):
    """Where each epoch lies on the time axis, and each condition's epochs in order.

    Attributes:
        x: each epoch's time, or its position if the epochs aren't `timed`.
        lines: by condition, positions among the epochs. A shared start is in every line.
    """

    x: np.ndarray
    lines: dict[str, np.ndarray]
    timed: bool


def courses_of(data: Counts) -> Courses:
    """Split the epochs by condition. A lone epoch before all others starts every course."""
    times, conditions = data.timeline["time"].to_numpy(float), data.timeline["condition"].to_numpy()
    lines = {str(name): np.flatnonzero(conditions == name) for name in dict.fromkeys(conditions)}
    rising = all((np.diff(times[line]) > 0).all() for line in lines.values())
    if np.isnan(times).any() or not rising or np.ptp(times) == 0:
        positions = np.arange(len(times))
        return Courses(positions.astype(float), {"": positions}, False)
    first = int(times.argmin())
    if len(lines[start := str(conditions[first])]) == 1 and (times == times[first]).sum() == 1:
        lines = {name: np.r_[first, line] for name, line in lines.items() if name != start}
    return Courses(times, lines, True)
