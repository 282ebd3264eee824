"""`pyro-contagion describe`: the paper's Table 1 for any table."""

from __future__ import annotations

from ..data.moments import describe
from .console import Console
from .flags import Source
from .reading import read_source


def run_describe(source: Source, console: Console) -> None:
    console.say(f"\n{describe(read_source(source, console))}")
