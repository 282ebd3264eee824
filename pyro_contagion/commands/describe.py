"""`pyro-contagion describe`: a look at the libraries, and the paper's Table 1."""

from __future__ import annotations

import re
import warnings

from ..data.quality import describe
from ..data.wording import InputWarning
from .console import Console
from .flags import Source
from .reading import read_source

_LIBRARIES = (
    "Each library's total count (depth), its genes with any count (detected), and its correlation "
    "with its replicates (agreement)."
)


def run_describe(source: Source, console: Console) -> None:
    data = read_source(source, console)
    # Reading has already warned of the libraries' problems.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found = describe(data)
    console.say(f"\n{_LIBRARIES}\n{found.libraries.formatted().to_string(index=False)}")
    # Reading has advised making epochs of these columns, and a covariate is the opposite advice.
    conditions = [n for n in data.samples if any(f"--epoch {n} " in note for note in data.notes)]
    for hint in found.libraries.hint(conditions):
        console.say(hint)
    # An epoch without counts has no estimate.
    console.say("\n" + re.sub(r"\bnan\b", "  -", found.moments()))
