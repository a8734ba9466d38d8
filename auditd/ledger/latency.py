"""Delivery latency, as a histogram of fixed size."""

from bisect import bisect_left
from itertools import accumulate

from msgspec import Struct

# Ten buckets a decade, from 0.1 ms to over two hours. None is more than 28% wider than the last.
BOUNDS = tuple(
    float(f"{step}e{power}")
    for power in range(-4, 4)
    for step in (1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8)
)


class Latency(Struct, frozen=True):
    """Deliveries up to each of BOUNDS and past the last; their total and longest, in seconds."""

    counts: list[int]
    total: float
    longest: float

    def quantile(self, share: float) -> float:
        """An upper bound on the latency of this share of the deliveries."""
        running = list(accumulate(self.counts))
        bucket = bisect_left(running, share * running[-1])
        return min(self.longest, BOUNDS[bucket]) if bucket < len(BOUNDS) else self.longest
