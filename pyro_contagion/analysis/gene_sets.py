"""Gene sets, from a GMT file or a mapping."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..data.read.files import Source, reading
from ..errors import InputError


class GeneSets(NamedTuple):
    """Each set's gene ids, and its description where it has one."""

    members: dict[str, set[str]]
    descriptions: dict[str, str]


def read_gmt(path: str | os.PathLike[str]) -> dict[str, set[str]]:
    """Read a GMT file, plain or compressed, as each set's name and its gene ids.

    A line holds a name, a description and the ids, separated by tabs. Lines with the same name
    are one set.
    """
    return _read(Path(path).expanduser()).members


def as_gene_sets(source: Any) -> GeneSets:
    """Accept the path of a GMT file, or a mapping from names to gene ids."""
    if isinstance(source, str | os.PathLike):
        return _read(Path(source).expanduser())
    if not isinstance(source, Mapping):
        raise InputError(
            "gene_sets must be the path of a GMT file or a mapping from names to gene ids, "
            f"not a {type(source).__name__}."
        )
    if not source:
        raise InputError("gene_sets is empty.")
    for name, genes in source.items():
        if isinstance(genes, str | bytes) or not isinstance(genes, Iterable):
            raise InputError(f"The set {name!r} must be a list of gene ids, not {genes!r:.40}.")
    return GeneSets({str(name): set(map(str, genes)) for name, genes in source.items()}, {})


def _read(path: Path) -> GeneSets:
    sets = GeneSets({}, {})
    with reading(path):
        source = Source(path)
        is_utf8 = source.survey().is_utf8
        try:
            encoding, _ = source.find_encoding(is_utf8, "latin-1")
        except InputError:
            raise InputError("This is not a text file, so it is not a GMT file.") from None
        with source.text(encoding) as text:
            for number, line in enumerate(text, 1):
                if not line.strip() or line.startswith("#"):
                    continue
                name, *rest = (field.strip() for field in line.split("\t"))
                if not name or not rest:
                    raise InputError(
                        f"Line {number} is not a gene set. A GMT line holds a name, a description "
                        "and gene ids, separated by tabs."
                    )
                sets.members.setdefault(name, set()).update(filter(None, rest[1:]))
                # MSigDB puts a link here, and other sources a placeholder.
                if rest[0].casefold() not in ("", "na") and "://" not in rest[0]:
                    sets.descriptions.setdefault(name, rest[0])
        if not any(sets.members.values()):
            raise InputError("There are no gene ids, which start in a GMT file's third column.")
    return sets
