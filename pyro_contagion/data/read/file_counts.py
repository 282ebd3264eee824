"""The counts of one file, and how several files become one table."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..wording import option, plural


@dataclass
class Part:
    """One file's values as floats, genes by libraries, with what was set aside and why."""

    path: Path
    table: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)
    named_after_file: bool = False
    declared: str | None = None  # "counts" or "normalised", if the header says which
    obs: pd.DataFrame | None = None
    symbols: pd.Series | None = None  # by gene id
    is_long: bool = False
    of_transcripts: bool = False  # by the heading of the ids
    rescaled: bool = False  # for the genes' lengths


def merge_duplicates(part: Part, allowed: bool) -> None:
    """Sum the rows of a gene that appears more than once, or refuse them."""
    genes, libraries = part.table.index, part.table.columns
    if not libraries.is_unique:
        repeated = libraries[libraries.duplicated()].unique()
        raise InputError(f"Duplicate libraries: {listing(repeated)}. Each must appear once.")
    if genes.is_unique:
        return
    repeated = genes[genes.duplicated()].unique()
    if not allowed:
        long = " If this is a long table, name its columns 'gene', 'sample' and 'count'."
        raise InputError(
            f"Duplicate gene ids: {listing(repeated)}. Make them unique, or add up their rows "
            f"with {option('sum_duplicates')}." + long * (len(repeated) > 0.9 * genes.nunique())
        )
    # A sum with an unknown term is unknown.
    unknown = part.table.isna().groupby(level=0, sort=False).any()
    part.table = part.table.groupby(level=0, sort=False).sum().mask(unknown)
    part.notes.append(
        f"Summed the rows of {plural(len(repeated), 'duplicate gene')}: {listing(repeated)}."
    )


def join(parts: list[Part], notes: list[str]) -> pd.DataFrame:
    """Put the files' libraries side by side, with genes in the order they first appear."""
    if len(parts) == 1:
        return parts[0].table
    libraries = _library_names(parts)
    genes = parts[0].table.index
    for part in parts[1:]:
        ids = part.table.index
        if not ids.equals(genes):
            new = ids[~ids.isin(genes)]
            if len(new) == len(ids) and not _is_tag_list(part):
                raise InputError(
                    f"{part.path} has no gene in common with {parts[0].path}: its ids look like "
                    f"{ids[0]!r}, not {genes[0]!r}."
                )
            genes = genes.append(new)
    limits.check_shape(len(genes), len(libraries))

    blocks = []
    zeroed: list[str] = []
    unknown: list[str] = []
    for part in parts:
        fill = np.nan
        if len(part.table) < len(genes):
            # A file that goes down to 1 but never to 0 lists only what it saw.
            if _is_tag_list(part) or part.table.max(axis=1).min() == 1:
                fill = 0
            (zeroed if fill == 0 else unknown).append(part.path.name)
        blocks.append(part.table.reindex(genes, fill_value=fill).to_numpy())
    if zeroed:
        notes.append(f"Genes absent from {listing(zeroed)} count 0: only those seen are listed.")
    if unknown:
        notes.append(
            f"The files list different genes. Those absent from {listing(unknown)} are missing "
            "there, not 0."
        )
    return pd.DataFrame(np.hstack(blocks), index=genes, columns=libraries)


def _is_tag_list(part: Part) -> bool:
    return bool(part.table.index.str.fullmatch("[ACGTNacgtn]{4,}").all())


def _library_names(parts: list[Part]) -> list[str]:
    """Files of one name in different folders are told apart by the folder."""
    given = pd.Index([name for part in parts for name in part.table.columns])
    clashing = set(given[given.duplicated()])
    origin: dict[str, Path] = {}
    for part in parts:
        for name in part.table.columns:
            if part.named_after_file and name in clashing:
                name = part.path.absolute().parent.name
            if name in origin:
                raise InputError(
                    f"Library {name!r} comes from both {origin[name]} and {part.path}. "
                    "Each library needs its own name."
                )
            origin[name] = part.path
    return list(origin)
