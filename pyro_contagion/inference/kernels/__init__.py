"""Compiled loops over genes."""
