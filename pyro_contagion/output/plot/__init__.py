"""Plots on matplotlib. Each takes the axes to draw on, makes them if given none, and returns them.

`overview` alone takes and returns a whole figure.

A theme has the same colour and number in every plot. Wherever a plot takes a fit's themes, it
takes a baseline's too.
"""

from .analyses import (
    comparison,
    contrast,
    enrichment,
    selection,
    splits,
    stability,
)
from .checks import calibration, convergence, densities, models, predictive
from .fits import gene, memberships, profiles, scales, structure, theme, themes
from .overview_figure import overview
from .style import colors

__all__ = [
    "calibration",
    "colors",
    "comparison",
    "contrast",
    "convergence",
    "densities",
    "enrichment",
    "gene",
    "memberships",
    "models",
    "overview",
    "predictive",
    "profiles",
    "scales",
    "selection",
    "splits",
    "stability",
    "structure",
    "theme",
    "themes",
]
