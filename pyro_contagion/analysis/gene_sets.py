"""Gene sets, from a GMT file or a mapping, and the fitted genes that they hold."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..data.read.files import Source, reading
from ..data.wording import plural
from ..errors import InputError, listing

_WEIGHTED = re.compile(r"(.+?)\s*,\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")
_VERSIONED = re.compile(r"(.*\d)\.\d+")
# Only in Ensembl's and RefSeq's ids is the suffix surely a version. SPAC212.11 is not SPAC212.12.
_ACCESSION = re.compile(r"(ENS[A-Z]*|[NX][MRP]_)\d+", re.IGNORECASE)
# Fewer respellings than this share are taken for other genes, as the fly's dl is not its Dl.
_SYSTEMATIC = 0.05


class GeneSets(NamedTuple):
    """Each set's gene ids, and its description where it has one. `notes` tell how it was read."""

    members: dict[str, set[str]]
    descriptions: dict[str, str]
    notes: list[str]


def read_gmt(path: str | os.PathLike[str]) -> dict[str, set[str]]:
    """Read a GMT file, plain or compressed, as each set's name and its gene ids.

    A line holds a name, a description and the ids, separated by tabs. Lines with the same name
    are one set. A member's weight, as in `GENE,1.0`, is dropped, and so is a member of weight 0.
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
    members = {str(name): set(map(str, genes)) for name, genes in source.items()}
    return _unweighted(GeneSets(members, {}, []))


def _read(path: Path) -> GeneSets:
    sets = GeneSets({}, {}, [])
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
    return _unweighted(sets)


def _unweighted(sets: GeneSets) -> GeneSets:
    n_weighted = 0
    for members in sets.members.values():
        found = [
            match for member in members if "," in member and (match := _WEIGHTED.fullmatch(member))
        ]
        if len(found) < max(len(members), 2):  # yeast has genes named ARG5,6 and DUR1,2
            found = [match for match in found if not match[2].isdigit()]
        members.difference_update(match[0] for match in found)
        members.update(match[1] for match in found if float(match[2]))
        n_weighted += bool(found)
    if n_weighted:
        sets.notes.append(
            f"The members of {plural(n_weighted, 'set')} have weights. Those of weight 0 were left "
            "out, and the rest count alike."
        )
    return sets


def match_members(
    members: set[str], ids: Iterable[str], names: Iterable[Any] | None, unfitted: Iterable[Any]
) -> tuple[dict[str, list[int]], list[str]]:
    """The positions of the genes that each member stands for, and notes on how they were found.

    A member is looked up among the ids and then the names: as it is spelt, then without a version
    suffix, then in any letter case. The first way that finds it settles it.

    Args:
        members: those of all sets.
        ids, names: one for each gene. A name that isn't text is missing.
        unfitted: the ids of dropped genes, which must not be taken for others of like spelling.
    """
    columns = {"id": _positions(ids), "name": _positions(() if names is None else names)}
    left, notes = members - (set(map(str, unfitted)) - columns["id"].keys()), []
    found: dict[str, list[int]] = {}
    for version, case in ((False, False), (True, False), (False, True), (True, True)):
        for column, positions in columns.items():
            pairs = _pairs(left, positions, version, case)
            if version or case:
                named = {n for rows in found.values() for n in rows}
                again = [one for one, spelt in pairs.items() if positions[spelt[0]][0] in named]
                if len(again) < _SYSTEMATIC * len(named):
                    pairs = {one: pairs[one] for one in pairs.keys() - again}
            new = {one: [n for s in spelt for n in positions[s]] for one, spelt in pairs.items()}
            if new and (version or case or column == "name"):
                how = [f"by {column}", *["without version suffixes"] * version]
                how += ["ignoring letter case"] * case
                example, n_genes = min(new), len({n for rows in new.values() for n in rows})
                like = f" ({pairs[example][0]!r} as {example!r})" if version or case else ""
                notes.append(f"Matched {plural(n_genes, 'gene')} {', '.join(how)}{like}.")
            found |= new
            left = left - new.keys()
    if shared := sorted(member for member, rows in found.items() if len(rows) > 1):
        notes.append(
            f"Several rows of the table match {listing(shared, 3)}. Each row counts as a gene."
        )
    return found, notes


def _positions(spellings: Iterable[Any]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for n, spelling in enumerate(spellings):
        if isinstance(spelling, str):
            positions.setdefault(spelling, []).append(n)
    return positions


def _pairs(
    members: set[str], spellings: Iterable[str], version: bool, case: bool
) -> dict[str, list[str]]:
    """The table's spellings of each member, apart from its version or case if those are set."""

    def stem(text: str) -> str:
        return match[1] if version and (match := _VERSIONED.fullmatch(text)) else text

    def key(text: str) -> str:
        return stem(text).casefold() if case else stem(text)

    known: dict[str, list[str]] = {}
    for spelling in spellings:
        known.setdefault(key(spelling), []).append(spelling)
    pairs = {}
    for member in members:
        spelt = known.get(key(member), [])
        if stem(member) != member and not _ACCESSION.fullmatch(stem(member)):
            spelt = [spelling for spelling in spelt if stem(spelling) == spelling]
        if len(set(map(stem, spelt))) == 1:  # not if two genes differ only in case
            pairs[member] = spelt
    return pairs
