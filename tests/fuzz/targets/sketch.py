"""A difference, and damage to its cells. The twins peel alike, and what they find is in the cells.

A cell peels only if it has the keyed hash of its residue. No fuzzer guesses that, so cells start
as those of a real multiset.
"""

import struct

from auditd import kernel
from auditd.fingerprint import Fingerprint, Key, sketch
from auditd.fingerprint.key import hash_secret
from auditd.kernel.residues import pack
from auditd.kernel.siphash import WORD, siphash
from auditd.kernel.sketch import sketch_py as twin
from tests.fingerprint.keys import KEY
from tests.fuzz.parts import DIVIDER, Stream, exact, outcome, sections

WORDS = [DIVIDER, struct.pack("<q", -1), struct.pack("<q", -(2**63)), pack([KEY.p - 1])]

# Under small primes, a count can be a multiple of p.
_KEYS = [KEY, Key(3, 1), Key(251, 7), Key(2**61 - 1, 9)]
_CELL = struct.Struct("<Q16sQ")


def _cell(key, x, copies):
    check = copies * siphash(hash_secret(key, "sketch"), x)
    return _CELL.pack(copies & WORD, pack([x * copies % key.p]), check & WORD)


def _cells_of(key, difference, count):
    secret, cells = hash_secret(key, "sketch"), bytes(count * sketch.CELL_BYTES)
    for x, copies in difference.items():
        once = sketch.encode(key, pack([x]), b"", 0, count)
        assert once == twin.encode(key.p, secret, pack([x]), b"", 0, count)
        share, empty = _cell(key, x, copies), bytes(sketch.CELL_BYTES)
        shares = b"".join(share if held else empty for held, _, _ in _CELL.iter_unpack(once))
        cells = sketch.add_cells(key, cells, shares)
    return cells


def check(data):
    members, strays, noise = map(Stream, sections(data, 3))
    key, count, step = members.pick(_KEYS), members.byte() % 48, members.byte() + 1
    difference = {}
    while members.rest and len(difference) < 24:
        x, copies = members.unpack("<Bq")
        difference[-(x**15) % key.p] = copies
    sound = _cells_of(key, difference, count)
    cells = bytearray(sound)
    while strays.rest and count:  # pure cells where they do not belong
        index, x, copies = strays.unpack("<BBb")
        at = index % count * sketch.CELL_BYTES
        cells[at : at + sketch.CELL_BYTES] = _cell(key, -(x**15) % key.p, copies)
    cells = bytes(cells) + noise.rest

    secret = hash_secret(key, "sketch")
    for other, subtract in ((noise.rest, False), (cells[: len(noise.rest)], True)):
        merged = outcome(ValueError, kernel.sketch.merge, key.p, exact(noise.rest), other, subtract)
        assert merged == outcome(ValueError, twin.merge, key.p, noise.rest, other, subtract)
    encoded = outcome(ValueError, sketch.encode, key, b"", exact(noise.rest), count // 2, count)
    assert encoded == outcome(
        ValueError, twin.encode, key.p, secret, b"", noise.rest, count // 2, count
    )

    fast, slow = sketch.Decoder(key), twin.Peeler(key.p, secret)
    for at in range(0, len(cells), step * sketch.CELL_BYTES):
        piece = cells[at : at + step * sketch.CELL_BYTES]
        refused = outcome(ValueError, fast.extend, exact(piece))
        assert refused == outcome(ValueError, slow.extend, piece)
        assert (fast.cells, fast.done) == (slow.cells, slow.done)
        if refused:
            fast.difference()
            return
        assert fast.difference() == slow.difference()
    found = fast.difference()
    if fast.done:
        assert _cells_of(key, found, fast.cells) == cells
    balanced = sketch.explains(found, Fingerprint(key))
    assert not (balanced and sum(found.values()))
