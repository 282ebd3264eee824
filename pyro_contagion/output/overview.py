"""The overview figure as files that a journal can take."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..analysis.enrichment import Enrichment
from ..inference.result import Fit
from .files import atomic
from .page.figures import house_style
from .plot import overview

# Journals ask for Arial or Helvetica, embedded as TrueType so that the text can be edited.
_PRINT: Any = {
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "pdf.fonttype": 42,
}
_UNDATED = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def write_overview(fit: Fit, enrichment: Enrichment | None, paths: Iterable[Path]) -> None:
    """Write `plot.overview` to each PDF or SVG path. The same fit gives the same bytes."""
    with house_style(), matplotlib.rc_context(_PRINT):
        figure = overview(fit, enrichment, figure=Figure())
        for path in paths:
            with atomic(path) as temporary:
                figure.savefig(temporary, metadata=_UNDATED[path.suffix])
