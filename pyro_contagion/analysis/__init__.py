"""The number of themes, their stability and their enrichment."""
