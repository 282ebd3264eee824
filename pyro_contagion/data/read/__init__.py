"""The file formats of count tables and sample sheets."""

from .counts import read_counts as read_counts
