"""Plots on matplotlib. Each takes the axes to draw on, makes them if given none, and returns them.

A theme has the same colour and number in every plot. Wherever a plot takes a fit's themes, it
takes a baseline's too.
"""

from .checks import comparison, convergence, predictive, selection
from .curves import gene, profiles, scales, theme, themes
from .findings import enrichment, stability
from .shares import memberships, structure
from .style import colors

__all__ = [
    "colors",
    "comparison",
    "convergence",
    "enrichment",
    "gene",
    "memberships",
    "predictive",
    "profiles",
    "scales",
    "selection",
    "stability",
    "structure",
    "theme",
    "themes",
]
