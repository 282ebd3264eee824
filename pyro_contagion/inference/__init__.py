"""Fitting by SVI, CAVI and exact EM."""
