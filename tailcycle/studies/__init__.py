"""Whole analyses, from checked tables to result tables."""
