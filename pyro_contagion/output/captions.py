"""Epochs and the themes' shapes, in words."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from .plot.style import TimeAxis

_FLAT = 1.25  # a smaller ratio is not worth a mention
_MOST_CONDITIONS = 3  # that get a clause each
_MOST_MOVES = 4  # in a clause


def epoch_names(time_axis: TimeAxis) -> list[str]:
    """Epochs as a reader says them: "30 min", or "6 h (act)"."""
    if not time_axis.timed:
        return list(map(str, time_axis.epochs))
    names = []
    for t in range(len(time_axis.x)):
        conditions = [name for name, line in time_axis.lines.items() if t in line]
        own = len(conditions) < len(time_axis.lines)
        names.append(_time(time_axis, t) + (f" ({conditions[0]})" if own else ""))
    return names


def describe(profile: np.ndarray, time_axis: TimeAxis) -> str:
    """A theme's shape, in a sentence or two."""
    fold = profile.max() / profile.min()
    if fold < _FLAT:
        return f"Nearly flat: it moves by {fold - 1:.0%}."
    if not time_axis.timed or len(time_axis.lines) > _MOST_CONDITIONS:
        high, low = (epoch_names(time_axis)[t] for t in (profile.argmax(), profile.argmin()))
        return f"Highest at {high} and lowest at {low}, {_fold(fold)} apart."
    courses = {
        name: _course(profile[line], line, time_axis) for name, line in time_axis.lines.items()
    }
    if len(courses) == 1:
        return "It {}.".format(*courses.values())
    sentences = [f"{name}: {course}." for name, course in courses.items()]
    starts = {name: profile[line[0]] for name, line in time_axis.lines.items()}
    low, *_, high = sorted(starts, key=starts.__getitem__)
    if (gap := starts[high] / starts[low]) >= _FLAT:
        sentences.insert(0, f"Starts {_fold(gap)} higher in {high} than in {low}.")
    return "\n".join(sentences)


def _course(rates: np.ndarray, line: np.ndarray, time_axis: TimeAxis) -> str:
    """Every rise and fall that is worth a mention, or the largest if they are many."""
    logs = np.log(rates)
    moving = np.flatnonzero(np.diff(logs))
    signs = np.sign(np.diff(logs)[moving])
    turns = [0, *(moving + 1)[np.diff(signs, append=0) != 0]]
    more = ""
    while len(sizes := np.abs(np.diff(logs[turns]))):
        i = int(sizes.argmin())
        if sizes[i] >= np.log(_FLAT):
            if len(sizes) <= _MOST_MOVES:
                break
            more = ", with smaller swings too"
        # An inner move goes with both of its turns, which joins the moves on either side.
        inner = 0 < i < len(sizes) - 1
        del turns[i + 1 - inner : i + 2]
    moves = [
        f"{'rises' if logs[end] > logs[start] else 'falls'} "
        f"{_fold(np.exp(abs(logs[end] - logs[start])))} by {_time(time_axis, line[end])}"
        for start, end in pairwise(turns)
    ]
    return ", then ".join(moves) + more or "stays near its first level"


def _time(time_axis: TimeAxis, t: int) -> str:
    return f"{time_axis.x[t]:g} {time_axis.unit}" if time_axis.unit else f"time {time_axis.x[t]:g}"


def _fold(ratio: float) -> str:
    return f"{ratio:,.0f}-fold" if ratio >= 10 else f"{ratio:.1f}-fold"
