"""Turn a table with a row for each gene and library into genes by libraries."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .. import limits
from ..gene_names import symbols_in
from ..time_units import hints_at_time, is_time_column
from ..wording import plural
from . import names
from .file_counts import Part
from .grid import Grid
from .layout import holds_numbers
from .numerals import NUMBER, TEXT


def read_long(path: Path, grid: Grid, decimal: str | None) -> Part | None:
    """The counts of a long table, with its other columns as `obs`; None for any other table."""
    width = grid.codes.shape[1]
    if not 3 <= width <= 60 or len(grid.codes) < 4:
        return None
    numeric = holds_numbers(grid.kinds[1:])
    first = int((grid.kinds[:, numeric] == NUMBER).any(axis=1).argmax())
    above = [grid.row(row) for row in reversed(range(min(first, 50)))]
    header = max(above, key=lambda row: sum(map(_is_heading, row)), default=[""] * width)
    # A remark or a total under the table lacks either a gene or a library.
    last = len(grid.codes)
    while last > first + 1 and _is_footer(grid, last - 1):
        last -= 1
    grid = grid.rows(np.arange(last))
    body = pd.DataFrame(grid.codes[first:], copy=False)
    found = _key_columns(body, header, numeric)
    if found is None:
        return None
    gene, keys = found
    rows, genes = pd.factorize(body[gene])
    columns = body.groupby(keys, sort=False).ngroup().to_numpy()
    limits.check_shape(len(genes), columns.max() + 1)
    rest = [j for j in range(width) if j != gene and j not in keys]
    of_library = [j for j in rest if _is_constant(body[j], columns)]
    of_gene = [j for j in rest if j not in of_library and _is_constant(body[j], rows)]
    choices = _count_columns(header, [j for j in rest if numeric[j]], of_library + of_gene)
    if len(choices) > 1 and any(names.is_library_column(header[j]) for j in keys):
        raise InputError(
            "This is a long table, with a row for each gene and library, but any of "
            f"{listing(header[j] for j in choices)} could hold the counts. Name that one 'count', "
            "and the others otherwise."
        )
    if len(choices) != 1:
        return None
    at = choices[0]
    lines = grid.lines[first:]
    for bad, what in (
        ((body[[gene, *keys]] == 0).any(axis=1).to_numpy(), "names no gene or no library"),
        (grid.kinds[first:, at] == TEXT, "has a count that is not a number"),
        (body.duplicated([gene, *keys]).to_numpy(), "repeats an earlier gene and library"),
    ):
        if bad.any():
            cells = listing(filter(None, grid.row(first + bad.argmax())))
            raise InputError(f"Line {lines[bad.argmax()]} of this long table {what}: {cells}.")

    def described(by: np.ndarray, chosen: list[int]) -> pd.DataFrame:
        codes = body[chosen].to_numpy(np.int32)[np.unique(by, return_index=True)[1]]
        return pd.DataFrame(grid.words[codes], columns=[header[j] for j in chosen])

    values, notes = grid.numerals.values(body[at].to_numpy(), decimal)
    libraries = pd.Index(described(columns, keys).agg("_".join, axis=1).tolist())
    ids = pd.Index(grid.words[genes], dtype=object)
    # A table that goes down to 1 but never to 0 lists only what it saw.
    fill = 0.0 if np.nanmin(values) == 1 else np.nan
    table = np.full((len(ids), len(libraries)), fill)
    table[rows, columns] = values
    gene_name, library_name, count_name = (
        listing(header[j] or f"column {j + 1}" for j in group) for group in ([gene], keys, [at])
    )
    notes = [
        *grid.notes,
        f"Read a long table: genes from {gene_name}, libraries from {library_name} and counts "
        f"from {count_name}.",
        *notes,
    ]
    if absent := table.size - len(values):
        meaning = "count 0" if fill == 0 else "are missing, not 0"
        notes.append(f"Genes without a row in a library {meaning}: {plural(absent, 'cell')}.")
    part = Part(path, pd.DataFrame(table, ids, libraries), notes)
    part.dropped = dict.fromkeys(filter(names.is_summary_row, ids), "summary row")
    if part.dropped:
        part.table = part.table.drop(index=list(part.dropped))
        notes.append(f"Set aside rows that are not genes: {listing(part.dropped, 8)}.")
    part.declared = names.declared_by([header[at]])
    design = [j for j in keys if len(keys) > 1 or not names.is_library_column(header[j])]
    part.obs = described(columns, [j for j in design + of_library if header[j]]).set_axis(libraries)
    part.symbols = symbols_in(described(rows, of_gene).set_axis(ids))
    part.is_long = True
    return part


def _key_columns(
    body: pd.DataFrame, header: list[str], numeric: np.ndarray
) -> tuple[int, list[int]] | None:
    """The column of genes, and the columns that together name a library."""
    named = [j for j, name in enumerate(header) if names.is_id_column(name)]
    design = [j for j, name in enumerate(header) if _names_design(name)]
    distinct = {j: body[j].nunique() for j in {*named, *design, *np.flatnonzero(~numeric).tolist()}}
    repeating = [j for j, n in distinct.items() if 1 < n <= len(body) / 1.2]
    genes = [j for j in repeating if j in named] or [j for j in repeating if j not in design]
    # A column that tells every row apart holds the ids of an ordinary table.
    if not genes or any(distinct[j] == len(body) for j in named):
        return None
    gene = max(genes, key=distinct.__getitem__)
    by_gene = body[gene].to_numpy()
    varying = [j for j in sorted(repeating) if j != gene and not _is_constant(body[j], by_gene)]
    labelled = [j for j in varying if j in design]
    libraries = [j for j in labelled if names.is_library_column(header[j])]
    for keys in (*([j] for j in (*libraries, *varying)), labelled):
        if not keys or body.duplicated([gene, *keys]).any():
            continue
        # Without a telling name, only a full grid is proof.
        full = distinct[gene] * len(body[keys].drop_duplicates()) == len(body)
        if full or (keys[0] in labelled and (libraries or any(map(names.is_count_column, header)))):
            return gene, keys
    return (gene, libraries[:1]) if libraries else None


def _is_heading(name: str) -> bool:
    return names.is_id_column(name) or names.is_library_column(name) or names.is_count_column(name)


def _is_footer(grid: Grid, row: int) -> bool:
    cells = [cell for cell in grid.row(row) if cell]
    return len(cells) == 1 or (names.is_summary_row(cells[0]) and not grid.codes[row].all())


def _names_design(name: str) -> bool:
    timed = is_time_column(name) or hints_at_time(name)
    return timed or names.is_library_column(name) or names.is_design_column(name)


def _is_constant(column: pd.Series, groups: np.ndarray) -> bool:
    return bool((column.groupby(groups).transform("first") == column).all())


def _count_columns(header: list[str], numeric: list[int], constant: list[int]) -> list[int]:
    named = [j for j in numeric if names.is_count_column(header[j])]
    varying = [j for j in numeric if j not in constant and not names.is_annotation(header[j])]
    raw = [j for j in varying if not names.is_normalised(header[j])]
    return named or raw or varying
