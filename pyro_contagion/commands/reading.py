"""From the reading flags to Counts."""

from __future__ import annotations

import re
import warnings
from dataclasses import asdict
from pathlib import Path

from ..data.cautions import InputWarning
from ..data.counts import Counts
from ..data.libraries import examine_libraries
from ..data.read import read_counts
from ..data.wording import plural
from ..errors import InputError, suggest
from .console import Console
from .flags import Source


def read_source(source: Source, console: Console) -> Counts:
    """Read and filter the counts, and say what was done to them."""
    options = asdict(source)
    paths, min_count = options.pop("counts"), options.pop("min_count")
    for repeatable in ("epoch", "epoch_order", "drop"):
        options[repeatable] = options[repeatable] or None
    options["size_factors"] = _size_factors(source.size_factors)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        whole = read_counts(paths, **options)
    doubts = dict.fromkeys(str(warning.message) for warning in caught)
    n_genes, n_libraries = whole.table.shape
    console.say(
        f"Read {plural(n_genes, 'gene')} in {plural(n_libraries, 'library')} at "
        f"{plural(len(whole.timeline), 'epoch')}."
    )
    for note in whole.notes:
        if note not in doubts:
            console.say(f"  {note}")
    for doubt in doubts:
        console.warn(doubt)
    data = whole.filter(min_count)
    if len(data.table) < n_genes:
        console.say(
            f"Kept {plural(len(data.table), 'gene')} with a count of at least {min_count} in some "
            "library (--min-count)."
        )
    for warning in examine_libraries(data).warnings:
        console.warn(warning)
    return data


def _size_factors(how: str) -> str | dict[str, float] | None:
    named = {"median-ratio": "median-ratio", "none": None}
    if how.lower() in named:
        return named[how.lower()]
    path = Path(how).expanduser()
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeError):
        raise InputError(
            f"--size-factors must be 'median-ratio', 'none' or a UTF-8 text file, not {how!r}."
            + suggest(how, named)
        ) from None
    factors: dict[str, float] = {}
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            library, factor = (cell.strip(' "') for cell in re.split("[\t,]", line.rstrip()))
            value = float(factor)
        except ValueError:
            if number == 1:  # a header
                continue
            raise InputError(
                f"Line {number} of {path} must hold a library and its size factor, separated by "
                f"a tab or a comma, not {line[:60]!r}."
            ) from None
        if library in factors:
            raise InputError(f"{path} lists {library!r} more than once.")
        factors[library] = value
    return factors
