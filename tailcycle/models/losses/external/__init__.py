"""Other firms' public losses as data."""
