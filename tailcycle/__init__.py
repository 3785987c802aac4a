"""Bayesian tail risk and operational risk of financial firms."""

__version__ = "0.1.0"
