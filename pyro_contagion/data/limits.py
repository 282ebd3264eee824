"""Sizes past which input is refused, before memory is spent on it."""

from ..errors import InputError

MAX_GENES = 5_000_000
MAX_LIBRARIES = 10_000
MAX_CELLS = 250_000_000  # 2 GB as int64
MAX_BYTES = 2 * 1024**3  # one file, decompressed
MAX_THEMES = 200
MAX_COUNT = 1e15  # float64 holds every whole number up to 9e15


def check_shape(n_genes: int, n_libraries: int) -> None:
    """Refuse a table with too many genes, libraries or cells."""
    if n_genes > MAX_GENES:
        raise InputError(f"The table has {n_genes:,} genes; the limit is {MAX_GENES:,}.")
    if n_libraries > MAX_LIBRARIES:
        raise InputError(
            f"The table has {n_libraries:,} libraries; the limit is {MAX_LIBRARIES:,}. "
            "Genes must be its rows, and single cells summed into one library a sample."
        )
    if n_genes * n_libraries > MAX_CELLS:
        raise InputError(
            f"The table has {n_genes:,} genes by {n_libraries:,} libraries; "
            f"the limit is {MAX_CELLS:,} cells."
        )


def check_cells(rows: int, columns: int) -> None:
    """Refuse a file with too many cells, whatever they hold."""
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns are over the limit of {MAX_CELLS:,} cells."
        )


def check_bytes(size: int) -> None:
    """Refuse a file that is too large once decompressed."""
    if size > MAX_BYTES:
        raise InputError(f"The decompressed size is over the limit of {MAX_BYTES:,} bytes.")
