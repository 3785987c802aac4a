"""Risk measures and backtests: arrays in, arrays out."""
