"""A rateless sketch of a multiset, which names the difference from another.

It is the rateless invertible Bloom lookup table of Yang, Gilad and Alizadeh, with sums in place of
XOR so that it can hold copies. A multiset has an endless run of cells, and cells are linear: those
of a difference are the difference of the cells. About 1.4 of them for each distinct residue of the
difference are enough to recover it, however large the multisets are.

>>> from auditd.fingerprint import Key
>>> key = Key.generate()
>>> sent, received = Sketch(key, [b"a", b"b", b"b", b"b"]), Sketch(key, [b"b", b"a", b"c"])
>>> difference = sent.difference(received)
>>> difference[key.residue(b"b")], difference[key.residue(b"c")], len(difference)
(2, -1, 2)
"""

from collections.abc import Iterable, Mapping

from auditd.fingerprint.key import Key, hash_secret
from auditd.fingerprint.multiset import Fingerprint
from auditd.kernel import sketch as kernel
from auditd.kernel.frames import Message
from auditd.kernel.residues import pack

__all__ = [
    "CELL_BYTES",
    "MAX_CELLS",
    "Decoder",
    "Sketch",
    "add_cells",
    "encode",
    "explains",
    "subtract_cells",
]

CELL_BYTES, MAX_CELLS = kernel.CELL_BYTES, kernel.MAX_CELLS
# The first request, 2 KiB, names up to about 40 differences. Each later one doubles the total.
_FIRST_CELLS = 64


def encode(key: Key, added: bytes, removed: bytes, start: int, stop: int) -> bytes:
    """Cells [start, stop) of the packed residues `added`, less those `removed`."""
    if not 0 <= start <= stop <= MAX_CELLS:
        raise ValueError(f"cells [{start}, {stop}) are not a range within [0, {MAX_CELLS})")
    return kernel.encode(key.p, hash_secret(key, "sketch"), added, removed, start, stop)


def add_cells(key: Key, a: bytes, b: bytes) -> bytes:
    """The cells of two multisets together, from the same range of each."""
    return kernel.merge(key.p, a, b, False)


def subtract_cells(key: Key, a: bytes, b: bytes) -> bytes:
    """The cells of one multiset less another, from the same range of each."""
    return kernel.merge(key.p, a, b, True)


class Decoder(kernel.Peeler):
    """Recovers a difference from its cells, given in order from cell 0. Confirm it with `explains`.

    `extend` raises ValueError for malformed cells, which change nothing, and for cells that
    contradict each other, after which the decoder is never done.
    """

    __slots__ = ()

    def __init__(self, key: Key) -> None:
        super().__init__(key.p, hash_secret(key, "sketch"))


def explains(difference: Mapping[int, int], quotient: Fingerprint) -> bool:
    """Whether dividing a difference (residue to signed copies) out of `quotient` balances it."""
    key = quotient.key
    by_copies: dict[int, list[int]] = {}
    for x, copies in difference.items():
        by_copies.setdefault(copies, []).append(x)
    numerator, denominator, count, zeros = quotient._state()
    # Copies come from the network and may be vast, so raise to a power; never loop over them.
    for copies, residues in by_copies.items():
        group = Fingerprint(key)
        group.add_residues(pack(residues))
        product, _, members, zero_factors = group._state()
        denominator = denominator * pow(product, copies, key.p) % key.p
        count -= copies * members
        zeros -= copies * zero_factors
    return numerator == denominator and not count and not zeros


class Sketch:
    """A multiset of messages that can give any range of its cells. It keeps 16 bytes a message."""

    def __init__(self, key: Key, messages: Iterable[Message] = ()) -> None:
        self.fingerprint = Fingerprint(key)
        self._residues = bytearray()
        self.update(messages)

    def add(self, message: Message) -> None:
        packed = self.fingerprint.key.digest([message])[0]
        self.fingerprint.add_residues(packed)
        self._residues += packed

    def update(self, messages: Iterable[Message]) -> None:
        if isinstance(messages, str | bytes | bytearray | memoryview):
            raise TypeError("update() takes many messages; add() takes one")
        for message in messages:
            self.add(message)

    def cells(self, start: int, stop: int) -> bytes:
        return encode(self.fingerprint.key, bytes(self._residues), b"", start, stop)

    def difference(self, other: "Sketch", max_cells: int = MAX_CELLS) -> dict[int, int]:
        """Residue to copies here less copies in `other`, confirmed by Lipton's fingerprint.

        Only `other.fingerprint` and `other.cells` are used, so it may stand for a remote party.
        """
        quotient = self.fingerprint / other.fingerprint
        key = quotient.key
        decoder = Decoder(key)
        while not decoder.done:
            start = decoder.cells
            if start >= max_cells:
                raise ValueError(f"the difference is too large for {max_cells} cells")
            stop = min(max(2 * start, _FIRST_CELLS), max_cells)
            decoder.extend(subtract_cells(key, self.cells(start, stop), other.cells(start, stop)))
        difference = decoder.difference()
        if not explains(difference, quotient):
            raise ValueError("the cells and the fingerprints are not of the same messages")
        return difference
