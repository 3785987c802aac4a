"""Compiling and caching numba kernels, and the special functions that they use."""
