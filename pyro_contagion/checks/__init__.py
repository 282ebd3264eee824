"""Checks of a fit: against another fit, in ArviZ and against the counts."""
