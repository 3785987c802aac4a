"""The loss models' compiled posterior: the packing of their data, and their coordinates."""
