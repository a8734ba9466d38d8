"""The sketch: the cells that it needs, and how decoding scales."""

import random
from collections.abc import Iterator
from functools import partial
from statistics import mean

from auditd import Key
from auditd.fingerprint.sketch import CELL_BYTES, Decoder, encode
from auditd.kernel.residues import pack
from benchmarks.measure import Row, best_of, duration


def _cells(key: Key, differences: int, rng: random.Random) -> bytes:
    """More than enough cells of a difference of losses, extras and a few repeats."""
    copies = {
        rng.randrange(key.p): rng.choice([1, 1, 1, -1, -1, 2, -3]) for _ in range(differences)
    }
    added, removed = (pack(x for x in copies for _ in range(sign * copies[x])) for sign in (1, -1))
    return encode(key, added, removed, 0, 2 * differences + 1000)


def _decode(key: Key, cells: bytes, at_once: int) -> int:
    """The cells that decoding takes, when they come this many at once."""
    decoder = Decoder(key)
    for at in range(0, len(cells), at_once * CELL_BYTES):
        decoder.extend(cells[at : at + at_once * CELL_BYTES])
        if decoder.done and decoder.difference():
            return decoder.cells
    raise RuntimeError("the difference did not decode")


def run(scale: float = 1.0) -> Iterator[Row]:
    key, rng = Key.generate(), random.Random(0)
    few, many = max(1, round(1000 * scale)), max(1, round(100_000 * scale))

    needed = mean(_decode(key, _cells(key, few, rng), 1) for _ in range(50)) / few
    work = f"cells for each distinct difference, at {few:,}"
    yield Row(work, f"{needed:.3f}", ratio=needed, at_most=1.45)

    sizes = (few, many)
    works = [partial(_decode, key, _cells(key, n, rng), n // 10 + 1) for n in sizes]
    small, large = (seconds / n for seconds, n in zip(best_of(7, *works), sizes, strict=True))
    yield Row(
        f"decoding {many:,} differences, time for each",
        duration(large),
        f"{duration(small)} at {few:,}",
        ratio=large / small,
        at_most=3,
    )
