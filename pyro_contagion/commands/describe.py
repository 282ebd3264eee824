"""`pyro-contagion describe`: the paper's Table 1 for any table."""

from __future__ import annotations

import re

from ..data.moments import describe
from .console import Console
from .flags import Source
from .reading import read_source


def run_describe(source: Source, console: Console) -> None:
    text = str(describe(read_source(source, console)))
    console.say("\n" + re.sub(r"\bnan\b", "  -", text))  # an epoch without counts has no estimate
