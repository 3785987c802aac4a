"""Compiled twins of the stock models, and the packing of their data. No model is defined here."""
