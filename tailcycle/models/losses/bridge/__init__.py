"""From one fit's capital to a later one's."""
