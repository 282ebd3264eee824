"""Read the files that go with a count table gene by gene: offsets and symbols."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..gene_names import symbol_column, unversioned
from . import names
from .count_table import Dialect, read_table
from .files import Source, reading
from .grid import read_grids
from .numerals import TEXT


def read_offsets(given: Any, renamed: dict[str, str], dialect: Dialect) -> Any:
    """Offsets from a file or a table, with the names that the sample sheet gave the libraries."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        listed = frozenset(names.loose(name) for pair in renamed.items() for name in pair)
        with reading(path):
            plain = Dialect(dialect.decimal, dialect.encoding, None, None, None)
            given = read_table(Source(path), plain, listed).table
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
        grid = read_grids(Source(path), encoding)[0]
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
