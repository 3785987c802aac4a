"""Forecasts of held-out periods, and what a loss model's fit is warned of."""
