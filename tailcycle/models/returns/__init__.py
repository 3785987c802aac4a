"""Models of each period's cross-section of returns."""
