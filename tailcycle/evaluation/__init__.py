"""Comparing fits, and studies of many fits. It knows no particular model."""
