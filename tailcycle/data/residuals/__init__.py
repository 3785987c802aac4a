"""Residual returns, by rolling regression or by statistical factors."""
