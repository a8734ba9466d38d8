"""Residues and running products in plain Python: the specification of ``field_c.c``."""

import threading
from collections.abc import Iterable

from auditd.kernel.frames import Frame, Message, frame_bytes

_MAX_SIZE = 2**32 - 1


class Field:
    """The integers mod p, with Lipton's offset r."""

    kernel = "python"

    def __init__(self, p: int, r: int, simd: int = 2) -> None:
        self.p = p
        self.r = r

    def _read(self, message: Message) -> tuple[int, int]:
        # In 64-bit words from the top: a 1, then each frame's length and its padded bytes.
        x, size = 1, 0
        for frame in message if isinstance(message, list | tuple) else [message]:
            data = frame_bytes(frame)
            words = (len(data) + 7) // 8
            x = (((x << 64) + len(data) << 64 * words) + int.from_bytes(data, "little")) % self.p
            size += len(data)
        return x, size

    def residue(self, message: Message, /) -> int:
        return self._read(message)[0]

    def reduce(self, data: Frame, /) -> int:
        """The bytes as one little-endian integer, mod p."""
        return int.from_bytes(frame_bytes(data), "little") % self.p

    def digest(self, messages: Iterable[Message], /) -> tuple[bytes, bytes]:
        read = [self._read(message) for message in messages]
        return (
            b"".join(x.to_bytes(16, "little") for x, _ in read),
            b"".join(min(size, _MAX_SIZE).to_bytes(4, "little") for _, size in read),
        )

    def check(self, packed: bytes, /) -> None:
        """Raise ValueError unless these are packed residues of this field."""
        self._unpack(packed)

    def _unpack(self, packed: bytes) -> list[int]:
        xs = [int.from_bytes(packed[at : at + 16], "little") for at in range(0, len(packed), 16)]
        if len(packed) % 16 or any(x >= self.p for x in xs):
            raise ValueError("residues are 16 bytes each, and below the key's prime")
        return xs


class Product:
    """A running product of (x + r), as a fraction. Factors of zero are counted apart."""

    def __init__(self, field: Field, /) -> None:
        self._field = field
        self._lock = threading.Lock()
        self._fraction = (1, 1, 0, 0)

    @property
    def count(self) -> int:
        """Messages added, less messages removed."""
        return self._fraction[2]

    def add(self, message: Message, /) -> None:
        """Multiply one message in."""
        self._apply([self._field.residue(message)], divide=False)

    def remove(self, message: Message, /) -> None:
        """Divide one message out."""
        self._apply([self._field.residue(message)], divide=True)

    def add_residues(self, packed: bytes, /) -> None:
        """Multiply packed residues in."""
        self._apply(self._field._unpack(packed), divide=False)

    def remove_residues(self, packed: bytes, /) -> None:
        """Divide packed residues out."""
        self._apply(self._field._unpack(packed), divide=True)

    def _apply(self, residues: list[int], divide: bool) -> None:
        p, r = self._field.p, self._field.r
        product, zeros = 1, 0
        for x in residues:
            if factor := (x + r) % p:
                product = product * factor % p
            else:
                zeros += 1
        if divide:
            self._merge(1, product, -len(residues), -zeros)
        else:
            self._merge(product, 1, len(residues), zeros)

    def _state(self) -> tuple[int, int, int, int]:
        """Numerator, denominator, count and zeros, as of one moment."""
        return self._fraction

    def _merge(self, numerator: int, denominator: int, count: int, zeros: int, /) -> None:
        p = self._field.p
        with self._lock:
            n, d, c, z = self._fraction
            if not (-(2**62) <= c + count < 2**62 and -(2**62) <= z + zeros < 2**62):
                raise OverflowError("a fingerprint counts up to 2**62 messages")
            self._fraction = (n * numerator % p, d * denominator % p, c + count, z + zeros)
