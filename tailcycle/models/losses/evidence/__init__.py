"""What a validator asks of one firm's capital."""
