"""Saved fits, tables, plots and the report."""
