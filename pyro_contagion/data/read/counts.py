"""Read count tables and sample sheets from files."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_choice, listing
from .. import limits
from ..cautions import caution
from ..counts import Counts, check_libraries, draft_counts, reasons
from ..wording import option, plural
from .count_table import Dialect, read_table
from .design import choose_libraries, in_order
from .file_counts import Part, join, merge_duplicates
from .files import Source, reading
from .gene_tables import read_gene_names, read_offsets
from .h5ad import HDF5, read_h5ad
from .matrix_market import MATRIX_MARKET, matrix_in, read_10x
from .sample_sheet import Sheet
from .sheet_file import read_sheet
from .sheet_values import sheet_epochs, sheet_samples, time_columns
from .star import STRANDS
from .value_checks import check_not_per_million, check_raw, note_transcripts

PathLike = str | os.PathLike[str]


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
) -> Counts:
    """Read counts of genes by libraries. The result's `notes` say what was done to them.

    Parameters
    ----------
    paths
        A text table (compressed or not), workbook, 10x folder or .h5ad file, or several to join
        by gene.
    samples
        A sample sheet, with a row for each library to keep. Without one, each library is its own
        epoch.
    epoch
        The column, or columns, of the sheet that give each library's epoch; "time" by default.
        For an .h5ad file without a sheet, columns of `obs`.
    size_factors
        As for `Counts`.
    sum_duplicates
        Add up the rows that share a gene id, instead of refusing them.
    assume_counts
        Round values that look like TPM, FPKM or logarithms, instead of refusing them.
    strand
        The column of STAR's output to read: "unstranded" (the default), "forward" or "reverse".
    transposed
        Whether the rows of a text table or worksheet are libraries. By default the sheet decides.
    worksheet
        The name of the worksheet that holds the counts.
    decimal
        The decimal mark, "." or ",", of files whose numbers can be read both ways.
    encoding
        The code page, such as "cp1250", of files that are not Unicode.
    offsets
        A table of genes by libraries, or its path: factors on the mean, as for `Counts`.
    gene_names
        Symbols by gene id, or the path of a table with a column of each. By default they come
        from the count files, if those have them.
    epoch_order
        The labels of the epochs from first to last, where they don't show their order.
    drop
        Libraries to leave out, before the size factors are estimated.
    skip_absent
        Skip the sheet's libraries that the counts lack, instead of refusing them.
    layer
        The matrix of an .h5ad file to read: a layer's name, "X" or "raw".
    """
    dialect = Dialect(decimal, encoding, strand, transposed, worksheet)
    _check_options(dialect, samples)
    files, wanted = _as_paths(paths), _as_columns(epoch)
    notes: list[str] = []
    sheet = None if samples is None else read_sheet(samples, encoding, wanted, notes)
    listed = sheet.loose_names() if sheet else frozenset()

    parts: list[Part] = []
    for path in files:
        with reading(path):
            part = _read_part(path, dialect, layer, listed)
            check_raw(part, assume_counts)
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
    pairs = choose_libraries(table.columns, sheet, drop, skip_absent, notes)
    table = table.loc[:, table.columns.isin(list(pairs))].rename(columns=pairs)
    check_not_per_million(table, parts, assume_counts)
    epochs = unit = None
    if sheet is not None:
        epochs, unit = sheet_epochs(sheet, wanted, decimal, notes)
        obs = sheet_samples(sheet, decimal)
    if epoch_order is not None:
        own = pd.DataFrame({"library": table.columns}, table.columns)
        epochs = in_order(own if epochs is None else epochs, epoch_order)

    data, empty, doubt = draft_counts(
        _rounded(table, notes),
        epochs,
        size_factors,
        obs,
        read_offsets(offsets, pairs, dialect),
        _symbols(parts)
        if gene_names is None
        else read_gene_names(gene_names, table.index, encoding),
        unit,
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
    limits.check_shape(1, len(given))
    return [Path(path).expanduser() for path in given]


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


def _read_part(path: Path, dialect: Dialect, layer: str | None, listed: frozenset[str]) -> Part:
    source = Source(matrix_in(path) if path.is_dir() else path)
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


def _merged_notes(parts: list[Part]) -> list[str]:
    """Say once what holds for every file, and name the files otherwise."""
    files = defaultdict(list)
    for part in parts:
        for note in part.notes:
            files[note].append(part.path.name)
    return [
        note if len(where) == len(parts) else f"In {listing(where, 3)}: {note}"
        for note, where in files.items()
    ]


def _obs(parts: list[Part]) -> pd.DataFrame | None:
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


def _symbols(parts: list[Part]) -> pd.Series | None:
    found = [part.symbols for part in parts if part.symbols is not None]
    return pd.concat(found) if found else None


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
