"""Experts' opinions as data."""
