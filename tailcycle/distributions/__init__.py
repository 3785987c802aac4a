"""Probability laws: NumPy formulas, and PyMC distributions."""
