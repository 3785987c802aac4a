"""What the three loss models share, and what their fits do."""
