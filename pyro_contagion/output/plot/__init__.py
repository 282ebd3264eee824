"""Plots on matplotlib. Each takes the axes to draw on, makes them if given none, and returns them.

`overview` alone takes and returns a whole figure.

A theme has the same colour and number in every plot. Wherever a plot takes a fit's themes, it
takes a baseline's too.
"""

from .checks import comparison, convergence, predictive, selection
from .contrasts import contrast
from .curves import gene, profiles, scales, theme, themes
from .findings import enrichment, stability
from .shares import memberships, structure
from .splits import splits
from .style import colors
from .whole_fit import overview

__all__ = [
    "colors",
    "comparison",
    "contrast",
    "convergence",
    "enrichment",
    "gene",
    "memberships",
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
