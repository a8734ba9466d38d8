"""The four 64-bit numbers that a relay's thread shares with the reader of its messages."""

CARRIED = 0  # bytes so far
COST = 1  # the memory that those may have taken
LIMIT = 2  # how far the cost may rise; the only one that the reader writes
STOPS = 3  # how often it has got there
