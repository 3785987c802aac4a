"""From a loss model's settings to frozen rows: exposure, thresholds and equations."""
