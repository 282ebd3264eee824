"""The counts of one file, the checks of its ids and values, and how files become one table."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..tables import sign_of_normalising, sign_of_rounded_tpm, sums_to_reads
from ..wording import caution, option, plural
from .names import without_endings

# What spreadsheets make of MARCH1, SEPT2, DEC1 and their kin, in several languages.
_MONTH = r"(?:f[eé][bv]|m[aäá]r|mrz|mrt|a[pbv]r|se[pt]|o[ckt]t|nov|d[eéi][cz])[^\W\d_]{0,6}\.?"
_DATE = re.compile(
    rf"\d\d?[-./ ] ?{_MONTH}(?:[-./ ]\d{{2,4}})?|{_MONTH}[-/ ]\d\d"
    r"|(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-./]\d\d?[-./](?:\d\d){1,2})(?:[ T]0?0:00(?::00)?)?"
    r"|\d\d?月\d\d?日",
    re.IGNORECASE,
)
_SERIAL_DATE = re.compile(r"3[6-9]\d{3}|4\d{4}")  # a date in a cell that is formatted as a number

_RESCALED_FILE = re.compile(
    r"len(gth)?.?scaled|scaled.?tpm|counts.?scaled|from.?abundance", re.IGNORECASE
)
_TRANSCRIPT_ID = re.compile(
    r"ENS[A-Z]*T\d{6}|[NX][MR]_\d{6}|FBtr\d|AT[1-5CM]G\d{5}\.\d|TRINITY_\w+_i\d|uc\d{3}[a-z]{3}\."
)


@dataclass
class CountFile:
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


def separate_dates(part: CountFile) -> None:
    """Point out ids that are dates, and number their repeats.

    MARC1 and MARCH1 both become 1-Mar, so those rows are different genes.
    """
    ids = part.table.index
    dated = np.asarray(ids.str.fullmatch(_DATE), bool)
    if (numbered := ids.str.isdigit()).sum() < min(100, len(ids) / 4):
        dated[numbered] = ids[numbered].str.fullmatch(_SERIAL_DATE)
    if not dated.any() or dated.mean() > 0.5:
        return
    found = (
        f"The ids {listing(ids[dated].unique())} look like symbols, such as MARCH1 or SEPT2, that "
        "a spreadsheet turned into dates."
    )
    repeated = dated & ids.duplicated()
    if not repeated.any():
        part.notes.append(f"{found} They match no gene set until you restore them.")
        return
    names = ids.to_numpy(object, copy=True)
    turns = pd.Series(names[repeated]).groupby(names[repeated]).cumcount() + 2
    names[repeated] = [f"{name} ({n})" for name, n in zip(names[repeated], turns, strict=True)]
    part.table.index = pd.Index(names, dtype=object)
    warning = (
        f"{found} Rows with the same date are different genes, and were kept apart, as "
        f"{listing(names[repeated], 3)}. Restore the symbols from the original file if you can."
    )
    part.notes.append(caution(warning))


def merge_duplicates(part: CountFile, allowed: bool) -> None:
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
    part.table = sum_rows(part.table, genes)
    part.notes.append(
        f"Summed the rows of {plural(len(repeated), 'duplicate gene')}: {listing(repeated)}."
    )


def sum_rows(table: pd.DataFrame, groups: pd.Index) -> pd.DataFrame:
    """Add up the rows of each group. A sum with an unknown term is unknown."""
    unknown = table.isna().groupby(groups, sort=False).any()
    return table.groupby(groups, sort=False).sum().mask(unknown)


def join(parts: list[CountFile], notes: list[str]) -> pd.DataFrame:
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


def _is_tag_list(part: CountFile) -> bool:
    return bool(part.table.index.str.fullmatch("[ACGTNacgtn]{4,}").all())


def _library_names(parts: list[CountFile]) -> list[str]:
    """Where files of one library give it the same name, the rest of their paths tell them apart."""
    names = [part.table.columns.tolist() for part in parts]
    given = pd.Index([name for own in names for name in own])
    clashing = set(given[given.duplicated()])
    lone = [i for i, part in enumerate(parts) if part.named_after_file and names[i][0] in clashing]
    folders = [parts[i].path.absolute().parent.name for i in lone]
    if clashing and (not lone or len(set(folders)) < len(folders)):
        # A heading that every file repeats, such as Aligned.out.bam, names no library either.
        alike = len(given) == len(parts) and len(set(given)) == 1
        lone = [i for i, part in enumerate(parts) if part.named_after_file or alike]
        folders = _differences([Path(os.path.abspath(parts[i].path)) for i in lone])
    for i, folder in zip(lone, folders, strict=True):
        names[i] = [folder] if folder else names[i]
    origin: dict[str, Path] = {}
    for part, own in zip(parts, names, strict=True):
        for name in own:
            if name in origin:
                raise InputError(
                    f"Library {name!r} comes from both {origin[name]} and {part.path}. "
                    "Each library needs its own name."
                )
            origin[name] = part.path
    return list(origin)


def _differences(paths: list[Path]) -> list[str]:
    """Each path without the steps that all have in the same place, counted from either end."""
    steps = [(*path.parent.parts, without_endings(path.name)) for path in paths]

    def is_shared(step: str, i: int) -> bool:
        return all(-len(other) <= i < len(other) and other[i] == step for other in steps)

    return [
        "_".join(
            s for i, s in enumerate(own) if not (is_shared(s, i) or is_shared(s, i - len(own)))
        )
        for own in steps
    ]


def check_raw(part: CountFile, assume_counts: bool) -> None:
    """Refuse values that are plainly not counts."""
    values = part.table.to_numpy()
    negative = values < 0
    if negative.any():
        row, column = np.unravel_index(negative.argmax(), values.shape)
        cause = (
            "The values look scaled or logged, and the models need the raw counts."
            if negative.mean() > 0.01 and (values % 1 > 0).any()
            else "Counts can't be negative."
        )
        raise InputError(
            f"Gene {part.table.index[row]!r} has the negative value {values[row, column]:g} in "
            f"library {part.table.columns[column]!r}. {cause}"
        )
    if assume_counts or part.declared == "counts" or np.isinf(values).any():
        return
    if part.declared == "normalised":
        raise _refusal(f"the header says they are normalised ({listing(part.table.columns, 3)})")
    if not sign_of_normalising(values):
        return
    by_name = _RESCALED_FILE.search(part.path.name) is not None
    if reason := sign_of_normalising(values, rescaled=by_name or sums_to_reads(values)):
        raise _refusal(reason)
    part.rescaled = True
    part.notes.append(
        "Took the values for tximport's length-scaled counts, because "
        + ("the file's name says so." if by_name else "every library sums to a whole number.")
    )


def check_not_per_million(table: pd.DataFrame, parts: list[CountFile], assume_counts: bool) -> None:
    """Refuse TPM that were rounded. Only several libraries together show it."""
    declared = all(part.declared == "counts" for part in parts)
    if not (assume_counts or declared) and (reason := sign_of_rounded_tpm(table.to_numpy())):
        raise _refusal(reason)


def _refusal(reason: str) -> InputError:
    exception = (
        "If these are tximport's scaled counts, or to" if "fractions, as" in reason else "To"
    )
    return InputError(
        f"The values are not counts: {reason}. The models need raw or estimated counts. "
        f"{exception} round them and use them anyway, pass {option('assume_counts')}."
    )


def note_transcripts(part: CountFile) -> None:
    """Point out that the rows are transcripts, which share their reads and are not genes."""
    ids = part.table.index[:: max(1, len(part.table) // 500)]
    by_ids = np.mean([_TRANSCRIPT_ID.match(str(name)) is not None for name in ids]) > 0.5
    if by_ids or part.of_transcripts:
        part.notes.append(
            "The rows are transcripts, not genes, and will be fitted as they are. For genes, sum "
            "them first, as tximport does."
        )
