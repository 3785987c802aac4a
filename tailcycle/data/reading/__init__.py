"""From the bytes of a file to a checked table. `data.readers` is the way in."""
