"""Sampling, diagnostics, saved fits, comparison and calibration, for any model."""
