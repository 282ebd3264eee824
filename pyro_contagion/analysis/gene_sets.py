"""Gene sets, from a GMT file, a table of annotations or a mapping, and the genes that they hold.

Annotation files come in many layouts, often with no header. The fitted genes tell them apart: the
column that names the most of them holds the genes, and the terms are found among the others.
Rows qualified by NOT are left out. A GAF file's evidence codes and three aspects all count.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.read.files import InputFile, reading
from ..data.read.grid import COMMENT_MARKS, CellGrid, read_grids
from ..data.read.workbook import WORKBOOKS
from ..data.wording import plural
from ..errors import InputError, listing

#: Takes spellings, and gives the positions of the fitted genes that any of them stand for.
Finder = Callable[[set[str]], dict[str, list[int]]]

_WEIGHTED = re.compile(r"(.+?)\s*,\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")
_VERSIONED = re.compile(r"(.*\d)\.\d+")
# Only in Ensembl's and RefSeq's ids is the suffix surely a version. SPAC212.11 is not SPAC212.12.
_ACCESSION = re.compile(r"(ENS[A-Z]*|[NX][MRP]_)\d+", re.IGNORECASE)
# Fewer respellings than this share are taken for other genes, as the fly's dl is not its Dl.
_SYSTEMATIC = 0.05

_SAMPLE = 1000  # the lines that tell a GMT file from a table
_GO = re.compile(r"\bGO:\d{7}\b")
_NOT = re.compile(r"NOT([|_ ]\w+)?")
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_GENE_SEPARATORS = re.compile(r"[,;/|\s]+")
_BLANK = ("", "-", "--", "---", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL")
# Headings, without their case or punctuation.
_GENE_HEADING = re.compile(
    r"\D*(gene|symbol|entrez|ensembl|locus|protein|query|member|target)\D*|ids?|to|entry|orf"
)
_TERM_HEADING = re.compile(
    r"(\D*(term|pathway|set|signature|module)s?|go|gs)(ids?|names?|accession)?|from"
)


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
    with reading(file := Path(path).expanduser()):
        return _from_gmt(_lines(InputFile(file))).members


def as_gene_sets(source: Any, find: Finder) -> GeneSets:
    """Accept a GMT or GAF file, a table of terms and genes, or a mapping from names to gene ids."""
    if isinstance(source, str | os.PathLike):
        with reading(path := Path(source).expanduser()):
            return _read(InputFile(path), find)
    if isinstance(source, pd.DataFrame):
        named = any(name is not None for name in source.index.names)
        table = source.reset_index(allow_duplicates=True) if named else source
        cells = table.astype(object).where(table.notna(), "").map(str)
        headed = [list(map(str, table))] if table.columns.inferred_type != "integer" else []
        if cells.empty:
            raise InputError("gene_sets is empty.")
        return _from_table(CellGrid(enumerate([*headed, *cells.to_numpy().tolist()], 1), ","), find)
    if not isinstance(source, Mapping):
        raise InputError(
            "gene_sets must be a table of terms and genes, the path of one, a GMT file or a "
            f"mapping from names to gene ids, not a {type(source).__name__}."
        )
    if not source:
        raise InputError("gene_sets is empty.")
    for name, genes in source.items():
        if isinstance(genes, str | bytes) or not isinstance(genes, Iterable):
            raise InputError(f"The set {name!r} must be a list of gene ids, not {genes!r:.40}.")
    members = {str(name): set(map(str, genes)) for name, genes in source.items()}
    return _unweighted(GeneSets(members, {}, []))


def _read(source: InputFile, find: Finder) -> GeneSets:
    named, is_workbook = ".gmt" in source.path.name.lower(), source.head.startswith(WORKBOOKS)
    # A GMT file's lines are too ragged to hold as a grid, unless a spreadsheet has done so.
    if not is_workbook and _is_gmt(_lines(source), find, named):
        return _from_gmt(_lines(source), _lacks_descriptions(_lines(source), find))
    grids = read_grids(source, None)
    grid = max(grids, key=lambda grid: len(grids) > 1 and len(find(set(grid.words))))
    if _is_gmt(_rows(grid), find, named):
        sets = _from_gmt(_rows(grid), _lacks_descriptions(_rows(grid), find))
    else:
        sets = _from_table(grid, find)
    return sets._replace(notes=sets.notes + grid.notes * is_workbook)


# GMT: a line for each set


def _lines(source: InputFile) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and its fields between tabs."""
    is_utf8 = source.survey().is_utf8
    try:
        encoding, _ = source.find_encoding(is_utf8, "latin-1")
    except InputError:
        raise InputError("This is not text or a workbook. Export the gene sets as TSV.") from None
    with source.text(encoding) as text:
        for number, line in enumerate(text, 1):
            if line.strip() and not line.startswith(("#", "!")):
                fields = (field.strip() for field in line.split("\t"))
                yield number, [f[1:-1] if f[:1] == f[-1:] == '"' else f for f in fields]


def _rows(grid: CellGrid) -> Iterator[tuple[int, list[str]]]:
    """The same of a grid, without its comments and titles."""
    for row in np.flatnonzero(grid.codes[:, 1:].any(axis=1)).tolist():
        if not grid.is_comment(row):
            yield grid.lines[row], grid.row(row)


def _is_gmt(lines: Iterable[tuple[int, list[str]]], find: Finder, named: bool) -> bool:
    """Whether lines hold several genes each from their third field on. A table's rows hold one."""
    rows = [fields for _, fields in islice(lines, _SAMPLE) if len(fields) > 2]
    if not rows or any(field.startswith("taxon:") for field in rows[-1]):
        return False
    rows = [[m[1] if (m := _WEIGHTED.fullmatch(field)) else field for field in row] for row in rows]
    known = find({field for row in rows for field in row})

    def genes(fields: Iterable[str]) -> set[int]:
        return {known[field][0] for field in fields if field in known}

    tails = [genes(row[2:]) for row in rows]
    paired = np.array([len(genes(row[:2])) > 1 for row in rows])
    sizes = np.array(list(map(len, tails)))
    if not named and 2 * (paired & (sizes > 0)).sum() > (paired | (sizes > 0)).sum():
        raise InputError(
            "Every column holds genes. If each column is a set, turn the table, so that each row "
            "holds a set's name, a description and its genes."
        )
    if 4 * (sizes > 1).sum() > (sizes > 0).sum():
        return True
    heads = genes(field for row in rows for field in row[:2])
    return len(set().union(*tails)) >= len(heads) and (named or max(map(len, rows)) > 50)


def _lacks_descriptions(lines: Iterable[tuple[int, list[str]]], find: Finder) -> bool:
    """Whether the second fields are genes about as often as the third are."""
    rows = [fields[:3] for _, fields in islice(lines, _SAMPLE) if len(fields) > 2]
    known = find({field for row in rows for field in row})
    seconds = sum(row[1] in known and row[1] not in row[0] for row in rows)
    counted = all(row[1].isdigit() and not row[2].isdigit() for row in rows)  # the sets' sizes
    return not counted and seconds > 0.75 * sum(row[2] in known for row in rows) > 0


def _from_gmt(lines: Iterable[tuple[int, list[str]]], undescribed: bool = False) -> GeneSets:
    sets = GeneSets({}, {}, ["The sets' second fields were read as genes."] * undescribed)
    for number, (name, *rest) in lines:
        if not name or not rest:
            raise InputError(
                f"Line {number} is not a gene set. A GMT line holds a name, a description and "
                "gene ids, separated by tabs."
            )
        description, *genes = ["", *rest] if undescribed else rest
        sets.members.setdefault(name, set()).update(filter(None, genes))
        # MSigDB puts a link here, and other sources a placeholder.
        if description.casefold() not in ("", "na") and "://" not in description:
            sets.descriptions.setdefault(name, description)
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


# Tables: a row for each term and gene, or a list of one beside the other


def _from_table(grid: CellGrid, find: Finder) -> GeneSets:
    """Find the genes' column and the terms', whatever their order and whatever else is there."""
    if grid.codes.shape[1] < 2:
        raise InputError(
            "The file has one column. Gene sets need terms and genes, in a table or a GMT file."
        )
    words = np.where(pd.Index(grid.words).isin(_BLANK), "", grid.words)
    comments = np.array([word.startswith(COMMENT_MARKS) for word in words])[grid.codes[:, 0]]
    cells = pd.DataFrame(words[grid.codes], dtype=object)
    titles = (np.count_nonzero(grid.codes, axis=1) == 1) & ~cells[0].str.contains(" GO:")
    body = cells[~comments & ~titles]
    body = body.loc[:, (body != "").any()]
    if body.empty:
        raise InputError("No row holds both a term and a gene.")
    is_gaf = any(cell.startswith("taxon:") for cell in body.iloc[-1]) and body.shape[1] > 9
    genes, at = _gaf_genes(body, find) if is_gaf else _gene_column(body, find)
    headings, body = _without_header(grid, body, at, find)
    # In "gene GO:1,GO:2", the commas cut the row, and leave a term beside the gene.
    others = body if _GO.search(body[at].iloc[-1]) else body.drop(columns=at)

    nots = others.isin([word for word in words if _NOT.fullmatch(word)]) & (others.shape[1] > 1)
    denied = nots.any(axis=1)
    # Later columns of a GAF file cite other terms, as evidence.
    columns = _term_columns(others.iloc[:, :4] if is_gaf else others, body[at], headings)
    terms = pd.concat([others.loc[~denied, j] for j in columns])
    pairs = pd.DataFrame({"term": terms.to_numpy(), "gene": body[at][terms.index].to_numpy()})
    lists = _listed_terms(set(terms) - {""}, body[at].is_unique)
    sets = GeneSets({}, {}, [])
    for cell, gene in pairs.drop_duplicates().itertuples(index=False):
        for term in lists.get(cell, ()) if gene else ():
            sets.members.setdefault(term, set()).update(genes[gene])
    if not any(sets.members.values()):
        raise InputError("No row gives a gene a term.")
    if len(columns) == 1 and not is_gaf:
        sets.descriptions.update(_term_names(others, columns[0], lists))

    def like(j: int) -> str:
        return f"{headings.get(j) or next(filter(None, body[j]), ''):.30}"

    how = f"with genes in the column of {like(at)!r} and terms in that of {like(columns[0])!r}"
    sets.notes.append(f"Read {plural(len(sets.members), 'set')}, {'as GAF' if is_gaf else how}.")
    if denied.any():
        sets.notes.append(f"Left out {plural(int(denied.sum()), 'annotation')} qualified by NOT.")
    if any(map(_GO.fullmatch, sets.members)):
        sets.notes.append(
            "GO terms are not propagated: a gene counts for the terms listed with it, and for "
            "their ancestors only if those are listed too."
        )
    return sets


def _gene_column(body: pd.DataFrame, find: Finder) -> tuple[dict[str, list[str]], int]:
    """The members that each cell of the genes' column stands for, and that column."""
    numbers = pd.to_numeric(body.iloc[1:, 0], errors="coerce")
    if body.shape[1] > 2 and numbers.iloc[:1].le(2).any() and numbers.diff()[1:].eq(1).all():
        body = body.iloc[:, 1:]  # row numbers, which would pass for Entrez ids
    cells = {j: set(body[j]) for j in body}
    parts = {cell: _GENE_SEPARATORS.split(cell) for cell in set().union(*cells.values())}
    known = find({*parts, *(part for split in parts.values() for part in split)})
    readings = []
    for j, column in cells.items():
        # A name such as DUR1,2 or a description may split too, so lists must find far more.
        for weight, split in ((1.5, False), (1.0, True)):
            members = {cell: parts[cell] if split else [cell] for cell in column}
            found = {n for some in members.values() for one in some for n in known.get(one, ())}
            readings.append((weight * len(found), j, members))
    merit, at, members = max(readings, key=lambda reading: reading[0])
    if not merit:
        raise InputError(
            "No ids match: no column holds the fitted genes. The last row is "
            f"{listing(f'{cell:.30}' for cell in body.iloc[-1] if cell)}. Check that both are of "
            "the same organism and use the same kind of id. If the file holds symbols, give each "
            "id's symbol in gene_names (--gene-names)."
        )
    return {cell: [m for m in some if m and not _GO.match(m)] for cell, some in members.items()}, at


def _gaf_genes(body: pd.DataFrame, find: Finder) -> tuple[dict[str, list[str]], int]:
    """The same of a GAF file, where a product goes by its id, its symbol or else a synonym."""
    # The synonyms are two columns before the taxon, unless none has any.
    taxon = next(j for j, cell in enumerate(body.iloc[-1]) if cell.startswith("taxon:"))
    products = body.iloc[:, [1, 2, taxon - 2]].drop_duplicates(body.columns[1]).to_numpy()
    known = find({one for row in products for cell in row for one in cell.split("|")})
    chosen = {id_: id_ if id_ in known else symbol for id_, symbol, _ in products}
    taken, more = {known[one][0] for one in chosen.values() if one in known}, {}
    for id_, _, synonyms in products:
        free = [one for one in synonyms.split("|") if one in known and known[one][0] not in taken]
        if free and chosen[id_] not in known:
            more[id_] = free[0]
    # Yeast's systematic names are among the synonyms. A rare match is some other gene's old name.
    chosen |= more if len(more) > _SYSTEMATIC * len(taken) else {}
    return {id_: [member] for id_, member in chosen.items()}, body.columns[1]


def _without_header(
    grid: CellGrid, body: pd.DataFrame, at: int, find: Finder
) -> tuple[dict[int, str], pd.DataFrame]:
    """The columns' headings, if a row near the top has them, and the rows below it."""
    for row in range(min(body.index[0] + 10, body.index[-1])):
        headings = [cell.lstrip("#! ") for cell in grid.row(row)]
        if (grid.lengths[body.index[-20:]] == grid.lengths[row] + 1).all():  # R's row names
            headings = ["", *headings[:-1]]
        if any(map(_GO.search, headings)) or find({headings[at]}):
            break
        if sum(map(bool, headings)) > 1 and (
            _GENE_HEADING.fullmatch(_fold(headings[at]))
            or any(_TERM_HEADING.fullmatch(_fold(heading)) for heading in headings)
        ):
            below = body[(body.index > row) & (body[at] != headings[at])]
            return dict(enumerate(headings)), below
    return {}, body


def _fold(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading.casefold())


def _term_columns(others: pd.DataFrame, genes: pd.Series, headings: dict[int, str]) -> list[int]:
    """The columns of GO ids; else the finest that groups genes, by its heading if it has one."""
    values = {j: set(others[j]) - {""} for j in others}
    if go := [j for j, v in values.items() if 2 * sum(bool(_GO.search(c)) for c in v) > len(v)]:
        return go
    if len(values) == 1:
        return list(values)
    worded = [j for j, v in values.items() if v and not all(map(_NUMBER.fullmatch, v))]
    filled = (others[worded] != "").sum()
    # A gene's terms may run on to the right, each in a cell of its own.
    if genes.is_unique and len(worded) > 1 and values[worded[0]] & values[worded[1]]:
        return worded

    def groups_genes(j: int) -> bool:
        """Not so a gene's other id, whose values go with one gene each."""
        n_pairs = len(set(zip(others[j], genes, strict=True)))
        return n_pairs > 1.2 * others[j].nunique() and filled[j] > 0

    named = [j for j in values if _TERM_HEADING.fullmatch(_fold(headings.get(j, "")))]
    # Rows that each hold a set, or a gene's list of terms, repeat nothing.
    found = named or [j for j in worded if groups_genes(j) and len(values[j]) > 1] or worded
    if not found:
        raise InputError("No column is plainly the terms. Give that column the heading 'term'.")
    most = max(len(values[j]) for j in found)
    finest = [j for j in found if len(values[j]) > 0.9 * most]
    # Of an id and a name, the id.
    return [min(finest, key=lambda j: max(map(len, values[j]), default=0))]


def _listed_terms(cells: set[str], row_a_gene: bool) -> dict[str, list[str]]:
    """The terms in each cell. A name may hold a comma, but its parts don't recur as terms do."""
    go = {cell: _GO.findall(cell) for cell in cells}
    if 2 * sum(map(bool, go.values())) > len(cells):
        return go
    for mark in ";|, ":
        lists = {cell: list(filter(None, map(str.strip, cell.split(mark)))) for cell in cells}
        parts = {part for some in lists.values() for part in some}
        if parts == cells:
            continue
        are_ids = all(re.fullmatch(r"\S*\d\S*", part) for part in parts)
        # Each list holds something that is also a term alone.
        shared = all(not cells.isdisjoint(some) for some in lists.values() if some)
        recur = mark != " " and (len(parts) < len(cells) or (row_a_gene and shared))
        if recur or (row_a_gene and (mark in ";|" or are_ids)):
            return lists
    return {cell: [cell] for cell in cells}


def _term_names(others: pd.DataFrame, at: int, lists: dict[str, list[str]]) -> dict[str, str]:
    """The shortest text that goes one to one with the terms, if a column holds any."""
    found = []
    for j in others.columns.drop(at):
        pairs = others.loc[(others[at] != "") & (others[j] != ""), [at, j]].drop_duplicates()
        text = pairs[j][~pairs[j].str.contains(r"://|^[\d.,]+$")]
        if pairs[at].is_unique and text.nunique() > 0.9 * len(pairs):
            names = zip(map(lists.get, pairs[at]), pairs[j], strict=True)
            found.append({terms[0]: name for terms, name in names if terms and len(terms) == 1})
    return min(found, key=lambda names: sum(map(len, names.values())), default={})


# Matching members to genes


def match_members(
    members: set[str], ids: Iterable[str], names: Iterable[Any] | None, unfitted: Iterable[Any]
) -> tuple[dict[str, list[int]], list[str]]:
    """The positions of the genes that each member stands for, and notes on how they were found.

    A member is looked up among the ids and then the names: as it is spelt, then without a version
    suffix, then in any letter case. The first way that finds it settles it. An id joined to a
    symbol by a bar, on either side, goes by either part.

    Args:
        members: those of all sets.
        ids, names: one for each gene. A name that isn't text is missing.
        unfitted: the ids of dropped genes, which must not be taken for others of like spelling.
    """
    ids, unfitted = list(ids), set(map(str, unfitted))
    columns = {
        "id": _positions(enumerate(ids)),
        "name": _positions(enumerate(() if names is None else names)),
        "part of the id": _positions((n, one) for n, id_ in enumerate(ids) for one in _parts(id_)),
    }
    joined = {member: _parts(member) for member in members - columns["id"].keys() if "|" in member}
    dropped = {part for id_ in unfitted for part in _parts(id_)}.difference(*columns.values())
    left = members.union(*joined.values()) - dropped - (unfitted - columns["id"].keys())
    notes = []
    found: dict[str, list[int]] = {}
    for version, case in ((False, False), (True, False), (False, True), (True, True)):
        for column, positions in columns.items():
            if not left or not positions:
                continue
            pairs = _pairs(left, positions, version, case)
            if version or case:
                named = {n for rows in found.values() for n in rows}
                again = [one for one, spelt in pairs.items() if positions[spelt[0]][0] in named]
                if len(again) < _SYSTEMATIC * len(named):
                    pairs = {one: pairs[one] for one in pairs.keys() - again}
            new = {one: [n for s in spelt for n in positions[s]] for one, spelt in pairs.items()}
            if new and (version or case or column != "id"):
                how = [f"by {column}", *["without version suffixes"] * version]
                how += ["ignoring letter case"] * case
                example, n_genes = min(new), len({n for rows in new.values() for n in rows})
                like = f" ({pairs[example][0]!r} as {example!r})" if version or case else ""
                notes.append(f"Matched {plural(n_genes, 'gene')} {', '.join(how)}{like}.")
            found |= new
            left = left - new.keys()
    for member in joined.keys() - found.keys() - unfitted:
        if rows := next(filter(None, map(found.get, joined[member])), None):
            found[member] = rows
    found = {member: rows for member, rows in found.items() if member in members}
    if shared := sorted(member for member, rows in found.items() if len(rows) > 1):
        notes.append(
            f"Several rows of the table match {listing(shared, 3)}. Each row counts as a gene."
        )
    return found, notes


def _parts(joined: str) -> list[str]:
    """The parts of an id such as ENSG00000075624.17|ACTB. A longer one's numbers are lengths."""
    parts = [part.strip() for part in joined.split("|")] if "|" in joined else []
    return [one for one in dict.fromkeys(parts) if one and (len(parts) == 2 or not one.isdigit())]


def _positions(spellings: Iterable[tuple[int, Any]]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for n, spelling in spellings:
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
