"""Which epochs of each condition answer to which of the reference's."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.counts import Counts
from ..data.wording import as_text
from ..errors import InputError, check_choice, listing
from .courses import courses_of, stages_of


class Pairing(NamedTuple):
    """The comparisons that a design allows.

    Attributes:
        pairs: a row for each `condition` and `time` that the reference has too, with the positions
            of its `epoch` and of the reference's, the `control`.
        shared_start: whether all conditions begin at one epoch, which is in no pair.
    """

    reference: str
    pairs: pd.DataFrame
    shared_start: bool
    notes: list[str]

    def hypothesis(self) -> tuple[np.ndarray, np.ndarray]:
        """The epochs compared, and columns for a level at each time and each condition's shift."""
        controls = self.pairs.drop_duplicates("control").assign(condition=None)
        both = pd.concat([self.pairs, controls])
        # Courses that coincide at their start can differ by no constant but 0.
        terms = ["control"] if self.shared_start else ["control", "condition"]
        columns = np.hstack([pd.get_dummies(both[term]).to_numpy(float) for term in terms])
        return np.r_[self.pairs["epoch"], controls["control"]], columns


def pair_epochs(data: Counts, reference: Any, conditions: Iterable[Any] | None) -> Pairing:
    lines, stages, labels = courses_of(data).lines, stages_of(data), data.timeline.index
    if len(lines) < 2:
        raise InputError(
            f"A contrast needs time courses in two or more conditions, but the epochs are "
            f"{listing(labels, 8)}. Give both, as in epochs=['condition', 'time'] (--epoch)."
        )
    reference = next(iter(lines)) if reference is None else as_text(reference)
    check_choice("reference", reference, lines)
    others = [name for name in lines if name != reference]
    if conditions is not None:
        asked = conditions if np.iterable(conditions) and not isinstance(conditions, str) else None
        names = [as_text(name) for name in ([conditions] if asked is None else asked)]
        for name in names or [""]:
            check_choice("Each of conditions", name, others)
        others = [name for name in others if name in names]

    start = lines[reference][0]
    shared, notes = start in lines[others[0]], []
    controls = {stages[t]: t for t in lines[reference][int(shared) :]}
    rows = [
        (name, stages[t], t, controls[stages[t]])
        for name in others
        for t in lines[name]
        if stages[t] in controls
    ]
    pairs = pd.DataFrame(rows, columns=["condition", "time", "epoch", "control"])
    n_times = pairs["condition"].value_counts().reindex(others, fill_value=0) + shared
    if few := list(n_times.index[n_times < 2]):
        message = f"{reference!r} shares fewer than two times with {listing(few)}"
        if len(few) == len(others):
            raise InputError(f"{message}, so their courses can't be compared.")
        notes.append(f"{message}, left out.")
        pairs = pairs[~pairs["condition"].isin(few)].reset_index(drop=True)
    if shared:
        notes.append(
            f"All conditions start from {str(labels[start])!r}, so the shift is 0, and any later "
            "difference counts."
        )
    used = {*pairs["epoch"], *pairs["control"], *[start] * shared}
    if alone := [t for name in (reference, *others) for t in lines[name] if t not in used]:
        notes.append(f"Not compared, for want of a partner: {listing(labels[alone], 8)}.")
    return Pairing(reference, pairs, shared, notes)
