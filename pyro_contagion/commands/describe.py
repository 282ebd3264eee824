"""`pyro-contagion describe`: a look at the libraries, and the paper's Table 1."""

from __future__ import annotations

import re

from ..data.moments import describe
from .console import Console
from .flags import Source
from .reading import read_source


def run_describe(source: Source, console: Console) -> None:
    found = describe(read_source(source, console))
    # Reading has already warned of the libraries' problems.
    console.say("\n" + found.libraries.formatted().to_string(index=False))
    for suggestion in found.libraries.suggestions.values():
        console.say(suggestion)
    # An epoch without counts has no estimate.
    console.say("\n" + re.sub(r"\bnan\b", "  -", found.moments()))
