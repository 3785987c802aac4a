"""The sizes and counts of operational losses, and the capital that they need."""
