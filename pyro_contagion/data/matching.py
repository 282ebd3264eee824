"""Find a timeline's epochs under other spellings of their labels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .times import same_time
from .wording import as_text

Units = tuple[str | None, str | None]


def match_epochs(
    labels: Iterable[Any], timeline: pd.DataFrame, units: Units = (None, None)
) -> np.ndarray:
    """The position in `timeline` of each label's epoch, as integers of shape (labels,).

    A label matches an epoch that is the same beyond doubt: "4" and 4, "2h" and "120 min", or
    "wt_4.0", ("wt", 4) and "wt_4". `units` are the `time_unit` of the labels and of the timeline;
    they give a meaning to bare numbers, so that 4 in minutes is not taken for 4 in hours.
    """
    labels = list(labels)
    epochs = list(zip(timeline.index, timeline["condition"], strict=True))
    found = {}
    for label in dict.fromkeys(labels):
        matches = [t for t, (epoch, _) in enumerate(epochs) if _identical(label, epoch, units)]
        found[label] = matches or [
            t for t, epoch in enumerate(epochs) if _equivalent(label, *epoch, units)
        ]
    ours, theirs = (f" (in {unit})" if unit else "" for unit in units)
    if unknown := [label for label, matches in found.items() if not matches]:
        raise InputError(
            f"The fit has no epoch {listing(unknown)}{ours}. Its epochs are "
            f"{listing(timeline.index, 12)}{theirs}."
        )
    for label, matches in found.items():
        if len(matches) > 1:
            raise InputError(
                f"Epoch {label!r} could be any of the fit's {listing(timeline.index[matches])}. "
                "Spell it as the fit does."
            )
    return np.array([found[label][0] for label in labels], int)


def _identical(label: Any, epoch: Any, units: Units) -> bool:
    comparable = None in units or units[0] == units[1]
    return comparable and isinstance(label, str) == isinstance(epoch, str) and label == epoch


def _equivalent(label: Any, epoch: Any, condition: str, units: Units) -> bool:
    def same(time: Any, other: Any) -> bool:
        # A bare number beside one with a known unit is taken to have that unit.
        both = (units[0] or units[1], units[1] or units[0])
        if as_text(time) == as_text(other) and not same_time(other, other):
            return True  # a word
        return same_time(time, other, both)

    if not condition and same(label, epoch):
        return True
    parts = [as_text(part) for part in label] if isinstance(label, tuple) else [as_text(label)]
    text = "_".join(parts)
    for before, time, after in _splits(as_text(epoch), condition):
        if isinstance(label, tuple) and "_".join(parts[:-1]) == (before + after).strip("_"):
            middle = parts[-1]
        elif text.startswith(before) and text.endswith(after):
            middle = text[len(before) : len(text) - len(after)]
        else:
            continue
        if same(middle, time):
            return True
    return False


def _splits(epoch: str, condition: str) -> Iterator[tuple[str, str, str]]:
    """The ways to cut a combined label into the text before its time, the time, and the rest."""
    words = epoch.split("_")
    for start in range(len(words)):
        for stop in range(start + 1, len(words) + 1):
            rest = words[:start] + words[stop:]
            # A timeline of one condition doesn't record it.
            if rest and ("_".join(rest) == condition or not condition):
                before = "".join(f"{word}_" for word in words[:start])
                after = "".join(f"_{word}" for word in words[stop:])
                yield before, "_".join(words[start:stop]), after
