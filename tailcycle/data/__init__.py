"""Readers, checked tables and simulators."""
