"""Densities, distribution functions and quantiles in NumPy, one law a module.

Every argument broadcasts. Parameters are not checked, and nothing here imports PyMC.
"""
