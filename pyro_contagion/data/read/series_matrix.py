"""Take a sample sheet from the header of a GEO series matrix."""

from __future__ import annotations

from collections import defaultdict

import pandas as pd

from .grid import Grid

_FIELDS = ("title", "geo_accession", "source_name_ch1", "description")


def is_series_matrix(grid: Grid) -> bool:
    """Whether a file has GEO's rows about its samples."""
    return any(word.startswith("!Sample_") for word in grid.words[grid.codes[:500, 0]])


def series_sheet(grid: Grid) -> pd.DataFrame:
    """A row for each sample: its title, its accession, and each of its characteristics."""
    columns: dict[str, dict[int, str]] = defaultdict(dict)
    for row in range(min(500, len(grid.codes))):
        field, *cells = grid.row(row)
        field = field.removeprefix("!Sample_") if field.startswith("!Sample_") else ""
        if field.startswith("characteristics"):
            # Samples that lack a characteristic shift the rest, so each cell names its own.
            for sample, cell in enumerate(cells):
                name, colon, value = cell.partition(":")
                if colon:
                    columns[name.strip()].setdefault(sample, value.strip())
        elif field in _FIELDS:
            name = field if field not in columns else f"{field} {grid.lines[row]}"
            columns[name] = {sample: cell for sample, cell in enumerate(cells) if cell}
    return pd.DataFrame(columns, dtype=object).sort_index().fillna("")
