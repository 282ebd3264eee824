"""Epochs and profiles in words."""

from __future__ import annotations

import numpy as np

from ..plot.scale import Clock

_FLAT = 1.25  # a smaller ratio is not worth a mention
_MOST_CONDITIONS = 3  # that get a clause each


def epoch_names(clock: Clock) -> list[str]:
    """Epochs as a reader says them: "30 min", or "6 h (act)"."""
    if not clock.timed:
        return list(map(str, clock.epochs))
    names = []
    for t in range(len(clock.x)):
        conditions = [name for name, line in clock.lines.items() if t in line]
        own = len(conditions) < len(clock.lines)
        names.append(_time(clock, t) + (f" ({conditions[0]})" if own else ""))
    return names


def describe(profile: np.ndarray, clock: Clock) -> str:
    """A theme's shape, in a sentence or two."""
    fold = profile.max() / profile.min()
    if fold < _FLAT:
        return f"Nearly flat: it moves by {fold - 1:.0%}."
    if not clock.timed or len(clock.lines) > _MOST_CONDITIONS:
        high, low = (epoch_names(clock)[t] for t in (profile.argmax(), profile.argmin()))
        return f"Highest at {high} and lowest at {low}, {_fold(fold)} apart."
    courses = {name: _course(profile[line], line, clock) for name, line in clock.lines.items()}
    if len(courses) == 1:
        return "It {}.".format(*courses.values())
    sentences = [f"{name}: {course}." for name, course in courses.items()]
    starts = {name: profile[line[0]] for name, line in clock.lines.items()}
    low, *_, high = sorted(starts, key=starts.__getitem__)
    if (gap := starts[high] / starts[low]) >= _FLAT:
        sentences.insert(0, f"Starts {_fold(gap)} higher in {high} than in {low}.")
    return "\n".join(sentences)


def _course(levels: np.ndarray, line: np.ndarray, clock: Clock) -> str:
    """The largest move away from the start, and the largest move back."""
    turn = int(np.abs(np.log(levels / levels[0])).argmax())
    rising = levels[turn] > levels[0]
    back = turn + int(levels[turn:].argmin() if rising else levels[turn:].argmax())
    moves = []
    for start, end in ((0, turn), (turn, back)):
        ratio = levels[end] / levels[start]
        if (size := max(ratio, 1 / ratio)) >= _FLAT:
            verb = "rises" if ratio > 1 else "falls"
            moves.append(f"{verb} {_fold(size)} by {_time(clock, line[end])}")
    return ", then ".join(moves) or "stays near its first level"


def _time(clock: Clock, t: int) -> str:
    return f"{clock.x[t]:g} {clock.unit}" if clock.unit else f"time {clock.x[t]:g}"


def _fold(ratio: float) -> str:
    return f"{ratio:,.0f}-fold" if ratio >= 10 else f"{ratio:.1f}-fold"
