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
    timed = bool(rising and not np.isnan(times).any() and np.ptp(times) > 0)
    x = times if timed else np.arange(len(times), dtype=float)
    if not timed and len(lines) == len(x):  # no condition has a course of its own
        return Courses(x, {"": np.arange(len(x))}, False)
    first, stages = int(x.argmin()), times if timed else _words(data)
    if len(lines[start := str(conditions[first])]) == 1 and (stages == stages[first]).sum() == 1:
        lines = {name: np.r_[first, line] for name, line in lines.items() if name != start}
    return Courses(x, lines, timed)


def stages_of(data: Counts) -> np.ndarray:
    """What epochs of different conditions share: their time, or else the word for it."""
    courses = courses_of(data)
    return courses.x if courses.timed else _words(data)


def _words(data: Counts) -> np.ndarray:
    """Each epoch's label without its condition."""
    found = []
    for label, condition in data.timeline["condition"].items():
        words = str(label).split("_")
        for word in str(condition).split("_"):
            if word in words:
                words.remove(word)
        found.append("_".join(words))
    return np.array(found, object)
