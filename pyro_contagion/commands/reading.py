"""From the reading flags to Counts."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis.gene_sets import match_members
from ..data.counts import Counts
from ..data.quality import examine_libraries
from ..data.read import read_counts
from ..data.read.counts import files_in
from ..data.wording import InputWarning, plural
from ..errors import InputError, listing, suggest
from ..output.files import checksum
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


def describe_inputs(inputs: Iterable[tuple[str, Path]]) -> list[dict[str, str]]:
    """`Run.inputs`, from flags and their values. A folder stands for the files read from it."""
    found = []
    for flag, given in inputs:
        path = Path(os.path.expanduser(given))
        for file in files_in(path) if os.path.isdir(path) else [path]:
            parts = sorted(filter(_is_10x, file.iterdir())) if os.path.isdir(file) else [file]
            found += [
                {
                    "flag": flag,
                    "name": str(given / part.relative_to(path)),
                    "sha256": checksum(part),
                }
                for part in filter(os.path.isfile, parts)
            ]
    return found


def _is_10x(file: Path) -> bool:
    return bool(re.search(r"matrix\.mtx|(features|genes|barcodes)\.tsv", file.name))


def read_lines(path: Path, flag: str) -> list[str]:
    try:
        return path.expanduser().read_text(encoding="utf-8-sig").splitlines()
    except UnicodeError:
        raise InputError(f"{flag} needs a UTF-8 text file, which {path} is not.") from None
    except OSError as error:
        raise InputError(f"{flag} can't read {path}: {error.strerror}.") from None


def first_column(path: Path, flag: str, ids: pd.Index) -> list[str]:
    """The genes that a file lists, each once. A line that is a whole id isn't cut at its comma."""
    lines = read_lines(path, flag)
    words = (line if line in ids else re.split("[\t,]", line)[0].strip(' "') for line in lines)
    return list(dict.fromkeys(filter(None, words)))


def read_gene_list(path: Path, data: Counts, console: Console) -> np.ndarray:
    """Whether each gene is in the file's first column, by its id or its name."""
    ids = data.table.index.astype(str)
    words = first_column(path, "--genes", ids)
    rows, _ = match_members(set(words), ids=ids, names=data.gene_names, unfitted=data.dropped.index)
    chosen = np.isin(np.arange(len(ids)), [n for word in words for n in rows.get(word, ())])
    if not chosen.any():
        raise InputError(
            f"No line of {path} names a gene that was kept. Their ids are like {listing(ids[:3])}."
        )
    # The first line may be a header.
    if lacking := [word for word in words[1:] if not rows.get(word)]:
        console.warn(
            f"{len(lacking):,} of the genes in {path} are not in the counts, or are below "
            f"--min-count: {listing(lacking)}."
        )
    return chosen


def _size_factors(how: str) -> str | dict[str, float] | None:
    named = {"median-ratio": "median-ratio", "spike-ins": "spike-ins", "none": None}
    if how.lower() in named:
        return named[how.lower()]
    path = Path(how).expanduser()
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeError):
        raise InputError(
            f"--size-factors must be 'median-ratio', 'spike-ins', 'none' or a UTF-8 text file, "
            f"not {how!r}." + suggest(how, named)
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
