"""Encoding and peeling in plain Python: the specification of ``sketch_c.c``."""

import heapq
import math
from collections.abc import Iterator
from typing import TypeAlias

from auditd.kernel.residues import RESIDUE_BYTES, unpack
from auditd.kernel.siphash import WORD, siphash

CELL_BYTES = 32
# 64 MiB of cells, which name 1.5 million differences. It bounds what a peer can make us hold.
MAX_CELLS = 1 << 21

# The count mod 2^64, the sum mod p, and the check mod 2^64.
_Cell: TypeAlias = tuple[int, int, int]
_EMPTY: _Cell = (0, 0, 0)
_CONTRADICTION = "the cells contradict each other: they are not of one multiset"


def indices(state: int) -> Iterator[int]:
    """The cells of the residue with this seed: 0, then i with probability about 1 / (1 + i/2)."""
    index = 0
    while True:
        yield index
        state = (state + 0x9E3779B97F4A7C15) & WORD  # SplitMix64
        z = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 & WORD
        z = (z ^ z >> 27) * 0x94D049BB133111EB & WORD
        uniform = (((z ^ z >> 31) >> 11) + 1) / 2**53
        index += int((index + 1.5) * (1 / math.sqrt(uniform) - 1)) + 1


def _plus(p: int, cell: _Cell, other: _Cell, times: int) -> _Cell:
    return (
        (cell[0] + times * other[0]) & WORD,
        (cell[1] + times * other[1]) % p,
        (cell[2] + times * other[2]) & WORD,
    )


def _read(p: int, data: bytes) -> list[_Cell]:
    data = memoryview(data).tobytes()
    starts = range(0, len(data), CELL_BYTES)
    whole = [int.from_bytes(data[at : at + CELL_BYTES], "little") for at in starts]
    cells = [(n & WORD, n >> 64 & 2**128 - 1, n >> 192) for n in whole]
    if len(data) % CELL_BYTES or any(total >= p for _, total, _ in cells):
        raise ValueError("cells are 32 bytes each, with a sum below the key's prime")
    return cells


def _write(cells: list[_Cell]) -> bytes:
    return b"".join([(c | s << 64 | g << 192).to_bytes(CELL_BYTES, "little") for c, s, g in cells])


def encode(p: int, secret: int, added: bytes, removed: bytes, start: int, stop: int, /) -> bytes:
    cells = [_EMPTY] * (stop - start)
    for packed, sign in ((added, 1), (removed, -1)):
        residues = unpack(memoryview(packed).tobytes())
        if len(packed) % RESIDUE_BYTES or any(x >= p for x in residues):
            raise ValueError("residues are 16 bytes each, and below the key's prime")
        for x in residues:
            hashed = siphash(secret, x)
            for index in indices(hashed >> 64):
                if index >= stop:
                    break
                if index >= start:
                    cells[index - start] = _plus(p, cells[index - start], (1, x, hashed), sign)
    return _write(cells)


def merge(p: int, a: bytes, b: bytes, subtract: bool, /) -> bytes:
    left, right = _read(p, a), _read(p, b)
    if len(left) != len(right):
        raise ValueError("the two runs of cells differ in length")
    sign = -1 if subtract else 1
    return _write([_plus(p, x, y, sign) for x, y in zip(left, right, strict=True)])


class Peeler:
    """Peels cells as they come.

    A pure cell held one residue alone, so no later residue may be in it. That rule catches cells
    which are not of one multiset, and it bounds the work: each cell is peeled at most once.
    """

    def __init__(self, p: int, secret: int, /) -> None:
        self._p = p
        self._secret = secret
        self._cells: list[_Cell] = []
        self._open = 0  # cells that are not empty
        self._spent: set[int] = set()
        self._untested: dict[int, None] = {}  # a stack without repeats
        self._found: dict[int, int] = {}
        # A heap of the residues found, by the next cell that each is in.
        self._waiting: list[tuple[int, int, _Cell, Iterator[int]]] = []
        self._broken = False

    @property
    def cells(self) -> int:
        """How many cells it has been given."""
        return len(self._cells)

    @property
    def done(self) -> bool:
        """Whether the residues found explain every cell."""
        return bool(self._cells) and not self._open and not self._broken

    def difference(self) -> dict[int, int]:
        """Residue to signed copies. Until `done`, it is only the part found so far."""
        return dict(self._found)

    def extend(self, cells: bytes, /) -> None:
        """Take the next cells, and peel."""
        fresh = _read(self._p, cells)
        if len(self._cells) + len(fresh) > MAX_CELLS:
            raise ValueError(f"a sketch has at most {MAX_CELLS} cells")
        self._untested = dict.fromkeys(range(len(self._cells), len(self._cells) + len(fresh)))
        self._cells += fresh
        self._open += sum(cell != _EMPTY for cell in fresh)
        while self._waiting and self._waiting[0][0] < len(self._cells):
            self._take_out(*heapq.heappop(self._waiting))
        while self._untested and not self._broken:
            self._peel(self._untested.popitem()[0])
        if self._broken:
            raise ValueError(_CONTRADICTION)

    def _peel(self, index: int) -> None:
        cell = count, total, check = self._cells[index]
        copies = count - 2**64 if count >> 63 else count
        if not copies % self._p:
            return
        x = total * pow(copies, -1, self._p) % self._p
        hashed = siphash(self._secret, x)
        if count * hashed & WORD != check:
            return
        walk = indices(hashed >> 64)
        self._take_out(next(walk), index, cell, walk)
        self._broken |= self._cells[index] != _EMPTY
        if not self._broken:
            self._spent.add(index)
            self._found[x] = copies

    def _take_out(self, index: int, origin: int, share: _Cell, walk: Iterator[int]) -> None:
        while index < len(self._cells):
            self._broken |= index in self._spent
            before = self._cells[index]
            after = self._cells[index] = _plus(self._p, before, share, -1)
            self._open += (before == _EMPTY) - (after == _EMPTY)
            self._untested[index] = None
            index = next(walk)
        heapq.heappush(self._waiting, (index, origin, share, walk))
