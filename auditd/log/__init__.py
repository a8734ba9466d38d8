"""Log lines: what they hold, how they look, and writing them."""
