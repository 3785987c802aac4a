"""Sizes, counts, regimes and opinions, put together as one model."""
