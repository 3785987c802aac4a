"""Regimes in the level of one series."""
