"""The tail as an early warning of a downturn."""
