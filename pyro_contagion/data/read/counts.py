"""`read_counts`: from count files, a sample sheet and the files that go with them to `Counts`."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_choice, listing
from .. import limits
from ..counts import Counts, check_libraries, draft_counts, reasons
from ..gene_names import symbol_column, unversioned
from ..normalization import resolve_offsets, resolve_size_factors
from ..wording import caution, option, plural
from . import names
from .count_file import (
    CountFile,
    check_not_per_million,
    check_raw,
    join,
    merge_duplicates,
    note_transcripts,
    separate_dates,
    sum_rows,
)
from .count_table import STRANDS, Dialect, read_table
from .design import (
    choose_libraries,
    in_order,
    sheet_epochs,
    sheet_samples,
    suggest_conditions,
    sum_libraries,
)
from .files import InputFile, reading
from .grid import TEXT, read_grids
from .matrices import HDF5, MATRIX_MARKET, matrix_in, read_10x, read_h5ad
from .sample_sheet import Sheet, read_sheet
from .time_axis import time_columns

PathLike = str | os.PathLike[str]
# Genes before transcripts, where a tool wrote both.
_TOOLS_FILES = (
    "quant.genes.sf",
    "*genes.results",
    "*ReadsPerGene.out.tab",
    "quant.sf",
    "abundance.tsv",
)


def read_counts(
    paths: PathLike | Iterable[PathLike],
    samples: PathLike | pd.DataFrame | None = None,
    epoch: str | Sequence[str] | None = None,
    *,
    size_factors: Any = "median-ratio",
    sum_duplicates: bool = False,
    assume_counts: bool = False,
    strand: str | None = None,
    transposed: bool | None = None,
    worksheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    offsets: PathLike | pd.DataFrame | None = None,
    gene_names: PathLike | pd.Series | Mapping[str, str] | None = None,
    epoch_order: str | Sequence[Any] | None = None,
    drop: str | Sequence[str] | None = None,
    skip_absent: bool = False,
    layer: str | None = None,
    sum_by: str | None = None,
    control_genes: PathLike | Iterable[str] | None = None,
) -> Counts:
    """Read counts of genes by libraries. The result's `notes` say what was done to them.

    Gene ids come from the first column, unless that holds row numbers, annotation or counts. A
    column that the sheet lists is always a library. A second table in a file is left unread, with
    a warning. Estimated counts are rounded, halves to even. A gene without a row in some file or
    library is missing there, or 0 if the smallest count listed is 1.

    A file with one unnamed library gives it the file's name, or the folder's for a name such as
    quant.sf. The sheet's names are matched exactly; then without folders, endings, case and
    punctuation; then as whole words within a column's name. Rows of the sheet with one name are
    one library, and must agree on the epoch.

    Args:
        paths: a text table (compressed or not), workbook, R file, 10x folder or .h5ad file, or
            several to join by gene, or a folder of results from salmon, kallisto, RSEM or STAR.
        samples: a sample sheet, with a row for each library to keep. Without one, each library is
            its own epoch.
        epoch: the column, or columns, of the sheet that give each library's epoch; "time" by
            default. "day+time" adds a time of day to a day or date. For an .h5ad file without a
            sheet, columns of `obs`.
        size_factors: as for `Counts`.
        sum_duplicates: add up the rows that share a gene id, instead of refusing them.
        assume_counts: round values that look like TPM, FPKM or logarithms, instead of refusing
            them.
        strand: the column of STAR's output to read: "unstranded" (the default), "forward" or
            "reverse".
        transposed: whether the rows of a text table or worksheet are libraries. By default the
            sheet decides.
        worksheet: the name of the worksheet, or of the object in an .RData file, that holds the
            counts.
        decimal: the decimal mark, "." or ",", of files whose numbers can be read both ways.
        encoding: the code page, such as "cp1250", of files that are not Unicode.
        offsets: a table of genes by libraries, or its path: factors on the mean, as for `Counts`.
        gene_names: symbols by gene id, or the path of a table with a column of each. By default
            they come from the count files, if those have them.
        epoch_order: the labels of the epochs from first to last, where they don't show their order.
        drop: libraries to leave out, before the size factors are estimated.
        skip_absent: skip the sheet's libraries that the counts lack, instead of refusing them.
        layer: the matrix of an .h5ad file to read: a layer's name, "X" or "raw".
        sum_by: a column of the sheet. Libraries of one epoch that share its value are added up, as
            the lanes of one sample should be. By default the runs of an SRA experiment are; "none"
            keeps them apart. Given size factors are added up too, and offsets averaged by depth.
        control_genes: genes that are known not to change, to estimate the size factors from: ids or
            symbols, or the path of a file with one on each line.

    Returns:
        The `Counts`, with every gene. Their `filter` drops those with few counts.

    Examples:
        >>> data.table.to_csv("counts.csv")
        >>> sheet = pd.DataFrame({"sample": data.table.columns, "time": data.epochs.to_numpy()})
        >>> pc.read_counts("counts.csv", sheet).table.shape
        (300, 18)
    """
    dialect = Dialect(decimal, encoding, strand, transposed, worksheet)
    _check_options(dialect, samples)
    files, wanted = _as_paths(paths), _as_columns(epoch)
    notes: list[str] = []
    sheet = None if samples is None else read_sheet(samples, encoding, wanted, notes)
    listed = sheet.loose_names() if sheet else frozenset()

    parts: list[CountFile] = []
    for path in files:
        with reading(path):
            part = _read_part(path, dialect, layer, listed)
            check_raw(part, assume_counts)
            separate_dates(part)
            merge_duplicates(part, sum_duplicates)
            note_transcripts(part)
        if parts and part.table.index.equals(parts[0].table.index):
            part.table.index = parts[0].table.index  # one copy of the ids, however many files
        parts.append(part)
        limits.check_shape(len(part.table), sum(other.table.shape[1] for other in parts))
    notes += _merged_notes(parts)
    table = join(parts, notes)
    if offsets is not None and any(part.rescaled for part in parts):
        notes.append(caution("Length-scaled counts need no lengths as offsets: they count twice."))

    obs = _obs(parts)
    sheet = sheet or _own_sheet(obs, wanted, all(part.is_long for part in parts))
    if sum_by is not None and (sheet is None or not isinstance(sum_by, str)):
        raise InputError(
            "sum_by (--sum-by) names one column of the sample sheet, so it needs "
            f"{option('samples', 'FILE')}, or for an .h5ad file {option('epoch', 'COLUMN')}."
        )
    pairs = choose_libraries(table.columns, sheet, drop, skip_absent, sum_by, notes)
    table = table.loc[:, table.columns.isin(list(pairs))].rename(columns=pairs)
    check_not_per_million(table, parts, assume_counts)
    offsets = read_offsets(offsets, pairs, dialect)
    epochs = unit = None
    if sheet is not None:
        epochs, unit = sheet_epochs(sheet, wanted, decimal, notes)
        if (sums := sum_libraries(sheet, epochs, sum_by, notes)) is not None:
            table, offsets, size_factors = _summed(table, offsets, size_factors, sums)
            if epochs is not None:
                epochs = epochs[~sums.duplicated()].set_axis(sums.unique())
        suggest_conditions(sheet, [] if epochs is None else epochs.columns.tolist(), notes)
        obs = sheet_samples(sheet, decimal)
    if epoch_order is not None:
        own = pd.DataFrame({"library": table.columns}, table.columns)
        epochs = in_order(own if epochs is None else epochs, epoch_order)

    data, empty, doubt = draft_counts(
        _rounded(table, notes),
        epochs,
        size_factors,
        obs,
        offsets,
        _symbols(parts)
        if gene_names is None
        else read_gene_names(gene_names, table.index, encoding),
        read_control_genes(control_genes, encoding),
        unit=unit,
    )
    if sheet is not None:
        check_libraries(data)
    elif empty:
        # Without a sheet the file is only being looked at, and a sheet can leave these out.
        notes.append(
            f"No counts in {plural(len(empty), 'library')}: {listing(empty)}. To fit the rest, "
            f"list them in a sample sheet, or pass {option('drop', empty[0])}."
        )
    dropped = {gene: why for part in parts for gene, why in part.dropped.items()}
    dropped |= data.dropped.to_dict()
    data.dropped = reasons(dropped, dropped.values())
    order = listing(data.timeline.index, 30)
    if doubt:
        how = "epoch_order=[...] (--epoch-order FIRST,SECOND,...)"
        last = caution(f"{doubt} The epochs are {order}; to set their order, pass {how}.")
    elif epochs is None:
        last = f"Each library is its own epoch, in column order: {order}."
    else:
        how = _ordering(data) if epoch_order is None else "the given order"
        last = f"Epochs, in {how}: {order}."
    data.notes = (*notes, *data.notes, last)
    return data


def _as_paths(paths: Any) -> list[Path]:
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    given = list(paths) if several else [paths]
    if hasattr(paths, "columns") or not all(isinstance(p, str | os.PathLike) for p in given):
        raise InputError(
            f"read_counts takes a path or a list of paths, not a {type(paths).__name__}. "
            "For a table in memory, use Counts."
        )
    if not given:
        raise InputError("No count files were given.")
    files = [file for path in given for file in files_in(Path(path).expanduser())]
    limits.check_shape(1, len(files))
    return files


def files_in(path: Path) -> list[Path]:
    """A tool's file for each library, if this is a folder of them, and else the path itself."""
    if path.is_dir() and not any(path.glob("*matrix.mtx*")):
        for name in _TOOLS_FILES:
            found = (
                path.glob("*/" * depth + name + end) for depth in range(4) for end in ("", ".gz")
            )
            if files := sorted(file for group in found for file in group):
                return files
    return [path]


def _as_columns(epoch: Any) -> list[str]:
    if epoch is None:
        return []
    columns = list(epoch) if pd.api.types.is_list_like(epoch) else [epoch]
    if not all(isinstance(name, str) for name in columns):
        raise InputError(f"epoch must name columns of the sample sheet, not {epoch!r}.")
    return columns


def _check_options(dialect: Dialect, samples: Any) -> None:
    if not isinstance(samples, str | os.PathLike | pd.DataFrame | None):
        raise InputError(f"samples must be a path or a DataFrame, not a {type(samples).__name__}.")
    if dialect.strand is not None:
        check_choice("strand", dialect.strand, STRANDS)
    if dialect.decimal is not None:
        check_choice("decimal", dialect.decimal, ".,")
    if dialect.encoding is not None:
        try:
            "".encode(dialect.encoding)
        except (LookupError, TypeError):
            raise InputError(
                f"encoding must name a code page, such as 'cp1250', not {dialect.encoding!r}."
            ) from None


def _read_part(
    path: Path, dialect: Dialect, layer: str | None, listed: frozenset[str]
) -> CountFile:
    source = InputFile(matrix_in(path) if path.is_dir() else path)
    if layer is not None and not source.head.startswith(HDF5):
        raise InputError(f"{option('layer', layer)} is for .h5ad files.")
    if not source.head.startswith((HDF5, MATRIX_MARKET)):
        return read_table(source, dialect, listed)
    for name in ("strand", "transposed", "worksheet"):
        if value := getattr(dialect, name):
            raise InputError(f"{option(name, value)} doesn't apply to 10x and .h5ad files.")
    if source.head.startswith(MATRIX_MARKET):
        return read_10x(source)
    with source.open() as stream:
        return read_h5ad(path, stream, layer)


def _merged_notes(parts: list[CountFile]) -> list[str]:
    """Say once what holds for every file, and name the files otherwise."""
    files = defaultdict(list)
    for part in parts:
        for note in part.notes:
            files[note].append(part.path.name)
    return [
        note if len(where) == len(parts) else f"In {listing(where, 3)}: {note}"
        for note, where in files.items()
    ]


def _obs(parts: list[CountFile]) -> pd.DataFrame | None:
    """What the count files themselves say about their libraries."""
    frames = [part.obs for part in parts if part.obs is not None]
    return pd.concat(frames).rename_axis("library") if len(frames) == len(parts) else None


def _own_sheet(obs: pd.DataFrame | None, wanted: list[str], is_long: bool) -> Sheet | None:
    """The files' own sheet, if `epoch` asks for it or a long table has a column of times."""
    if obs is None and wanted:
        raise InputError(
            f"{option('epoch', wanted[0])} names a column of the sample sheet, so it needs "
            f"{option('samples', 'FILE')}."
        )
    if obs is None or not (wanted or is_long):
        return None
    sheet = read_sheet(obs, None, wanted, [])
    if is_long:
        sheet.typed = None  # its cells are text, as in a file
    return sheet if wanted or len(time_columns(sheet)) == 1 else None


def _symbols(parts: list[CountFile]) -> pd.Series | None:
    found = [part.symbols for part in parts if part.symbols is not None]
    return pd.concat(found) if found else None


def _summed(
    table: pd.DataFrame, offsets: Any, factors: Any, sums: pd.Series
) -> tuple[pd.DataFrame, Any, Any]:
    """The counts, offsets and size factors of the sums. `sums` is each library's new name."""

    def add(frame: pd.DataFrame) -> pd.DataFrame:
        return sum_rows(frame.T, frame.columns.map(sums)).T

    def are_of_sums(labels: Any) -> bool:
        return sums.isin(labels).all() and not table.columns.isin(labels).all()

    if offsets is not None and not are_of_sums(getattr(offsets, "columns", [])):
        listed = (
            table.index.isin(offsets.index) if isinstance(offsets, pd.DataFrame) else slice(None)
        )
        depths = table.sum().clip(lower=1).to_frame().T
        offsets = (
            add(resolve_offsets(offsets, table[listed]) * depths.iloc[0]) / add(depths).iloc[0]
        )
    if pd.api.types.is_list_like(factors) and len(factors) >= len(sums):
        factors = add(resolve_size_factors(table, factors)[0].to_frame().T).iloc[0]
    return add(table), offsets, factors


def _rounded(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    values = table.to_numpy()
    missing = np.isnan(values)
    if missing.any():
        row, column = np.unravel_index(missing.argmax(), values.shape)
        notes.append(
            f"Empty and NA cells are missing counts, not zeros: {plural(missing.sum(), 'cell')}, "
            f"the first for gene {table.index[row]!r} in library {table.columns[column]!r}."
        )
    fractions = int((values > np.floor(values)).sum())
    if not fractions:
        return table
    notes.append(f"Rounded {plural(fractions, 'estimated count')} to the nearest whole number.")
    return table.round()


def _ordering(data: Counts) -> str:
    times = data.timeline.groupby("condition")["time"]
    if (times.diff() < 0).any():
        return "the order of their categories"
    by_condition = "condition and " if times.ngroups > 1 else ""
    return f"order of {by_condition}time" + (f" ({data.time_unit})" if data.time_unit else "")


def read_offsets(given: Any, renamed: dict[str, str], dialect: Dialect) -> Any:
    """Offsets from a file or a table, with the names that the sample sheet gave the libraries."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        listed = frozenset(names.loose(name) for pair in renamed.items() for name in pair)
        with reading(path):
            plain = Dialect(dialect.decimal, dialect.encoding, None, None, None)
            part = read_table(InputFile(path), plain, listed)
        separate_dates(part)
        given = part.table
    if not isinstance(given, pd.DataFrame):
        return given
    # The counts were read as text, so a table in memory must be matched as text.
    given = given.set_axis(given.index.astype(str)).rename(columns=str)
    return given.rename(columns=renamed) if set(renamed) <= set(given.columns) else given


def read_gene_names(given: Any, genes: pd.Index, encoding: str | None) -> Any:
    """Symbols by gene id, from a file with a column of each and perhaps a header."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given).expanduser()
    with reading(path):
        grid = read_grids(InputFile(path), encoding)[0]
        if grid.codes.shape[1] < 2:
            raise InputError("Gene names need two columns: the ids, and the symbols.")
        known = unversioned(pd.Index(grid.words)).isin(unversioned(genes))[grid.codes]
        if not known.any():
            raise InputError(f"No column holds the counts' gene ids, such as {genes[0]!r}.")
        ids = int(known.sum(axis=0).argmax())
        others = [j for j in range(grid.codes.shape[1]) if j != ids]
        top = range(min(20, known[:, ids].argmax()))
        named = (symbol_column(grid.words[grid.codes[row, others]]) for row in top)
        at = next((at for at in named if at is not None), None)
        if at is None:
            # Without a header: the words that differ most, and are not accessions themselves.
            def merit(j: int) -> tuple[bool, int]:
                codes = np.unique(grid.codes[grid.kinds[:, j] == TEXT, j])
                words = pd.Series(grid.words[codes], dtype=object)
                return not words.str.contains(r"\d{8}| ").mean() > 0.5, len(codes)

            at = others.index(max(others, key=merit))
        rows = grid.codes[known[:, ids]]
        return pd.Series(grid.words[rows[:, others[at]]], grid.words[rows[:, ids]], object)


def read_control_genes(given: Any, encoding: str | None) -> Any:
    """Genes from the first column of a file, or from a text with commas between them."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given).expanduser()
    is_file = not isinstance(given, str) or re.search(r"/|\.(txt|tsv|csv|xlsx)$", given)
    if not (is_file or os.path.exists(path)):
        return [name.strip() for name in str(given).split(",") if name.strip()]
    with reading(path):
        grid = read_grids(InputFile(path), encoding)[0]
    rows = [grid.row(row) for row in range(len(grid.codes)) if not grid.is_comment(row)]
    genes = rows[0] if len(rows) == 1 else [row[0] for row in rows]
    return [gene for gene in genes if not names.is_corner(gene)]
