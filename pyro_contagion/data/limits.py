"""Sizes past which input is refused, before memory is spent on it."""

MAX_GENES = 5_000_000
MAX_LIBRARIES = 10_000
MAX_THEMES = 200
MAX_COUNT = 1e15  # float64 holds every whole number up to 9e15
