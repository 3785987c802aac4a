"""From the tail of returns to the growth of the economy."""
