"""Next year's losses, and each table that is made from them."""
