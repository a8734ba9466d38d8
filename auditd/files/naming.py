"""Naming the records that differ, by reading the sources again: for a sketch, then to look up."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import compress, count, islice, zip_longest
from typing import NamedTuple

from auditd.files.batches import batches
from auditd.files.runner import Runner
from auditd.files.source import Advance, Source
from auditd.fingerprint import Fingerprint, Key
from auditd.fingerprint.sketch import Decoder, add_cells, encode, explains, subtract_cells
from auditd.kernel.residues import RESIDUE_BYTES, pack, split
from auditd.text import as_text

# Distinct records that can be named. Decoding that many takes about 40 MB.
MAX_DIFFERENCES = 100_000
# Each step is one more reading, so there are few. The first names about 2,900 in 128 KiB.
_CELL_STEPS = (4096, MAX_DIFFERENCES * 3 // 2)
# Enough to recognise any record, while a thousand named ones stay within a few megabytes.
MAX_SHOWN_BYTES = 4096

_CHANGED = "a file changed while it was being read"


class Unnamed(Exception):
    """The records that differ cannot be named. The message says why."""


class Named(NamedTuple):
    record: str
    copies: int


def shown(record: bytes, limit: int = MAX_SHOWN_BYTES) -> str:
    more = f"… ({len(record):,} bytes)" if len(record) > limit else ""
    return as_text(record[:limit]) + more


def _cells(key: Key, start: int, stop: int, source: Source, advance: Advance) -> bytes:
    cells, waiting = encode(key, b"", b"", start, stop), bytearray()
    for batch in batches(key, source, advance):
        waiting += batch.residues
        # Adding costs as much as there are cells, so wait for as many residues.
        if len(waiting) >= (stop - start) * RESIDUE_BYTES:
            cells = add_cells(key, cells, encode(key, bytes(waiting), b"", start, stop))
            waiting.clear()
    return add_cells(key, cells, encode(key, bytes(waiting), b"", start, stop))


def difference(
    quotient: Fingerprint, left: Sequence[Source], right: Sequence[Source], runner: Runner
) -> dict[int, int]:
    """Residue to copies in `left` less copies in `right`. `quotient` must confirm it."""
    key = quotient.key
    decoder = Decoder(key)
    for stop in _CELL_STEPS:
        work = partial(_cells, key, decoder.cells, stop)
        parts = runner.map("Sketching", work, [*left, *right])
        cells = reduce(partial(add_cells, key), islice(parts, len(left)))
        cells = reduce(partial(subtract_cells, key), parts, cells)
        try:
            decoder.extend(cells)
        except ValueError:
            raise Unnamed(_CHANGED) from None
        if decoder.done:
            found = decoder.difference()
            if not explains(found, quotient):
                raise Unnamed(_CHANGED)
            return found
    raise Unnamed(f"over {MAX_DIFFERENCES:,} distinct records differ")


def _find(
    key: Key, packed: bytes, limit: int, source: Source, advance: Advance
) -> dict[bytes, str]:
    wanted, found = set(split(packed)), dict[bytes, str]()
    for batch in batches(key, source, advance):
        residues = split(batch.residues)
        if wanted.isdisjoint(residues):
            continue
        for residue, record in zip(residues, batch.records(), strict=True):
            if residue in wanted and residue not in found:
                found[residue] = shown(record)
                if len(found) == limit:
                    return found
    return found


def look_up(
    key: Key, copies: dict[int, int], limit: int, sources: Sequence[Source], runner: Runner
) -> list[Named]:
    """The first `limit` of the records with these residues, in the order of the sources."""
    limit = min(limit, len(copies))
    if not limit:
        return []
    found: dict[bytes, str] = {}
    for part in runner.map("Naming", partial(_find, key, pack(copies), limit), sources):
        found |= {residue: record for residue, record in part.items() if residue not in found}
        if len(found) >= limit:
            first = islice(found.items(), limit)
            return [Named(record, copies[int.from_bytes(x, "little")]) for x, record in first]
    raise Unnamed(_CHANGED)


def first_difference(
    key: Key, left: Sequence[Source], right: Sequence[Source], runner: Runner
) -> int | None:
    """The number of the first record at which two sequences part."""
    advance = runner.begin("Locating", [*left, *right])

    def residues(sources: Sequence[Source]) -> Iterator[bytes]:
        for source in sources:
            for batch in batches(key, source, advance):
                yield from split(batch.residues)

    differs = (a != b for a, b in zip_longest(residues(left), residues(right)))
    return next(compress(count(1), differs), None)
