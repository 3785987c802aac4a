"""The conditional volatility of one series of returns."""
